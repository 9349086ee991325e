"""What ``split-chimeras`` can say about the fragment scans."""

from collections.abc import Sequence

from iontrace.errors import counted, listing
from iontrace.notes import note

_MOST_RUNS = 3


def _scans(n_scans: int, runs: Sequence[str]) -> str:
    return f"{counted(n_scans, 'MS2 scan')} of {listing(runs, _MOST_RUNS)}"


@note
def ms2_scans_read(n_scans: int, n_runs: int, n_centroided: int) -> str:
    sentence = f"{counted(n_scans, 'MS2 scan')} in {counted(n_runs, 'run')}"
    return f"{sentence}; centroided {n_centroided:,}" if n_centroided else sentence


@note
def further_precursors(n_precursors: int, n_chimeric_scans: int, n_scans: int) -> str:
    return (
        f"{counted(n_precursors, 'further precursor')} in {counted(n_chimeric_scans, 'scan')} "
        f"({n_chimeric_scans / n_scans:.0%}); {n_scans + n_precursors:,} spectra in all"
    )


@note
def crowded_ms2_scans(n_scans: int, max_peaks: int) -> str:
    return f"{counted(n_scans, 'scan')}: only the {max_peaks:,} highest peaks were paired"


@note
def scans_above_ms2(n_scans: int) -> str:
    return f"{counted(n_scans, 'scan')}: MS3 or higher"


@note
def ms2_scans_without_precursor(n_scans: int) -> str:
    return f"{counted(n_scans, 'scan')}: no precursor"


@note
def empty_ms2_scans(n_scans: int) -> str:
    return f"{counted(n_scans, 'scan')}: no peak"


@note
def unconfirmed_precursors(n_precursors: int) -> str:
    return f"{counted(n_precursors, 'precursor')}: not in the MS1 scan before"


@note
def surplus_precursors(n_precursors: int, max_precursors: int) -> str:
    return f"{counted(n_precursors, 'precursor')}: beyond the best {max_precursors:,} of a scan (--max-precursors)"


@note
def assumed_isolation_window(n_scans: int, runs: Sequence[str], window_th: float) -> str:
    return (
        f"No isolation window for {_scans(n_scans, runs)}. {window_th:g} Th about the precursor was assumed; "
        "set it with --default-window."
    )


@note
def assumed_precursor_charge(n_scans: int, runs: Sequence[str], charge: int) -> str:
    return (
        f"No precursor charge for {_scans(n_scans, runs)}. {charge}+ was assumed for the primary spectrum; "
        "set it with --default-charge."
    )


@note
def unchecked_precursors(n_scans: int, runs: Sequence[str]) -> str:
    return f"No MS1 scan comes before {_scans(n_scans, runs)}, so their precursors were not checked."


@note
def unsplit_ion_trap_scans(n_scans: int, runs: Sequence[str]) -> str:
    return f"An ion trap read {_scans(n_scans, runs)} at low resolution. They were written unsplit."


@note
def unsplit_electron_scans(n_scans: int, runs: Sequence[str]) -> str:
    return f"Electron-based fragmentation gave {_scans(n_scans, runs)}. They were written unsplit."


@note
def inaccurate_fragment_peaks(runs: Sequence[str]) -> str:
    return (
        f"The fragment peaks of {listing(runs, _MOST_RUNS)} are not spaced by residue masses within 0.01 Da. "
        "Unless these are blanks, check their calibration."
    )
