"""A run's index on the device, and XICs from it. ``kernels/xics.cu`` describes the layout."""

from typing import NamedTuple

import numpy as np

from iontrace.backends.cuda.device import load_cupy
from iontrace.backends.cuda.feeders import fed
from iontrace.backends.cuda.launcher import launch
from iontrace.backends.cuda.program import DROPPED_BITS, LOWEST_MZ_BITS, MZ_BINS, WARP
from iontrace.backends.cuda.transfers import upload
from iontrace.backends.protocol import Bulk, Floats, Ints, Xics

#: What an index holds for each peak.
INDEX_PEAK_BYTES = 16


class PeakIndex(NamedTuple):
    mz: Bulk
    intensity: Bulk
    #: Empty for a run without it.
    mobility: Bulk
    scan: Bulk
    bin_offsets: Bulk

    def bounds(self, mobility: Floats | None) -> Floats:
        """Empty unless both the run and the targets have ion mobility."""
        return np.empty(0) if mobility is None or not self.mobility.size else mobility


@fed
def index_peaks(mz: Bulk, intensity: Bulk, offsets: Ints, mobility: Bulk | None = None) -> PeakIndex:
    """One sort, by a key that has a peak's block in its high half and the bits of its m/z in the low."""
    cupy = load_cupy()
    n_blocks = -(-(offsets.size - 1) // WARP)
    mz, intensity, mobility, scan_ends, bin_starts = upload(
        (mz, np.float32),
        (intensity, np.float32),
        (np.empty(0) if mobility is None else mobility, np.float32),
        (offsets[1:], np.int64),
        (np.r_[0, LOWEST_MZ_BITS + (np.arange(1, MZ_BINS) << DROPPED_BITS)], np.int64),
    )
    n_bins = n_blocks * MZ_BINS
    if not mz.size:  # CuPy's searchsorted would read before the start of the keys
        return PeakIndex(mz, intensity, mobility, cupy.empty(0, np.int32), cupy.zeros(n_bins + 1, np.int64))
    scan = cupy.searchsorted(scan_ends, cupy.arange(mz.size), "right")
    keys = (scan // WARP << 32) | cupy.maximum(mz.view(np.int32), 0)
    order = cupy.argsort(keys)  # stable, so peaks of equal m/z keep their order
    first_keys = ((cupy.arange(n_blocks + 1)[:, None] << 32) | bin_starts).reshape(-1)[: n_bins + 1]
    return PeakIndex(
        mz=mz.take(order),
        intensity=intensity.take(order),
        mobility=mobility.take(order) if mobility.size else mobility,
        scan=scan.astype(np.int32).take(order),
        bin_offsets=cupy.searchsorted(keys.take(order), first_keys),
    )


@fed
def extract_xics(
    index: PeakIndex,
    mz: Floats,
    half_width: Floats,
    first_scan: Ints,
    n_scans: Ints,
    with_moment: bool,
    mobility: Floats | None = None,
) -> Xics:
    cupy = load_cupy()
    shape = (*mz.shape, int(n_scans.max(initial=0)))
    intensity = cupy.empty(shape, np.float32)
    moment = cupy.empty(shape if with_moment else 0, np.float32)
    bounds = index.bounds(mobility)
    windows = upload(
        (mz, np.float64), (half_width, np.float64), (bounds, np.float64), (first_scan, np.int64), (n_scans, np.int64)
    )
    flags = int(with_moment), int(bounds.size > 0)
    launch("extract_xics", mz.size, *index, *windows, *shape, *flags, intensity, moment)
    return Xics(intensity, moment if with_moment else None, first_scan, n_scans)
