"""Normalising the rows of a stored matrix: the samples of the cube, or the runs of one fraction."""

from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from iontrace.backends import get_backend
from iontrace.backends.protocol import Flags, Floats, Ints
from iontrace.pipeline import plan
from iontrace.pipeline.job import Job
from iontrace.pipeline.steps import Step
from iontrace.quant import directlfq, drift
from iontrace.quant.normalization import as_normalization, no_normalization
from iontrace.schema import FEATURES
from iontrace.settings import QuantSettings
from iontrace.store.datasets import read_dataset
from iontrace.store.tiles import ALL, Matrix


class Rows(NamedTuple):
    """Some rows of a stored matrix, with the time of each column."""

    matrix: Matrix
    numbers: Ints
    seconds: Floats

    def read(self, which: slice | Ints, borrowed: bool = False) -> NDArray[Any]:
        numbers = self.numbers[which]
        if (np.diff(numbers) == 1).all():
            return self.matrix.read((slice(numbers[0], numbers[-1] + 1), ALL), borrowed=borrowed)
        return self.matrix.rows(numbers)


class Normalizer(NamedTuple):
    """All that is needed to normalise a further row."""

    reference: directlfq.Reference
    by_time: drift.DriftReference | None
    knot_seconds: Floats
    #: Those of the background count too.
    n_columns: int

    def for_new_rows(self) -> "Normalizer":
        return self._replace(reference=self.reference._replace(samples=np.empty(0, np.int64), shifts=np.empty(0)))


def unidentified_features(group: Path, n_samples: int) -> Rows | None:
    """Those of a group, if it is there and each run is a sample."""
    if not group.exists():
        return None
    features = read_dataset(group, FEATURES, group)
    if features.sizes["run"] != n_samples:
        return None
    return Rows(Matrix(group / "area"), np.arange(n_samples), features["reference_rt_seconds"].values)


def normalize_rows(
    job: Job,
    step: Step,
    rows: Rows,
    counts: directlfq.ValueCounts,
    settings: QuantSettings,
    housekeeping: Flags | None = None,
    background: Rows | None = None,
    given: Normalizer | None = None,
) -> tuple[xr.Dataset, Normalizer | None]:
    """``background`` has further columns for the same rows, which only inform the drift."""
    if settings.normalize == "none":
        return no_normalization(rows.numbers.size, rows.seconds.size), None
    parts = [rows, background] if background and settings.normalize == "rt" and housekeeping is None else [rows]

    def work() -> tuple[xr.Dataset, Normalizer]:
        normalizer = given.for_new_rows() if given else _fit(job, step, parts, counts, settings, housekeeping)
        batches = plan.sample_batches(rows.matrix.tiling, rows.numbers.size, normalizer.n_columns, job.resources)
        receipts = step.map("Normalising", partial(_shift, parts, normalizer, job.backend), batches)
        shifts, drifts = map(np.concatenate, zip(*receipts, strict=True))
        by_time = None if normalizer.by_time is None else drift.Drift(drifts, normalizer.knot_seconds)
        return as_normalization(shifts, normalizer.reference.trace, by_time), normalizer

    # As a whole too, since the batches change with the budget.
    return step.whole(work)


def _fit(
    job: Job, step: Step, parts: list[Rows], counts: directlfq.ValueCounts, settings: QuantSettings, ions: Flags | None
) -> Normalizer:
    linked = directlfq.choose_linked_samples(counts, settings)

    def work() -> Normalizer:
        order, tile_row = np.argsort(linked), parts[0].numbers[np.sort(linked)] // parts[0].matrix.tiling.tile[0]
        groups = np.split(linked[order], np.flatnonzero(np.diff(tile_row)) + 1)
        picked = np.concatenate(job.executor.map("Picking the fullest samples", partial(_read, parts), groups))
        task = partial(_link, [part.seconds for part in parts], linked, counts, settings, ions, job.backend)
        return job.executor.map("Linking samples", task, [picked[np.argsort(order)]])[0]

    return step.whole(work, "reference")


def _read(parts: list[Rows], which: slice | Ints) -> NDArray[np.float32]:
    blocks = [part.read(which) for part in parts]
    return np.hstack(blocks) if len(blocks) > 1 else blocks[0]


def _link(
    times: list[Floats],
    linked: Ints,
    counts: directlfq.ValueCounts,
    settings: QuantSettings,
    housekeeping: Flags | None,
    backend: str,
    intensity: NDArray[np.float32],
) -> Normalizer:
    engine, knots, by_time = get_backend(backend), drift.drift_knots(times[0]), None
    reference = directlfq.fit_reference(intensity, linked, counts, housekeeping, engine)
    if settings.normalize == "rt":
        seconds = np.concatenate(times)
        by_time = drift.fit_drift_reference(intensity, reference.shifts, seconds, housekeeping, knots, engine)
    return Normalizer(reference, by_time, knots, intensity.shape[1])


def _shift(parts: list[Rows], normalizer: Normalizer, backend: str, batch: slice) -> tuple[Floats, NDArray[np.float32]]:
    block, engine = _read(parts, batch) if parts[1:] else parts[0].read(batch, borrowed=True), get_backend(backend)
    shifts = directlfq.shift_samples(block[:, : parts[0].seconds.size], batch.start, normalizer.reference, engine)
    if normalizer.by_time is None:
        return shifts, np.empty(0, np.float32)
    if lacking := max(normalizer.n_columns - block.shape[1], 0):  # a table that is added has no background
        block = np.pad(block, ((0, 0), (0, lacking)), constant_values=np.nan)
    return shifts, drift.measure_drift(block, shifts, normalizer.by_time, engine)
