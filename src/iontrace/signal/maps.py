"""From a run's MS1 scans, as its file has them, to a map of centroids in which every scan sees the whole range."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
import xarray as xr

from iontrace.errors import counted
from iontrace.io.spectra.acquisition import Windows, join_windows
from iontrace.io.spectra.scans import Scans
from iontrace.notes import Note
from iontrace.schema import MAP
from iontrace.signal.alternation import take_turns
from iontrace.signal.centroids import Inspection, centroid, inspect_scans
from iontrace.signal.notes import (
    CENTROIDED,
    LABELLED_AS_PROFILES,
    STITCHED,
    TAKING_TURNS,
    TREATMENTS,
    UNLABELLED_PROFILES,
    scans_set_aside,
    scans_taking_turns,
    treated_scans,
)
from iontrace.signal.scan_choice import Ms1Scan, SetAside, failed_scans, unfit_scans
from iontrace.signal.stitching import stitch_scans

_SAME_MZ_TH = 0.002


class UnusableRun(ValueError):
    """The message gives the cause and the remedy, but names no file."""


def make_map(recorded: Scans, run: str) -> xr.Dataset:
    reasons = unfit_scans(recorded.acquisition, recorded.rt_seconds)
    counts = Counter[str](reason for reason in reasons if reason)
    if all(reasons):
        raise _no_usable_scan(counts)
    order = [at for at in np.argsort(recorded.rt_seconds, kind="stable").tolist() if not reasons[at]]

    by_voltage = defaultdict(list)
    for scan in _centroided(recorded, order, counts):
        by_voltage[str(scan.faims_volts)].append(scan)  # as text, in which NaN equals NaN
    scans: list[Ms1Scan] = []
    for series in by_voltage.values():
        has_failed = failed_scans(series)
        stitched = stitch_scans([scan for scan, failed in zip(series, has_failed, strict=True) if not failed])
        scans += stitched.scans
        counts[TAKING_TURNS] += len(stitched.scans) if take_turns(stitched.scans) else 0
        counts[SetAside.EMPTY] += int(has_failed.sum())
        counts[SetAside.REDUNDANT] += stitched.n_unused
        counts[STITCHED] += stitched.n_partial
    scans.sort(key=lambda scan: scan.rt_seconds)
    attrs = {"run": run, CENTROIDED: 0} | {str(name): count for name, count in counts.items() if count}
    attrs |= recorded.counts
    return _dataset(scans, recorded, attrs)


def scan_counts(lcms: xr.Dataset) -> dict[str, int]:
    """What was done to the scans of a map, and why any were set aside."""
    return {str(name): lcms.attrs[name] for name in (*TREATMENTS, *SetAside, TAKING_TURNS) if lcms.attrs.get(name)}


def what_was_done(counts: Mapping[str, int], runs: Sequence[str] = ()) -> list[Note]:
    return [treated_scans(name, counts[name], runs) for name in TREATMENTS if counts.get(name)]


def what_was_set_aside(counts: Mapping[str, int], runs: Sequence[str] = ()) -> list[Note]:
    return [scans_set_aside(reason, counts[reason], runs) for reason in SetAside if counts.get(reason)]


def warning_of_turns(counts: Mapping[str, int], runs: Sequence[str] = ()) -> list[Note]:
    return [scans_taking_turns(runs)] if counts.get(TAKING_TURNS) else []


def _no_usable_scan(counts: Mapping[str, int]) -> UnusableRun:
    if counts.keys() == {SetAside.NEGATIVE}:
        return UnusableRun(
            f"the run has no positive MS1 scan, only {counted(counts[SetAside.NEGATIVE], 'scan')} in negative mode. "
            "Peptides are traced as protonated ions, so give runs in positive mode"
        )
    return UnusableRun(
        f"the run has no positive MS1 scan of peptides ({'; '.join(what_was_set_aside(counts))}). "
        "Give a run with survey scans, or convert the raw file again and keep them"
    )


def _centroided(recorded: Scans, order: list[int], counts: Counter[str]) -> list[Ms1Scan]:
    """Only the scans that need it are touched, as a run has thousands."""
    has_mobility = any(recorded.mobility[at] is not None for at in order)
    if has_mobility:
        # A file may give each step of mobility as a spectrum of its own. Those of one time are one scan.
        groups = [list(group) for _, group in groupby(order, recorded.rt_seconds.__getitem__)]
        peaks = [_with_mobility(recorded, spectra) for spectra in groups]
    else:
        groups = [[at] for at in order]
        peaks = [[recorded.mz[at], recorded.intensity[at]] for at in order]
    labelled_profile = np.array([recorded.is_profile[spectra[0]] for spectra in groups])

    if recorded.map_columns and len(groups) == len(order):
        n_filled = np.array([columns[0].size for columns in peaks])
        found = Inspection(is_sorted=~labelled_profile, n_filled=n_filled, is_profile=labelled_profile)
    else:
        found = inspect_scans(recorded.blocks_of(peaks), labelled_profile)
    if not found.is_sorted.all():
        for at in np.flatnonzero(~found.is_sorted):
            by_mz = np.argsort(peaks[at][0], kind="stable")
            peaks[at] = [column[by_mz] for column in peaks[at]]
        found = inspect_scans(recorded.blocks_of(peaks), labelled_profile)

    # Centroiding would merge peaks that differ in mobility.
    if not has_mobility:
        is_empty = found.n_filled == 0
        is_profile = found.is_profile & ~is_empty
        for at in np.flatnonzero(is_empty):
            peaks[at] = [column[:0] for column in peaks[at]]
        for at in np.flatnonzero(is_profile):
            peaks[at] = list(centroid(*peaks[at]))
            found.n_filled[at] = np.count_nonzero(peaks[at][1])
        # An empty scan tells nothing, so it counts as a profile only beside real ones.
        if is_profile.any():
            counts[CENTROIDED] += int((is_profile | (is_empty & labelled_profile)).sum())
        counts[UNLABELLED_PROFILES] += int((is_profile & ~labelled_profile).sum())
        counts[LABELLED_AS_PROFILES] += int((labelled_profile & ~is_profile & ~is_empty).sum())

    faims_volts = _faims_volts(recorded)
    return [
        Ms1Scan(
            recorded.scan_number[spectra[0]],
            recorded.rt_seconds[spectra[0]],
            faims_volts[spectra[0]],
            _stated_windows(recorded, spectra, columns[0]),
            columns,
            n_filled,
        )
        for spectra, columns, n_filled in zip(groups, peaks, found.n_filled.tolist(), strict=True)
    ]


def _faims_volts(recorded: Scans) -> Sequence[float]:
    """Old converters leave the voltage to the filter string, which matters if it changes from scan to scan."""
    of_filters = [acquisition.faims_volts for acquisition in recorded.acquisition]
    if len(set(of_filters) - {None}) < 2 or not np.isnan(recorded.faims_volts).all():
        return recorded.faims_volts
    return [np.nan if volts is None else volts for volts in of_filters]


def _with_mobility(recorded: Scans, spectra: list[int]) -> list[Any]:
    mz = [recorded.mz[at] for at in spectra]
    intensity = [recorded.intensity[at] for at in spectra]
    mobility = [
        np.full(recorded.mz[at].size, np.nan) if (known := recorded.mobility[at]) is None else known for at in spectra
    ]
    return [column[0] if len(spectra) == 1 else np.concatenate(column) for column in (mz, intensity, mobility)]


def _stated_windows(recorded: Scans, spectra: list[int], mz: Any) -> Windows:
    """Some converters give the range of a full scan's own peaks as its window, which says nothing of the method."""
    acquisition = recorded.acquisition[spectra[0]]
    windows = acquisition.windows
    if len(spectra) > 1:
        windows = join_windows({window for at in spectra for window in recorded.acquisition[at].windows})
    if acquisition.kind == "full" and len(windows) == 1 and mz.size:
        ((low, high),) = windows
        if abs(low - mz[0]) < _SAME_MZ_TH and abs(high - mz[-1]) < _SAME_MZ_TH:
            return ()
    return windows


