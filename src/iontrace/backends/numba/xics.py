"""XIC extraction from peaks binned by m/z.

A counting sort puts the run's peaks into narrow m/z bins and leaves each bin in scan order. A window then
costs one binary search in each bin that it touches, however many scans it spans.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iontrace.backends.protocol import Floats, Ints, Xics
from iontrace.jit import frozen, kernel

#: Positive floats sort as their bits do. Dropping this many leaves bins 30 to 60 ppm wide.
_DROPPED_BITS = 9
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
    first_bin, last_bin = (ends.view(np.int32) >> _DROPPED_BITS).tolist()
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
    intensity = np.empty(shape, np.float32)
    moment = np.empty(shape if with_moment else (0, 0, 0), np.float32)
    _extract(
        *index,
        frozen(mz, np.float64),
        frozen(half_width, np.float64),
        frozen(np.empty((0, 2)) if mobility is None or not index.mobility.size else mobility, np.float64),
        frozen(first_scan, np.int64),
        frozen(n_scans, np.int64),
        intensity,
        moment,
    )
    return Xics(intensity, moment if with_moment else None, first_scan, n_scans)


@kernel
def _bin(mz: float) -> int:
    return np.int64(np.float32(mz).view(np.int32)) >> _DROPPED_BITS  # type: ignore[return-value]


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
    for i in range(mz.size):
        cursors[_bin(mz[i]) - first_bin + 2] += 1
    for i in range(1, cursors.size):
        cursors[i] += cursors[i - 1]
    for scan in range(offsets.size - 1):
        for i in range(offsets[scan], offsets[scan + 1]):
            slot = _bin(mz[i]) - first_bin + 1
            peak = out[cursors[slot]]
            peak["scan"], peak["mz"], peak["intensity"] = scan, mz[i], intensity[i]
            if mobility.size:
                out_mobility[cursors[slot]] = mobility[i]
            cursors[slot] += 1


@kernel
def _extract(
    peaks: NDArray[np.void],
    bin_offsets: Ints,
    first_bin: int,
    peak_mobility: NDArray[np.float32],
    mz: Floats,
    half_width: Floats,
    mobility: Floats,
    first_scan: Ints,
    n_scans: Ints,
    intensity: NDArray[np.float32],
    moment: NDArray[np.float32],
) -> None:
    n_targets, n_isotopes, n_points = intensity.shape
    for target in range(n_targets):
        first = first_scan[target]
        count = n_scans[target]
        for isotope in range(n_isotopes):
            for point in range(n_points):
                intensity[target, isotope, point] = 0 if point < count else np.nan
            if moment.size:
                for point in range(n_points):
                    moment[target, isotope, point] = 0 if point < count else np.nan
            centre = mz[target, isotope]
            low, high = centre - half_width[target, isotope], centre + half_width[target, isotope]
            last_bin = min(_bin(high) - first_bin, bin_offsets.size - 2)
            for mz_bin in range(max(_bin(low) - first_bin, 0), last_bin + 1):
                at, end = bin_offsets[mz_bin], bin_offsets[mz_bin + 1]
                size = end - at
                while size > 1:
                    half = size >> 1
                    at += half * (peaks[at + half - 1]["scan"] < first)
                    size -= half
                for i in range(at, end):
                    peak = peaks[i]
                    point = peak["scan"] - first
                    if point >= count:
                        break
                    if point >= 0 and low <= peak["mz"] <= high:
                        if mobility.size and not mobility[target, 0] <= peak_mobility[i] <= mobility[target, 1]:
                            continue
                        intensity[target, isotope, point] += peak["intensity"]
                        if moment.size:
                            moment[target, isotope, point] += peak["intensity"] * (peak["mz"] - centre)
