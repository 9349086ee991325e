"""The stages from the cube on: store it, normalise samples, estimate proteins, write the text files."""

from dataclasses import asdict
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from iontrace.backends import get_backend
from iontrace.backends.protocol import Floats, Ints
from iontrace.cube import protein_offsets
from iontrace.errors import InputError, counted, spanned
from iontrace.io import export
from iontrace.pipeline import plan
from iontrace.pipeline.job import Job
from iontrace.pipeline.normalize_stage import Rows, normalize_rows
from iontrace.quant import directlfq
from iontrace.quant.blocks import protein_bounds
from iontrace.quant.drift import Drift
from iontrace.quant.normalization import housekeeping_ions, ion_seconds, normalization_warnings
from iontrace.quant.proteins import ESTIMATORS
from iontrace.schema import CUBE, EVIDENCE, ION_FIT, NORMALIZATION, PROTEINS, TALLY, IonStatus
from iontrace.settings import QuantSettings
from iontrace.store.datasets import read_dataset, write_dataset
from iontrace.store.tiles import Matrix

#: A text file with more cells than this is not written.
MAX_TEXT_CELLS = 25_000_000
ALL = slice(None)

_ION_REASONS = {
    IonStatus.NO_VALUE: "without a value",
    IonStatus.SINGLE_VALUE: "with a value in only one sample",
    IonStatus.NO_OVERLAP: "in no sample that their protein's most complete ions are in",
    IonStatus.OVER_LIMIT: "beyond their protein's best {max_ions}",
}


class StoredCube(NamedTuple):
    labels: xr.Dataset
    intensity: Matrix
    counts: directlfq.ValueCounts


def store_cube(job: Job, labels: xr.Dataset, source: Any) -> StoredCube:
    """Tile a sample × ion array, or stored matrix, into the cube."""
    write_dataset(job.staged(CUBE), CUBE, labels)
    tiling = plan.cube_tiling(source.shape[0], source.shape[1], job.resources)
    intensity = Matrix.create(job.staged(CUBE), CUBE["intensity"], source.shape, tiling)
    task = partial(_store_samples, source, intensity, job.backend.name)
    return _with_tally(job, labels, intensity, job.executor.fold("Storing ions", task, row_batches(intensity), _join))


def adopt_cube(job: Job, labels: xr.Dataset, intensity: Matrix, tally: xr.Dataset) -> StoredCube:
    """Take over another result's cube without reading it."""
    write_dataset(job.staged(CUBE), CUBE, labels)
    counts = directlfq.ValueCounts(tally["sample_n_values"].values, tally["ion_has_value"].values)
    return _with_tally(job, labels, intensity.link_into(job.staged(CUBE)), counts)


def quantify_cube(job: Job, cube: StoredCube, settings: QuantSettings, background: Rows | None = None) -> None:
    job.ions_summary = asdict(job.summary)
    _estimate(job, cube, _normalize(job, cube, settings, background), settings)
    with job.executor.step("Writing tables"):
        for name, schema, write in (
            ("proteins", PROTEINS, export.write_proteins),
            ("ions", CUBE, export.write_ions),
        ):
            dataset = read_dataset(job.staged(schema), schema, job.staged(schema))
            if text_is_wanted(job, f"{name}.tsv", dataset["intensity"].size, f"open_{schema.name}"):
                write(dataset, job.output.staging / f"{name}.tsv")
    job.summary.written.append("store.zarr")


def text_is_wanted(job: Job, name: str, n_cells: int, opener: str) -> bool:
    wanted = n_cells <= MAX_TEXT_CELLS
    too_large = f"not {name}: {n_cells:,} cells are over {MAX_TEXT_CELLS:,}; read them with iontrace.{opener}"
    job.summary.written.append(name if wanted else too_large)
    return wanted


def row_batches(matrix: Matrix) -> list[slice]:
    return _slices(matrix.shape[0], matrix.tiling.shard[0])


def _slices(size: int, step: int) -> list[slice]:
    return [slice(start, min(start + step, size)) for start in range(0, size, step)]


def _with_tally(job: Job, labels: xr.Dataset, intensity: Matrix, counts: directlfq.ValueCounts) -> StoredCube:
    tally = TALLY.build(sample_n_values=counts.per_sample, ion_has_value=counts.ion_has_value)
    write_dataset(job.staged(TALLY), TALLY, tally)
    return StoredCube(labels, intensity, counts)


def _normalize(job: Job, cube: StoredCube, settings: QuantSettings, background: Rows | None) -> xr.Dataset:
    ions, warnings = housekeeping_ions(cube.labels["protein"].values, settings.housekeeping)
    n_samples, n_ions = cube.intensity.shape
    seconds = ion_seconds(cube.labels, job.backend) if settings.normalize == "rt" else np.full(n_ions, np.nan)
    rows, batches = Rows(cube.intensity, np.arange(n_samples), seconds), row_batches(cube.intensity)
    fit = normalize_rows(job, rows, batches, cube.counts, settings, ions, background)
    if settings.normalize != "none":
        drift = ""
        if "log2_drift" in fit:
            widest = np.exp2(np.ptp(fit["log2_drift"].values, axis=1).max())
            drift = (
                f", changing up to {widest:.2f}-fold along the gradient"
                if widest > 1
                else "; too few shared ions to follow a drift"
            )
        job.summary.found.append(f"normalisation factors of {spanned(np.exp2(fit['log2_shift'].values), '.3g')}{drift}")
    fit.attrs = {"normalization": settings.normalize, "normalization_backend": job.backend.name}
    write_dataset(job.staged(NORMALIZATION), NORMALIZATION, fit)
    job.summary.warnings += warnings + normalization_warnings(fit, cube.labels["sample"].values)
    return fit


