"""Extracted ion chromatograms: the ion current in an m/z window, scan by scan."""

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from iontrace.backends.protocol import (
    Backend,
    Candidates,
    Flags,
    Floats,
    Ints,
    PeakRule,
    Peaks,
    ScanTimes,
    Sought,
    Surroundings,
    Xics,
)
from iontrace.errors import InputError
from iontrace.io.spectra.scans import LONE_COUNTS
from iontrace.signal.scan_choice import longest_gap_seconds

#: The mass of 13C less that of 12C.
ISOTOPE_SPACING = 1.0033548


class IndexedRun:
    """A map whose peaks a backend has indexed, ready for many extractions. Without a ``mobility_window``, ion
    mobility is summed over.
    """

    def __init__(self, lcms: xr.Dataset, backend: Backend, mobility_window: float | None = None) -> None:
        self.backend = backend
        self.mobility_window = mobility_window if "mobility" in lcms else None
        #: Its centroids are sums of raw peaks that are mostly single ions, as those of a timsTOF's frames are.
        self.counts_ions = LONE_COUNTS in lcms.attrs
        self.faims_volts = float(backend.to_host(lcms["faims_volts"].data)[0])
        self.rt_seconds: Floats = backend.to_host(lcms["rt_seconds"].data)
        self.scan_seconds = _scan_seconds(self.rt_seconds)
        first, sizes = (backend.to_host(lcms[name].data) for name in ("first_peak", "n_peaks"))
        if (first + sizes > lcms.sizes["peak"]).any() or (np.diff(self.rt_seconds) < 0).any():
            raise InputError("The map's scans no longer match its peaks. Select only along `scan`, keeping the order.")
        offsets = np.r_[0, np.cumsum(sizes)]
        peaks = [lcms[name].data for name in ("mz", "intensity", "mobility")[: 3 if self.mobility_window else 2]]
        if offsets[-1] != lcms.sizes["peak"]:  # some scans have been selected
            kept_peaks = np.arange(offsets[-1]) + np.repeat(first - offsets[:-1], sizes)
            peaks = [values[kept_peaks] for values in peaks]
        self.mz = peaks[0]
        self.intensity = peaks[1]
        self.offsets = offsets
        self.mobility = peaks[2] if self.mobility_window else None
        self._index = backend.index_peaks(self.mz, self.intensity, offsets, self.mobility)

    @cached_property
    def cycle_seconds(self) -> float:
        """The usual time from one MS1 scan to the next."""
        return max(float(np.median(self.scan_seconds)), 1e-3)

    @property
    def _times(self) -> ScanTimes:
        return ScanTimes(self.rt_seconds, self.scan_seconds, self.cycle_seconds)

    def covers(self, seconds: Floats) -> Any:
        return (seconds >= self.rt_seconds[0]) & (seconds <= self.rt_seconds[-1])

    def nearest_scan(self, seconds: Floats) -> Ints:
        return self._times.nearest_scan(seconds)

    def scans_between(self, start_seconds: Floats, end_seconds: Floats) -> tuple[Ints, Ints]:
        """The first scan of each time window, and how many it has."""
        first = np.searchsorted(self.rt_seconds, start_seconds, side="left")
        return first, np.searchsorted(self.rt_seconds, end_seconds, side="right") - first

    def has_voltage(self, faims_volts: Floats) -> Flags:
        return np.isnan(faims_volts) if np.isnan(self.faims_volts) else faims_volts == self.faims_volts

    def extract(
        self,
        mz: Floats,
        ppm: float | Floats,
        first_scan: Ints,
        n_scans: Ints,
        *,
        mobility: Floats | None = None,
        mobility_window: float | None = None,
        with_moment: bool = False,
    ) -> Xics:
        """A target whose ``mobility`` is NaN takes peaks of any."""
        bounds = self.mobility_bounds(mobility, mobility_window)
        return self.backend.extract_xics(self._index, mz, mz * (ppm * 1e-6), first_scan, n_scans, with_moment, bounds)

    def follow_peaks(self, sought: Sought, rule: PeakRule) -> Peaks:
        return self.backend.follow_peaks(self._index, sought, self._times, rule)

    def find_candidates(self, sought: Sought, around: Surroundings, rule: PeakRule) -> Candidates:
        return self.backend.find_candidates(self._index, sought, around, self._times, rule)

    def mobility_bounds(self, mobility: Floats | None, window: float | None = None) -> Floats | None:
        if mobility is None or not self.mobility_window:
            return None
        ends = mobility[:, None] * (1 + np.array([-1, 1]) * (window or self.mobility_window))
        return np.where(np.isnan(ends), [-np.inf, np.inf], ends)


def _scan_seconds(rt_seconds: Floats) -> Floats:
    """The time that each scan stands for in an integral. A lone scan counts as one second."""
    if rt_seconds.size < 2:
        return np.ones(1)
    steps = np.diff(rt_seconds)
    # A scan does not stand for half of a long pause, such as a stretch in the other polarity.
    steps[steps > longest_gap_seconds(rt_seconds)] = np.median(steps)
    return (np.r_[steps[0], steps] + np.r_[steps, steps[-1]]) / 2


def index_voltages(lcms: xr.Dataset, backend: Backend, mobility_window: float | None = None) -> list[IndexedRun]:
    """The scans of each FAIMS voltage as a run of their own. A run without FAIMS is just one."""
    volts, which = np.unique(lcms["faims_volts"].values, return_inverse=True)
    return [IndexedRun(lcms.isel(scan=which == at), backend, mobility_window) for at in range(volts.size)]


def isotope_mz(mz: Floats, charge: Any, isotopes: Any) -> Floats:
    return mz[:, None] + np.asarray(isotopes) * (ISOTOPE_SPACING / charge)[:, None]
