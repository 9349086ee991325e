"""Choosing the MS1 scans that belong in a map.

A scan without a peak at an ion's m/z counts as a zero of that ion's trace. That is only right if the scan could have
seen the ion, so scans of the other polarity, of a second analyser or of a calibrant are set aside, as are empty scans
in the middle of a signal.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from iontrace.backends.protocol import Flags, Floats, Ints
from iontrace.io.spectra.acquisition import LOW_RESOLUTION, Acquisition, Windows, join_windows

#: A trace is continued over a gap between scans of up to this time, or of up to this many cycles if that is longer.
_GAP_SECONDS = 12.0
_GAP_CYCLES = 3.5
SAME_ION_PPM = 20.0
#: The signal does not fall from this many peaks to none from one scan to the next, unless the spray or the scan fails.
_RICH_PEAKS = 100
#: A scan with no more than this share of the peaks of those on both sides is as good as empty.
_FEW_PEAKS_SHARE = 0.02
#: Scans with this much more energy in the source or the collision cell are meant to break ions, in eV.
_FRAGMENTING_EV = 10.0
#: A series of scans can stand in for another if it has this share of that one's scans.
_ENOUGH_SCANS_SHARE = 0.2


class SetAside(StrEnum):
    """Why a scan is not in the map. The value names the map's attribute that counts such scans."""

    NEGATIVE = "negative_scans"
    CALIBRATION = "calibration_scans"
    OTHER_KIND = "other_kind_scans"
    OTHER_ANALYSER = "other_analyser_scans"
    EMPTY = "empty_scans"
    REDUNDANT = "redundant_scans"


class Ms1Scan(NamedTuple):
    number: int
    rt_seconds: float
    faims_volts: float
    #: Empty if the file does not say.
    windows: Windows
    #: Centroids in order of m/z: their m/z, their intensity, and in a run that has it their ion mobility.
    columns: Sequence[NDArray[Any]]
    #: The peaks whose intensity is not 0, before any stitching.
    n_filled: int

    @property
    def seen_mz(self) -> Floats:
        return self.columns[0][self.columns[1] > 0]


def longest_gap_seconds(rt_seconds: Floats) -> float:
    """For scans at these ascending times."""
    cycle_seconds = np.median(np.diff(rt_seconds)) if rt_seconds.size > 1 else 0
    return max(_GAP_SECONDS, _GAP_CYCLES * float(cycle_seconds))


def width_of(windows: Windows) -> float:
    return sum(high - low for low, high in windows)


def shared_width(one: Windows, other: Windows) -> float:
    return width_of(one) + width_of(other) - width_of(join_windows([*one, *other]))


def is_survey_scan(scan: Acquisition) -> bool:
    """A full scan, or a SIM scan that says which m/z it covers."""
    return scan.kind == "full" or (scan.kind == "sim" and bool(scan.windows))


def unfit_scans(acquisitions: Sequence[Acquisition], rt_seconds: Sequence[float]) -> list[SetAside | None]:
    """Why each scan cannot serve, by how it was acquired; None for one that can."""
    times: dict[Acquisition, list[float]] = defaultdict(list)
    for acquisition, seconds in zip(acquisitions, rt_seconds, strict=True):
        times[acquisition].append(seconds)
    reasons: dict[Acquisition, SetAside] = {}

    def set_aside(reason: SetAside, is_unfit: Callable[[Acquisition], bool]) -> None:
        for acquisition in filter(is_unfit, list(times)):
            reasons[acquisition] = reason
            del times[acquisition]

    set_aside(SetAside.NEGATIVE, lambda scan: scan.is_negative)
    set_aside(SetAside.CALIBRATION, lambda scan: scan.kind == "calibration")
    # Only beside survey scans, since converters have called all of SCIEX's survey scans precursor ion spectra.
    if any(map(is_survey_scan, times)):
        set_aside(SetAside.OTHER_KIND, lambda scan: not is_survey_scan(scan))
    fragmenting = _fragmenting(times)
    set_aside(SetAside.OTHER_KIND, lambda scan: scan in fragmenting)
    repeating = _repeating_functions(times)
    set_aside(SetAside.CALIBRATION, lambda scan: scan.function in repeating)
    analysers = _usable_analysers(times)
    set_aside(SetAside.OTHER_ANALYSER, lambda scan: scan.analyser not in analysers)
    return [reasons.get(acquisition) for acquisition in acquisitions]


def _fragmenting(times: dict[Acquisition, list[float]]) -> set[Acquisition]:
    """Scans of high energy that take turns with scans of low energy, as in all-ion fragmentation."""
    lowest_ev = min((scan.energy_ev for scan in times), default=0)
    high = {scan for scan in times if scan.energy_ev >= lowest_ev + _FRAGMENTING_EV}
    if not high:
        return high
    high_seconds = [seconds for scan in high for seconds in times[scan]]
    low_seconds = [seconds for scan in times.keys() - high for seconds in times[scan]]
    has_enough_low = len(low_seconds) >= _ENOUGH_SCANS_SHARE * len(high_seconds)
    return high if has_enough_low and _runs_during(high_seconds, low_seconds) else set()


