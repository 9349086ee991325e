"""Peaks and candidates. Each comes back from the device as one row."""

from typing import Any, NamedTuple

import numpy as np

from iontrace.backends.cuda import feeders
from iontrace.backends.cuda.device import load_cupy
from iontrace.backends.cuda.feeders import fed
from iontrace.backends.cuda.launcher import launch
from iontrace.backends.cuda.program import BLOCK, CANDIDATE_COLUMNS, PEAK_COLUMNS, WARP
from iontrace.backends.cuda.transfers import to_host, upload
from iontrace.backends.cuda.xics import PeakIndex
from iontrace.backends.protocol import Bulk, Candidates, Floats, PeakRule, Peaks, ScanTimes, Sought, Surroundings, Xics
from iontrace.backends.seeking import WindowSizes

#: About as many as the largest devices hold at once.
_MOST_WARPS = 4096
_WARPS_PER_BLOCK = BLOCK // WARP


class _Followed(NamedTuple):
    """On the device."""

    peaks: Bulk
    seconds: Bulk
    window_seconds: Bulk
    mobility: Bulk
    pair_mz: Bulk


@fed
def measure_peaks(
    xics: Xics,
    rt_seconds: Floats,
    scan_seconds: Floats,
    envelope: Floats,
    expected_seconds: Floats,
    reach_seconds: Floats,
    rule: PeakRule,
) -> Peaks:
    cupy = load_cupy()
    n_targets, n_isotopes, n_points = xics.intensity.shape
    inputs = upload(
        *((cells, np.float32) for cells in (xics.intensity, xics.moment)),
        *((scans, np.int64) for scans in (xics.first_scan, xics.n_scans)),
        *((values, np.float64) for values in (rt_seconds, scan_seconds, envelope, expected_seconds, reach_seconds)),
        (rule.smoothing, np.float64),
    )
    work = cupy.empty((n_targets, 2, n_points), np.float64)
    rows = cupy.empty((n_targets, PEAK_COLUMNS + n_isotopes), np.float64)
    launch("measure_peaks", n_targets, *inputs, *_limits(rule), n_targets, n_isotopes, n_points, work, rows)
    return _as_peaks(to_host(rows))


@fed
def follow_peaks(index: PeakIndex, sought: Sought, times: ScanTimes, rule: PeakRule) -> Peaks:
    at_its_time = Surroundings(np.zeros(sought.seconds.size), places=np.zeros(1), pair_mz=np.empty(0), pair_scans=0)
    return _as_peaks(to_host(_follow(index, sought, at_its_time, times, rule).peaks))


@fed
def find_candidates(
    index: PeakIndex, sought: Sought, around: Surroundings, times: ScanTimes, rule: PeakRule
) -> Candidates:
    cupy = load_cupy()
    n_targets, n_isotopes = sought.mz.shape
    n_places = around.places.size
    followed = _follow(index, sought, around, times, rule)
    is_candidate = cupy.empty(n_targets * n_places, np.int32)
    windows = followed.seconds, followed.window_seconds
    launch(
        "mark_candidates", is_candidate.size, followed.peaks, *windows, n_targets, n_isotopes, n_places, is_candidate
    )
    starts = cupy.flatnonzero(is_candidate)

    n_points = 2 * around.pair_scans + 1
    n_warps = _count_warps(starts.size, n_points)
    rows = cupy.empty((starts.size, PEAK_COLUMNS + n_isotopes + CANDIDATE_COLUMNS), np.float64)
    launch(
        "describe_candidates",
        n_warps,
        *(*index, times.rt_seconds.size),
        *(followed.peaks, starts, followed.pair_mz, followed.mobility),
        *(starts.size, n_isotopes, n_places, int(followed.mobility.size > 0), sought.relative_width, around.pair_scans),
        *(cupy.empty((n_warps, 3, n_points), np.float32), rows),
    )
    found = to_host(rows)
    found = found.take(np.lexsort((found[:, 0], found[:, -CANDIDATE_COLUMNS])), axis=0)
    target, *shapes = found[:, -CANDIDATE_COLUMNS:].T.copy()
    return Candidates(target.astype(np.int64), _as_peaks(found[:, :-CANDIDATE_COLUMNS]), *shapes)


def _follow(index: PeakIndex, sought: Sought, around: Surroundings, times: ScanTimes, rule: PeakRule) -> _Followed:
    cupy = load_cupy()
    n_targets, n_isotopes = sought.mz.shape
    n_places = around.places.size
    sizes = WindowSizes.of(sought.reach_seconds, times, rule)
    arrays = (
        *(times.rt_seconds, times.scan_seconds, sought.mz, index.bounds(sought.mobility), sought.envelope),
        *(sought.seconds, around.window_seconds, around.places, rule.smoothing, around.pair_mz),
    )
    rt_seconds, scan_seconds, mz, mobility, envelope, seconds, window_seconds, places, smoothing, pair_mz = upload(
        *((array, np.float64) for array in arrays)
    )
    n_points = 2 * sizes.wide + 1
    n_warps = _count_warps(n_targets * n_places, n_points)
    rows = cupy.empty((n_targets * n_places, PEAK_COLUMNS + n_isotopes), np.float64)
    launch(
        "follow_peaks",
        n_warps,
        *(*index, rt_seconds, scan_seconds, rt_seconds.size),
        *(mz, mobility, envelope, seconds, window_seconds, places),
        *(n_targets, n_isotopes, n_places, int(mobility.size > 0), sought.relative_width, sought.reach_seconds),
        *(smoothing, *_limits(rule), *sizes),
        cupy.empty((n_warps, n_isotopes + 1, n_points), np.float32),
        cupy.empty((n_warps, 2, n_points), np.float64),
        rows,
    )
    return _Followed(peaks=rows, seconds=seconds, window_seconds=window_seconds, mobility=mobility, pair_mz=pair_mz)


def _count_warps(n_items: int, n_points: int) -> int:
    """In whole blocks. Each has scratch memory for so many points, which count as cells of a batch."""
    n_warps = min(n_items, _MOST_WARPS, max(feeders.batch_cells() // n_points, 1))
    return n_warps + -n_warps % _WARPS_PER_BLOCK


def _limits(rule: PeakRule) -> tuple[Any, ...]:
    return rule.smoothing.size, rule.max_points, rule.valley, rule.cutoff, rule.excess


def _as_peaks(rows: Floats) -> Peaks:
    columns = rows[:, :PEAK_COLUMNS].T.copy()
    return Peaks._make([*columns[:3].astype(np.int64), *columns[3:], rows[:, PEAK_COLUMNS:].copy()])
