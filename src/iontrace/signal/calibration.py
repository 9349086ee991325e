"""What a run's identified ions say about it: its mass error, its mass tolerance and its peak width.

1. Find the run's gross mass offset, by counting isotope pairs at the PSMs over a grid of offsets.
2. Measure the peaks in a wide window. Fit their mass error as a curve over time plus a curve over m/z.
3. Set the tolerance from the errors left in single scans, and repeat step 2 within it.
"""

from typing import NamedTuple

import numpy as np

from iontrace.backends.protocol import Floats, Ints, PeakRule
from iontrace.signal.curves import Curve, fit_curves, robust_spread
from iontrace.signal.peaks import Targets, mass_error_ppm, measure_peaks, peak_rule
from iontrace.signal.xics import IndexedRun, isotope_mz

#: For a run with too few identifications to tell.
DEFAULT_PPM = 10.0
DEFAULT_WIDTH_SECONDS = 15.0
MIN_ANCHORS = 5
MAX_OFFSET_PPM = 60.0
SURVEY_PPM = 20.0
#: The tolerance is this many robust deviations, within these bounds.
TOLERANCE_DEVIATIONS = 5.0
TOLERANCE_BOUNDS_PPM = (5.0, 50.0)
#: A centroid of a few ions scatters far more than those at the apex of an identified peak.
_LEAST_PPM_OF_COUNTS = 15.0
_MAX_ANCHORS = 4000
_ANCHORS_PER_KNOT = 60
_MAX_TIME_KNOTS = 16
_MAX_MZ_KNOTS = 6


class Calibration(NamedTuple):
    ppm_by_time: Curve
    ppm_by_mz: Curve
    tolerance_ppm: float
    width_seconds: float
    #: The median error before calibration; NaN for a run that could not be calibrated.
    offset_ppm: float

    def error_ppm(self, targets: Targets) -> Floats:
        return self.ppm_by_time(targets.seconds) + self.ppm_by_mz(targets.mz)

    def apply(self, targets: Targets) -> Targets:
        """Move targets to where this run shows them. The map keeps the file's m/z."""
        return targets._replace(mz=targets.mz * (1 + 1e-6 * self.error_ppm(targets)))

    def rule(self, run: IndexedRun) -> PeakRule:
        return peak_rule(self.width_seconds, run.cycle_seconds)

    def psm_reach_seconds(self, run: IndexedRun) -> float:
        """A precursor is picked in the last MS1 scan, so its signal is within a scan or two of the PSM."""
        return max(2.5 * run.cycle_seconds, self.width_seconds / 4)


UNCALIBRATED = Calibration(Curve.level(0), Curve.level(0), DEFAULT_PPM, DEFAULT_WIDTH_SECONDS, np.nan)


def calibrate(run: IndexedRun, psms: Targets, tolerance_ppm: float | None) -> Calibration:
    """Calibrate on one PSM per ion. A tolerance that is given is kept."""
    least_ppm = _LEAST_PPM_OF_COUNTS if run.counts_ions else 0.0
    fallback = UNCALIBRATED._replace(tolerance_ppm=tolerance_ppm or max(DEFAULT_PPM, least_ppm))
    if psms.mz.size < MIN_ANCHORS:
        return fallback
    psms = psms.take(slice(None, None, -(-psms.mz.size // _MAX_ANCHORS)))
    calibration = fallback._replace(ppm_by_time=Curve.level(_gross_offset_ppm(run, psms)), tolerance_ppm=SURVEY_PPM)
    for _ in range(2):
        seen = calibration.apply(psms)
        reach = calibration.psm_reach_seconds(run)
        peaks = measure_peaks(run, seen, ppm=calibration.tolerance_ppm, reach_seconds=reach, rule=calibration.rule(run))
        found = np.flatnonzero(peaks.apex_scan >= 0)
        if found.size < MIN_ANCHORS:
            return fallback
        error = (calibration.error_ppm(psms) + mass_error_ppm(peaks, seen))[found]
        anchors = psms._replace(seconds=peaks.apex_seconds).take(found)
        n_knots = found.size // _ANCHORS_PER_KNOT + 1
        by_time, by_mz = fit_curves(
            [anchors.seconds, anchors.mz], error, [min(n_knots, _MAX_TIME_KNOTS), min(n_knots, _MAX_MZ_KNOTS)]
        )
        # Weak peaks look narrow, because their flanks are below the detection limit.
        strong = peaks.area[found] >= np.median(peaks.area[found])
        width = float(np.median(peaks.width_seconds[found][strong]))
        calibration = Calibration(by_time, by_mz, calibration.tolerance_ppm, width, float(np.median(error)))
        spread = _scan_spread_ppm(run, calibration.apply(anchors), peaks.apex_scan[found], calibration.tolerance_ppm)
        fitting = np.clip(np.nan_to_num(TOLERANCE_DEVIATIONS * spread, nan=DEFAULT_PPM), *TOLERANCE_BOUNDS_PPM)
        calibration = calibration._replace(tolerance_ppm=max(float(fitting), least_ppm))
    return calibration._replace(tolerance_ppm=tolerance_ppm or calibration.tolerance_ppm)


def _gross_offset_ppm(run: IndexedRun, psms: Targets) -> float:
    # In order of size, so that a tie goes to the smaller offset.
    offsets = np.array(sorted(np.arange(-MAX_OFFSET_PPM, MAX_OFFSET_PPM + 1, SURVEY_PPM / 4), key=abs))
    mz = isotope_mz(psms.mz, psms.charge, (0, 1))[:, None, :] * (1 + 1e-6 * offsets[:, None])
    scans = run.nearest_scan(psms.seconds)
    xics = run.extract(mz.reshape(scans.size, -1), SURVEY_PPM / 2, scans, np.ones_like(scans), mobility=psms.mobility)
    pairs = (run.backend.to_host(xics.intensity).reshape(mz.shape) > 0).all(axis=2).sum(axis=0)
    return float(offsets[pairs.argmax()])


def _scan_spread_ppm(run: IndexedRun, targets: Targets, scans: Ints, ppm: float) -> float:
    """The window must hold single centroids of weak isotopes, which scatter more than a peak's mean."""
    mz = isotope_mz(targets.mz, targets.charge, (0, 1, 2))
    xics = run.extract(mz, ppm, scans, np.ones_like(scans), mobility=targets.mobility, with_moment=True)
    intensity, moment = (array[:, :, 0] for array in run.backend.fetch(xics.intensity, xics.moment))
    seen = intensity > 0
    return robust_spread(moment[seen] / intensity[seen] / mz[seen] * 1e6)
