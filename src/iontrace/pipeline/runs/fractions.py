"""From runs to samples: each fraction's runs are normalised among themselves, and a sample is the sum of its runs."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iontrace.backends import get_backend
from iontrace.backends.protocol import Floats, Ints
from iontrace.errors import listing, spanned
from iontrace.io.design.design import Design
from iontrace.pipeline.cube.normalization import Rows, normalize_rows
from iontrace.pipeline.engine import plan
from iontrace.pipeline.engine.job import Job
from iontrace.pipeline.runs.evidence import Evidence
from iontrace.quant import directlfq
from iontrace.quant.drift import Drift, drift_knots
from iontrace.quant.levels import CURVED
from iontrace.quant.normalization import normalization_warnings
from iontrace.quant.normalizer import NormalizationSpec, Normalizer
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


class FractionFit(NamedTuple):
    """What further runs of a fraction are normalised with."""

    normalizer: Normalizer | None
    log2_centre: float


def sum_fractions(
    job: Job,
    evidence: Evidence,
    seconds: Floats,
    names: list[str],
    design: Design,
    settings: QuantSettings,
    given: dict[int, FractionFit],
    multiplets: Ints | None,
) -> tuple[Summed, dict[int, FractionFit]]:
    """All ions count here. Housekeeping proteins act on the sums, as a fraction may hold none of them.

    Labelled runs are compared by the sums of their ``multiplets``.
    """
    compared = seconds if multiplets is None else seconds[multiplets[:, 0]]
    knots, fraction, fits = drift_knots(compared), np.array(design.fraction), dict(given)
    # A fraction holds only some of the ions, so its runs get one factor each, or a drift; curves are for the sums.
    spec = NormalizationSpec("directlfq" if settings.normalize in CURVED else settings.normalize, [compared], None, 0)
    shifts, drifts = np.zeros(fraction.size), np.zeros((fraction.size, knots.size), np.float32)
    for number in np.unique(fraction).tolist() if settings.normalize != "none" else ():
        step = job.step(f"fraction {number + 1}", **{"the evidence": evidence.made}, normalize=settings.normalize)
        rows = Rows(evidence.areas, runs := np.flatnonzero(fraction == number), compared, columns=multiplets)
        counts = step.cached(partial(_count_values, job, rows), "counts")
        if not counts.ion_has_value.any():
            continue
        earlier = given.get(number)
        fit, normalizer = normalize_rows(
            job, step, rows, counts, settings, spec, given=earlier.normalizer if earlier else None
        )
        job.summary.warnings += normalization_warnings(fit, np.array(names)[runs], "run")
        # The fraction as a whole keeps its scale, so that it counts in a sum for what it holds.
        if (aligned := ~fit["unaligned"].values).any():
            own = fit["log2_shift"].values[aligned]
            fits[number] = earlier or FractionFit(normalizer, float(np.median(own)))
            shifts[runs[aligned]] = own - fits[number].log2_centre
        if "log2_drift" in fit:
            drifts[runs] = fit["log2_drift"].values
    job.summary.found.append(
        f"fractions in the order {listing(design.fractions, 30)}; "
        f"their runs scaled by {spanned(np.exp2(shifts), '.3g')}, and summed"
    )
    return Summed(
        evidence.areas, seconds, np.array(design.sample) // design.n_channels, shifts, Drift(drifts, knots)
    ), fits


def _count_values(job: Job, rows: Rows) -> directlfq.ValueCounts:
    batches = plan.sample_batches(rows.matrix.tiling, rows.numbers.size, rows.seconds.size * rows.depth, job.resources)
    return directlfq.join_counts(job.executor.map("Counting values", partial(_count, rows), batches))


def _count(rows: Rows, batch: slice) -> directlfq.ValueCounts:
    return directlfq.count_values(rows.read(batch), get_backend("numpy"))
