"""From an ion table, or another result's cube, to proteins."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import polars as pl
import xarray as xr

from iontrace import presets
from iontrace.columns import Columns
from iontrace.cube import sample_labels
from iontrace.errors import InputError, listing
from iontrace.io.design.design import read_design
from iontrace.io.fasta import read_fasta
from iontrace.io.files import head
from iontrace.io.frames import Frame, as_files, placed_in, table_path
from iontrace.io.ions.table import table_settings
from iontrace.io.tables.sheets import require_sheet
from iontrace.pipeline.add.commit import stored_digest
from iontrace.pipeline.cube.normalization import unidentified_features
from iontrace.pipeline.cube.proteins import NoProteins
from iontrace.pipeline.cube.stages import adopt_cube, cube_key, quantify_cube, store_cube
from iontrace.pipeline.cube.table import StagedTable
from iontrace.pipeline.cube.text_files import write_text_files
from iontrace.pipeline.engine.job import Job, start_job
from iontrace.pipeline.forecast import forecast, sizing
from iontrace.quant.normalization import protein_names
from iontrace.quant.study import digest, require_inputs
from iontrace.schema import CUBE, EVIDENCE, FEATURES, LIBRARY, RUNS, TALLY
from iontrace.settings import (
    BackendName,
    Estimator,
    Grouping,
    IonFill,
    Normalization,
    PathLike,
    Preset,
    Quantity,
    QuantSettings,
    Resources,
    TableSettings,
    local_path,
)
from iontrace.store.files import share_folder
from iontrace.store.layout import COHORT, STORE, SURPLUS, finished_store
from iontrace.store.output import check_output
from iontrace.store.results import open_datasets, open_proteins
from iontrace.store.tiles import Matrix
from iontrace.summary import Summary

#: What was measured stays when a result is quantified again in place.
_MEASURED = (LIBRARY.name, EVIDENCE.name, FEATURES.name, RUNS.name, COHORT, SURPLUS, "evidence.tsv", "features.tsv")
#: Where tools keep their ion tables.
_TOOLS_TABLES = (
    *("combined_ion.tsv", "*report.parquet", "*report.tsv", "lfq.tsv", "QuantifiedPeptides.tsv", "precursors.*"),
    *("QuantifiedPeaks.tsv", "lfq*.features.csv"),
    *(f"{folder}{name}.txt" for folder in ("", "txt/", "combined/txt/") for name in ("evidence", "peptides")),
)
_ESTIMATION = (
    *("preset", "method", "min_ions", "fill_ions", "center_batches", "linked_samples", "linked_ions"),
    "peptides",
)
_NORMALIZATION = ("normalize", "normalize_within", "normalize_channels", "housekeeping")
#: Gives the settings for a cube's labels, and the settings that it was stored with.
_Resolver = Callable[[Job, xr.Dataset, dict[str, Any]], QuantSettings]


def lfq(
    source: PathLike | Frame,
    *,
    out: PathLike,
    design: PathLike | Frame | None = None,
    fasta: PathLike | None = None,
    columns: Columns | None = None,
    quantity: Quantity | None = None,
    max_q: float = TableSettings.max_q,
    keep_contaminants: bool = False,
    protein_groups: PathLike | None = None,
    max_channel_q: float | None = None,
    sheet: str | None = None,
    preset: Preset | None = None,
    normalize: Normalization | None = None,
    normalize_within: Grouping | None = None,
    normalize_channels: bool = False,
    method: Estimator | None = None,
    housekeeping: Iterable[str] | None = None,
    min_ions: int = 1,
    linked_samples: int = QuantSettings.linked_samples,
    linked_ions: int = QuantSettings.linked_ions,
    fill_ions: IonFill | None = None,
    center_batches: bool = False,
    peptides: bool = False,
    backend: BackendName = "auto",
    workers: int | None = None,
    memory: str | int | None = None,
    scheduler: Any = None,
    dry_run: bool = False,
    progress: bool = False,
) -> xr.Dataset:
    """Quantify an ion table, or the cube of a result folder, into the folder ``out``.

    This is ``iontrace lfq``, and the arguments are its options; ``scheduler`` takes a Dask ``Client`` too, and
    ``columns`` a mapping from roles to columns. Without
    ``normalize`` or a preset, a table gets directLFQ's and a result keeps the one it has, with its housekeeping
    proteins and groups. Returns the stored proteins, lazily; or with ``dry_run``, the plan.
    """
    resources, out = Resources.resolve(backend, workers, memory, scheduler), local_path(out)
    given: dict[str, Any] = {
        "normalize": normalize,
        "normalize_within": normalize_within,
        "normalize_channels": normalize_channels or None,
        "housekeeping": protein_names(housekeeping),
    }
    given |= {"method": method, "min_ions": min_ions, "fill_ions": fill_ions, "center_batches": center_batches}
    given |= {"linked_samples": linked_samples, "linked_ions": linked_ions}
    asked = {"method", "fill_ions"} if preset or method else set()
    reading = table_settings(
        columns=columns,
        quantity=quantity,
        max_q=max_q,
        max_channel_q=max_channel_q,
        keep_contaminants=keep_contaminants,
        protein_groups=protein_groups,
        sheet=sheet,
    )
    with as_files(source, "ion table") as table, as_files(design, "design") as design_source:
        source = table_path(table)
        design = None if design is None else table_path(design_source)
        if source.is_dir():
            _refuse_a_tools_folder(source)
        else:
            head(source, 1)  # before `out` is made, which may have the same name
            require_sheet(source, sheet)
        if source.is_dir() and reading != TableSettings():
            raise InputError(f"{source}: this is a result, so options for reading a table do not apply. Drop them.")
        counts = None if fasta is None else digest(read_fasta(local_path(fasta)))

        def resolved(job: Job, labels: xr.Dataset, stored: dict[str, Any]) -> QuantSettings:
            kept = {} if normalize or preset else {name: stored[name] for name in _NORMALIZATION if name in stored}
            kept |= {"housekeeping": protein_names(kept.get("housekeeping")), "preset": preset, "peptides": peptides}
            settings = presets.resolve(QuantSettings, preset, kept, **given)
            if preset and settings.normalize == "rt" and not normalize and "reference_rt_seconds" not in labels:
                job.summary.warnings.append(
                    "The ions have no times, so the preset's rt normalisation became directlfq's."
                )
                settings = replace(settings, normalize="directlfq")
            if reset := _reset(stored, settings, asked):
                job.summary.warnings.append(f"Not taken over from {source}: {reset}. Give that again to keep it.")
            return settings

        presets.resolve(QuantSettings, preset, **given)  # a wrong setting shows before a table is read
        if dry_run:
            check_output(out, [])
            size = sizing.of_result(source) if source.is_dir() else sizing.of_table(source, reading)
            return forecast.as_dataset(forecast.of_cube(size, resources), size.description, resources, out)
        with start_job(out, [source, design], resources, progress, scheduler) as job:
            if source.is_dir():
                store, record = finished_store(source)
                _from_result(job, source, store, record, design, resolved, counts)
            else:
                _from_table(job, placed_in(job.output.staging, source), reading, design, resolved, counts)
    return open_proteins(out)


def _reset(stored: dict[str, Any], settings: QuantSettings, asked: set[str]) -> str:
    """The options of a stored result's estimator that are back at their defaults, without that being ``asked`` for."""
    lost = {
        name: stored[name]
        for name in _ESTIMATION
        if name in stored.keys() - asked and stored[name] != getattr(settings, name) == getattr(QuantSettings, name)
    }
    return " ".join(f"--{name.replace('_', '-')} {value}".removesuffix(" True") for name, value in lost.items())


