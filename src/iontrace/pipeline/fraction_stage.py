"""From runs to samples: each fraction's runs are normalised among themselves, and a sample is the sum of its runs."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from iontrace.backends import get_backend
from iontrace.backends.protocol import Floats, Ints
from iontrace.pipeline import plan
from iontrace.pipeline.job import Job
from iontrace.pipeline.normalize_stage import Rows, normalize_rows
from iontrace.quant import directlfq
from iontrace.quant.blocks import even_slices
from iontrace.quant.drift import Drift, drift_knots
from iontrace.settings import QuantSettings
from iontrace.store.tiles import Matrix


@dataclass(frozen=True)
class Summed:
    """Reads as a sample × ion matrix."""

    areas: Matrix
    seconds: Floats
    #: Per run
    sample: Ints
    log2_shift: Floats
    drift: Drift

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.sample.max()) + 1, self.areas.shape[1]

    def __getitem__(self, key: tuple[slice, slice]) -> NDArray[np.float32]:
        samples = range(self.shape[0])[key[0]]
        block = np.empty((len(samples), self.shape[1]), np.float32)
        for row, sample in zip(block, samples, strict=True):
            runs = np.flatnonzero(self.sample == sample)
            areas = self.drift._replace(log2=self.drift.log2[runs]).apply(
                self.areas.rows(runs), self.seconds, get_backend("numpy")
            )
            row[:] = np.exp2(self.log2_shift[runs]) @ np.nan_to_num(areas)
        return np.where(block > 0, block, np.float32(np.nan))[:, key[1]]


def sum_fractions(
    job: Job, areas: Matrix, seconds: Floats, sample: Ints, fraction: Ints, settings: QuantSettings
) -> Summed:
    knots = drift_knots(seconds)
    shifts, drifts = np.zeros(sample.size), np.zeros((sample.size, knots.size), np.float32)
    for number in np.unique(fraction) if settings.normalize != "none" else ():
        rows = Rows(areas, np.flatnonzero(fraction == number), seconds)
        cells = plan.task_cells(job.resources, rows.numbers.size * seconds.size)
        batches = even_slices(rows.numbers.size, seconds.size, cells=cells)
        counts = directlfq.join_counts(job.executor.map("Counting values", partial(_count, rows), batches))
        if not counts.ion_has_value.any():
            continue
        fit = normalize_rows(job, rows, batches, counts, settings)
        # The fraction as a whole keeps its scale, so that it counts in a sum for what it holds.
        if (aligned := ~fit["unaligned"].values).any():
            shifts[rows.numbers[aligned]] = fit["log2_shift"].values[aligned] - np.median(
                fit["log2_shift"].values[aligned]
            )
        if "log2_drift" in fit:
            drifts[rows.numbers] = fit["log2_drift"].values
    return Summed(areas, seconds, sample, shifts, Drift(drifts, knots))


def _count(rows: Rows, batch: slice) -> directlfq.ValueCounts:
    return directlfq.count_values(rows.read(batch), get_backend("numpy"))
