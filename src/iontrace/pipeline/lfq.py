"""From an ion table, or another result's cube, to proteins."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import polars as pl
import xarray as xr

from iontrace import presets
from iontrace.backends.choice import work_of
from iontrace.columns import Columns
from iontrace.cube import sample_labels
from iontrace.errors import InputError, listing
from iontrace.io.design.design import read_design
from iontrace.io.fasta import read_fasta
from iontrace.io.files import head
from iontrace.io.frames import Frame, as_files, placed_in, table_path
from iontrace.io.ions.table import table_settings
from iontrace.io.tables.sheets import require_sheet
from iontrace.paths import PathLike, local_path
from iontrace.pipeline import notes
from iontrace.pipeline.add.commit import stored_digest
from iontrace.pipeline.cube.normalization import unidentified_features
from iontrace.pipeline.cube.proteins import NoProteins
from iontrace.pipeline.cube.stages import adopt_cube, cube_key, quantify_cube, store_cube
from iontrace.pipeline.cube.table import StagedTable
from iontrace.pipeline.cube.text_files import write_text_files
from iontrace.pipeline.engine.job import Job, local_resources, start_job
from iontrace.pipeline.features import cube_of_features
from iontrace.pipeline.forecast import forecast, sizing
from iontrace.quant.normalization import protein_names
from iontrace.quant.study import digest, require_inputs
from iontrace.resources import BackendName, Resources
from iontrace.schema import CUBE, EVIDENCE, FEATURES, LIBRARY, RUNS, TALLY
from iontrace.settings import (
    Estimator,
    Grouping,
    IonFill,
    Normalization,
    Preset,
    Quantity,
    QuantSettings,
    TableSettings,
)
from iontrace.store.datasets import write_dataset
from iontrace.store.files import share_folder
from iontrace.store.layout import COHORT, STORE, SURPLUS, finished_store
from iontrace.store.output import check_output
from iontrace.store.results import CHANGED_CUBE, library_run_names, open_datasets, open_proteins, samples_of_runs
from iontrace.store.summaries import ions_summary
from iontrace.store.tiles import Matrix
from iontrace.summary import Summary

if TYPE_CHECKING:
    from iontrace.pipeline.cube.dataset import GivenCube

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
    source: PathLike | xr.Dataset | Frame,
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
    """Quantify an ion table, a cube or a result's cube into a result folder. This is ``iontrace lfq``.

    Parameters
    ----------
    source
        An ion table, as a file or a data frame; a result folder; or a cube, in memory or on Dask. Unidentified
        features, as ``open_features`` gives them or as ``features.tsv``, count as a protein each.
    out
        A new folder, or one with a result, which is replaced. It may be the result that the source came from. The
        evidence, maps and PSMs of that result then stay.
    design
        A file or a data frame with each sample's condition, and perhaps its replicate and batch.
    fasta
        The proteins' sequences, which iBAQ needs.
    columns
        The table's column for each role, as in ``{"protein": "Accession"}``, where its names are not known ones.
    quantity
        Which of a tool's intensities to read.
    max_q, max_channel_q
        Rows are accepted up to these q-values. The second is for the channels of plexDIA.
    keep_contaminants
        Keep the rows that the tool marks as contaminants.
    protein_groups
        MaxQuant's ``proteinGroups.txt``, to name the proteins by.
    sheet
        The sheet of a workbook.
    preset
        The settings of a published workflow. An argument that is None takes its value, or else the default.
    normalize, normalize_within, normalize_channels, housekeeping
        How samples are normalised, as in ``normalize``. By default a table gets directLFQ's method. A result or a cube
        is normalised anew by the method that it has, and a cube from ``normalized`` is left as it is.
    method, min_ions, fill_ions, center_batches
        How proteins are estimated, as in ``quantify``.
    peptides
        Also write ``peptides.tsv``.
    linked_samples, linked_ions
        directLFQ links this many samples, and ions of a protein, pair by pair.
    backend
        ``"auto"``, ``"cuda"``, ``"numba"`` or ``"numpy"``.
    workers, memory
        The threads to use, and the memory budget, such as ``"8GB"``.
    scheduler
        A Dask ``Client``, a scheduler's address or a scheduler file. The workers must see the same files.
    dry_run
        Only forecast memory, disk and files.
    progress
        Show progress bars in a terminal.

    Returns
    -------
    xarray.Dataset
        The stored proteins, lazily. With ``dry_run``, the forecast.

    Examples
    --------
    >>> import iontrace as it
    >>> cube = it.open_cube("result")
    >>> it.lfq(cube.sel(sample=["A1", "A2", "B1"]), out="three").sample.values.tolist()
    ['A1', 'A2', 'B1']
    """
    resources = Resources.resolve(backend, workers, memory, scheduler)
    out = local_path(out)
    given: dict[str, Any] = {
        "normalize": normalize,
        "normalize_within": normalize_within,
        "normalize_channels": normalize_channels or None,
        "housekeeping": protein_names(housekeeping),
        "method": method,
        "min_ions": min_ions,
        "fill_ions": fill_ions,
        "center_batches": center_batches,
        "linked_samples": linked_samples,
        "linked_ions": linked_ions,
    }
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

    def resolve_settings(job: Job, labels: xr.Dataset, stored: dict[str, Any]) -> QuantSettings:
        kept = {} if normalize or preset else {name: stored[name] for name in _NORMALIZATION if name in stored}
        kept |= {"housekeeping": protein_names(kept.get("housekeeping")), "preset": preset, "peptides": peptides}
        settings = presets.resolve(QuantSettings, preset, kept, **given)
        if preset and settings.normalize == "rt" and not normalize and "reference_rt_seconds" not in labels:
            job.summary.warnings.append(notes.preset_normalization_without_times())
            settings = replace(settings, normalize="directlfq")
        if reset := _reset_settings(stored, settings, asked):
            result = str(out if isinstance(source, xr.Dataset) else source)
            job.summary.warnings.append(notes.settings_not_taken_over(result=result, settings=reset))
        return settings

    with as_files(source, "ion table") as table, as_files(design, "design") as design_source:
        design_file = None if design is None else table_path(design_source)
        ions = _checked_source(table, reading)
        peptide_counts = None if fasta is None else digest(read_fasta(local_path(fasta)))
        # A wrong setting shows here, before a table is read.
        work = work_of(presets.resolve(QuantSettings, preset, **given).method)
        inputs = [ions if isinstance(ions, Path) else None, design_file]
        if dry_run:
            resources = local_resources(resources, inputs, work, scheduler)
            check_output(out, [])
            size = _size(ions, reading)
            return forecast.as_dataset(forecast.of_cube(size, resources), size.description, resources, out)
        with start_job(out, inputs, resources, work, progress, scheduler) as job:
            if not isinstance(ions, Path):
                _from_cube(
                    job,
                    ions,
                    design_file,
                    resolve_settings,
                    peptide_counts,
                    scheduler,
                    is_method_new=bool(normalize or preset),
                )
            elif ions.is_dir():
                store, record = finished_store(ions)
                _from_result(job, ions, store, record, design_file, resolve_settings, peptide_counts)
            else:
                _from_table(
                    job, placed_in(job.output.staging, ions), reading, design_file, resolve_settings, peptide_counts
                )
    return open_proteins(out)


def _checked_source(source: PathLike | xr.Dataset | xr.DataArray, reading: TableSettings) -> "Path | GivenCube":
    """This runs before ``out`` is made. Otherwise an absent table with the name of ``out`` would pass for a result."""
    if (features := cube_of_features(source)) is not None:
        source = features
    if isinstance(source, xr.Dataset | xr.DataArray):
        from iontrace.pipeline.cube.dataset import GivenCube  # the command line need not wait for this import

        if reading != TableSettings():
            raise InputError("This is a cube, so options for reading a table do not apply. Drop them.")
        return GivenCube(source)
    path = table_path(source)
    if path.is_dir():
        _refuse_a_tools_folder(path)
        if reading != TableSettings():
            raise InputError(f"{path}: this is a result, so options for reading a table do not apply. Drop them.")
    else:
        head(path, 1)
        require_sheet(path, reading.sheet)
    return path


def _size(ions: "Path | GivenCube", reading: TableSettings) -> forecast.Size:
    if not isinstance(ions, Path):
        return ions.size
    return sizing.of_result(ions) if ions.is_dir() else sizing.of_table(ions, reading)


def _reset_settings(stored: dict[str, Any], settings: QuantSettings, asked: set[str]) -> dict[str, Any]:
    """The options of a stored result's estimator that are back at their defaults, without that being ``asked`` for."""
    return {
        name: stored[name]
        for name in _ESTIMATION
        if name in stored.keys() - asked and stored[name] != getattr(settings, name) == getattr(QuantSettings, name)
    }