def _estimate(job: Job, cube: StoredCube, normalization: xr.Dataset, settings: QuantSettings) -> None:
    (n_samples, n_ions), protein = cube.intensity.shape, cube.labels["protein"].values
    offsets = protein_offsets(protein)
    shape = (n_samples, offsets.size - 1)
    attrs = {"normalization": settings.normalize, "method": settings.method, "min_ions": settings.min_ions}
    by_sample = {str(name): label.values for name, label in cube.labels.coords.items() if label.dims == ("sample",)}
    labels = PROTEINS.build(attrs | {"backend": job.backend.name}, protein=protein[offsets[:-1]], **by_sample)
    write_dataset(job.staged(PROTEINS), PROTEINS, labels)
    tiling = plan.protein_tiling(cube.intensity.tiling, n_samples, n_ions, shape[1], job.resources)
    outputs = [Matrix.create(job.staged(PROTEINS), PROTEINS[name], shape, tiling) for name in ("intensity", "n_ions")]

    max_ions = 2 * plan.task_cells(job.resources, n_samples * n_ions) // n_samples
    shifts, drift = normalization["log2_shift"].values, None
    if "log2_drift" in normalization:
        curves = Drift(normalization["log2_drift"].values, normalization["drift_knot_seconds"].values)
        drift = curves, ion_seconds(cube.labels, job.backend)
    task = partial(
        _estimate_shard, cube.intensity, outputs, offsets, max_ions, shifts, drift, settings, job.backend.name
    )
    receipts = job.executor.map("Estimating proteins", task, _slices(shape[1], tiling.shard[1]))
    ion_shift, status, n_values = map(np.concatenate, zip(*receipts, strict=True))
    fit = ION_FIT.build(ion=cube.labels["ion"].values, ion_protein=protein, ion_log2_shift=ion_shift, ion_status=status)
    write_dataset(job.staged(ION_FIT), ION_FIT, fit)

    n_found, reasons = np.count_nonzero(n_values), np.bincount(status, minlength=len(IonStatus))
    unused = [
        f"{counted(reasons[code], 'ion')} {reason.format(max_ions=settings.max_ions)}"
        for code, reason in _ION_REASONS.items()
        if reasons[code]
    ]
    if not n_found:
        cause = f"left out were {', '.join(unused)}. directLFQ needs ions that two samples share"
        if reasons[IonStatus.USED]:
            cause = f"none has {settings.min_ions} ions in one sample. Lower --min-ions"
        if not job.staged(EVIDENCE).exists():
            raise InputError(f"No protein has a value: {cause}.")
        # What the runs gave is worth keeping even so.
        job.summary.warnings.append(f"No protein has a value: {cause}. The ions are in evidence.tsv.")
    job.summary.left_out += unused
    if n_found < shape[1]:
        job.summary.left_out.append(f"{counted(shape[1] - n_found, 'protein')} without a value in any sample")
    job.summary.found.append(
        f"{counted(n_found, 'protein')} in {counted(n_samples, 'sample')}, from "
        f"{counted(reasons[IonStatus.USED], 'ion')}; {1 - n_values.sum() / max(n_found * n_samples, 1):.1%} missing"
    )


def _join(first: directlfq.ValueCounts, second: directlfq.ValueCounts) -> directlfq.ValueCounts:
    return directlfq.join_counts([first, second])


def _store_samples(source: Any, cube: Matrix, backend: str, samples: slice) -> directlfq.ValueCounts:
    cube[samples, ALL] = block = source[samples, ALL]
    return directlfq.count_values(block, get_backend(backend))


def _estimate_shard(
    cube: Matrix,
    outputs: list[Matrix],
    offsets: Ints,
    max_ions: int,
    shifts: Floats,
    drift: tuple[Drift, Floats] | None,
    settings: QuantSettings,
    backend: str,
    proteins: slice,
) -> tuple[Floats, NDArray[np.uint8], Ints]:
    """Return the ions' shifts and status, and each protein's count of values."""
    engine, offsets = get_backend(backend), offsets[proteins.start : proteins.stop + 1]
    parts = []
    for first, end in pairwise(protein_bounds(offsets, max_ions)):
        block = cube[ALL, slice(offsets[first], offsets[end])]
        if drift is not None:
            block = drift[0].apply(block, drift[1][offsets[first] : offsets[end]], engine)
        part = ESTIMATORS[settings.method](block, offsets[first : end + 1] - offsets[first], shifts, settings, engine)
        parts.append(part)
    intensity, n_ions, ion_shift, status = (np.concatenate(field, axis=-1) for field in zip(*parts, strict=True))
    outputs[0][ALL, proteins], outputs[1][ALL, proteins] = intensity, n_ions
    return ion_shift, status, np.count_nonzero(~np.isnan(intensity), axis=0)
