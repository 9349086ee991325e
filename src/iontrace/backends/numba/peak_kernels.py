"""The kernels that trace XICs and measure their peaks. The steps are listed in ``Backend.measure_peaks``.

``find_all`` traces and measures one target at a time, so its XICs never leave the core's cache.
"""

import numpy as np
from numpy.typing import NDArray

from iontrace.backends.numba.index import DROPPED_BITS, PeakIndex
from iontrace.backends.protocol import Floats, Ints, PeakRule, Peaks
from iontrace.jit import inlined_kernel, kernel, prefetch

Singles = NDArray[np.float32]
#: Vector loops run over whole multiples of this many points, and smoothing takes this many weights in each.
_LANES = 16
_TAPS = 3
#: Each step of a lookup waits for memory, unless that was asked for this many targets earlier.
_AHEAD = 2
#: In as many lines of the cache, a bin's first peaks are asked for.
_PREFETCHED_LINES = 5
_PEAKS_PER_LINE = 5
#: The rows of the scratch array.
_FIT, _BRIDGED, _COVERED, _SHAPE = range(4)


def make_scratch(n_points: int, rule: PeakRule) -> Floats:
    return np.zeros((_SHAPE + 1, n_points + rule.smoothing.size + _LANES + _TAPS))


@kernel
def extract_all(
    index: PeakIndex,
    order: Ints,
    mz: Floats,
    half_width: Floats,
    mobility: Floats,
    first_scan: Ints,
    n_scans: Ints,
    intensity: Singles,
    moment: Singles,
) -> None:
    _, n_isotopes, n_points = intensity.shape
    for place, target in enumerate(order):
        _prefetch_windows(index, order, place, mz, first_scan, n_scans)
        count = n_scans[target]
        for isotope in range(n_isotopes):
            currents = intensity[target, isotope]
            moments = moment[target, isotope] if moment.size else currents[:0]
            for point in range(n_points):
                currents[point] = 0 if point < count else np.nan
            for point in range(moments.size):
                moments[point] = 0 if point < count else np.nan
            window = mz[target, isotope], half_width[target, isotope]
            _trace(index, window, mobility, target, first_scan[target], currents[:count], moments)


@kernel
def measure_all(
    intensity: Singles,
    moment: Singles,
    first_scan: Ints,
    n_scans: Ints,
    rt_seconds: Floats,
    scan_seconds: Floats,
    envelope: Floats,
    expected_seconds: Floats,
    reach_seconds: Floats,
    rule: PeakRule,
    scratch: Floats,
    out: Peaks,
) -> None:
    for target in range(intensity.shape[0]):
        offset = first_scan[target]
        times = rt_seconds[offset : offset + n_scans[target]]
        top = _strongest(envelope[target])
        _fit_envelope(intensity[target], envelope[target], top, rule.excess, scratch[_FIT, : times.size])
        _cover(times.size, rule.smoothing, scratch[_COVERED])
        _smooth(times.size, rule.smoothing, scratch)
        shape = scratch[_SHAPE, : times.size]
        apex = _best_point(shape, times, 0, times.size, expected_seconds[target], reach_seconds[target])
        if apex >= 0:
            borders = _climb(shape, apex, rule)
            seconds = scan_seconds[offset:]
            _integrate(
                intensity[target], moment[target, top], top, scratch, borders, offset, times, seconds, out, target
            )