def _refuse_a_tools_folder(folder: Path) -> None:
    tables = [path for place in _TOOLS_TABLES for path in sorted(folder.glob(place))]
    if tables and not (folder / STORE).exists():
        raise InputError(f"{folder}: this is a tool's folder, not a result. Name its ion table: {listing(tables, 3)}.")


def _from_table(
    job: Job,
    path: Path,
    reading: TableSettings,
    design: Path | None,
    resolve_settings: _Resolver,
    peptide_counts: pl.DataFrame | None,
) -> None:
    table = StagedTable(job, path, reading)
    labels = _labels(job, table.labels, design)
    added = job.require_added(labels["sample"].values)
    settings = resolve_settings(job, labels, {})
    require_inputs(sample_labels(labels), settings, peptide_counts is not None)
    cube = store_cube(job, labels, table.source, {"the table": table.made}, table.restore)
    try:
        quantify_cube(job, cube, settings, digest=peptide_counts)
    except NoProteins as error:
        left_out = "; ".join(job.summary.left_out)
        before = f" In reading, left out were {left_out}." if left_out else ""
        raise InputError(f"{path}: {error}{before}") from None
    write_text_files(job, settings, with_evidence=False)
    job.commit("lfq", asdict(settings), files=(), cube=cube.made.key, added=added, table=asdict(reading))


