"""Splitting the fragment scans of one run, as a stream from its file to the search engine's."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import IO, Any

from iontrace import __version__
from iontrace.errors import InputError
from iontrace.io.files import run_name
from iontrace.io.spectra.acquisition import HIGH_RESOLUTION
from iontrace.io.spectra.fragments import with_spectra
from iontrace.io.spectra.scans import Recorded
from iontrace.io.spectra.split_files import MgfFile, MzmlFile, read_note
from iontrace.settings import SplitSettings
from iontrace.signal.chimeras import split_spectra
from iontrace.signal.fragment_batches import fragment_batches
from iontrace.signal.mass_accuracy import MassAccuracy
from iontrace.store.durable import durable_write
from iontrace.store.layout import code_fingerprint, file_fingerprint, fingerprint
from iontrace.store.output import unwritable

#: What is counted for each run.
COUNTS = (
    *("n_scans", "n_chimeric", "n_secondary", "n_unconfirmed", "n_surplus", "n_crowded", "n_profile"),
    *("n_ion_trap", "n_electron", "n_without_window", "n_without_charge", "n_without_survey"),
    *("n_without_precursor", "n_empty", "n_higher_level", "looks_inaccurate"),
)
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
            has_accurate_analyser = any(scan.acquisition.analyser in HIGH_RESOLUTION for scan in scans)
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