@kernel
def find_all(
    index: PeakIndex,
    order: Ints,
    mz: Floats,
    relative_width: float,
    mobility: Floats,
    first_scan: Ints,
    n_scans: Ints,
    rt_seconds: Floats,
    scan_seconds: Floats,
    envelope: Floats,
    expected_seconds: Floats,
    reach_seconds: float,
    rule: PeakRule,
    xics: Singles,
    scratch: Floats,
    out: Peaks,
) -> None:
    """The last row of ``xics`` is the moment of the strongest isotope."""
    n_isotopes = mz.shape[1]
    intensity = xics[:n_isotopes]
    moments = xics[n_isotopes]
    no_moments = moments[:0]
    blur = rule.smoothing.size // 2 + 1
    n_covered = -1
    for place, target in enumerate(order):
        ahead = order[min(place + 3 * _AHEAD, order.size - 1)]
        prefetch(envelope, ahead * n_isotopes)
        prefetch(expected_seconds, ahead)
        _prefetch_windows(index, order, place, mz, first_scan, n_scans)
        offset = first_scan[target]
        count = n_scans[target]
        times = rt_seconds[offset : offset + count]
        shares = envelope[target]
        top = _strongest(shares)
        n_lanes = _whole_lanes(count)
        for row in range(n_isotopes + 1):
            for point in range(n_lanes):
                xics[row, point] = 0

        # Many searches meet no signal at all, and the strongest isotope tells that.
        window = mz[target, top], mz[target, top] * relative_width
        _trace(index, window, mobility, target, offset, intensity[top, :count], moments)
        start, end = _within_reach(times, expected_seconds[target], reach_seconds)
        has_signal = False
        for current in intensity[top, max(start - blur, 0) : min(end + blur, count)]:
            has_signal |= current > 0
        if not has_signal:
            continue

        for isotope in range(n_isotopes):
            if isotope != top and shares[isotope] != 0:
                window = mz[target, isotope], mz[target, isotope] * relative_width
                _trace(index, window, mobility, target, offset, intensity[isotope, :count], no_moments)
        _fit_envelope(intensity, shares, top, rule.excess, scratch[_FIT, :n_lanes])
        if count != n_covered:
            _cover(count, rule.smoothing, scratch[_COVERED])
            n_covered = count
        _smooth(count, rule.smoothing, scratch)
        shape = scratch[_SHAPE, :count]
        apex = _best_point(shape, times, start, end, expected_seconds[target], reach_seconds)
        if apex < 0:
            continue

        # An isotope that takes no part in the fit is needed only between the borders.
        first, _, last = borders = _climb(shape, apex, rule)
        for isotope in range(n_isotopes):
            if isotope != top and shares[isotope] == 0:
                window = mz[target, isotope], mz[target, isotope] * relative_width
                _trace(
                    index, window, mobility, target, offset + first, intensity[isotope, first : last + 1], no_moments
                )
        _integrate(intensity, moments, top, scratch, borders, offset, times, scan_seconds[offset:], out, target)


@inlined_kernel
def _bin(mz: float, index: PeakIndex) -> int:
    number = (np.int64(np.float32(mz).view(np.int32)) >> DROPPED_BITS) - index.first_bin
    return min(max(number, 0), index.bin_offsets.shape[1] - 3)  # type: ignore[return-value]


@inlined_kernel
def _prefetch_windows(index: PeakIndex, order: Ints, place: int, mz: Floats, first_scan: Ints, n_scans: Ints) -> None:
    """For three later targets: where one's windows are, where the next one's bins are, and the nearest one's peaks."""
    last = order.size - 1
    target = order[min(place + 3 * _AHEAD, last)]
    prefetch(mz, target * mz.shape[1])
    prefetch(first_scan, target)
    prefetch(n_scans, target)
    for step in (2, 1):
        target = order[min(place + step * _AHEAD, last)]
        before = order[min(place + step * _AHEAD, last) - 1]
        if mz[target, 0] == mz[before, 0]:
            continue
        for block in _blocks(index, first_scan[target], n_scans[target]):
            for isotope in range(mz.shape[1]):
                mz_bin = _bin(mz[target, isotope], index)
                if step == 2:
                    prefetch(index.bin_offsets, block * index.bin_offsets.shape[1] + mz_bin)
                    continue
                start = index.block_offsets[block] + index.bin_offsets[block, mz_bin]
                for line in range(_PREFETCHED_LINES):
                    prefetch(index.peaks, start + line * _PEAKS_PER_LINE)


