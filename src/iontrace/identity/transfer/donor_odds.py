"""How far a peptide's donors can be trusted. They may have the wrong peptide, or the right one on another peak.

Either error repeats in every run that the peptide is transferred to, and no decoy time can show it. ``peptide_odds``
tells the first. The second comes about in three ways:

- A PSM led to a larger neighbour's peak. Rivals stand for that.
- An isomer's spectrum passed for the peptide. Where other runs identify the peptide itself, such a donor shows as a
  stray. Strays are taken to be as common among the peptides that no run identified rightly.
- The donors disagree, and the majority is wrong.
"""

from typing import NamedTuple

import numpy as np
import polars as pl
import xarray as xr

from iontrace.backends.protocol import Floats, Ints
from iontrace.identity.donors import Donors
from iontrace.identity.relatives import Relatives
from iontrace.identity.transfer.calibrated_odds import learned_log_odds, shift_for_count
from iontrace.identity.transfer.discriminant import FOLDS
from iontrace.identity.transfer.peptide_odds import peptide_log_odds

#: Fewer rivals or strays cannot show where the doubt lies, and are not used.
MIN_DOUBTS = 10
#: Donors that disagree show that there is another peak to be misled by. The odds of an error, or at least the second
#: figure, grow by the first times their share. Both are from simulations.
_DISSENT_FACTOR, _LEAST_ODDS = 25, 0.002
#: However large the cohort, so many peptides are never identified rightly, for each one that is.
_LEAST_UNSEEN_SHARE = 0.2
#: Of isomers, those that elute too near for their donors to show as strays.
_COELUTING_SHARE = 0.07


class DonorOdds(NamedTuple):
    """Per ion. Log odds are of being right, and infinite where nothing tells otherwise."""

    #: A peptide's charges, modified forms and runs are all in one fold.
    fold: Ints
    peptide: Floats
    peak: Floats


class _StrayOdds(NamedTuple):
    #: That all donors are an isomer's: for each row of ``Donors.peptides``, and for each ion of the library.
    of_peptides: Floats
    of_ions: Floats


def donor_odds(library: xr.Dataset, donors: Donors, relatives: Relatives, threads: int = 1) -> DonorOdds:
    sequence = pl.Series(library["sequence"].values.tolist()).rank("dense").to_numpy().astype(np.int64)
    fold = np.zeros(relatives.peptide.max() + 1, np.int64)
    fold[relatives.peptide] = sequence % FOLDS

    strays = _stray_odds(library, donors, relatives)
    odds = np.exp(-_against_rivals(donors, fold, threads)) + strays.of_peptides
    dissent = donors.peptides["dissent"].to_numpy()
    peak_odds = np.zeros(fold.size)
    peak_odds[donors.peptides["peptide"].to_numpy()] = odds + _DISSENT_FACTOR * dissent * (odds + _LEAST_ODDS)
    with np.errstate(divide="ignore"):
        peak = -np.log(peak_odds[relatives.peptide] + strays.of_ions)
    peptide = peptide_log_odds(library, donors, relatives, fold, threads)
    return DonorOdds(fold=fold[relatives.peptide], peptide=peptide[relatives.peptide], peak=peak)


def _against_rivals(donors: Donors, fold: Ints, threads: int) -> Floats:
    """A neighbour's peak lies off the PSM, and is seldom of just the ion's mass and envelope."""
    if donors.rivals.height < MIN_DOUBTS:
        return np.full(donors.peptides.height, np.inf)
    # Instruments pick an ion on its rising edge, or at its apex.
    lag = pl.col("lag") - donors.peptides["lag"].median()
    features = {
        "n_donors": pl.col("n_donors").log(),
        "unusual_lag": lag.abs(),
        "mass_error": pl.col("mass_error").abs(),
        **{name: pl.col(name) for name in ("log2_area", "log2_width", "misfit", "lower_share", "lag")},
    }
    guess = (
        0.7 * pl.col("n_donors")
        - 4 * pl.col("unusual_lag").clip(0, 1.25)
        - 0.5 * pl.col("misfit").clip(-4)
        - 4 * (pl.col("lower_share") + pl.col("mass_error"))
    )
    rows = pl.concat([donors.peptides, donors.rivals])
    is_rival = np.arange(rows.height) >= donors.peptides.height
    peptide = rows["peptide"].to_numpy()
    return learned_log_odds(rows.select(**features), guess, is_rival, fold[peptide], threads=threads)[~is_rival]


def _stray_odds(library: xr.Dataset, donors: Donors, relatives: Relatives) -> _StrayOdds:
    peptides = donors.peptides
    of_ions = np.zeros(relatives.peptide.size)
    if donors.strays.height < MIN_DOUBTS:
        return _StrayOdds(np.zeros(peptides.height), of_ions)
    # The donors are a sample of the identifications, and each stands for its share of them.
    n_runs = library["n_runs_identified"].values.clip(1)
    per_donor = np.bincount(relatives.peptide, n_runs).astype(np.float64)
    n_agreeing = per_donor[peptides["peptide"].to_numpy()] * (1 - peptides["dissent"].to_numpy())
    per_donor[peptides["peptide"].to_numpy()] = n_agreeing / peptides["n_donors"].to_numpy()
    n_strays = per_donor[donors.strays["peptide"].to_numpy()] @ donors.strays["n_donors"].to_numpy()

    guess = _seldom_for_its_area(n_agreeing, peptides["log2_area"].to_numpy())
    shift = shift_for_count(guess, _unseen_share(peptides["n_donors"]) * n_strays, n_agreeing)
    # An isomer that elutes beside the peptide can also supply just one of its charge states.
    areas = donors.summary.group_by("ion").agg(pl.col("log2_area").max())
    ions = areas["ion"].to_numpy()
    of_ions[ions] = _COELUTING_SHARE * np.exp(
        -_seldom_for_its_area(n_runs[ions], areas["log2_area"].to_numpy()) - shift
    )
    return _StrayOdds(np.exp(-guess - shift), of_ions)


def _seldom_for_its_area(n_identified: Floats, log2_area: Floats) -> Floats:
    """Log odds, but for a constant. An isomer seldom passes, while an intense ion is identified often."""
    return 2.5 * np.log(n_identified) - 0.7 * log2_area


def _unseen_share(n_donors: pl.Series) -> float:
    """The peptides that no run identified rightly, for each that several did.

    A geometric series goes on from those with two donors and one. It falls short, since most are far weaker.
    """
    n_once, n_twice = (int((n_donors == n).sum()) for n in (1, 2))
    n_unseen = 1.5 * n_once**2 / (n_twice + 1)
    return float(np.clip(n_unseen / max(n_donors.len() - n_once, 1), _LEAST_UNSEEN_SHARE, 1))
