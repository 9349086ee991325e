"""Centroiding of a profile-mode scan."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

#: A step this many times longer than its neighbour is a gap, where the converter left out zeros.
_GAP = 2.5


def centroid(mz: NDArray[Any], intensity: NDArray[Any]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Take the top of a Gaussian through each local maximum and its two neighbours.

    The intensity is that height, as in vendors' centroids. A maximum with an empty side is taken as it is.
    """
    if mz.size < 3:
        return mz.astype(np.float64), intensity.astype(np.float64)
    x, y = np.pad(mz.astype(np.float64), 1, mode="edge"), np.pad(intensity.astype(np.float64), 1)
    step = np.diff(x)
    step[[0, -1]] = np.inf
    nearest = np.minimum(np.r_[np.inf, step[:-1]], np.r_[step[1:], np.inf])
    joined = (step > 0) & (step < _GAP * nearest)
    before, top, after = y[:-2] * joined[:-1], y[1:-1], y[2:] * joined[1:]
    apex = np.flatnonzero((top > before) & (top >= after) & (top > 0))
    centre, height = x[apex + 1], top[apex]

    fitted = (before[apex] > 0) & (after[apex] > 0)
    at = apex[fitted]
    rise, fall = np.log(top[at] / before[at]) / step[at], np.log(after[at] / top[at]) / step[at + 1]
    bend = (fall - rise) / (step[at] + step[at + 1])
    slope = rise + bend * step[at]
    centre[fitted] -= slope / (2 * bend)
    # A neighbour near zero would make the Gaussian arbitrarily tall.
    height[fitted] *= np.exp(np.minimum(-slope * slope / (4 * bend), np.log(1.5)))
    return centre, height
