"""Telling a profile-mode scan from a centroided one, and centroiding it."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from iontrace.backends.protocol import Flags, Floats, Ints
from iontrace.io.spectra.scans import Block
from iontrace.jit import summing_kernel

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
#: Scans are inspected in batches that stay in the cache.
_BATCH_POINTS = 1 << 15


class Inspection(NamedTuple):
    """Of some scans, an entry each."""

    is_sorted: Flags
    #: The points whose intensity is not 0.
    n_filled: Ints
    #: By the data, since files mislabel scans both ways. Points that are not in order of m/z count as centroids.
    is_profile: Flags


def inspect_scans(blocks: Sequence[Block], labelled_profile: Flags) -> Inspection:
    starts = np.cumsum([0, *(block.mz.size for block in blocks[:-1])])
    firsts = np.unique(starts // _BATCH_POINTS, return_index=True)[1].tolist()
    found = []
    for first, end in pairwise([*firsts, len(blocks)]):
        mz, intensity, sizes = zip(*blocks[first:end], strict=True)
        all_sizes = np.concatenate(sizes, dtype=np.int64)
        found.append(np.empty((all_sizes.size, 4)))
        is_even = np.empty(all_sizes.max() + 2, np.bool_)
        _inspect(_as_float64(mz), _as_float64(intensity), all_sizes, is_even, found[-1])
    n_descents, n_filled, flank_share, grid_share = np.concatenate(found).T
    return Inspection(
        is_sorted=n_descents == 0,
        n_filled=n_filled.astype(np.int64),
        is_profile=_are_profiles(flank_share, grid_share, labelled_profile),
    )


def _as_float64(parts: Sequence[NDArray[Any]]) -> Floats:
    if len(parts) == 1:
        return np.require(parts[0], np.float64, ["C_CONTIGUOUS", "ALIGNED", "WRITEABLE"])
    return np.concatenate(parts, dtype=np.float64)


def is_profile(mz: NDArray[Any], intensity: NDArray[Any], *, labelled_profile: bool) -> bool:
    """As ``inspect_scans`` judges it, for one scan."""
    found = np.empty((1, 4))
    _inspect(
        np.array(mz, np.float64),
        np.array(intensity, np.float64),
        np.array([mz.size]),
        np.empty(mz.size + 2, np.bool_),
        found,
    )
    return bool(_are_profiles(found[0, 2], found[0, 3], labelled_profile))


def _are_profiles(flank_share: Any, grid_share: Any, labelled_profile: Any) -> Flags:
    is_clear_profile = (flank_share > _PROFILE_FLANK_SHARE) & (grid_share > _PROFILE_GRID_SHARE)
    return np.where(labelled_profile, ~(flank_share < _CENTROID_FLANK_SHARE), is_clear_profile)


@summing_kernel
def _inspect(all_mz: Floats, all_intensity: Floats, sizes: Ints, is_even: Flags, out: Floats) -> None:
    """For each scan: how often m/z falls, and the points that are not 0. Then the share of the current that lies on
    flanks, and of the points with current that lie on a grid; both are NaN for a scan without current.
    """
    start = 0
    for scan in range(sizes.size):
        size = sizes[scan]
        mz = all_mz[start : start + size]
        intensity = all_intensity[start : start + size]
        start += size
        n_descents = n_filled = n_points = n_on_grid = 0
        current = flank_current = 0.0
        for at in range(size):
            n_filled += intensity[at] != 0
            n_points += intensity[at] > 0
            current += intensity[at] if intensity[at] > 0 else 0.0

        # A point is even if the steps to both of its neighbours are those of a grid. Point i has place i + 1.
        is_even[0] = is_even[1] = is_even[size] = is_even[size + 1] = False
        for at in range(size - 2):
            first, second = mz[at + 1] - mz[at], mz[at + 2] - mz[at + 1]
            is_even[at + 2] = max(first, second) < min(_MOST_STEP_TH, _MOST_STEP_RATIO * min(first, second))
        for at in range(size - 1):
            n_descents += not mz[at + 1] >= mz[at]

        for at in range(size):
            n_on_grid += (intensity[at] > 0) & (is_even[at] | is_even[at + 1] | is_even[at + 2])
        # The first and the last point have a neighbour on one side only.
        if size > 2:
            if is_even[2] and 0 < intensity[0] < intensity[1]:
                flank_current += intensity[0]
            if is_even[size - 1] and 0 < intensity[size - 1] <= intensity[size - 2]:
                flank_current += intensity[size - 1]
        for at in range(size - 2):
            height = intensity[at + 1]
            is_below_before = (is_even[at + 1] | is_even[at + 2]) & (intensity[at] >= height)
            is_below_after = (is_even[at + 2] | is_even[at + 3]) & (intensity[at + 2] > height)
            flank_current += height if (height > 0) & (is_below_before | is_below_after) else 0.0
        out[scan, 0] = n_descents
        out[scan, 1] = n_filled
        out[scan, 2] = flank_current / current
        out[scan, 3] = n_on_grid / n_points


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
