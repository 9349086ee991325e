"""Splitting the fragment scans of one run, as a stream from its file to the search engine's."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from iontrace import __version__
from iontrace.backends.protocol import Floats
from iontrace.errors import InputError
from iontrace.io.files import run_name
from iontrace.io.spectra.acquisition import LOW_RESOLUTION
from iontrace.io.spectra.fragments import with_spectra
from iontrace.io.spectra.peak_lines import LARGEST_VALUE
from iontrace.io.spectra.scans import ACTIVATIONS, Recorded
from iontrace.io.spectra.split_files import MgfFile, MzmlFile, read_note
from iontrace.settings import SplitSettings
from iontrace.signal.centroids import centroid, is_profile
from iontrace.signal.chimeras import Fragments, split_spectra
from iontrace.signal.mass_accuracy import MassAccuracy
from iontrace.signal.scan_choice import is_survey_scan
from iontrace.store.durable import durable_write
from iontrace.store.layout import code_fingerprint, file_fingerprint, fingerprint
from iontrace.store.output import unwritable

#: What is counted for each run.
COUNTS = (
    *("n_scans", "n_chimeric", "n_secondary", "n_unconfirmed", "n_surplus", "n_crowded", "n_profile"),
    *("n_ion_trap", "n_electron", "n_without_window", "n_without_charge", "n_without_survey"),
    *("n_without_precursor", "n_empty", "n_higher_level", "looks_inaccurate"),
)
_BATCH_PEAKS = 1 << 16
_BATCH_SCANS = 1 << 10
#: Their c and z ions do not sum to the precursor as b and y ions do.
_ELECTRON = {code for code, (name, _) in ACTIVATIONS.items() if name in ("ETD", "ECD", "EThcD")}
_HIGH_RESOLUTION = ("FTMS", "ASTMS")
_MOST_CHARGE = 100
_NEEDS = (
    "Complementary fragments can only be matched within a few ppm, as an Orbitrap or a TOF gives them. "
    "Search this run as it is."
)


def split_run(source: Path, target: Path, settings: SplitSettings) -> tuple[dict[str, int], bool]:
    """Returns the counts, and whether an earlier file served."""
    if read_note(source) is not None:
        raise InputError(f"{source}: this file has been split already. Name the original run.")
    key = fingerprint(file_fingerprint(source), run_name(source), asdict(settings), code_fingerprint())
    if (earlier := read_note(target) or {}).get("key") == key:
        return dict(zip(COUNTS, earlier["counts"], strict=True)), True
    note = {"version": __version__, "settings": asdict(settings), "key": key}
    try:
        with durable_write(target) as draft, draft.open("w+b") as stream:
            write = partial(_write, source, target, stream, settings, note)
            return with_spectra(source, write, with_ms1=settings.ms1_check), False
    except OSError as error:
        raise unwritable(target, error) from None


def _write(
    source: Path,
    target: Path,
    stream: IO[bytes],
    settings: SplitSettings,
    note: dict[str, Any],
    spectra: Iterator[Recorded],
) -> dict[str, int]:
    stream.seek(0)
    stream.truncate()
    file_class = MgfFile if target.suffix.lower() == ".mgf" else MzmlFile
    file = file_class(stream, run_name(source), note)
    counts = Counter[str]()
    accuracy = MassAccuracy()
    has_accurate_analyser = False
    for scans, fragments in fragment_batches(source, spectra, settings, counts):
        accuracy.add(fragments.offsets, fragments.mz, fragments.intensity, fragments.is_splittable)
        if not has_accurate_analyser:
            has_accurate_analyser = any(scan.acquisition.analyser in _HIGH_RESOLUTION for scan in scans)
        split, tally = split_spectra(fragments, settings)
        counts.update(tally._asdict(), n_chimeric=int((split.part == 1).sum()), n_secondary=int((split.part > 0).sum()))
        file.add(scans, split)
    counts["looks_inaccurate"] = int(accuracy.is_low)
    _refuse_unfit(source, counts, settings, has_accurate_analyser)
    file.finish(note | {"counts": [counts[name] for name in COUNTS]})
    return {name: counts[name] for name in COUNTS}


def _refuse_unfit(source: Path, counts: Counter[str], settings: SplitSettings, has_accurate_analyser: bool) -> None:
    if not counts["n_scans"]:
        raise InputError(
            f"{source}: the file has no MS2 scan with peaks and a precursor. Convert the raw file again, keeping MS2."
        )
    if counts["n_ion_trap"] == counts["n_scans"]:
        raise InputError(f"{source}: the MS2 scans are of low resolution: they were read in an ion trap. {_NEEDS}")
    if counts["looks_inaccurate"] and not has_accurate_analyser:
        raise InputError(
            f"{source}: the MS2 scans are of low resolution, or hold no peptides: their peaks are not spaced by "
            f"residue masses within 0.01 Da. {_NEEDS}"
        )
    if counts["n_ion_trap"] + counts["n_electron"] == counts["n_scans"]:
        raise InputError(
            f"{source}: no MS2 scan has b and y ions at high resolution; electron-based fragmentation gives others. "
            "Search this run as it is."
        )
    if settings.ms1_check and counts["n_without_survey"] == counts["n_scans"]:
        raise InputError(f"{source}: no MS1 scan comes before a fragment scan. Drop --ms1-check, or keep MS level 1.")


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
    elif scan.activation in _ELECTRON:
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
        spectrum.acquisition.analyser != "ITMS" and spectrum.activation not in _ELECTRON for spectrum in scans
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
