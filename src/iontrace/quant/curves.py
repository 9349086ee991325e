"""Corrections that change with intensity: fitting one by LOESS, and applying any."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iontrace.backends.protocol import Floats
from iontrace.jit import allocating_kernel, frozen, kernel

Singles = NDArray[np.float32]

#: LOESS fits a line to this share of the ions around each knot.
SPAN = 0.4
#: How often outliers are weighted down, and the fit repeated.
ROBUST_ROUNDS = 3
LOESS_KNOTS = 48
#: Ions are weighted by their bin of mean intensity, which makes the cost linear in ions.
_BINS = 512
#: With fewer ions, the correction is their median ratio.
LEAST_IONS = 50


class Curves(NamedTuple):
    """Per sample and knot: a raw log2 intensity, ascending, and the shift there. It is constant beyond the ends."""

    log2_intensity: Singles
    log2_shift: Singles

    def apply(self, block: Singles) -> Singles:
        with np.errstate(divide="ignore"):
            log2 = np.log2(np.ascontiguousarray(block, np.float32))
        _interpolate(frozen(self.log2_intensity, np.float32), frozen(self.log2_shift, np.float32), log2)
        return block * np.exp2(log2, out=log2)


def loess(ratio: Floats, mean: Floats) -> tuple[Floats, Floats]:
    """Robust local regression of log ratios on mean log intensities. Returns the knots, and the fit there."""
    knots = np.linspace(mean.min(), mean.max(), LOESS_KNOTS)
    if ratio.size < LEAST_IONS or knots[-1] - knots[0] < 1e-6:
        return knots, np.full(LOESS_KNOTS, np.median(ratio))
    return knots, _loess(frozen(ratio, np.float64), frozen((mean - knots[0]) / (knots[-1] - knots[0]), np.float64))


@kernel
def _interpolate(knots: Singles, shifts: Singles, log2: Singles) -> None:
    last = knots.shape[1] - 1
    for row in range(log2.shape[0]):
        x, y = knots[row], shifts[row]
        for i in range(log2.shape[1]):
            value = log2[row, i]
            # A binary search without branches, for the knot below the value.
            low, size = 0, last
            while size > 1:
                half = size >> 1
                low += half * (x[low + half] <= value)
                size -= half
            gap = x[low + 1] - x[low]
            share = min(max((value - x[low]) / gap, 0), 1) if gap > 0 else 0.0
            log2[row, i] = y[low] + share * (y[low + 1] - y[low])


@allocating_kernel
def _loess(ratio: Floats, place: Floats) -> Floats:
    """The fit at each knot. ``place`` is each ion's mean intensity, scaled to run from 0 to 1."""
    fit = np.zeros(LOESS_KNOTS)
    weight = np.ones(ratio.size)
    residual = np.empty(ratio.size)
    count = np.zeros(_BINS)
    reach = np.empty(LOESS_KNOTS)
    for x in place:
        count[min(int(x * _BINS), _BINS - 1)] += 1
    for knot in range(LOESS_KNOTS):
        centre = min(knot * _BINS // (LOESS_KNOTS - 1), _BINS - 1)
        steps = 0
        covered = count[centre]
        while covered < SPAN * ratio.size:
            steps += 1
            covered += count[centre - steps] if centre >= steps else 0
            covered += count[centre + steps] if centre + steps < _BINS else 0
        reach[knot] = (steps + 1) / _BINS
    for done in range(ROBUST_ROUNDS + 1):
        # Per bin, the weighted sums of 1, x, y, x² and xy.
        sums = np.zeros((_BINS, 5))
        for i in range(ratio.size):
            x = place[i]
            y = ratio[i]
            w = weight[i]
            bin_sums = sums[min(int(x * _BINS), _BINS - 1)]
            bin_sums[0] += w
            bin_sums[1] += w * x
            bin_sums[2] += w * y
            bin_sums[3] += w * x * x
            bin_sums[4] += w * x * y
        for knot in range(LOESS_KNOTS):
            at = knot / (LOESS_KNOTS - 1)
            total = np.zeros(5)
            for part in range(_BINS):
                distance = abs((part + 0.5) / _BINS - at) / reach[knot]
                if distance < 1:
                    for moment in range(5):
                        total[moment] += (1 - distance**3) ** 3 * sums[part, moment]
            if total[0] > 0:
                x, y = total[1] / total[0], total[2] / total[0]
                spread = total[3] / total[0] - x * x
                fit[knot] = y + ((total[4] / total[0] - x * y) / spread * (at - x) if spread > 1e-12 else 0)
        if done == ROBUST_ROUNDS:
            break
        for i in range(ratio.size):
            x = place[i] * (LOESS_KNOTS - 1)
            low = min(int(x), LOESS_KNOTS - 2)
            residual[i] = abs(ratio[i] - fit[low] - (x - low) * (fit[low + 1] - fit[low]))
        limit = 6 * np.median(residual) + 1e-9
        for i in range(ratio.size):
            weight[i] = max(1 - (residual[i] / limit) ** 2, 0) ** 2
    return fit
