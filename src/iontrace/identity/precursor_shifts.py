"""PSMs whose precursor was measured far from the peptide's mass. There are two causes, and files do not say which.

- After an **open search** the molecule carries a modification that the peptide does not spell out. Its signal is not
  at the peptide's mass, so the PSM is left out.
- After a **wide-window search** the "measured" mass is only that of the isolation window's centre, as Sage writes it.
  The molecule is the peptide, and the PSM stays.

The shifts of a file's confident PSMs tell the two apart. Modifications have common or recurring masses, whatever the
charge. Distances from a window's centre are spread evenly, and end at the window's edge.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from iontrace.identity.unimod import common_masses

SHIFTED = "its precursor has a mass shift that the peptide does not spell out"

#: A precursor may have been picked this many isotopes off, and lie this far from one.
_ISOTOPE_ERRORS = (-2, 4)
_ISOTOPE_DA = 1.00335
_TOLERANCE_DA = 0.2
#: An open search also finds deamidation, which lies just below an isotope error.
_DEAMIDATION_DA = 0.98402
_DEAMIDATION_TOLERANCE_DA = 0.007
#: The least share of shifted PSMs after each kind of search. Any search has a few.
_OPEN_SHARE = 0.01
_WIDE_SHARE = 0.1
#: Shifts are of modifications if this share has the mass of a common one, or one mass in several peptides.
_MODIFIED_SHARE = 0.25
_SAME_MASS_DA = 0.02
_SEVERAL = 3
#: Half the width of a usual wide window, and of the widest, in Th. It holds this share of the shifts.
_USUAL_REACH_TH = 15.0
_WIDEST_REACH_TH = 60.0
_INSIDE_SHARE = 0.95
#: In the widest windows, at least this share of the peptides lies away from the centre.
_WIDEST_SHARE = 0.7


@dataclass(frozen=True, kw_only=True)
class ShiftRule:
    """Which PSMs of one file are not of the molecule that their peptide spells."""

    #: How far a peptide may lie from the centre of a wide window.
    reach_th: float = 0.0
    #: The shift that deamidation shows, with the file's usual mass error. Only an open search finds it.
    deamidation_da: float | None = None

    @property
    def is_shifted(self) -> pl.Expr:
        """Of a frame with ``mass_shift`` and ``charge``."""
        shift = pl.col("mass_shift")
        isotope_error = _ISOTOPE_DA * shift.round().clip(*_ISOTOPE_ERRORS)
        is_shifted = (shift - isotope_error).abs() > _TOLERANCE_DA
        if self.reach_th:
            is_shifted &= shift.abs() > self.reach_th * pl.col("charge")
        if self.deamidation_da:
            is_shifted |= (shift - self.deamidation_da).abs() < _DEAMIDATION_TOLERANCE_DA
        return is_shifted.fill_null(False)

    @property
    def notes(self) -> list[str]:
        if not self.reach_th:
            return []
        return [
            "precursor masses scatter around the peptides' as after a wide-window search, "
            f"so PSMs within {self.reach_th:g} Th were traced at their peptide's mass"
        ]


def find_shift_rule(confident: pl.DataFrame) -> ShiftRule:
    """From the ``peptide``, ``charge`` and ``mass_shift`` of a file's confident targets, or of a sample of them."""
    psms = confident.filter(pl.col("mass_shift").is_not_null(), pl.col("charge") > 0)
    shifted = psms.filter(ShiftRule().is_shifted)
    share = shifted.height / max(psms.height, 1)
    if share >= _WIDE_SHARE and not _are_modifications(shifted):
        offsets_th = (shifted["mass_shift"] / shifted["charge"]).to_numpy()
        if np.mean(np.abs(offsets_th) <= _USUAL_REACH_TH) >= _INSIDE_SHARE:
            return ShiftRule(reach_th=_USUAL_REACH_TH)
        is_around = share >= _WIDEST_SHARE and offsets_th.min() < 0 < offsets_th.max()
        if is_around and np.mean(np.abs(offsets_th) <= _WIDEST_REACH_TH) >= _INSIDE_SHARE:
            return ShiftRule(reach_th=_WIDEST_REACH_TH)
    if share < _OPEN_SHARE:
        return ShiftRule()
    errors = pl.col("mass_shift").filter(pl.col("mass_shift").abs() <= _SAME_MASS_DA)
    return ShiftRule(deamidation_da=_DEAMIDATION_DA + psms.select(errors.median().fill_null(0)).item())


def _are_modifications(shifted: pl.DataFrame) -> bool:
    # A peptide that is fragmented again and again in one window has the same shift each time.
    shifts = np.sort(shifted.unique("peptide", keep="first")["mass_shift"].to_numpy())
    is_common = np.any([np.abs(shifts - mass) <= _SAME_MASS_DA for mass in common_masses()], axis=0)
    n_alike = np.searchsorted(shifts, shifts + _SAME_MASS_DA) - np.arange(shifts.size)
    least = _MODIFIED_SHARE * shifts.size
    return bool(is_common.sum() >= least or n_alike.max() >= max(least, _SEVERAL))
