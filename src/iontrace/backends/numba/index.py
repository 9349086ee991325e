"""A run's peaks, binned by time and m/z.

The scans are cut into blocks. A counting sort puts each block's peaks into narrow m/z bins, and leaves each bin in scan
order. A window then costs a look at a few short bins. A block stays in the cache while it is sorted or searched.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iontrace.backends.protocol import Floats, Ints
from iontrace.jit import frozen, kernel

#: Positive floats sort as their bits do. Dropping this many leaves bins 30 to 60 ppm wide.
DROPPED_BITS = 9
#: Peaks beyond these m/z share the first or the last bin, which bounds the number of bins.
_BINNED_MZ = 32, 16384
#: A block has at least this many scans, and on average this many peaks for each bin.
_LEAST_BLOCK_SCANS = 64
_PEAKS_PER_BIN = 3
_PEAK = np.dtype([("scan", np.int32), ("mz", np.float32), ("intensity", np.float32)], align=True)


class PeakIndex(NamedTuple):
    peaks: NDArray[np.void]
    #: In the order of the peaks; empty for a run without it.
    mobility: NDArray[np.float32]
    block_scans: int
    block_offsets: Ints
    #: (block, bin), from the block's first peak on. The last column is spare.
    bin_offsets: NDArray[np.uint32]
    first_bin: int


def index_peaks(
    mz: NDArray[np.float32], intensity: NDArray[np.float32], offsets: Ints, mobility: NDArray[np.float32] | None = None
) -> PeakIndex:
    mz = frozen(mz, np.float32)
    ends = np.array([mz.min(), mz.max()] if mz.size else [1, 1], np.float32)
    if ends[0] < 0 or not np.isfinite(ends).all():
        raise ValueError("m/z values must be finite and not negative")
    first_bin, last_bin = (ends.clip(*_BINNED_MZ).view(np.int32) >> DROPPED_BITS).tolist()
    n_bins = last_bin - first_bin + 1
    n_scans = offsets.size - 1
    block_scans = max(_LEAST_BLOCK_SCANS, n_scans * n_bins * _PEAKS_PER_BIN // max(mz.size, 1))
    block_offsets = np.append(offsets[:-1:block_scans], offsets[-1]).astype(np.int64)
    mobility = frozen([] if mobility is None else mobility, np.float32)
    index = PeakIndex(
        peaks=np.empty(mz.size, _PEAK),
        mobility=np.empty(mobility.size, np.float32),
        block_scans=int(block_scans),
        block_offsets=block_offsets,
        bin_offsets=np.empty((block_offsets.size - 1, n_bins + 2), np.uint32),
        first_bin=first_bin,
    )
    bins = np.empty(np.diff(block_offsets).max(initial=0), np.uint32)
    _bin_peaks(mz, frozen(intensity, np.float32), mobility, frozen(offsets, np.int64), bins, index)
    return index


def search_order(index: PeakIndex, mz: Floats, first_scan: Ints) -> Ints:
    """Targets by block and then by m/z, so that those which follow each other share the cache."""
    return np.argsort(first_scan // index.block_scans * float(_BINNED_MZ[1]) + mz)


@kernel
def _bin_peaks(
    mz: NDArray[np.float32],
    intensity: NDArray[np.float32],
    mobility: NDArray[np.float32],
    offsets: Ints,
    bins: NDArray[np.uint32],
    index: PeakIndex,
) -> None:
    last_bin = index.bin_offsets.shape[1] - 3
    for block in range(len(index.bin_offsets)):
        start, end = index.block_offsets[block], index.block_offsets[block + 1]
        bits = mz[start:end].view(np.int32)
        for i in range(bits.size):
            bins[i] = min(max((bits[i] >> DROPPED_BITS) - index.first_bin, 0), last_bin)

        # Counts go two places up, so that filling the bins turns the cursors into their offsets.
        counts = index.bin_offsets[block, 2:]
        cursors = index.bin_offsets[block, 1:]
        for i in range(last_bin + 3):
            index.bin_offsets[block, i] = 0
        for i in range(bits.size):
            counts[bins[i]] += 1
        total = np.uint32(0)
        for i in range(counts.size):
            total += counts[i]
            counts[i] = total

        # Writing the block's memory in order brings it into the cache much faster than the scattered writes would.
        out = index.peaks[start:end]
        for i in range(out.size):
            out[i]["scan"] = 0
        out_mobility = index.mobility[start:end]
        first_scan = block * index.block_scans
        for scan in range(first_scan, min(first_scan + index.block_scans, offsets.size - 1)):
            for i in range(np.uint64(offsets[scan]), np.uint64(offsets[scan + 1])):
                mz_bin = bins[i - np.uint64(start)]
                place = cursors[mz_bin]
                cursors[mz_bin] = place + 1
                peak = out[place]
                peak["scan"] = scan
                peak["mz"] = mz[i]
                peak["intensity"] = intensity[i]
                if mobility.size:
                    out_mobility[place] = mobility[i]
