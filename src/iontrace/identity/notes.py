"""What a summary can say about identifications, the library and the runs."""

from collections.abc import Sequence

from iontrace.errors import counted, listing
from iontrace.notes import note


def _library(n_ions: int, n_proteins: int) -> str:
    return f"a library of {counted(n_ions, 'ion')} in {counted(n_proteins, 'protein group')}"


@note
def controlled_library(n_ions: int, n_proteins: int, fdr: float) -> str:
    return f"{_library(n_ions, n_proteins)}, at a cohort-wide FDR of {fdr:g}"


@note
def uncontrolled_library(n_ions: int, n_proteins: int) -> str:
    return f"{_library(n_ions, n_proteins)}, with no decoys to control its FDR"


@note
def unplaced_psms(n_psms: int) -> str:
    return f"{counted(n_psms, 'PSM')}: the scan is not in the run"


@note
def uncalibrated_runs(runs: Sequence[str]) -> str:
    return f"Too few peaks to calibrate the mass of {listing(runs)}."


@note
def unaligned_runs(runs: Sequence[str]) -> str:
    return f"Too little in common with other runs to align {listing(runs)}."
