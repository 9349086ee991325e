"""From an ion table, or another result's cube, to proteins."""

from collections.abc import Collection, Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import xarray as xr

from iontrace.io.design import read_design
from iontrace.pipeline import forecast, sizing
from iontrace.pipeline.cube_stages import adopt_cube, cube_key, quantify_cube, store_cube
from iontrace.pipeline.job import Job, Summary, start_job
from iontrace.pipeline.normalize_stage import unidentified_features
from iontrace.pipeline.table_stage import StagedTable
from iontrace.pipeline.text_stage import write_text_files
from iontrace.quant.normalization import protein_names
from iontrace.schema import CUBE, EVIDENCE, FEATURES, LIBRARY, RUNS, TALLY
from iontrace.settings import BackendName, Estimator, Normalization, PathLike, QuantSettings, Resources, local_path
from iontrace.store.layout import COHORT, SURPLUS, finished_store
from iontrace.store.output import check_output
from iontrace.store.results import open_datasets, open_proteins
from iontrace.store.tiles import Matrix

#: What was measured stays when a result is quantified again in place.
_MEASURED = (LIBRARY.name, EVIDENCE.name, FEATURES.name, RUNS.name, COHORT, SURPLUS, "evidence.tsv", "features.tsv")


def lfq(
    source: PathLike,
    *,
    out: PathLike,
    design: PathLike | None = None,
    normalize: Normalization | None = None,
    method: Estimator = "directlfq",
    housekeeping: Iterable[str] | None = None,
    min_ions: int = 1,
    backend: BackendName = "auto",
    workers: int | None = None,
    memory: str | int | None = None,
    scheduler: Any = None,
    dry_run: bool = False,
    progress: bool = False,
) -> xr.Dataset:
    """Quantify an ion table, or the cube of a result folder, into the folder ``out``.

    This is ``iontrace lfq``, and the arguments are its options; ``scheduler`` takes a Dask ``Client`` too. Without
    ``normalize``, a table gets directLFQ's and a result keeps the one it has, with its housekeeping proteins. Returns
    the stored proteins, lazily; or with ``dry_run``, the plan.
    """
    resources, out = Resources.resolve(backend, workers, memory, scheduler), local_path(out)
    source, design = local_path(source), None if design is None else local_path(design)
    names = protein_names(housekeeping)

    def resolved(stored: dict[str, Any]) -> QuantSettings:
        kept = stored.get("housekeeping") if normalize is None and names is None else names
        own = normalize or stored.get("normalize", QuantSettings.normalize)
        return QuantSettings(normalize=own, method=method, housekeeping=protein_names(kept), min_ions=min_ions)

    if dry_run:
        check_output(out, [])
        size = sizing.of_result(source) if source.is_dir() else sizing.of_table(source)
        return forecast.as_dataset(forecast.of_cube(size, resources), size.description, resources, out)
    with start_job(out, [source, design], resources, progress, scheduler) as job:
        if source.is_dir():
            store, record = finished_store(source)
            _from_result(job, source, store, record, design, resolved(record["settings"]))
        else:
            _from_table(job, source, design, resolved({}))
    return open_proteins(out)


def _from_table(job: Job, path: Path, design: Path | None, settings: QuantSettings) -> None:
    table = StagedTable(job, path)
    labels = _labels(job, table.labels, design)
    added = job.require_added(labels["sample"].values)
    cube = store_cube(job, labels, table.source, {"the table": table.made}, table.restore)
    quantify_cube(job, cube, settings)
    write_text_files(job, with_evidence=False)
    job.commit("lfq", asdict(settings), files=(), cube=cube.made.key, added=added)


def _from_result(
    job: Job, source: Path, store: Path, record: dict[str, Any], design: Path | None, settings: QuantSettings
) -> None:
    in_place, stored = store.samefile(job.output.store), record["settings"]
    job.summary = Summary(**record["ions_summary"] | {"written": []})
    (given, tally), library_runs = open_datasets(store, CUBE, TALLY), []
    if (store / RUNS.name).exists():
        (runs,) = open_datasets(store, RUNS)
        library_runs = runs["run"].values[runs["run_sample"].values == ""].tolist()
    labels = _labels(job, given.drop_vars("intensity"), design, library_runs)
    if in_place:
        renamed = dict(zip(given["sample"].values, labels["sample"].values, strict=True))
        added = [renamed[name] for name in record.get("added", [])]
    else:
        added = job.require_added(labels["sample"].values)
    forecast.require_room(job, forecast.of_cube(sizing.of_labels(labels, is_stored=True), job.resources))
    cube = adopt_cube(job, labels, Matrix(store / CUBE.name / "intensity"), tally, cube_key(record))
    quantify_cube(job, cube, settings, unidentified_features(store / FEATURES.name, cube.intensity.shape[0]))
    write_text_files(job, with_evidence=False)
    job.summary.read.insert(0, f"{source}: a stored cube, which came from")
    if (summed := stored.get("fraction_normalize")) and (design or summed != settings.normalize):
        job.summary.warnings.append(
            f"The cube holds sums of fractions, as `iontrace run` grouped and normalised them ({summed}). "
            "To change either, run that again."
        )
    more = {"cube": cube.made.key, "added": added, "added_tables": record.get("added_tables", [])}
    job.commit("lfq", stored | asdict(settings), keep=_MEASURED * in_place, files=None if in_place else (), **more)


def _labels(job: Job, labels: xr.Dataset, design: Path | None, ignoring: Collection[str] = ()) -> xr.Dataset:
    if design is None:
        return labels
    matched = read_design(design, labels["sample"].values.tolist(), ignoring=ignoring)
    job.summary.warnings += matched.warnings
    return labels.drop_dims("sample").assign_coords(CUBE.build(None, **matched.labels).coords)