def _from_result(
    job: Job,
    source: Path,
    store: Path,
    record: dict[str, Any],
    design: Path | None,
    resolve_settings: _Resolver,
    peptide_counts: pl.DataFrame | None,
) -> None:
    in_place = store.samefile(job.output.store)
    stored = record["settings"]
    job.summary = Summary(**ions_summary(record) | {"written": []})
    given, tally = open_datasets(store, CUBE, TALLY)
    labels = _labels(job, given.drop_vars("intensity"), design, library_run_names(store, record))
    settings = resolve_settings(job, labels, stored)
    if settings.method == "ibaq" and peptide_counts is None:
        peptide_counts = stored_digest(store)
    require_inputs(sample_labels(labels), settings, peptide_counts is not None)
    if in_place:
        renamed = dict(zip(given["sample"].values, labels["sample"].values, strict=True))
        added = [renamed.get(name, name) for name in record.get("added", [])]
        if record.get(CHANGED_CUBE):
            _name_samples_of_runs(job, record, renamed)
    else:
        added = job.require_added(labels["sample"].values)
        share_folder(store / SURPLUS, job.output.staging / SURPLUS)
    forecast.require_room(job, forecast.of_cube(sizing.of_labels(labels, is_stored=True), job.resources))
    cube = adopt_cube(job, labels, Matrix(store / CUBE.name / "intensity"), tally, cube_key(record))
    is_changed = record.get(CHANGED_CUBE, False)
    features = None if is_changed else unidentified_features(store / FEATURES.name, cube.n_samples)
    quantify_cube(job, cube, settings, features, digest=peptide_counts)
    write_text_files(job, settings, with_evidence=False)
    job.summary.read.insert(0, notes.stored_cube_source(result=source))
    if (summed := stored.get("fraction_normalize")) and (design or summed != settings.normalize):
        job.summary.warnings.append(notes.fractions_already_summed(normalization=summed))
    more: dict[str, Any] = {
        "cube": cube.made.key,
        "added": added,
        "added_tables": record.get("added_tables", []),
        "surplus": record.get("surplus", []),
        "table": record.get("table", {}),
    }
    if is_changed and in_place:
        more[CHANGED_CUBE] = True
    keep = _MEASURED if in_place else ()
    job.commit("lfq", stored | asdict(settings), keep=keep, files=None if in_place else (), **more)