def _refuse_a_tools_folder(folder: Path) -> None:
    tables = [path for place in _TOOLS_TABLES for path in sorted(folder.glob(place))]
    if tables and not (folder / STORE).exists():
        raise InputError(f"{folder}: this is a tool's folder, not a result. Name its ion table: {listing(tables, 3)}.")


def _from_table(
    job: Job, path: Path, reading: TableSettings, design: Path | None, resolved: _Resolver, counts: pl.DataFrame | None
) -> None:
    table = StagedTable(job, path, reading)
    labels = _labels(job, table.labels, design)
    added, settings = job.require_added(labels["sample"].values), resolved(job, labels, {})
    require_inputs(sample_labels(labels), settings, counts is not None)
    cube = store_cube(job, labels, table.source, {"the table": table.made}, table.restore)
    try:
        quantify_cube(job, cube, settings, digest=counts)
    except NoProteins as error:
        before = f" In reading, left out were {'; '.join(job.summary.left_out)}." * bool(job.summary.left_out)
        raise InputError(f"{path}: {error}{before}") from None
    write_text_files(job, settings, with_evidence=False)
    job.commit("lfq", asdict(settings), files=(), cube=cube.made.key, added=added, table=asdict(reading))


def _from_result(
    job: Job,
    source: Path,
    store: Path,
    record: dict[str, Any],
    design: Path | None,
    resolved: _Resolver,
    counts: pl.DataFrame | None,
) -> None:
    in_place, stored = store.samefile(job.output.store), record["settings"]
    job.summary = Summary(**record["ions_summary"] | {"written": []})
    (given, tally), library_runs = open_datasets(store, CUBE, TALLY), []
    if RUNS.name in record["datasets"]:
        (runs,) = open_datasets(store, RUNS)
        library_runs = runs["run"].values[runs["run_sample"].values == ""].tolist()
    labels = _labels(job, given.drop_vars("intensity"), design, library_runs)
    settings = resolved(job, labels, stored)
    if settings.method == "ibaq" and counts is None:
        counts = stored_digest(store)
    require_inputs(sample_labels(labels), settings, counts is not None)
    if in_place:
        renamed = dict(zip(given["sample"].values, labels["sample"].values, strict=True))
        added = [renamed[name] for name in record.get("added", [])]
    else:
        added = job.require_added(labels["sample"].values)
        share_folder(store / SURPLUS, job.output.staging / SURPLUS)
    forecast.require_room(job, forecast.of_cube(sizing.of_labels(labels, is_stored=True), job.resources))
    cube = adopt_cube(job, labels, Matrix(store / CUBE.name / "intensity"), tally, cube_key(record))
    quantify_cube(
        job, cube, settings, unidentified_features(store / FEATURES.name, cube.intensity.shape[0]), digest=counts
    )
    write_text_files(job, settings, with_evidence=False)
    job.summary.read.insert(0, f"{source}: a stored cube, which came from")
    if (summed := stored.get("fraction_normalize")) and (design or summed != settings.normalize):
        job.summary.warnings.append(
            f"The cube holds sums of fractions, as `iontrace run` grouped and normalised them ({summed}). "
            "To change either, run that again."
        )
    more: dict[str, Any] = {"cube": cube.made.key, "added": added} | {
        key: record.get(key, []) for key in ("added_tables", "surplus")
    }
    more["table"] = record.get("table", {})
    job.commit("lfq", stored | asdict(settings), keep=_MEASURED * in_place, files=None if in_place else (), **more)


def _labels(job: Job, labels: xr.Dataset, design: Path | None, ignoring: Collection[str] = ()) -> xr.Dataset:
    if design is None:
        return labels
    matched = read_design(
        design, labels["sample"].values.tolist(), ignoring=ignoring, is_renamed="condition" in labels.coords
    )
    job.summary.warnings += matched.warnings
    # How samples were mixed is a fact of the measurement, which no later design changes.
    measured = {role: own for role, own in sample_labels(labels).items() if role in ("channel", "mixture")}
    return labels.drop_dims("sample").assign_coords(CUBE.build(None, **matched.labels | measured).coords)
