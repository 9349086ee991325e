"""XICs and their peaks: giving the kernels their arrays, each in one type and layout."""

import numpy as np

from iontrace.backends.numba.index import PeakIndex, search_order
from iontrace.backends.numba.peak_kernels import extract_all, find_all, make_scratch, measure_all
from iontrace.backends.protocol import Floats, Ints, PeakRule, Peaks, Searches, Xics
from iontrace.jit import frozen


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
    extract_all(
        index,
        search_order(index, mz[:, :1].sum(axis=1), first_scan),
        frozen(mz, np.float64),
        frozen(half_width, np.float64),
        _mobility_bounds(index, mobility),
        frozen(first_scan, np.int64),
        frozen(n_scans, np.int64),
        intensity,
        moment,
    )
    return Xics(intensity, moment if with_moment else None, first_scan, n_scans)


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
    peaks = Peaks.none(n_targets, n_isotopes)
    measure_all(
        frozen(xics.intensity, np.float32),
        frozen(xics.moment, np.float32),
        frozen(xics.first_scan, np.int64),
        frozen(xics.n_scans, np.int64),
        frozen(rt_seconds, np.float64),
        frozen(scan_seconds, np.float64),
        frozen(envelope, np.float64),
        frozen(expected_seconds, np.float64),
        frozen(reach_seconds, np.float64),
        _typed(rule),
        make_scratch(n_points, rule),
        peaks,
    )
    return peaks


def find_peaks(index: PeakIndex, searches: Searches, rt_seconds: Floats, scan_seconds: Floats, rule: PeakRule) -> Peaks:
    n_targets, n_isotopes = searches.mz.shape
    peaks = Peaks.none(n_targets, n_isotopes)
    scratch = make_scratch(searches.n_scans.max(initial=0), rule)
    find_all(
        index,
        search_order(index, searches.mz[:, 0], searches.first_scan),
        frozen(searches.mz, np.float64),
        float(searches.relative_width),
        _mobility_bounds(index, searches.mobility),
        frozen(searches.first_scan, np.int64),
        frozen(searches.n_scans, np.int64),
        frozen(rt_seconds, np.float64),
        frozen(scan_seconds, np.float64),
        frozen(searches.envelope, np.float64),
        frozen(searches.expected_seconds, np.float64),
        float(searches.reach_seconds),
        _typed(rule),
        np.empty((n_isotopes + 1, scratch.shape[1]), np.float32),
        scratch,
        peaks,
    )
    return peaks


def _mobility_bounds(index: PeakIndex, mobility: Floats | None) -> Floats:
    return frozen(np.empty((0, 2)) if mobility is None or not index.mobility.size else mobility, np.float64)


def _typed(rule: PeakRule) -> PeakRule:
    smoothing = frozen(rule.smoothing, np.float64)
    return PeakRule(smoothing, int(rule.max_points), float(rule.valley), float(rule.cutoff), float(rule.excess))
