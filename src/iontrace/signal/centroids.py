"""Telling a profile-mode scan from a centroided one, and centroiding it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from iontrace.jit import frozen, kernel

#: A step this many times longer than its neighbour is a gap, where the converter left out zeros.
_GAP = 2.5
#: A profile's points lie on a grid: in steps that are finer than isotopes are spaced, and about equal.
_MOST_STEP_TH = 0.15
_MOST_STEP_RATIO = 1.25
#: Most of a profile's current is on the flanks of its peaks, and almost none of a centroided scan's is.
#: Between these two shares, the file's label stands.
_CENTROID_FLANK_SHARE = 0.1
_PROFILE_FLANK_SHARE = 0.3
#: Reporter ions or side lobes may lie on a grid by themselves, but they are few among a scan's centroids.
_PROFILE_GRID_SHARE = 0.5


def is_profile(mz: NDArray[Any], intensity: NDArray[Any], *, labelled_profile: bool) -> bool:
    """By the data, since files mislabel scans both ways. Points that are not in order of m/z count as centroids."""
    flank_share, grid_share = _shares_on_grid(frozen(mz, np.float64), frozen(intensity, np.float64))
    if labelled_profile:
        return not flank_share < _CENTROID_FLANK_SHARE
    return flank_share > _PROFILE_FLANK_SHARE and grid_share > _PROFILE_GRID_SHARE


@kernel
def _shares_on_grid(mz: NDArray[np.float64], intensity: NDArray[np.float64]) -> tuple[float, float]:
    """The share of the current that lies on flanks, and of the points with current that lie on a grid.

    Both are NaN for a scan without current.
    """
    current = flank_current = n_points = n_on_grid = np.float64(0)
    before_is_even = here_is_even = False
    for at in range(mz.size):
        # A point is even if the steps to both of its neighbours are those of a grid.
        after_is_even = False
        if at + 2 < mz.size:
            first, second = mz[at + 1] - mz[at], mz[at + 2] - mz[at + 1]
            after_is_even = max(first, second) < min(_MOST_STEP_TH, _MOST_STEP_RATIO * min(first, second))
        joins_before = before_is_even or here_is_even
        joins_after = here_is_even or after_is_even
        height = intensity[at]
        if height > 0:
            current += height
            n_points += 1
            n_on_grid += joins_before or joins_after
            if (joins_before and intensity[at - 1] >= height) or (joins_after and intensity[at + 1] > height):
                flank_current += height
        before_is_even = here_is_even
        here_is_even = after_is_even
    return flank_current / current, n_on_grid / n_points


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
    centre = x[apex + 1]
    height = top[apex]

    fitted = (before[apex] > 0) & (after[apex] > 0)
    at = apex[fitted]
    rise, fall = np.log(top[at] / before[at]) / step[at], np.log(after[at] / top[at]) / step[at + 1]
    bend = (fall - rise) / (step[at] + step[at + 1])
    slope = rise + bend * step[at]
    centre[fitted] -= slope / (2 * bend)
    # A neighbour near zero would make the Gaussian arbitrarily tall.
    height[fitted] *= np.exp(np.minimum(-slope * slope / (4 * bend), np.log(1.5)))
    return centre, height
