"""The stages from the cube on: store it, normalise samples, and estimate proteins."""

from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from iontrace.backends import get_backend
from iontrace.backends.protocol import Floats, Ints
from iontrace.errors import spanned
from iontrace.pipeline import plan
from iontrace.pipeline.job import Job
from iontrace.pipeline.normalize_stage import Normalizer, Rows, normalize_rows
from iontrace.pipeline.protein_stage import estimate_proteins
from iontrace.pipeline.steps import Made
from iontrace.quant import directlfq
from iontrace.quant.normalization import housekeeping_ions, ion_seconds, normalization_warnings
from iontrace.schema import CUBE, NORMALIZATION, TALLY
from iontrace.settings import QuantSettings
from iontrace.store.datasets import write_dataset
from iontrace.store.layout import NORMALIZER
from iontrace.store.records import save_record
from iontrace.store.tiles import ALL, Matrix


class StoredCube(NamedTuple):
    labels: xr.Dataset
    intensity: Matrix
    counts: directlfq.ValueCounts
    made: Made


class Fit(NamedTuple):
    """What a cohort's samples were quantified with."""

    normalizer: Normalizer | None
    ion_shifts: Floats
    made: Made


def cube_key(record: dict[str, Any]) -> Made:
    """Stands for the values of a result's cube. Store format 1 has only a key for the whole result."""
    return Made(record.get("cube", record["fingerprint"]))


def sample_labels(cube: xr.Dataset) -> dict[str, list[str]]:
    return {str(name): label.values.tolist() for name, label in cube.coords.items() if label.dims == ("sample",)}


def store_cube(
    job: Job, labels: xr.Dataset, source: Any, depends: dict[str, Made], prepare: Callable[[], object] = lambda: None
) -> StoredCube:
    """Tile anything that reads as a sample × ion matrix. It is read, after ``prepare``, only if a shard is lacking."""
    step, shape = job.step("cube", **depends), (labels.sizes["sample"], labels.sizes["ion"])
    tiling = step.settle(plan.cube_tiling(*shape, job.resources), plan.most_cells(job.resources))
    intensity = step.matrices(CUBE, shape, tiling)["intensity"]
    receipts = step.map(
        "Storing ions",
        partial(_store_samples, source, intensity),
        plan.slices(shape[0], tiling.shard[0]),
        files=lambda samples: intensity.shards((samples, ALL)),
        prepare=prepare,
    )
    per_sample, bits = zip(*receipts, strict=True)
    has_value = np.unpackbits(np.bitwise_or.reduce(bits), count=shape[1]).astype(bool)
    counts = directlfq.ValueCounts(np.concatenate(per_sample), has_value)
    return _with_labels(job, StoredCube(labels, intensity, counts, step.made))


def adopt_cube(job: Job, labels: xr.Dataset, intensity: Matrix, tally: xr.Dataset, made: Made) -> StoredCube:
    """Take over another result's cube without reading it."""
    own = Matrix.create(job.built(CUBE), CUBE["intensity"], intensity.shape, intensity.tiling)
    own.take_shards(intensity.path)
    intensity.require_current()
    counts = directlfq.ValueCounts(tally["sample_n_values"].values, tally["ion_has_value"].values)
    return _with_labels(job, StoredCube(labels, own, counts, made))


def quantify_cube(
    job: Job, cube: StoredCube, settings: QuantSettings, background: Rows | None = None, fit: Fit | None = None
) -> None:
    """With a ``fit``, the samples are quantified against it."""
    job.ions_summary = asdict(job.summary)
    ions, warnings = housekeeping_ions(cube.labels["protein"].values, settings.housekeeping)
    n_samples, n_ions = cube.intensity.shape
    seconds = ion_seconds(cube.labels, get_backend("numpy")) if settings.normalize == "rt" else np.full(n_ions, np.nan)
    step = job.step(
        "normalisation",
        **{"the cube": cube.made},
        normalize=settings.normalize,
        housekeeping=settings.housekeeping,
        features=background is not None,
        backend=job.backend,
    )
    rows, given = Rows(cube.intensity, np.arange(n_samples), seconds), fit.normalizer if fit else None
    normalization, normalizer = normalize_rows(job, step, rows, cube.counts, settings, ions, background, given)
    normalization.attrs = {"normalization": settings.normalize, "normalization_backend": job.backend}
    write_dataset(job.built(NORMALIZATION), NORMALIZATION, normalization)
    if not fit:
        save_record(job.output.staging / NORMALIZER, normalizer)
        job.summary.warnings += warnings + normalization_warnings(normalization, cube.labels["sample"].values)
    if normalizer:
        job.summary.found.append(_factors(normalization))

    step = job.step("proteins", **{"the normalisation": step.made}, method=settings.method, min_ions=settings.min_ions)
    estimate_proteins(job, step, cube.labels, cube.intensity, normalization, settings, fit.ion_shifts if fit else None)


def _factors(normalization: xr.Dataset) -> str:
    drift = ""
    if "log2_drift" in normalization:
        widest = np.exp2(np.ptp(normalization["log2_drift"].values, axis=1).max())
        drift = f", changing up to {widest:.2f}-fold along the gradient"
        drift = drift if widest > 1 else "; too few shared ions to follow a drift"
    return f"normalisation factors of {spanned(np.exp2(normalization['log2_shift'].values), '.3g')}{drift}"


def _with_labels(job: Job, cube: StoredCube) -> StoredCube:
    write_dataset(job.built(CUBE), CUBE, cube.labels)
    tally = TALLY.build(sample_n_values=cube.counts.per_sample, ion_has_value=cube.counts.ion_has_value)
    write_dataset(job.built(TALLY), TALLY, tally)
    return cube


def _store_samples(source: Any, cube: Matrix, samples: slice) -> tuple[Ints, NDArray[np.uint8]]:
    cube[samples, ALL] = block = source[samples, ALL]
    counts = directlfq.count_values(block, get_backend("numpy"))
    return counts.per_sample, np.packbits(counts.ion_has_value)