@inlined_kernel
def _blocks(index: PeakIndex, first_scan: int, n_scans: int) -> range:
    first = np.uint32(first_scan) // np.uint32(index.block_scans)
    last = np.uint32(first_scan + max(n_scans - 1, 0)) // np.uint32(index.block_scans)
    return range(np.int64(first), min(np.int64(last) + 1, len(index.bin_offsets)))  # type: ignore[call-overload]


@inlined_kernel
def _trace(
    index: PeakIndex,
    window: tuple[float, float],
    mobility: Floats,
    target: int,
    first_scan: int,
    currents: Singles,
    moments: Singles,
) -> None:
    """Add the peaks within a window's centre and half width to their scans' points. ``moments`` may be empty."""
    centre, half_width = window
    low, high = centre - half_width, centre + half_width
    if not (currents.size and low <= high):
        return
    peaks = index.peaks
    first_bin, last_bin = _bin(low, index), _bin(high, index)
    for block in _blocks(index, first_scan, currents.size):
        for mz_bin in range(first_bin, last_bin + 1):
            at = np.uint64(index.block_offsets[block] + index.bin_offsets[block, mz_bin])
            end = np.uint64(index.block_offsets[block] + index.bin_offsets[block, mz_bin + 1])
            size = end - at if block * index.block_scans < first_scan else np.uint64(0)
            while size > 1:
                half = size >> np.uint64(1)
                at += half * np.uint64(peaks[at + half - np.uint64(1)]["scan"] < first_scan)
                size -= half
            for i in range(at, end):
                peak = peaks[i]
                point = peak["scan"] - first_scan
                if point >= currents.size:
                    break
                if (point >= 0) & (low <= peak["mz"]) & (peak["mz"] <= high):
                    if mobility.size and not mobility[target, 0] <= index.mobility[i] <= mobility[target, 1]:
                        continue
                    currents[np.uint64(point)] += peak["intensity"]
                    if moments.size:
                        moments[np.uint64(point)] += peak["intensity"] * (peak["mz"] - centre)


@inlined_kernel
def _whole_lanes(n_points: int) -> int:
    return (n_points + _LANES - 1) // _LANES * _LANES


@inlined_kernel
def _strongest(shares: Floats) -> int:
    top = 0
    for isotope in range(1, shares.size):
        if shares[isotope] > shares[top]:
            top = isotope
    return top


@inlined_kernel
def _within_reach(times: Floats, expected: float, reach: float) -> tuple[int, int]:
    """A range of points that holds all those within reach."""
    start = end = times.size // 2
    while start > 0 and times[start - 1] >= expected - reach:
        start -= 1
    while end < times.size and times[end] <= expected + reach:
        end += 1
    return start, end


@inlined_kernel
def _fit_envelope(intensity: Singles, envelope: Floats, top: int, excess: float, fit: Floats) -> None:
    scale = excess / envelope[top]
    norm = 0.0
    for point in range(fit.size):
        fit[point] = 0.0
    for isotope in range(envelope.size):
        share = envelope[isotope]
        if share == 0:
            continue
        norm += share * share
        for point in range(fit.size):
            fit[point] += share * min(intensity[isotope, point], share * (intensity[top, point] * scale))
    for point in range(fit.size):
        fit[point] /= norm


@kernel
def _cover(count: int, weights: Floats, covered: Floats) -> None:
    """At each point, the sum of the weights that fall within the trace."""
    for point in range(_whole_lanes(count)):
        covered[point] = 0.0 if point < count else 1.0
    for tap in range(weights.size):
        lag = tap - weights.size // 2
        for point in range(max(-lag, 0), min(count, count - lag)):
            covered[point] += weights[tap]


