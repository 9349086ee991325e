"""From an ion table, or another result's cube, to proteins."""

from collections.abc import Collection, Iterable
from dataclasses import asdict
from pathlib import Path

import xarray as xr

from iontrace.errors import counted
from iontrace.io.design import read_design
from iontrace.io.ion_table import read_ion_table
from iontrace.pipeline.cube_stages import StoredCube, adopt_cube, quantify_cube, store_cube
from iontrace.pipeline.job import Job, Summary, start_job
from iontrace.pipeline.normalize_stage import unidentified_features
from iontrace.quant.normalization import protein_names
from iontrace.schema import CUBE, EVIDENCE, FEATURES, LIBRARY, RUNS, TALLY
from iontrace.settings import (
    DEFAULT_MEMORY,
    BackendName,
    Estimator,
    Normalization,
    PathLike,
    QuantSettings,
    Resources,
    local_path,
)
from iontrace.store.layout import finished_store
from iontrace.store.results import open_datasets, open_proteins
from iontrace.store.tiles import Matrix

#: What `run` measured stays when its result is quantified again in place.
_MEASURED = (LIBRARY.name, EVIDENCE.name, FEATURES.name, RUNS.name, "evidence.tsv", "features.tsv")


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
    memory: str | int = DEFAULT_MEMORY,
    progress: bool = False,
) -> xr.Dataset:
    """Quantify an ion table, or the cube of a result folder, into the folder ``out``.

    This is ``iontrace lfq``, and the arguments are its options. Without ``normalize``, a table gets directLFQ's and
    a result keeps the one it has, with its housekeeping proteins. Returns the stored proteins, lazily.
    """
    resources = Resources.resolve(backend, workers, memory)
    source, design = local_path(source), None if design is None else local_path(design)
    store, record = finished_store(source) if source.is_dir() else (None, {})
    stored = record.get("settings", {})
    if normalize is None:
        normalize = stored.get("normalize", QuantSettings.normalize)
        housekeeping = stored.get("housekeeping") if housekeeping is None else housekeeping
    settings = QuantSettings(
        normalize=normalize, method=method, housekeeping=protein_names(housekeeping), min_ions=min_ions
    )
    with start_job(local_path(out), [store / "zarr.json" if store else source, design], resources, progress) as job:
        if store:
            job.summary = Summary(**record["ions_summary"] | {"written": []})
        cube = _from_store(job, store, design) if store else _from_table(job, source, design)
        quantify_cube(job, cube, settings, unidentified_features(store, cube.intensity.shape[0]) if store else None)
        if store:
            job.summary.read.insert(0, f"{source}: a stored cube, which came from")
        if (summed := stored.get("fraction_normalize")) and (design or summed != settings.normalize):
            job.summary.warnings.append(
                f"The cube holds sums of fractions, as `iontrace run` grouped and normalised them ({summed}). "
                "To change either, run that again."
            )
        resolved = stored | asdict(settings)
        if store and store.samefile(job.output.store):
            job.commit("lfq", resolved, maps=None, keep=_MEASURED)
        else:
            job.commit("lfq", resolved, maps=())
    return open_proteins(out)


def _from_table(job: Job, path: Path, design: Path | None) -> StoredCube:
    with job.executor.step("Reading the table"):
        table = read_ion_table(path)
    protein = table.cube["protein"].values
    job.summary.read += [
        f"{path}: a generic ion table of {counted(table.n_rows, 'row')}",
        f"{counted(table.cube.sizes['sample'], 'sample')}; "
        f"{counted(protein.size, 'ion')} of {counted(len(set(protein)), 'protein')}",
    ]
    job.summary.warnings += table.warnings
    return store_cube(job, _labels(job, table.cube, design), table.cube["intensity"].values)


def _from_store(job: Job, store: Path, design: Path | None) -> StoredCube:
    cube, tally = open_datasets(store, CUBE, TALLY)
    library_runs = []
    if (store / RUNS.name).exists():
        (runs,) = open_datasets(store, RUNS)
        library_runs = runs["run"].values[runs["run_sample"].values == ""].tolist()
    return adopt_cube(job, _labels(job, cube, design, library_runs), Matrix(store / CUBE.name / "intensity"), tally)


def _labels(job: Job, cube: xr.Dataset, design: Path | None, ignoring: Collection[str] = ()) -> xr.Dataset:
    if design is None:
        return cube.drop_vars("intensity")
    matched = read_design(design, cube["sample"].values.tolist(), ignoring=ignoring)
    job.summary.warnings += matched.warnings
    return cube.drop_dims("sample").assign_coords(CUBE.build(None, **matched.labels).coords)
