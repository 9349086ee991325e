"""A run's peaks, binned by m/z.

A counting sort puts the run's peaks into narrow m/z bins and leaves each bin in scan order. A window then
costs one binary search in each bin that it touches, however many scans it spans.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iontrace.backends.protocol import Ints
from iontrace.jit import frozen, kernel

#: Positive floats sort as their bits do. Dropping this many leaves bins 30 to 60 ppm wide.
DROPPED_BITS = 9
_PEAK = np.dtype([("scan", np.int32), ("mz", np.float32), ("intensity", np.float32)], align=True)


class PeakIndex(NamedTuple):
    peaks: NDArray[np.void]
    bin_offsets: Ints
    first_bin: int
    #: In the order of the peaks; empty for a run without it.
    mobility: NDArray[np.float32]


def index_peaks(
    mz: NDArray[np.float32], intensity: NDArray[np.float32], offsets: Ints, mobility: NDArray[np.float32] | None = None
) -> PeakIndex:
    mz = frozen(mz, np.float32)
    ends = np.array([mz.min(), mz.max()] if mz.size else [1, 1], np.float32)
    first_bin, last_bin = (ends.view(np.int32) >> DROPPED_BITS).tolist()
    if first_bin < 0 or not np.isfinite(ends).all():
        raise ValueError("m/z values must be finite and not negative")
    peaks = np.empty(mz.size, _PEAK)
    cursors = np.zeros(last_bin - first_bin + 3, np.int64)
    mobility = frozen([] if mobility is None else mobility, np.float32)
    binned = np.empty(mobility.size, np.float32)
    _bin_peaks(
        mz, frozen(intensity, np.float32), mobility, frozen(offsets, np.int64), first_bin, cursors, peaks, binned
    )
    return PeakIndex(peaks, cursors[:-1], first_bin, binned)


@kernel
def _bin_peaks(
    mz: NDArray[np.float32],
    intensity: NDArray[np.float32],
    mobility: NDArray[np.float32],
    offsets: Ints,
    first_bin: int,
    cursors: Ints,
    out: NDArray[np.void],
    out_mobility: NDArray[np.float32],
) -> None:
    # Counts go two places up, so that filling the bins turns the cursors into their offsets.
    bits = mz.view(np.int32)
    for i in range(mz.size):
        cursors[(bits[i] >> DROPPED_BITS) - first_bin + 2] += 1
    for i in range(1, cursors.size):
        cursors[i] += cursors[i - 1]
    for scan in range(offsets.size - 1):
        for i in range(offsets[scan], offsets[scan + 1]):
            slot = (bits[i] >> DROPPED_BITS) - first_bin + 1
            peak = out[cursors[slot]]
            peak["scan"], peak["mz"], peak["intensity"] = scan, mz[i], intensity[i]
            if mobility.size:
                out_mobility[cursors[slot]] = mobility[i]
            cursors[slot] += 1
