"""Seeking peaks in a run, in terms of simpler primitives. This defines what ``kernels/candidates.cu`` does at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from iontrace.backends.protocol import (
    Backend,
    Candidates,
    Floats,
    Ints,
    PeakRule,
    Peaks,
    ScanTimes,
    Searches,
    Sought,
    Surroundings,
    Xics,
)

MOST_MOVES = 3
REACH_AT_APEX = 1e-3


class WindowSizes(NamedTuple):
    """In scans, to each side."""

    narrow: int
    wide: int
    #: How far an apex may lie from the centre.
    slack: int
    #: How far a border may lie from the centre of a narrow window.
    most_extent: int

    @classmethod
    def of(cls, reach_seconds: float, times: ScanTimes, rule: PeakRule) -> "WindowSizes":
        blur = rule.smoothing.size // 2 + 1
        slack = int(reach_seconds / times.cycle_seconds) + rule.max_points // 3 + 1
        narrow = slack + rule.max_points // 6 + blur
        return cls(narrow=narrow, wide=slack + rule.max_points + blur, slack=slack, most_extent=narrow - 2 * blur)


def follow_peaks(backend: Backend, index: Any, sought: Sought, times: ScanTimes, rule: PeakRule) -> Peaks:
    sizes = WindowSizes.of(sought.reach_seconds, times, rule)

    def find(starts: Sought, centre: Ints, half_scans: int) -> Peaks:
        first = np.maximum(centre - half_scans, 0)
        searches = Searches(
            mz=starts.mz,
            relative_width=starts.relative_width,
            mobility=starts.mobility,
            first_scan=first,
            n_scans=np.minimum(centre + half_scans + 1, times.rt_seconds.size) - first,
            envelope=starts.envelope,
            expected_seconds=starts.seconds,
            reach_seconds=starts.reach_seconds,
        )
        return backend.find_peaks(index, searches, times.rt_seconds, times.scan_seconds, rule)

    def find_in_wide_window(which: Ints, starts: Sought) -> None:
        for field, values in zip(peaks, find(starts, times.nearest_scan(starts.seconds), sizes.wide), strict=True):
            field[which] = values

    # Most peaks fit a narrow window.
    centre = times.nearest_scan(sought.seconds)
    peaks = find(sought, centre, sizes.narrow)
    extent = np.maximum(centre - peaks.first_scan, peaks.last_scan - centre)
    too_wide = np.flatnonzero((peaks.apex_scan >= 0) & (extent > sizes.most_extent))
    find_in_wide_window(too_wide, sought.take(too_wide))

    # From a far tail, the climb ends near the edge of the window. Follow it with a new one.
    for _ in range(MOST_MOVES):
        moved = np.flatnonzero((peaks.apex_scan >= 0) & (np.abs(peaks.apex_scan - centre) > sizes.slack))
        if not moved.size:
            break
        centre[moved] = peaks.apex_scan[moved]
        at_apex = sought.take(moved)._replace(seconds=times.rt_seconds[centre[moved]], reach_seconds=REACH_AT_APEX)
        find_in_wide_window(moved, at_apex)
    return peaks


def describe_pairs(xics: Xics, first: Ints, last: Ints) -> Floats:
    """The last four fields of ``Candidates``, from the XICs of two isotopes and the points of each peak's borders."""
    assert xics.moment is not None
    points = np.arange(xics.intensity.shape[2])
    is_traced = points < xics.n_scans[:, None]
    in_peak = is_traced & (first[:, None] <= points) & (points <= last[:, None])
    pair = np.nan_to_num(xics.intensity).astype(np.float64).swapaxes(0, 1)
    centred = (pair - pair.sum(axis=2, keepdims=True) / xics.n_scans[:, None]) * is_traced
    norms = np.sqrt((centred**2).sum(axis=2).prod(axis=0))
    strongest, second = pair * in_peak
    current = second.sum(axis=1)
    moment = (np.nan_to_num(xics.moment[:, 1]) * in_peak).sum(axis=1, dtype=np.float64)
    return np.array(
        [
            (strongest > 0).sum(axis=1),
            ((strongest > 0) & (second > 0)).sum(axis=1),
            np.divide(centred.prod(axis=0).sum(axis=1), norms, out=np.zeros(norms.size), where=norms > 0),
            np.divide(moment, current, out=np.full(current.size, np.nan), where=current > 0),
        ]
    )


def find_candidates(
    backend: Backend,
    index: Any,
    sought: Sought,
    around: Surroundings,
    times: ScanTimes,
    rule: PeakRule,
    describe: Callable[[Xics, Ints, Ints], Floats] = describe_pairs,
) -> Candidates:
    n_run_scans = times.rt_seconds.size
    window = around.window_seconds
    target = np.repeat(np.arange(window.size), around.places.size)
    starts = sought.take(target)._replace(seconds=(sought.seconds[:, None] + window[:, None] * around.places).ravel())
    peaks = backend.follow_peaks(index, starts, times, rule)
    near = np.flatnonzero(np.abs(peaks.apex_seconds - sought.seconds[target]) <= window[target])
    distinct = near[np.unique(target[near] * n_run_scans + peaks.apex_scan[near], return_index=True)[1]]
    target = target[distinct]
    peaks = peaks.take(distinct)

    first = np.maximum(peaks.apex_scan - around.pair_scans, 0)
    count = np.minimum(peaks.apex_scan + around.pair_scans + 1, n_run_scans) - first
    mz = around.pair_mz.take(target, axis=0)
    mobility = None if sought.mobility is None else sought.mobility[target]
    xics = backend.extract_xics(index, mz, mz * sought.relative_width, first, count, True, mobility)
    return Candidates(target, peaks, *describe(xics, peaks.first_scan - first, peaks.last_scan - first))
