"""Peak measurement, for all targets at once. The steps are listed in ``Backend.measure_peaks``."""

import numpy as np

from iontrace.backends.protocol import Flags, Floats, Ints, PeakRule, Peaks, Xics


def measure_peaks(
    xics: Xics,
    rt_seconds: Floats,
    scan_seconds: Floats,
    envelope: Floats,
    expected_seconds: Floats,
    reach_seconds: Floats,
    rule: PeakRule,
) -> Peaks:
    # One empty point is added, so that there is one even where no target has a scan.
    padding = ((0, 0), (0, 0), (0, 1))
    intensity = np.nan_to_num(np.pad(xics.intensity, padding)).astype(np.float64)
    moment = np.nan_to_num(np.pad(np.asarray(xics.moment), padding)).astype(np.float64)
    targets = np.arange(intensity.shape[0])
    points = np.arange(intensity.shape[2])
    scans = np.minimum(xics.first_scan[:, None] + points, rt_seconds.size - 1)
    strongest = envelope.argmax(axis=1)

    fit = _fit_envelope(intensity, envelope, strongest, rule.excess)
    shape = _smooth(fit, points < xics.n_scans[:, None], rule.smoothing)
    distance = (rt_seconds[scans] - expected_seconds[:, None]) / reach_seconds[:, None]
    score = shape * np.maximum(1 - distance * distance, 0) ** 2
    apex, first, last = _climb(shape, score.argmax(axis=1), rule)

    seconds = scan_seconds[scans] * ((first[:, None] <= points) & (points <= last[:, None]))
    area = (fit * seconds).sum(axis=1)
    found = (score.max(axis=1) > 0) & (area > 0)
    isotope_areas = (intensity * seconds[:, None]).sum(axis=2)
    strongest_area = np.where(found, isotope_areas[targets, strongest], np.nan)
    mz_error = (moment[targets, strongest] * seconds).sum(axis=1) / strongest_area
    width = (seconds * (shape >= shape[targets, apex, None] / 2)).sum(axis=1)
    apex_seconds = _vertex(shape, rt_seconds[scans], apex, (first < apex) & (apex < last))
    return Peaks(
        np.where(found, xics.first_scan + apex, -1),
        np.where(found, xics.first_scan + first, -1),
        np.where(found, xics.first_scan + last, -1),
        np.where(found, apex_seconds, np.nan),
        np.where(found, width, np.nan),
        np.where(found, area, np.nan),
        mz_error,
        np.where(found[:, None], isotope_areas, np.nan),
    )


def _fit_envelope(intensity: Floats, envelope: Floats, strongest: Ints, excess: float) -> Floats:
    targets = np.arange(envelope.shape[0])
    ceiling = intensity[targets, strongest] * (excess / envelope[targets, strongest, None])
    fit = np.zeros(ceiling.shape)
    norm = np.zeros((targets.size, 1))
    for isotope in range(envelope.shape[1]):
        share = envelope[:, isotope, None]
        fit += share * np.minimum(intensity[:, isotope], share * ceiling)
        norm += share * share
    return fit / norm


def _smooth(trace: Floats, inside: Flags, weights: Floats) -> Floats:
    bridged = trace.copy()
    before, after = trace[:, :-2], trace[:, 2:]
    gap = (trace[:, 1:-1] == 0) & (before > 0) & (after > 0)
    bridged[:, 1:-1][gap] = ((before + after) / 2)[gap]

    padding = ((0, 0), (weights.size // 2,) * 2)
    padded = np.pad(bridged, padding)
    counted = np.pad(inside, padding)
    total, weight_sum = np.zeros((2, *trace.shape))
    for tap, weight in enumerate(weights):
        total += weight * padded[:, tap : tap + trace.shape[1]]
        weight_sum += weight * counted[:, tap : tap + trace.shape[1]]
    return np.divide(total, weight_sum, out=np.zeros(trace.shape), where=inside)


def _climb(shape: Floats, start: Ints, rule: PeakRule) -> tuple[Ints, Ints, Ints]:
    apex = start.copy()
    first = start.copy()
    last = start.copy()
    moving = np.arange(start.size)
    while moving.size:
        first[moving] = _walk(shape[moving], apex[moving], -1, rule)
        last[moving] = _walk(shape[moving], apex[moving], +1, rule)
        higher = np.where(shape[moving, last[moving]] > shape[moving, first[moving]], last[moving], first[moving])
        rises = shape[moving, higher] > shape[moving, apex[moving]]
        moving = moving[rises]
        apex[moving] = higher[rises]
    return apex, first, last


def _walk(shape: Floats, apex: Ints, direction: int, rule: PeakRule) -> Ints:
    """Go from the apex to the peak's border, or to the first point that is higher than the apex."""
    targets = np.arange(apex.size)
    steps = np.arange(min(rule.max_points, shape.shape[1]) + 2)
    points = apex[:, None] + direction * steps
    allowed = (points >= 0) & (points < shape.shape[1]) & (steps <= rule.max_points)
    path = shape[targets[:, None], np.where(allowed, points, 0)] * allowed
    height = path[:, :1]
    ends = (path <= rule.cutoff * height) & (steps > 0)
    valley = np.minimum.accumulate(path, axis=1) < rule.valley * np.minimum(path, height)
    stop = (ends | valley | (path > height)).argmax(axis=1)
    lowest = np.where(steps <= stop[:, None], path, np.inf).argmin(axis=1)
    return apex + direction * np.select([ends[targets, stop], valley[targets, stop]], [stop - 1, lowest], stop)


def _vertex(shape: Floats, seconds: Floats, apex: Ints, interior: Flags) -> Floats:
    """The time of the top of a parabola through the apex and its neighbours."""
    around = np.arange(apex.size), apex + np.array([[-1], [0], [1]]) * interior
    before, top, after = shape[around]
    earlier, time, later = seconds[around]
    bend = before - 2 * top + after
    return time + np.divide(before - after, 4 * bend, out=np.zeros(apex.size), where=bend < 0) * (later - earlier)
