"""Placing PSMs: which run each belongs to, and when in it."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
import xarray as xr

from iontrace.backends.protocol import Floats, Ints
from iontrace.errors import InputError
from iontrace.identity.stated_masses import known_masses
from iontrace.io.files import run_name
from iontrace.io.psms.columns import PROTON_MASS

#: Some engines report the time of the precursor scan, not of the fragment scan.
_AGREEMENT_SECONDS = 5.0
#: Fragment scans may follow the last MS1 scan.
_MARGIN_SECONDS = 10.0
#: With fewer PSMs, all may lie in the first sixtieth of a run by chance.
_ENOUGH_TO_TELL = 5
#: Scan numbers of another file may all be those of fragment scans with this probability.
_CHANCE = 0.05
#: Times in tables are rounded.
_SAME_SCAN_SECONDS = 0.06
#: FragPipe writes a timsTOF precursor's own number, and Sage counts from 0.
_PRECURSOR_OFFSETS = (0, 1)
#: A peptide that was isolated with a precursor lies within this of it.
_ISOLATED_TH = 3.5
#: MetaMorpheus and MSFragger search copies of the runs, which keep the scans' numbers and times.
_PROCESSED = re.compile(r"(?:-calib|-averaged|_(?:un)?calibrated)+$")


class Placed(NamedTuple):
    seconds: Floats  # NaN for a PSM that cannot be placed
    scans_ignored: bool
    #: As the map numbers them; NaN where unknown.
    scan: Floats


class RunMatcher:
    """Matches a file's run names to the runs: less folders and extensions, then in any letter case."""

    def __init__(self, runs: Sequence[str]) -> None:
        self._exact = {name: run for run, name in enumerate(runs)}
        self._folded: dict[str, int | None] = {}
        for run, name in enumerate(runs):
            self._folded[name.casefold()] = None if name.casefold() in self._folded else run

    def match(self, spellings: Iterable[str], file_name: str) -> dict[str, int]:
        """A file that names no run stands for the run that its ``file_name`` starts with, as in ``A1_comet.idXML``."""
        matches = {}
        for spelling in spellings:
            name = run_name(spelling)
            if spelling == file_name:
                stems = [name[:at] for at in reversed(range(len(name))) if not name[at].isalnum()]
            else:
                stems = [_PROCESSED.sub("", name)]
            for candidate in [name, *stems]:
                if (match := self._exact.get(candidate, self._folded.get(candidate.casefold()))) is not None:
                    matches[spelling] = match
                    break
        return matches


def folder_of(spelling: str) -> str:
    """The folder in a file's name of a run, in a form that can be compared. It is empty if there is none."""
    path = re.sub(r"^file:", "", spelling.strip().casefold())
    return "/".join([part for part in re.split(r"[/\\]", path) if part not in ("", ".")][:-1])


def place_psms(psms: pl.DataFrame, lcms: xr.Dataset, source: str, run: str) -> Placed:
    """Take each PSM's time from its scan. Its own time serves where the scan is unknown or contradicts it."""
    scan = given = psms["scan"].cast(pl.Float64).to_numpy()
    stated = psms["rt_seconds"].to_numpy()
    if "ms2_precursor_mz" in lcms:
        scan, by_scan = _by_precursor_number(scan, psms, lcms)
        agree = psms["scan"].null_count() == psms.height or not np.isnan(by_scan).all()
    else:
        by_scan, agree = _by_scan_number(scan, stated, lcms)
    seconds = by_scan if agree else np.full(scan.size, np.nan)
    by_time = np.isnan(seconds) & ~np.isnan(stated)
    if by_time.any():
        _check_times(stated, lcms["rt_seconds"].values, source, run)
    if np.isnan(seconds).all() and not by_time.any():
        numbers = np.r_[lcms["ms2_scan_number"].values, lcms["scan_number"].values]
        found = f"the run has {numbers.min():,} to {numbers.max():,}"
        if "ms2_precursor_mz" in lcms:
            found = "the run's precursors of those numbers have other m/z"
        raise InputError(
            f"{source}: the PSMs of run {run!r} have scans {np.nanmin(given):,.0f} to {np.nanmax(given):,.0f}, "
            f"but {found}. Give the file that was searched, or add rt_seconds."
        )
    return Placed(np.where(by_time, stated, seconds), scans_ignored=not agree, scan=scan)


def _by_precursor_number(scan: Floats, psms: pl.DataFrame, lcms: xr.Dataset) -> tuple[Floats, Floats]:
    """The numbers and times of a timsTOF's precursors, or NaN. The peptides' m/z tell how the engine has counted."""
    numbers = lcms["ms2_scan_number"].values
    mz = (known_masses(psms["peptide"]) / psms["charge"]).to_numpy() + PROTON_MASS
    best_rows = np.full(scan.size, -1)
    most_fitting = np.count_nonzero(~np.isnan(scan + mz)) / 2
    for offset in _PRECURSOR_OFFSETS:
        rows = np.where(np.isin(scan + offset, numbers), np.searchsorted(numbers, scan + offset), -1)
        n_fitting = np.count_nonzero((rows >= 0) & (np.abs(lcms["ms2_precursor_mz"].values[rows] - mz) < _ISOLATED_TH))
        if n_fitting > most_fitting:
            best_rows, most_fitting = rows, np.float64(n_fitting)
    return np.r_[numbers, np.nan][best_rows], np.r_[lcms["ms2_rt_seconds"].values, np.nan][best_rows]