def _dataset(scans: Sequence[Ms1Scan], recorded: Scans, attrs: dict[str, Any]) -> xr.Dataset:
    blocks = recorded.blocks_of([scan.columns for scan in scans])
    mz, intensity, sizes = zip(*blocks, strict=True)
    mobility = [[scan.columns[2] for scan in scans]] if len(scans[0].columns) > 2 else []
    if recorded.map_columns and blocks is recorded.blocks:
        columns = recorded.map_columns
    else:
        with np.errstate(over="ignore", invalid="ignore"):
            columns = [np.concatenate(parts, dtype=np.float32) for parts in (mz, intensity, *mobility)]
    for name, values in zip(("an m/z", "an intensity", "an ion mobility"), columns, strict=False):
        if not 0 <= values.min(initial=0) <= values.max(initial=0) < np.inf:
            raise UnusableRun(f"a peak has {name} that is negative or no number. Convert the raw file again")
    n_peaks = np.concatenate(sizes)
    optional: dict[str, Any] = {"ms2_faims_volts": recorded.ms2_faims_volts, "ms2_mobility": recorded.ms2_mobility}
    if recorded.ms2_precursor_mz is not None:
        optional["ms2_precursor_mz"] = recorded.ms2_precursor_mz
    return MAP.build(
        attrs,
        rt_seconds=[scan.rt_seconds for scan in scans],
        scan_number=[scan.number for scan in scans],
        first_peak=np.cumsum(n_peaks) - n_peaks,
        n_peaks=n_peaks,
        faims_volts=[scan.faims_volts for scan in scans],
        **dict(zip(("mz", "intensity", "mobility"), columns, strict=False)),
        ms2_scan_number=recorded.ms2_scan_number,
        ms2_rt_seconds=recorded.ms2_rt_seconds,
        **{name: values for name, values in optional.items() if not np.isnan(values).all()},
    )