def _from_cube(
    job: Job,
    given: "GivenCube",
    design: Path | None,
    resolve_settings: _Resolver,
    peptide_counts: pl.DataFrame | None,
    scheduler: Any,
    *,
    is_method_new: bool,
) -> None:
    """A cube that goes back into the result that it came from leaves the evidence, the maps and the PSMs there."""
    earlier = job.output.earlier if given.is_from_earlier_result(job) else {}
    has_runs = RUNS.name in earlier.get("datasets", ())
    stored = earlier.get("settings", {})
    labels = _labels(job, given.labels, design, library_run_names(job.output.store, earlier) if has_runs else ())
    samples = labels["sample"].values
    settings = resolve_settings(job, labels, given.inherited_settings(stored))
    if settings.method == "ibaq" and peptide_counts is None and earlier:
        peptide_counts = stored_digest(job.output.store)
    require_inputs(sample_labels(labels), settings, peptide_counts is not None)
    added = sorted(set(earlier.get("added", [])) & set(samples)) if earlier else job.require_added(samples)
    if not has_runs and RUNS.name in job.output.earlier.get("datasets", ()):
        raise InputError(
            f"{job.output.folder}: this result of runs has other samples or ions than the cube, and its evidence "
            "would be lost. Choose another folder for out."
        )
    if has_runs:
        job.summary = Summary(**ions_summary(earlier) | {"written": []})
        renamed_by_design = dict(zip(given.labels["sample"].values, samples, strict=True))
        _name_samples_of_runs(job, earlier, given.renamed(), renamed_by_design)

    cube = given.store(job, labels, scheduler)
    quantify_cube(job, cube, settings, digest=peptide_counts)
    if not is_method_new:
        job.summary.warnings += given.warnings_of_new_factors(job)
    write_text_files(job, settings, with_evidence=False)
    more: dict[str, Any] = {"cube": cube.made.key, "added": added, "table": earlier.get("table", {})}
    if has_runs:
        more[CHANGED_CUBE] = True
        keep = [name for name in _MEASURED if name not in (COHORT, SURPLUS)]
        job.commit("lfq", stored | asdict(settings) | given.applied, keep=keep, **more)
    else:
        job.commit("lfq", asdict(settings) | given.applied, files=(), **more)


def _name_samples_of_runs(job: Job, record: dict[str, Any], *renamings: dict[str, str]) -> None:
    """Write down what each run's sample is called from now on. In a changed cube, its place no longer tells."""
    (runs,) = open_datasets(job.output.store, RUNS)
    names = samples_of_runs(job.output.store, record)["sample"].values.tolist()
    for renamed in renamings:
        names = [renamed.get(name, name) for name in names]
    of_library_runs = [""] * (runs.sizes["run"] - len(names))
    write_dataset(job.built(RUNS), RUNS, runs.assign_coords(RUNS.build(run_sample=names + of_library_runs).coords))


def _labels(job: Job, labels: xr.Dataset, design: Path | None, ignoring: Collection[str] = ()) -> xr.Dataset:
    if design is None:
        return labels
    matched = read_design(
        design, labels["sample"].values.tolist(), ignoring=ignoring, is_renamed="condition" in labels.coords
    )
    job.summary.warnings += matched.warnings
    # How samples were mixed is a fact of the measurement, which no later design changes.
    measured = {role: names for role, names in sample_labels(labels).items() if role in ("channel", "mixture")}
    return labels.drop_dims("sample").assign_coords(CUBE.build(None, **matched.labels | measured).coords)
