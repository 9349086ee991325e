"""PSMs whose precursor was measured far from the peptide's mass. There are two causes, and files do not say which.

- After an **open search** the molecule carries a modification that the peptide does not spell out. Its signal is not
  at the peptide's mass, so the PSM is left out.
- After a **wide-window search** the "measured" mass is only that of the isolation window's centre, as Sage writes it.
  The molecule is the peptide, and the PSM stays.

The shifts of a file's confident PSMs tell the two apart. Modifications have common or recurring masses, whatever the
charge. Distances from a window's centre are spread evenly, and end at the window's edge, on both sides.

Some modifications weigh nearly as much as an isotope error: deamidation lies 0.019 Da below one. The PSMs without any
shift show how well the file's masses are measured, and so whether such a gap is more than an error of measurement.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.special import bdtrc, stdtr

from iontrace.backends.protocol import Floats
from iontrace.identity import psm_notes
from iontrace.identity.unimod import common_masses
from iontrace.io.psms.notation import MODIFICATION
from iontrace.notes import Note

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
#: Each side of a window's centre has at least this share of the shifts.
_SIDE_SHARE = 0.2
#: Small modifications weigh nearly a whole number of Da. By chance, a fifth of the shifts come as near to one.
_WHOLE_DA = 0.1
_WHOLE_SHARE = 0.8
#: The mass error is told from at least this many PSMs. With fewer, it is taken to have this standard deviation.
_ENOUGH = 5
_USUAL_SD_PPM = 3.0
_LEAST_SD_PPM = 0.5
_SD_PER_MAD = 1.4826
#: Errors this many standard deviations out are suspect, and hardly occur.
_SUSPECT_SD = 3.0
_FAR_SD = 5.0
#: True isotope errors come this far off, even where the other masses are measured far better.
_FAR_GAP_DA = 0.012
#: A smaller gap is suspect only at these isotope errors and sides: of two hydrogens less or more, and four deuteriums.
_NARROW_GAPS = ((-2, -1), (2, 1), (4, 1))
_NARROW_GAP_DA = 0.0075
#: PSMs of one modification lie this near to each other, even if the others are measured better.
_ALIKE_DA = 0.004
#: Suspect PSMs are modified if they are this many times more than errors explain, and this unlikely by chance.
_EXCESS = 3.0
_CHANCE = 0.005
#: Errors have the heavy tails of Student's t with these degrees of freedom, where too few PSMs show them.
_TAIL_DEGREES = 3
_RESIDUE_DA = 111.0
#: The error in Da of a lighter peptide is hardly smaller.
_LEAST_MASS_DA = 1000.0

_SHIFT = pl.col("mass_shift")
_ISOTOPE = _SHIFT.round().clip(*_ISOTOPE_ERRORS)
_OFF_ISOTOPE_DA = _SHIFT - _ISOTOPE_DA * _ISOTOPE
_PPM_DA = pl.col("rough_mass") * 1e-6


class MassError(NamedTuple):
    """Of a file's precursors."""

    bias_ppm: float = 0.0
    sd_ppm: float = _USUAL_SD_PPM

    @property
    def gap_da(self) -> pl.Expr:
        """From the nearest isotope error, without the bias."""
        return _OFF_ISOTOPE_DA - self.bias_ppm * _PPM_DA

    @property
    def sd_da(self) -> pl.Expr:
        return self.sd_ppm * _PPM_DA


class NearIsotope(NamedTuple):
    """A modification whose mass is close to that of an isotope error."""

    isotope: int
    #: Its mass less the isotope error's.
    gap_da: float
    #: The odds that a PSM near this isotope error is truly one.
    odds: float
    error: MassError

    @property
    def is_carried(self) -> pl.Expr:
        """Whether it explains a PSM's shift better than the isotope error does."""
        gap = abs(self.gap_da)
        sd = self.error.sd_da
        equally_likely = gap / 2 + sd**2 / gap * np.log(self.odds)
        limit = pl.min_horizontal(equally_likely, (_FAR_SD * sd).clip(lower_bound=_FAR_GAP_DA))
        return _ISOTOPE.eq(self.isotope) & (self.error.gap_da * np.sign(self.gap_da) > limit)