@inlined_kernel
def _smooth(count: int, weights: Floats, scratch: Floats) -> None:
    """Bridge the fit's single empty scans, and smooth it into the shape."""
    fit = scratch[_FIT]
    shape = scratch[_SHAPE]
    n_lanes = _whole_lanes(count)
    # The bridged trace has zeros on both sides, so that every point takes every weight.
    padded = scratch[_BRIDGED]
    bridged = padded[weights.size // 2 :]
    inner = bridged[1:]
    for point in range(n_lanes):
        before, here, after = fit[point], fit[point + 1], fit[point + 2]
        inner[point] = (before + after) / 2 if (here == 0) & (before > 0) & (after > 0) else here
        shape[point] = 0.0
    if count:
        bridged[0] = fit[0]
        bridged[count - 1] = fit[count - 1]
    beyond = bridged[count:]
    for point in range(n_lanes - count + weights.size // 2 + _TAPS):
        beyond[point] = 0.0

    for tap in range(0, weights.size, _TAPS):
        first = weights[tap]
        second = weights[tap + 1] if tap + 1 < weights.size else 0.0
        third = weights[tap + 2] if tap + 2 < weights.size else 0.0
        source = padded[tap:]
        for point in range(n_lanes):
            shape[point] = shape[point] + first * source[point] + second * source[point + 1] + third * source[point + 2]
    for point in range(n_lanes):
        shape[point] /= scratch[_COVERED, point]


@inlined_kernel
def _best_point(shape: Floats, times: Floats, start: int, end: int, expected: float, reach: float) -> int:
    """The highest, weighted by nearness to the expected time; or -1."""
    apex = -1
    best = 0.0
    for point in range(start, end):
        distance = (times[point] - expected) / reach
        nearness = max(1 - distance * distance, 0.0)
        score = shape[point] * (nearness * nearness)
        if score > best:
            apex = point
            best = score
    return apex


@inlined_kernel
def _climb(shape: Floats, apex: int, rule: PeakRule) -> tuple[int, int, int]:
    """The first point, the apex and the last point of the peak."""
    while True:
        first = _walk(shape, apex, max(apex - rule.max_points, 0), rule.valley, rule.cutoff)
        last = _walk(shape, apex, min(apex + rule.max_points, shape.size - 1), rule.valley, rule.cutoff)
        higher = last if shape[last] > shape[first] else first
        if not shape[higher] > shape[apex]:
            return first, apex, last
        apex = higher


@inlined_kernel
def _walk(shape: Floats, apex: int, limit: int, valley: float, cutoff: float) -> int:
    """Go from the apex to the peak's border, or to the first point that is higher than the apex."""
    direction = 1 if limit > apex else -1
    height = shape[apex]
    lowest = apex
    for point in range(apex + direction, limit + direction, direction):
        if shape[point] <= cutoff * height:
            return point - direction
        if shape[lowest] < valley * min(shape[point], height):
            return lowest
        if shape[point] > height:
            return point
        if shape[point] < shape[lowest]:
            lowest = point
    return limit


@inlined_kernel
def _integrate(
    intensity: Singles,
    moments: Singles,
    top: int,
    scratch: Floats,
    borders: tuple[int, int, int],
    offset: int,
    times: Floats,
    seconds: Floats,
    out: Peaks,
    target: int,
) -> None:
    """``offset`` is the scan of the first point."""
    first, apex, last = borders
    shape = scratch[_SHAPE]
    points = range(np.uint64(first), np.uint64(last + 1))
    half_height = shape[apex] / 2
    area = width = error = 0.0
    for point in points:
        area += scratch[_FIT, point] * seconds[point]
        width += seconds[point] * (shape[point] >= half_height)
        error += moments[point] * seconds[point]
    if not area > 0:
        return
    for isotope in range(intensity.shape[0]):
        total = 0.0
        for point in points:
            total += intensity[isotope, point] * seconds[point]
        out.isotope_areas[target, isotope] = total
    out.apex_seconds[target] = times[apex]
    if first < apex < last:
        before, after = shape[apex - 1], shape[apex + 1]
        bend = before - 2 * shape[apex] + after
        if bend < 0:
            out.apex_seconds[target] += (before - after) / (4 * bend) * (times[apex + 1] - times[apex - 1])
    out.apex_scan[target] = offset + apex
    out.first_scan[target] = offset + first
    out.last_scan[target] = offset + last
    out.width_seconds[target] = width
    out.area[target] = area
    out.mz_error[target] = error / out.isotope_areas[target, top]
