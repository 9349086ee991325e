"""From a run's spectra to batches of fragment scans that are centroided, complete and checked."""

import math
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from iontrace.backends.protocol import Floats
from iontrace.errors import InputError
from iontrace.io.spectra.acquisition import LOW_RESOLUTION
from iontrace.io.spectra.peak_lines import LARGEST_VALUE
from iontrace.io.spectra.scans import ACTIVATIONS, Recorded
from iontrace.settings import SplitSettings
from iontrace.signal.centroids import centroid, is_profile
from iontrace.signal.chimeras import Fragments
from iontrace.signal.scan_choice import is_survey_scan

_BATCH_PEAKS = 1 << 16
_BATCH_SCANS = 1 << 10
#: Their c and z ions do not sum to the precursor as b and y ions do.
ELECTRON_ACTIVATIONS = {code for code, (name, _) in ACTIVATIONS.items() if name in ("ETD", "ECD", "EThcD")}
_MOST_CHARGE = 100


class _SeenPeaks(NamedTuple):
    """The MS1 peaks that were last seen at one FAIMS voltage."""

    mz: Floats
    rt_seconds: float
    #: They are from a survey scan of high resolution, which no lesser scan replaces.
    is_best: bool


def fragment_batches(
    source: Path, spectra: Iterator[Recorded], settings: SplitSettings, counts: Counter[str]
) -> Iterator[tuple[list[Recorded], Fragments]]:
    """Completed fragment scans, also as arrays. Each is checked against the last MS1 scan at its FAIMS voltage."""
    scans: list[Recorded] = []
    surveys: list[Floats | None] = []
    latest: dict[str, _SeenPeaks] = {}
    n_peaks = 0
    for scan in spectra:
        if scan.mz.size != scan.intensity.size or math.isnan(scan.rt_seconds):
            fault = "no start time" if math.isnan(scan.rt_seconds) else "arrays of unequal length"
            raise InputError(f"{source}: scan {scan.scan_number:,} has {fault}. Convert the raw file again.")
        if scan.level == 1:
            if settings.ms1_check and (seen := _after_ms1_scan(latest.get(str(scan.faims_volts)), scan)):
                latest[str(scan.faims_volts)] = seen
                n_peaks += seen.mz.size // 8
        elif completed := _complete(scan, settings, counts):
            scans.append(completed)
            seen = latest.get(str(scan.faims_volts))
            surveys.append(None if seen is None else seen.mz)
            if settings.ms1_check and seen is None:
                counts["n_without_survey"] += 1
            n_peaks += completed.mz.size
        if scans and (n_peaks >= _BATCH_PEAKS or len(scans) >= _BATCH_SCANS):
            yield scans, _join(source, scans, surveys)
            scans = []
            surveys = []
            n_peaks = 0
    if scans:
        yield scans, _join(source, scans, surveys)


def _after_ms1_scan(earlier: _SeenPeaks | None, scan: Recorded) -> _SeenPeaks | None:
    """A scan replaces the earlier peaks only where it could have seen them."""
    acquisition = scan.acquisition
    is_best = is_survey_scan(acquisition) and acquisition.analyser not in LOW_RESOLUTION
    if acquisition.is_negative or acquisition.kind == "calibration":
        return earlier
    if earlier and earlier.is_best and not is_best:
        return earlier
    mz, intensity = _centroids_of_profile(scan) or (scan.mz, scan.intensity)
    mz = mz[intensity > 0]
    if earlier is None:
        kept = mz[:0]
    elif scan.rt_seconds == earlier.rt_seconds or not mz.size:
        # A file may give each step of mobility as a spectrum of its own, and an empty scan has most likely failed.
        kept = earlier.mz
    elif acquisition.windows:
        is_inside = np.searchsorted(np.ravel(acquisition.windows), earlier.mz) % 2 == 1
        kept = earlier.mz[~is_inside]
    else:
        kept = mz[:0]
    return _SeenPeaks(np.sort(np.r_[kept, mz], kind="stable"), scan.rt_seconds, is_best)