@dataclass(frozen=True, kw_only=True)
class ShiftRule:
    """Which PSMs of one file are not of the molecule that their peptide spells."""

    #: How far a precursor may lie from an isotope error.
    tolerance_da: float = _TOLERANCE_DA
    #: How far a peptide may lie from the centre of a wide window.
    reach_th: float = 0.0
    #: An open search could have given the same shifts as the wide window.
    may_be_open: bool = False
    #: The shift that deamidation shows, with the file's usual mass error. An open search is sure to find it.
    deamidation_da: float | None = None
    near_isotopes: tuple[NearIsotope, ...] = ()

    @property
    def is_shifted(self) -> pl.Expr:
        """Of a frame with ``mass_shift``, ``rough_mass`` and ``charge``."""
        is_shifted = _OFF_ISOTOPE_DA.abs() > self.tolerance_da
        if self.reach_th:
            is_shifted &= _SHIFT.abs() > self.reach_th * pl.col("charge")
        if self.deamidation_da:
            is_shifted |= (_SHIFT - self.deamidation_da).abs() < _DEAMIDATION_TOLERANCE_DA
        for modification in self.near_isotopes:
            is_shifted |= modification.is_carried
        return is_shifted.fill_null(False)

    @property
    def notes(self) -> list[Note]:
        return [psm_notes.wide_window_search(self.reach_th)] if self.reach_th else []

    @property
    def warnings(self) -> list[Note]:
        return [psm_notes.possible_open_search()] if self.may_be_open else []


def rough_mass(peptides: pl.Expr) -> pl.Expr:
    """Near enough to turn ppm into Da, and known in every format."""
    n_residues = peptides.str.replace_all(MODIFICATION, "").str.len_bytes()
    return (n_residues * _RESIDUE_DA).clip(lower_bound=_LEAST_MASS_DA)


def find_shift_rule(confident: pl.DataFrame) -> ShiftRule:
    """From the ``peptide``, ``charge``, ``mass_shift`` and ``rough_mass`` of a sample of a file's confident targets."""
    psms = confident.filter(_SHIFT.is_not_null(), pl.col("charge") > 0)
    shifted = psms.filter(ShiftRule().is_shifted)
    share = shifted.height / max(psms.height, 1)
    near = psms.filter(_OFF_ISOTOPE_DA.abs() <= _ISOTOPE_DA / 2).select(_OFF_ISOTOPE_DA.abs()).to_series().to_numpy()
    scatter_da = _FAR_SD * _SD_PER_MAD * float(np.median(near)) if near.size >= _ENOUGH else 0.0
    is_precise = psms.filter(_SHIFT.abs() <= _SAME_MASS_DA).height > (1 - _WIDEST_SHARE) * psms.height
    is_low_resolution = scatter_da > _TOLERANCE_DA and not is_precise

    if share >= _WIDE_SHARE and not _are_modifications(shifted) and not (is_precise and _are_whole(shifted)):
        offsets_th = (shifted["mass_shift"] / shifted["charge"]).to_numpy()
        is_around = _SIDE_SHARE <= np.mean(offsets_th < 0) <= 1 - _SIDE_SHARE
        # An ion trap's masses may all be too high, since it does not resolve the isotopes.
        is_scatter = is_low_resolution and near.size >= _INSIDE_SHARE * psms.height
        if (is_around or is_scatter) and np.mean(np.abs(offsets_th) <= _USUAL_REACH_TH) >= _INSIDE_SHARE:
            return ShiftRule(reach_th=_USUAL_REACH_TH, may_be_open=is_precise)
        if is_around and share >= _WIDEST_SHARE and np.mean(np.abs(offsets_th) <= _WIDEST_REACH_TH) >= _INSIDE_SHARE:
            return ShiftRule(reach_th=_WIDEST_REACH_TH)
    if is_low_resolution:
        return ShiftRule(tolerance_da=min(scatter_da, _ISOTOPE_DA))
    near_isotopes = _find_near_isotopes(psms.filter(~ShiftRule().is_shifted))
    if share < _OPEN_SHARE:
        return ShiftRule(near_isotopes=near_isotopes)
    bias_da = psms.select(_SHIFT.filter(_SHIFT.abs() <= _SAME_MASS_DA).median().fill_null(0)).item()
    return ShiftRule(deamidation_da=_DEAMIDATION_DA + bias_da, near_isotopes=near_isotopes)