def _runs_during(seconds: Sequence[float], other_seconds: Sequence[float]) -> bool:
    """Whether one series of scans takes turns with another, instead of coming before or after it."""
    return min(other_seconds) <= float(np.median(seconds)) <= max(other_seconds)


def _usable_analysers(times: dict[Acquisition, list[float]]) -> set[str]:
    """The main one, any other of high resolution that scans other m/z, and that of the scans which name none."""
    windows: dict[str, Windows] = defaultdict(tuple)
    for scan in times:
        windows[scan.analyser] = join_windows([*windows[scan.analyser], *scan.windows])
    main = _main_analyser(times)
    usable = {main, ""}
    for analyser, scanned in windows.items():
        if (
            analyser not in LOW_RESOLUTION
            and windows[main]
            and shared_width(scanned, windows[main]) < 0.1 * width_of(scanned)
        ):
            usable.add(analyser)
    return usable


def _main_analyser(times: dict[Acquisition, list[float]]) -> str:
    """One of high resolution if there is any, and of those the one with the most full scans, or else the most scans."""
    n_full = Counter[str]()
    n_scans = Counter[str]()
    for scan, seconds in times.items():
        n_full[scan.analyser] += len(seconds) if scan.kind == "full" else 0
        n_scans[scan.analyser] += len(seconds)
    named = [analyser for analyser in n_scans if analyser]
    best = max(named, key=lambda name: (name not in LOW_RESOLUTION, n_full[name], n_scans[name]), default="")
    # Where only an ion trap's scans are named, the others are those of the analyser that it is joined to.
    return "" if best in LOW_RESOLUTION and n_scans[""] >= _ENOUGH_SCANS_SHARE * n_scans[best] else best


def _repeating_functions(times: dict[Acquisition, list[float]]) -> set[int]:
    """Functions that scan the m/z of an earlier one while it runs, such as the lock mass and MSE's high energy."""
    seconds: dict[int, list[float]] = defaultdict(list)
    windows: dict[int, list[tuple[float, float]]] = defaultdict(list)
    for scan in times:
        seconds[scan.function] += times[scan]
        windows[scan.function] += scan.windows

    def repeats(later: int, earlier: int) -> bool:
        one = join_windows(windows[later])
        other = join_windows(windows[earlier])
        is_same_range = 2 * shared_width(one, other) >= min(width_of(one), width_of(other))
        return is_same_range and _runs_during(seconds[later], seconds[earlier])

    functions = sorted(seconds.keys() - {0})
    return {later for at, later in enumerate(functions) if any(repeats(later, earlier) for earlier in functions[:at])}


def failed_scans(scans: Sequence[Ms1Scan]) -> Flags:
    """Of the scans of one voltage, in order of time, those that are empty although ions were there to be seen.

    An empty scan may also be a true zero. It has failed if no scan with its windows ever has a peak, if the like scans
    around it are too rich for that, or if they are near and share an ion.
    """
    n_peaks = np.array([scan.n_filled for scan in scans])
    has_failed = np.zeros(len(scans), bool)
    if not n_peaks.any():
        return has_failed
    rt_seconds = np.array([scan.rt_seconds for scan in scans])
    series: dict[Windows, list[int]] = defaultdict(list)
    for at, scan in enumerate(scans):
        series[scan.windows].append(at)
    for places in map(np.array, series.values()):
        filled = np.flatnonzero(~_is_empty(n_peaks[places]))
        if filled.size == places.size:
            continue
        if not filled.size:
            has_failed[places] = True
            continue
        longest_gap = longest_gap_seconds(rt_seconds[places])
        bounds = np.r_[-1, filled, places.size]
        for gap in np.flatnonzero(np.diff(bounds) > 1):
            around = [scans[places[at]] for at in bounds[gap : gap + 2] if 0 <= at < places.size]
            is_brief = len(around) == 2 and around[1].rt_seconds - around[0].rt_seconds <= longest_gap
            is_rich = all(scan.seen_mz.size >= _RICH_PEAKS for scan in around)
            if is_rich or (is_brief and _share_an_ion(*around)):
                has_failed[places[bounds[gap] + 1 : bounds[gap + 1]]] = True
    return has_failed


def _is_empty(n_peaks: Ints) -> Flags:
    """A scan that fails may still hold a lock mass or a spike of noise."""
    padded = np.pad(n_peaks, 1)
    on_both_sides = np.minimum(padded[:-2], padded[2:])
    return n_peaks <= np.where(on_both_sides >= _RICH_PEAKS, _FEW_PEAKS_SHARE * on_both_sides, 0)


def _share_an_ion(one: Ms1Scan, other: Ms1Scan) -> bool:
    mz = one.seen_mz
    other_mz = other.seen_mz
    reach = mz * SAME_ION_PPM * 1e-6
    return bool((np.searchsorted(other_mz, mz - reach) < np.searchsorted(other_mz, mz + reach)).any())