def _centroids_of_profile(scan: Recorded) -> tuple[Floats, Floats] | None:
    """None for a scan that has centroids already."""
    mz, intensity = scan.mz, scan.intensity
    if scan.is_profile:
        by_mz = np.argsort(mz, kind="stable")
        mz, intensity = mz[by_mz], intensity[by_mz]
    return centroid(mz, intensity) if is_profile(mz, intensity, labelled_profile=scan.is_profile) else None


def _complete(scan: Recorded, settings: SplitSettings, counts: Counter[str]) -> Recorded | None:
    """Centroided, and with the defaults in place of what is missing. None for a scan that no engine could search."""
    if scan.level > 2:
        counts["n_higher_level"] += 1
        return None
    if not (0 < scan.precursor_mz < LARGEST_VALUE and 0 < scan.target_mz < LARGEST_VALUE):
        known = next((mz for mz in (scan.precursor_mz, scan.target_mz) if 0 < mz < LARGEST_VALUE), None)
        if known is None:
            counts["n_without_precursor"] += 1
            return None
        scan = scan._replace(precursor_mz=known, target_mz=known)
    if centroids := _centroids_of_profile(scan):
        scan = scan._replace(mz=centroids[0], intensity=centroids[1])
        counts["n_profile"] += 1
    if not (scan.intensity.size and (scan.intensity[0] or scan.intensity.any())):
        counts["n_empty"] += 1
        return None
    if not 1 <= scan.charge <= _MOST_CHARGE:
        scan = scan._replace(charge=settings.default_charge)
        counts["n_without_charge"] += 1
    if not 0 < scan.below_th + scan.above_th < math.inf:
        scan = scan._replace(below_th=settings.default_window / 2, above_th=settings.default_window / 2)
        counts["n_without_window"] += 1
    counts["n_scans"] += 1
    if scan.acquisition.analyser == "ITMS":
        counts["n_ion_trap"] += 1
    elif scan.activation in ELECTRON_ACTIVATIONS:
        counts["n_electron"] += 1
    return scan


def _join(source: Path, scans: list[Recorded], surveys: list[Floats | None]) -> Fragments:
    columns = Recorded._make(zip(*scans, strict=True))
    mz, intensity = (np.concatenate(column, dtype=np.float64) for column in (columns.mz, columns.intensity))
    if not all(0 <= values.min() <= values.max() < LARGEST_VALUE / 100 for values in (mz, intensity)):
        raise InputError(f"{source}: a fragment peak is negative, huge or no number. Convert the raw file again.")
    scan = np.repeat(np.arange(len(scans)), [of_scan.size for of_scan in columns.mz])
    if not intensity.all():
        scan, mz, intensity = scan[intensity > 0], mz[intensity > 0], intensity[intensity > 0]
    if ((np.diff(mz) < 0) & (np.diff(scan) == 0)).any():
        order = np.lexsort((mz, scan))
        mz, intensity = mz[order], intensity[order]

    distinct = {id(survey): survey for survey in surveys if survey is not None}
    ends = dict(zip(distinct, np.cumsum([survey.size for survey in distinct.values()]).tolist(), strict=True))
    ranges = [(-1, -1) if ms1_mz is None else (ends[id(ms1_mz)] - ms1_mz.size, ends[id(ms1_mz)]) for ms1_mz in surveys]
    target = np.array(columns.target_mz)
    is_splittable = [
        spectrum.acquisition.analyser != "ITMS" and spectrum.activation not in ELECTRON_ACTIVATIONS
        for spectrum in scans
    ]
    return Fragments(
        offsets=np.searchsorted(scan, np.arange(len(scans) + 1)),
        mz=mz,
        intensity=intensity,
        precursor_mz=np.array(columns.precursor_mz),
        charge=np.array(columns.charge, np.int64),
        lowest_mz=target - columns.below_th,
        highest_mz=target + columns.above_th,
        is_splittable=np.array(is_splittable),
        survey_start=np.array(ranges)[:, 0],
        survey_end=np.array(ranges)[:, 1],
        survey_mz=np.concatenate([np.empty(0), *distinct.values()]),
    )