def _find_near_isotopes(psms: pl.DataFrame) -> tuple[NearIsotope, ...]:
    """Look to each side of each isotope error for more PSMs than errors of measurement put there."""
    errors_ppm = psms.filter(_ISOTOPE == 0).select(_SHIFT / _PPM_DA).to_series().to_numpy()
    error = MassError()
    if errors_ppm.size >= _ENOUGH:
        bias_ppm = float(np.median(errors_ppm))
        error = MassError(bias_ppm, max(_SD_PER_MAD * float(np.median(np.abs(errors_ppm - bias_ppm))), _LEAST_SD_PPM))
    unshifted_z = (errors_ppm - error.bias_ppm) / error.sd_ppm

    gaps = psms.select(isotope=_ISOTOPE.cast(pl.Int64), gap_da=error.gap_da, sd_da=error.sd_da)
    found = []
    for (isotope,), group in gaps.filter(pl.col("isotope") != 0).group_by("isotope", maintain_order=True):
        sd_da = group["sd_da"].to_numpy()
        for side in (-1, 1):
            gaps_da = side * group["gap_da"].to_numpy()
            least_da = _NARROW_GAP_DA if (isotope, side) in _NARROW_GAPS else _FAR_GAP_DA
            if gap_da := _modifications_gap(gaps_da, sd_da, least_da, unshifted_z):
                # True isotope errors lie as often to the other side. The 1s keep the odds finite.
                n_true = 2 * int(np.sum(gaps_da <= 0))
                n_modified = max(group.height - n_true, int(np.sum(gaps_da >= gap_da)))
                found.append(
                    NearIsotope(
                        isotope=isotope, gap_da=side * gap_da, odds=(n_true + 1) / (n_modified + 1), error=error
                    )
                )
    return tuple(found)


def _modifications_gap(gaps_da: Floats, sd_da: Floats, least_da: float, unshifted_z: Floats) -> float | None:
    """The positive gap, if any, at which too many of the PSMs near one isotope error lie."""
    usual_sd_da = float(np.median(sd_da))
    median_da = float(np.median(gaps_da))
    if min(gaps_da.size, unshifted_z.size) >= _ENOUGH:
        # If most are modified, their median shows it even where no single PSM does.
        median_sd_da = usual_sd_da * np.sqrt(np.pi / 2 * (1 / gaps_da.size + 1 / unshifted_z.size))
        if median_da > max(least_da, _SUSPECT_SD * median_sd_da):
            return median_da
    is_suspect = gaps_da > np.maximum(_SUSPECT_SD * sd_da, max(_SUSPECT_SD * usual_sd_da, least_da))
    if not is_suspect.any():
        return None
    gap_da = float(np.quantile(gaps_da[is_suspect], 0.5, method="lower"))
    is_alike = is_suspect & (np.abs(gaps_da - gap_da) <= np.maximum(_ALIKE_DA, _SUSPECT_SD * sd_da))
    z = gaps_da / usual_sd_da
    return gap_da if _are_too_many(z[is_alike], z, unshifted_z) else None


def _are_too_many(suspect_z: Floats, z: Floats, unshifted_z: Floats) -> bool:
    """Whether errors of the suspects' size are commoner in ``z`` than chance explains. All in standard deviations."""
    least, most = suspect_z.min(), suspect_z.max()
    n_unshifted = max(unshifted_z.size, 1)
    share = np.sum((np.abs(unshifted_z) >= least) & (np.abs(unshifted_z) <= most)) / n_unshifted
    share = max(share, min(stdtr(_TAIL_DEGREES, -least), 1 / n_unshifted))
    if np.median(np.abs(z)) < np.median(suspect_z) / 2:  # mostly true isotope errors, which may be measured less well
        share = max(share, np.mean((-z >= least) & (-z <= most)))
    return bool(suspect_z.size >= _EXCESS * share * z.size and bdtrc(suspect_z.size - 1, z.size, share) <= _CHANCE)


def _are_whole(shifted: pl.DataFrame) -> bool:
    return bool(shifted.select(((_SHIFT - _SHIFT.round()).abs() <= _WHOLE_DA).mean()).item() >= _WHOLE_SHARE)


def _are_modifications(shifted: pl.DataFrame) -> bool:
    # A peptide that is fragmented again and again in one window has the same shift each time.
    shifts = np.sort(shifted.unique("peptide", keep="first")["mass_shift"].to_numpy())
    is_common = np.any([np.abs(shifts - mass) <= _SAME_MASS_DA for mass in common_masses()], axis=0)
    n_alike = np.searchsorted(shifts, shifts + _SAME_MASS_DA) - np.arange(shifts.size)
    least = _MODIFIED_SHARE * shifts.size
    return bool(is_common.sum() >= least or n_alike.max() >= max(least, _SEVERAL))
