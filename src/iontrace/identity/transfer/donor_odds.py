"""How far an ion's donors can be trusted. They may have the wrong peptide, or the right one on a neighbour's peak.

Either error repeats in every run that the ion is transferred to, and no decoy time can show it. Decoy peptides stand
for the first, and rivals for the second.

A third error has no decoy: an isomer's spectrum passes for the peptide. Where other runs identify the peptide itself,
such a donor shows as a stray. Strays are taken to be as common among the ions that no run identified rightly, whose
number is Chao's estimate from those identified once and twice.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl
import xarray as xr
from scipy.special import expit

from iontrace.backends.protocol import Flags, Floats, Ints
from iontrace.identity.donors import Donors
from iontrace.identity.transfer.discriminant import FOLDS, learn

#: Fewer rivals or strays cannot show where the doubt lies, and are not used.
MIN_DOUBTS = 20
_MOST_STEPS = 100
_SETTLED_STEP = 1e-12


class DonorOdds(NamedTuple):
    """Per ion. Log odds are of being right, and infinite where there is no decoy to tell otherwise."""

    #: A peptide's charges, modified forms and runs are all in one fold.
    fold: Ints
    peptide: Floats
    peak: Floats


def donor_odds(library: xr.Dataset, all_donors: Donors, threads: int = 1) -> DonorOdds:
    _, sequence, n_forms = np.unique(library["sequence"].values.astype(str), return_inverse=True, return_counts=True)
    odds = DonorOdds(fold=sequence % FOLDS, peptide=np.full(sequence.size, np.inf), peak=np.full(sequence.size, np.inf))
    # The fraction where an ion is most intense speaks for it.
    donors = all_donors.summary.sort("ion", "log2_area", "fraction").unique("ion", keep="last", maintain_order=True)
    rivals = all_donors.rivals.join(donors, on=["ion", "fraction"], how="semi", maintain_order="left")
    strays = all_donors.strays.join(donors, on=["ion", "fraction"], how="semi", maintain_order="left")
    rows = pl.concat([donors, rivals]).with_columns(pl.col("mass_error").abs())
    ion = rows["ion"].to_numpy()
    # The donors come first, and then their rivals.
    of_donors = slice(donors.height)
    donor_ion = ion[of_donors]
    rows = rows.with_columns(
        n_runs=np.log(library["n_runs_identified"].values[ion]),
        n_forms=np.log(n_forms[sequence[ion]]),
        rank=np.log(pl.Series(library["evidence"].values).rank().to_numpy()[ion] / sequence.size),
    )

    log_odds = partial(_log_odds, threads=threads)

    # Wrong identifications have the weakest evidence.
    features = rows[of_donors].select("rank", "n_runs", "n_forms", "log2_area", "misfit", "dissent")
    guess = 1.5 * pl.col("rank") + _seldom("n_runs")
    odds.peptide[donor_ion] = log_odds(features, guess, library["is_decoy"].values[donor_ion], odds.fold[donor_ion])

    # A neighbour's peak lies off the PSM, and is seldom of just the ion's mass and envelope.
    features = rows.select(
        "n_runs", "log2_area", "log2_width", "misfit", "lower_share", "mass_error", "lag", "distance_to_psm", "dissent"
    )
    guess = (
        -3 * pl.col("distance_to_psm")
        - 0.75 * pl.col("misfit").clip(-4)
        - 6 * (pl.col("lower_share") + pl.col("mass_error"))
    )
    if rivals.height >= MIN_DOUBTS:
        odds.peak[donor_ion] = log_odds(features, guess, np.arange(ion.size) >= donors.height, odds.fold[ion])[
            of_donors
        ]

    rows = pl.concat([donors, strays])
    n_runs = library["n_runs_identified"].values[donor_ion]
    # Chao's estimate of the ions that no run identified, for each that several runs did.
    unseen = min((n_runs == 1).sum() ** 2 / (2 * (n_runs == 2).sum() + 2) / max((n_runs > 1).sum(), 1), 1)
    features = rows.select(pl.col("n_donors").log(), "log2_area")
    is_stray = np.arange(rows.height) >= donors.height
    if strays.height >= MIN_DOUBTS:
        stray = log_odds(features, _seldom("n_donors"), is_stray, odds.fold[rows["ion"].to_numpy()], unseen)[of_donors]
        odds.peak[donor_ion] = -np.logaddexp(-odds.peak[donor_ion], -stray)
    return odds


def _seldom(log_count: str) -> pl.Expr:
    """Errors seldom repeat. Nor does the right identification of a weak ion, but that of an intense one would."""
    return 2.5 * pl.col(log_count) - 0.7 * pl.col("log2_area")


def _log_odds(
    features: pl.DataFrame, guess: pl.Expr, is_decoy: Flags, fold: Ints, weight: float = 1, *, threads: int
) -> Floats:
    """Each decoy stands for ``weight`` false targets."""
    if is_decoy.all() or not is_decoy.any() or not weight:
        return np.full(fold.size, np.inf)
    features = features.cast(pl.Float32)
    log_odds = _shifted_to_decoy_count(features.select(guess).to_series().to_numpy().astype(np.float64), is_decoy, 1)
    model = learn(features.to_numpy(), log_odds, is_decoy, fold, threads=threads)
    return _shifted_to_decoy_count(
        log_odds if model is None else model.log_odds(features.to_numpy(), log_odds, fold), is_decoy, weight
    )


def _shifted_to_decoy_count(log_odds: Floats, is_decoy: Flags, weight: float) -> Floats:
    """Shift the odds so that they expect as many false targets as the decoys stand for."""
    targets = log_odds[~is_decoy]
    wanted = min(weight * is_decoy.sum(), 0.99 * (~is_decoy).sum())
    reach = np.abs(targets).max() + 50
    # Newton's method on the logarithm of the count, kept within a bracket. Importing SciPy's solvers takes longer.
    low, high = -reach, reach
    shift = 0.0
    for _ in range(_MOST_STEPS):
        false_chance = expit(-targets - shift)
        n_false = false_chance.sum()
        low, high = (shift, high) if n_false > wanted else (low, shift)
        with np.errstate(all="ignore"):
            step = np.log(n_false / wanted) * n_false / (false_chance * (1 - false_chance)).sum()
        if abs(step) < _SETTLED_STEP:
            break
        shift = shift + step if low < shift + step < high else (low + high) / 2
    return log_odds + shift