def _by_scan_number(scan: Floats, stated: Floats, lcms: xr.Dataset) -> tuple[Floats, bool]:
    """The scans' times, and whether they are to be trusted."""
    numbers = np.r_[lcms["ms2_scan_number"].values, lcms["scan_number"].values]
    times = np.r_[lcms["ms2_rt_seconds"].values, lcms["rt_seconds"].values]
    numbers, first = np.unique(numbers[~np.isnan(times)], return_index=True)
    # Interpolation also places the fragment scans that a file with only MS1 has left out.
    by_scan = np.interp(scan, numbers, times[~np.isnan(times)][first], left=np.nan, right=np.nan)
    by_scan[np.isnan(scan)] = np.nan

    both = ~np.isnan(by_scan) & ~np.isnan(stated)
    agree = not both.any() or any(
        np.median(np.abs(by_scan - factor * stated)[both]) <= _AGREEMENT_SECONDS for factor in (1, 60, 1 / 60)
    )
    return by_scan, agree or _are_fragment_scans(scan[~np.isnan(scan)], lcms)


def _are_fragment_scans(scan: Floats, lcms: xr.Dataset) -> bool:
    """All of them, and hardly by chance. Then it is the times that are off, as where a tool gives aligned ones."""
    fragments = lcms["ms2_scan_number"].values
    share = fragments.size / (fragments.size + lcms["scan_number"].size)
    return bool(np.isin(scan, fragments).all()) and share ** np.unique(scan).size < _CHANCE


def separation_of_psms(psms: pl.DataFrame, seconds: Floats, lcms: xr.Dataset) -> dict[str, Floats]:
    """Each PSM's ``faims_volts`` and ``mobility``: as stated, or else of the fragment scan at its time.

    Where the file gives fragment scans no voltage, it is that of the MS1 scan before.
    """
    earlier = np.maximum(np.searchsorted(lcms["rt_seconds"].values, seconds, side="right") - 1, 0)
    values = {"faims_volts": lcms["faims_volts"].values[earlier].astype(np.float64), "mobility": seconds * np.nan}
    times = lcms["ms2_rt_seconds"].values
    numbers = lcms["ms2_scan_number"].values
    if times.size:
        # Fragment scans of one timsTOF frame share their time, so only the number tells their mobility.
        by_number = _nearest(numbers, psms["scan"].fill_null(-1).to_numpy())
        exact = (numbers[by_number] == psms["scan"].to_numpy()) & (times[by_number] == seconds)
        scan = np.where(exact, by_number, _nearest(times, seconds))
        for name, known in (("faims_volts", np.abs(times[scan] - seconds) <= _SAME_SCAN_SECONDS), ("mobility", exact)):
            if f"ms2_{name}" in lcms:
                of_fragment_scan = lcms[f"ms2_{name}"].values[scan]
                values[name] = np.where(known & ~np.isnan(of_fragment_scan), of_fragment_scan, values[name])
    # A stated value counts only if the run has that dimension.
    stated = {name: psms[name].cast(pl.Float32).to_numpy() for name in values}
    usable = {
        "faims_volts": np.isin(stated["faims_volts"], lcms["faims_volts"].values),
        "mobility": stated["mobility"] > 0,
    }
    return {name: np.where(usable[name], stated[name], values[name]) for name in values}


def _nearest(values: Floats, wanted: Floats) -> Ints:
    order = np.argsort(values, kind="stable")
    return order[np.searchsorted((values[order][1:] + values[order][:-1]) / 2, wanted)]


def _check_times(stated: Floats, rt_seconds: Floats, source: str, run: str) -> None:
    stated = stated[~np.isnan(stated)]
    start = rt_seconds[0]
    end = rt_seconds[-1]

    def share_inside(factor: float) -> float:
        return float(np.mean((stated * factor >= start - _MARGIN_SECONDS) & (stated * factor <= end + _MARGIN_SECONDS)))

    inside = share_inside(1)
    if share_inside(60) >= max(inside, 0.9) and (inside < 0.5 or stated.size >= _ENOUGH_TO_TELL):
        remedy = "They look like minutes; multiply them by 60."
    elif inside < 0.1 and share_inside(1 / 60) > 0.9 and stated.max() / 60 > (start + end) / 2:
        remedy = "They look 60 times too large; divide them by 60."
    elif inside == 0:
        remedy = "Give the file that was searched."
    else:
        return
    raise InputError(
        f"{source}: the PSMs of run {run!r} have times from {stated.min():,.1f} to {stated.max():,.1f} s, "
        f"but the run lasts from {start:,.0f} to {end:,.0f} s. {remedy}"
    )
