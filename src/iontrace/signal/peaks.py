"""Measuring one chromatographic peak per target.

A peak's borders and area depend on the signal alone, not on where the search began. So an ion is measured
alike whether a PSM or another run pointed to it.
"""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from iontrace.backends.protocol import Flags, Floats, Ints, PeakRule, Peaks, Sought, take_rows
from iontrace.signal.xics import IndexedRun, isotope_mz

#: M to M+2 give the quantity. The one below only shows a wrong monoisotopic peak.
ISOTOPES = (-1, 0, 1, 2)
VALLEY = 0.8
CUTOFF = 0.02
EXCESS = 2.0
#: In units of the run's peak width at half height.
SMOOTHING_SIGMA = 0.2
MAX_BORDER = 6.0
_LEAST_SIGMA_SCANS = 0.7
#: The envelope must fit this well one isotope lower, and this much better, to call the monoisotope wrong.
_LOWER_COSINE = 0.97
_LOWER_MARGIN = 0.02


class Targets(NamedTuple):
    mz: Floats
    charge: Ints
    envelope: Floats  # (target, isotope), from M
    seconds: Floats
    #: NaN, or None for all, takes peaks of any ion mobility.
    mobility: Floats | None = None

    @classmethod
    def from_library(cls, library: xr.Dataset, ions: Any, seconds: Floats, mobility: Floats | None = None) -> "Targets":
        mz, charge, envelope = (take_rows(library[name].values, ions) for name in ("mz", "charge", "envelope"))
        return cls(mz, charge.astype(np.int64), envelope.astype(np.float64), seconds, mobility)

    def take(self, which: Any) -> "Targets":
        return Targets._make(None if field is None else take_rows(field, which) for field in self)

    @property
    def strongest_isotope(self) -> Ints:
        return self.envelope[:, : max(ISOTOPES) + 1].argmax(axis=1)

    @property
    def strongest_mz(self) -> Floats:
        return isotope_mz(self.mz, self.charge, self.strongest_isotope[:, None])[:, 0]


def peak_rule(width_seconds: float, cycle_seconds: float) -> PeakRule:
    width_scans = max(width_seconds / cycle_seconds, 2)
    sigma = max(SMOOTHING_SIGMA * width_scans, _LEAST_SIGMA_SCANS)
    taps = np.arange(-round(2.5 * sigma), round(2.5 * sigma) + 1)
    return PeakRule(np.exp(-0.5 * (taps / sigma) ** 2), round(MAX_BORDER * width_scans), VALLEY, CUTOFF, EXCESS)


def measure_peaks(run: IndexedRun, targets: Targets, *, ppm: float, reach_seconds: float, rule: PeakRule) -> Peaks:
    """Measure the peak that holds the best signal within reach of each target's time."""
    return run.follow_peaks(as_sought(run, targets, ppm, reach_seconds), rule)


def as_sought(run: IndexedRun, targets: Targets, ppm: float, reach_seconds: float) -> Sought:
    envelope = np.zeros((targets.mz.size, len(ISOTOPES)))
    envelope[:, 1:] = targets.envelope[:, : len(ISOTOPES) - 1]
    return Sought(
        mz=isotope_mz(targets.mz, targets.charge, ISOTOPES),
        relative_width=ppm * 1e-6,
        mobility=run.mobility_bounds(targets.mobility),
        envelope=envelope,
        seconds=targets.seconds,
        reach_seconds=reach_seconds,
    )


def mass_error_ppm(peaks: Peaks, targets: Targets) -> Floats:
    return peaks.mz_error / targets.strongest_mz * 1e6


def envelope_cosine(peaks: Peaks, targets: Targets) -> Floats:
    return _cosine(peaks.isotope_areas[:, 1:], targets.envelope[:, : len(ISOTOPES) - 1])


def has_wrong_monoisotope(peaks: Peaks, targets: Targets) -> Flags:
    """The signal is better explained as the higher isotopes of an ion that starts one lower."""
    lower = _cosine(peaks.isotope_areas, targets.envelope)
    return (lower > _LOWER_COSINE) & (lower > envelope_cosine(peaks, targets) + _LOWER_MARGIN)


def describe_peaks(run: IndexedRun, peaks: Peaks, targets: Targets) -> dict[str, Floats]:
    """The evidence's variables, the width, and the share of the signal that lies one isotope too low."""
    return {
        "area": peaks.area,
        "apex_rt_seconds": peaks.apex_seconds,
        "start_rt_seconds": run.rt_seconds[peaks.first_scan],
        "end_rt_seconds": run.rt_seconds[peaks.last_scan],
        "mass_error_ppm": mass_error_ppm(peaks, targets),
        "envelope_cosine": envelope_cosine(peaks, targets),
        "width_seconds": peaks.width_seconds,
        "lower_share": peaks.isotope_areas[:, 0] / peaks.isotope_areas.sum(axis=1),
    }


def _cosine(a: Floats, b: Floats) -> Floats:
    products, a_squared, b_squared = (np.einsum("ti,ti->t", *pair) for pair in ((a, b), (a, a), (b, b)))
    return products / np.sqrt(a_squared) / np.sqrt(b_squared)
