"""Mass traces: centroids of one m/z in successive scans, cut into chromatographic peaks."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iontrace.backends.protocol import Floats, Ints, PeakRule
from iontrace.jit import frozen, kernel
from iontrace.signal.xics import IndexedRun

MIN_POINTS = 3
Singles = NDArray[np.float32]
Links = NDArray[np.int32]


class TracePeaks(NamedTuple):
    """In order of m/z. Places are in scans."""

    mz: Floats
    height: Floats
    apex: Floats
    first: Floats
    last: Floats


def trace_peaks(run: IndexedRun, ppm: float, rule: PeakRule) -> TracePeaks:
    """Link each centroid to the nearest of the scan before, or else of the one before that, and cut at valleys."""
    mz, intensity, offsets = _merged(run, ppm / 2)
    following = np.full(mz.size, -1, np.int32)
    is_later = np.zeros(mz.size, bool)
    for gap in (1, 2):
        _link(mz, offsets, gap, ppm * 1e-6, following, is_later)
    found = np.empty((mz.size // MIN_POINTS + 1, len(TracePeaks._fields)))
    weights = frozen(rule.smoothing, np.float64)
    work = np.empty((4, offsets.size))
    count = _cut(mz, intensity, offsets, following, is_later, weights, float(rule.valley), work, found)
    return TracePeaks(*np.ascontiguousarray(found[np.argsort(found[:count, 0], kind="stable")].T))


def _merged(run: IndexedRun, ppm: float) -> tuple[Singles, Singles, Ints]:
    """Ion mobility, and some converters, give one ion several peaks in a scan."""
    mz = run.mz
    intensity = run.intensity
    offsets = run.offsets
    begins = np.ones(mz.size + 1, bool)
    begins[1:-1] = np.diff(mz) > mz[1:] * np.float32(ppm * 1e-6)
    begins[offsets] = True
    if not begins.all():
        starts = np.flatnonzero(begins)
        weights = np.maximum(intensity, 1e-30, dtype=np.float64)
        intensity = np.add.reduceat(weights, starts[:-1])
        mz = np.add.reduceat(weights * mz, starts[:-1]) / intensity
        offsets = np.searchsorted(starts, offsets)
    return frozen(mz, np.float32), frozen(intensity, np.float32), frozen(offsets, np.int64)


@kernel
def _link(
    mz: Singles, offsets: Ints, gap: int, tolerance: float, following: Links, is_later: NDArray[np.bool_]
) -> None:
    for scan in range(gap, offsets.size - 1):
        earlier = offsets[scan - gap]
        end = offsets[scan - gap + 1]
        if earlier == end:
            continue
        for peak in range(offsets[scan], offsets[scan + 1]):
            while earlier + 1 < end and mz[earlier + 1] - mz[peak] < mz[peak] - mz[earlier]:
                earlier += 1
            distance = abs(mz[earlier] - mz[peak])
            if distance > mz[peak] * tolerance or is_later[peak] or following[earlier] >= 0:
                continue
            if peak + 1 == offsets[scan + 1] or distance <= abs(mz[earlier] - mz[peak + 1]):
                following[earlier] = peak
                is_later[peak] = True


@kernel
def _cut(
    mz: Singles,
    intensity: Singles,
    offsets: Ints,
    following: Links,
    is_later: NDArray[np.bool_],
    weights: Floats,
    valley: float,
    work: Floats,
    out: Floats,
) -> int:
    count = 0
    scans = work[0]
    masses = work[1]
    heights = work[2]
    shape = work[3]
    for first_scan in range(offsets.size - 1):
        for start in range(offsets[first_scan], offsets[first_scan + 1]):
            if is_later[start] or following[start] < 0:
                continue
            size = 0
            peak = start
            scan = first_scan
            while peak >= 0:
                while peak >= offsets[scan + 1]:
                    scan += 1
                scans[size], masses[size], heights[size] = scan, mz[peak], intensity[peak]
                size, peak = size + 1, np.int64(following[peak])  # type: ignore[assignment]
            if size < MIN_POINTS:
                continue
            _smooth(heights[:size], weights, shape)

            begin = summit = lowest = 0
            for point in range(1, size):
                if shape[lowest] < valley * min(shape[point], shape[summit]):
                    count = _emit(work, begin, summit, lowest + 1, out, count)
                    begin = lowest + 1
                    summit = point
                    lowest = point
                elif shape[point] > shape[summit]:
                    summit = lowest = point
                elif shape[point] < shape[lowest]:
                    lowest = point
            count = _emit(work, begin, summit, size, out, count)
    return count


@kernel
def _smooth(trace: Floats, weights: Floats, out: Floats) -> None:
    half = weights.size // 2
    for point in range(trace.size):
        total = covered = 0.0
        for other in range(max(point - half, 0), min(point + half + 1, trace.size)):
            total += weights[other - point + half] * trace[other]
            covered += weights[other - point + half]
        out[point] = total / covered


@kernel
def _emit(work: Floats, begin: int, summit: int, end: int, out: Floats, count: int) -> int:
    scans = work[0]
    masses = work[1]
    heights = work[2]
    shape = work[3]
    total = moment = 0.0
    for point in range(begin, end):
        total += heights[point]
        moment += heights[point] * masses[point]
    if end - begin < MIN_POINTS or not total > 0:
        return count
    row = out[count]
    row[0], row[1], row[2], row[3], row[4] = moment / total, shape[summit], scans[summit], scans[begin], scans[end - 1]
    return count + 1
