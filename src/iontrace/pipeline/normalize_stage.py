"""Normalising the rows of a stored matrix: the samples of the cube, or the runs of one fraction."""

from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from iontrace.backends import get_backend
from iontrace.backends.protocol import Flags, Floats, Ints
from iontrace.pipeline.job import Job
from iontrace.quant import directlfq, drift
from iontrace.quant.blocks import even_slices
from iontrace.quant.normalization import as_normalization, no_normalization
from iontrace.schema import FEATURES
from iontrace.settings import QuantSettings
from iontrace.store.datasets import read_dataset
from iontrace.store.tiles import Matrix


class Rows(NamedTuple):
    """Some rows of a stored matrix, with the time of each column."""

    matrix: Matrix
    numbers: Ints
    seconds: Floats

    def read(self, which: slice | Ints) -> NDArray[Any]:
        numbers = self.numbers[which]
        if (np.diff(numbers) == 1).all():
            return self.matrix[slice(numbers[0], numbers[-1] + 1), slice(None)]
        return self.matrix.rows(numbers)


def unidentified_features(store: Path, n_samples: int) -> Rows | None:
    """Those of a store, or of a job's staging folder, if it has any and each run is a sample."""
    group = store / FEATURES.name
    if not group.exists():
        return None
    features = read_dataset(group, FEATURES, group)
    if features.sizes["run"] != n_samples:
        return None
    return Rows(Matrix(group / "area"), np.arange(n_samples), features["reference_rt_seconds"].values)


def normalize_rows(
    job: Job,
    rows: Rows,
    batches: list[slice],
    counts: directlfq.ValueCounts,
    settings: QuantSettings,
    housekeeping: Flags | None = None,
    background: Rows | None = None,
) -> xr.Dataset:
    """``background`` has further columns for the same rows, which only inform the drift."""
    if settings.normalize == "none":
        return no_normalization(rows.numbers.size, rows.seconds.size)
    linked = directlfq.choose_linked_samples(counts, settings)
    intensity = rows.read(linked)
    reference = directlfq.fit_reference(intensity, linked, counts, housekeeping, job.backend)
    by_time, knots, parts = None, drift.drift_knots(rows.seconds), [rows]
    if settings.normalize == "rt":
        if background is not None and housekeeping is None:
            intensity, parts = np.hstack([intensity, background.read(linked)]), [rows, background]
        seconds = np.concatenate([part.seconds for part in parts])
        height = max((batches[0].stop - batches[0].start) * rows.seconds.size // seconds.size, 1)
        batches = even_slices(rows.numbers.size, 1, cells=height)
        by_time = drift.fit_drift_reference(intensity, reference.shifts, seconds, housekeeping, knots, job.backend)
    receipts = job.executor.map("Normalising", partial(_shift, parts, reference, by_time, job.backend.name), batches)
    shifts, drifts = map(np.concatenate, zip(*receipts, strict=True))
    return as_normalization(shifts, reference.trace, None if by_time is None else drift.Drift(drifts, knots))


def _shift(
    parts: list[Rows], reference: directlfq.Reference, by_time: drift.DriftReference | None, backend: str, batch: slice
) -> tuple[Floats, NDArray[np.float32]]:
    block, engine = parts[0].read(batch), get_backend(backend)
    shifts = directlfq.shift_samples(block, batch.start, reference, engine)
    if by_time is None:
        return shifts, np.empty(0, np.float32)
    block = np.hstack([block, *(part.read(batch) for part in parts[1:])])
    return shifts, drift.measure_drift(block, shifts, by_time, engine)
