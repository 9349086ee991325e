"""XIC extraction: a binary search in every scan of every window."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iontrace.backends.protocol import Floats, Ints, Xics


class PeakIndex(NamedTuple):
    mz: Floats
    intensity: Floats
    offsets: Ints
    mobility: NDArray[np.float32] | None


def index_peaks(
    mz: NDArray[np.float32], intensity: NDArray[np.float32], offsets: Ints, mobility: NDArray[np.float32] | None = None
) -> PeakIndex:
    return PeakIndex(mz.astype(np.float64), intensity.astype(np.float64), offsets, mobility)


def extract_xics(
    index: PeakIndex,
    mz: Floats,
    half_width: Floats,
    first_scan: Ints,
    n_scans: Ints,
    with_moment: bool,
    mobility: Floats | None = None,
) -> Xics:
    shape = (*mz.shape, n_scans.max(initial=0))
    intensity, moment = np.full((2, *shape), np.nan, np.float32)
    end_scan = first_scan + n_scans
    for scan in range(first_scan.min(initial=index.offsets.size), end_scan.max(initial=0)):
        peaks = slice(index.offsets[scan], index.offsets[scan + 1])
        targets = np.flatnonzero((first_scan <= scan) & (scan < end_scan))
        centre = mz[targets].ravel()
        reach = half_width[targets].ravel()
        start = np.searchsorted(index.mz[peaks], centre - reach, side="left")
        count = np.searchsorted(index.mz[peaks], centre + reach, side="right") - start
        window = np.repeat(np.arange(centre.size), count)
        peak = peaks.start + start[window] + np.arange(window.size) - (np.cumsum(count) - count)[window]
        if mobility is not None and index.mobility is not None:
            lowest, highest = mobility[targets[window // mz.shape[1]]].T
            inside = (lowest <= index.mobility[peak]) & (index.mobility[peak] <= highest)
            window = window[inside]
            peak = peak[inside]
        for out, weight in ((intensity, 1), (moment, index.mz[peak] - centre[window])):
            sums = np.bincount(window, index.intensity[peak] * weight, centre.size)
            out[targets, :, scan - first_scan[targets]] = sums.reshape(targets.size, mz.shape[1])
    return Xics(intensity, moment if with_moment else None, first_scan, n_scans)
