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


class DonorOdds(NamedTuple):
    """Per ion. Log odds are of being right, and infinite where nothing tells otherwise."""

    #: A peptide's charges, modified forms and runs are all in one fold.
    fold: Ints
    peptide: Floats
    peak: Floats


def donor_odds(library: xr.Dataset, donors: Donors, relatives: Relatives, threads: int = 1) -> DonorOdds:
    sequence = pl.Series(library["sequence"].values.tolist()).rank("dense").to_numpy().astype(np.int64)
    fold = np.zeros(relatives.peptide.max() + 1, np.int64)
    fold[relatives.peptide] = sequence % FOLDS

    n_identified = np.bincount(relatives.peptide, library["n_runs_identified"].values).astype(np.float64).clip(1)
    odds = np.exp(-_against_rivals(donors, fold, threads)) + np.exp(-_against_strays(donors, n_identified))
    dissent = donors.peptides["dissent"].to_numpy()
    peak_odds = np.zeros(fold.size)
    peak_odds[donors.peptides["peptide"].to_numpy()] = odds + _DISSENT_FACTOR * dissent * (odds + _LEAST_ODDS)
    with np.errstate(divide="ignore"):
        peak = -np.log(peak_odds)
    peptide = peptide_log_odds(library, donors, relatives, fold, threads)
    return DonorOdds(fold=fold[relatives.peptide], peptide=peptide[relatives.peptide], peak=peak[relatives.peptide])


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


def _against_strays(donors: Donors, n_identified: Floats) -> Floats:
    """An isomer seldom passes. Nor is a weak ion identified often, but an intense one would be.

    ``n_identified`` counts each peptide's identifications in all runs, of which the donors are a sample.
    """
    peptides = donors.peptides
    if donors.strays.height < MIN_DOUBTS:
        return np.full(peptides.height, np.inf)
    n_voters = peptides["n_donors"].to_numpy() / (1 - peptides["dissent"].to_numpy())
    per_voter = np.zeros(n_identified.size)
    per_voter[peptides["peptide"].to_numpy()] = n_identified[peptides["peptide"].to_numpy()] / n_voters
    n_strays = per_voter[donors.strays["peptide"].to_numpy()] @ donors.strays["n_donors"].to_numpy()

    n_agreeing = per_voter[peptides["peptide"].to_numpy()] * peptides["n_donors"].to_numpy()
    # The peptides that were never identified rightly are estimated from those that were once and twice, as a geometric
    # series. That is a lower bound, because most are far weaker.
    n_once, n_twice = (int((peptides["n_donors"] == n).sum()) for n in (1, 2))
    n_unseen = 1.5 * n_once**2 / (n_twice + 1)
    unseen_share = np.clip(n_unseen / max(peptides.height - n_once, 1), _LEAST_UNSEEN_SHARE, 1)
    guess = 2.5 * np.log(n_agreeing) - 0.7 * peptides["log2_area"].to_numpy()
    return guess + shift_for_count(guess, unseen_share * n_strays, n_agreeing)
