"""Peak measurement, target by target. The steps are listed in ``Backend.measure_peaks``."""

import numpy as np
from numpy.typing import NDArray

from iontrace.backends.protocol import Floats, Ints, PeakRule, Peaks, Xics
from iontrace.jit import frozen, kernel


def measure_peaks(
    xics: Xics,
    rt_seconds: Floats,
    scan_seconds: Floats,
    envelope: Floats,
    expected_seconds: Floats,
    reach_seconds: Floats,
    rule: PeakRule,
) -> Peaks:
    n_targets, n_isotopes, n_points = xics.intensity.shape
    apex, first, last = np.full((3, n_targets), -1, np.int64)
    seconds, width, area, error = np.full((4, n_targets), np.nan)
    peaks = Peaks(apex, first, last, seconds, width, area, error, np.full((n_targets, n_isotopes), np.nan))
    _measure(
        frozen(xics.intensity, np.float32),
        frozen(xics.moment, np.float32),
        frozen(xics.first_scan, np.int64),
        frozen(xics.n_scans, np.int64),
        frozen(rt_seconds, np.float64),
        frozen(scan_seconds, np.float64),
        frozen(envelope, np.float64),
        frozen(envelope.argmax(axis=1), np.int64),
        frozen(expected_seconds, np.float64),
        frozen(reach_seconds, np.float64),
        frozen(rule.smoothing, np.float64),
        int(rule.max_points),
        float(rule.valley),
        float(rule.cutoff),
        float(rule.excess),
        np.empty((4, n_points)),
        *peaks,
    )
    return peaks


@kernel
def _measure(
    intensity: NDArray[np.float32],
    moment: NDArray[np.float32],
    first_scan: Ints,
    n_scans: Ints,
    rt_seconds: Floats,
    scan_seconds: Floats,
    envelope: Floats,
    strongest: Ints,
    expected_seconds: Floats,
    reach_seconds: Floats,
    smoothing: Floats,
    max_points: int,
    valley: float,
    cutoff: float,
    excess: float,
    work: Floats,
    out_apex: Ints,
    out_first: Ints,
    out_last: Ints,
    out_seconds: Floats,
    out_width: Floats,
    out_area: Floats,
    out_error: Floats,
    out_isotopes: Floats,
) -> None:
    for target in range(intensity.shape[0]):
        offset = first_scan[target]
        count = n_scans[target]
        top = strongest[target]
        times = rt_seconds[offset:]
        seconds = scan_seconds[offset:]
        fit = work[0, :count]
        shape = work[1, :count]
        _fit_envelope(intensity[target], envelope[target], top, excess, fit)
        _smooth(fit, smoothing, work[2], work[3], shape)

        apex = -1
        best = 0.0
        for point in range(count):
            distance = (times[point] - expected_seconds[target]) / reach_seconds[target]
            nearness = max(1 - distance * distance, 0.0)
            score = shape[point] * (nearness * nearness)
            if score > best:
                apex = point
                best = score
        if apex < 0:
            continue
        while True:
            first = _walk(shape, apex, max(apex - max_points, 0), valley, cutoff)
            last = _walk(shape, apex, min(apex + max_points, count - 1), valley, cutoff)
            higher = last if shape[last] > shape[first] else first
            if not shape[higher] > shape[apex]:
                break
            apex = higher

        area = width = error = 0.0
        for point in range(first, last + 1):
            area += fit[point] * seconds[point]
            width += seconds[point] * (shape[point] >= shape[apex] / 2)
            error += moment[target, top, point] * seconds[point]
        if not area > 0:
            continue
        for isotope in range(intensity.shape[1]):
            total = 0.0
            for point in range(first, last + 1):
                total += intensity[target, isotope, point] * seconds[point]
            out_isotopes[target, isotope] = total
        out_seconds[target] = times[apex]
        if first < apex < last:
            before, after = shape[apex - 1], shape[apex + 1]
            bend = before - 2 * shape[apex] + after
            if bend < 0:
                out_seconds[target] += (before - after) / (4 * bend) * (times[apex + 1] - times[apex - 1])
        out_apex[target] = offset + apex
        out_first[target] = offset + first
        out_last[target] = offset + last
        out_width[target], out_area[target], out_error[target] = (
            width,
            area,
            error / out_isotopes[target, top],
        )


@kernel
def _fit_envelope(intensity: NDArray[np.float32], envelope: Floats, top: int, excess: float, fit: Floats) -> None:
    scale = excess / envelope[top]
    norm = 0.0
    for point in range(fit.size):
        fit[point] = 0.0
    for isotope in range(envelope.size):
        share = envelope[isotope]
        norm += share * share
        for point in range(fit.size):
            fit[point] += share * min(intensity[isotope, point], share * (intensity[top, point] * scale))
    for point in range(fit.size):
        fit[point] /= norm


@kernel
def _smooth(trace: Floats, weights: Floats, bridged: Floats, weight_sum: Floats, out: Floats) -> None:
    count = trace.size
    for point in range(count):
        bridged[point], out[point], weight_sum[point] = trace[point], 0.0, 0.0
    for point in range(1, count - 1):
        if trace[point] == 0 and trace[point - 1] > 0 and trace[point + 1] > 0:
            bridged[point] = (trace[point - 1] + trace[point + 1]) / 2
    for tap in range(weights.size):
        lag = tap - weights.size // 2
        weight = weights[tap]
        source = bridged[max(lag, 0) :]
        total = out[max(-lag, 0) :]
        covered = weight_sum[max(-lag, 0) :]
        for point in range(count - abs(lag)):
            total[point] += weight * source[point]
            covered[point] += weight
    for point in range(count):
        out[point] /= weight_sum[point]


@kernel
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
