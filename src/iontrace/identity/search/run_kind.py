"""What a first look at a run's fragment scans tells: their analyser, and whether they can be searched."""

from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Literal

import numpy as np

from iontrace.backends.protocol import Floats
from iontrace.errors import InputError
from iontrace.io.spectra.acquisition import HIGH_RESOLUTION, LOW_RESOLUTION
from iontrace.io.spectra.formats import dia_refusal
from iontrace.io.spectra.scans import Recorded
from iontrace.settings import SplitSettings
from iontrace.signal.fragment_batches import ELECTRON_ACTIVATIONS, fragment_batches
from iontrace.signal.mass_accuracy import MassAccuracy

#: Of high resolution, but not known to be a TOF; a TOF; or of low resolution.
Analyser = Literal["high", "tof", "low"]
#: So many scans show whether the isolation windows follow a schedule.
_ENOUGH_SCANS = 3000
#: No method that picks precursors isolates as much as this, in Th.
_DIA_WIDTH_TH = 20.0
_LEAST_CYCLES = 2
_LEAST_WINDOWS = 4


def analyser_named(name: str) -> Analyser | None:
    if name in LOW_RESOLUTION:
        return "low"
    if name == "TOFMS":
        return "tof"
    return "high" if name in HIGH_RESOLUTION else None


def examine_run(source: Path, spectra: Iterator[Recorded]) -> Analyser:
    """Refuse a run that cannot be searched. Returns the analyser of the scans that name none, told by their peaks."""
    counts = Counter[str]()
    accuracy = MassAccuracy()
    windows: list[tuple[float, float]] = []
    has_b_and_y = False
    for scans, fragments in fragment_batches(source, spectra, SplitSettings(), counts):
        windows += islice(zip(fragments.lowest_mz, fragments.highest_mz, strict=True), _ENOUGH_SCANS)
        has_b_and_y |= any(scan.activation not in ELECTRON_ACTIVATIONS for scan in scans)
        is_unnamed = np.array([not scan.acquisition.analyser for scan in scans])
        accuracy.add(fragments.offsets, fragments.mz, fragments.intensity, is_unnamed)
        if len(windows) >= _ENOUGH_SCANS and has_b_and_y and (accuracy.is_surely_high or not is_unnamed.any()):
            break
    if windows and (sign := _sign_of_dia(np.array(windows))):
        raise dia_refusal(source, sign)
    if windows and not has_b_and_y:
        raise InputError(
            f"{source}: its fragments are all from electron transfer or capture, and only b and y ions are searched. "
            "Search it with another engine, and give that one's identifications with --ids."
        )
    return "low" if accuracy.is_low else "high"


def _sign_of_dia(windows: Floats) -> str | None:
    """``windows`` has each scan's lowest and highest m/z."""
    width = float(np.median(windows[:, 1] - windows[:, 0]))
    if width >= _DIA_WIDTH_TH:
        return f"its isolation windows are {width:.3g} Th wide"
    distinct, n_scans = np.unique(windows.round(2), axis=0, return_counts=True)
    recurring = distinct[n_scans >= _LEAST_CYCLES]
    if len(recurring) < _LEAST_WINDOWS or n_scans[n_scans >= _LEAST_CYCLES].sum() < 0.9 * len(windows):
        return None
    # Targeted runs repeat their windows too, but leave gaps between them.
    adjoins = recurring[1:, 0] <= recurring[:-1, 1] + 0.1 * width
    return f"it repeats {len(recurring):,} isolation windows that adjoin" if adjoins.mean() > 0.8 else None
