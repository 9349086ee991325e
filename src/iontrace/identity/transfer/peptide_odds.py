"""The odds that a library's peptide is right: from decoy peptides, or without them from the errors of the PSMs."""

import numpy as np
import polars as pl
import xarray as xr
from scipy.special import expit

from iontrace.backends.protocol import Floats, Ints
from iontrace.identity.donors import Donors
from iontrace.identity.relatives import Relatives
from iontrace.identity.transfer.calibrated_odds import learned_log_odds, shift_for_count

#: Decoys that name a protein of the library show that their twins can be told. It takes so many.
_LEAST_TWINS = 5
#: A wrong peptide has a weak score for its intensity. Its number of runs says little, since errors may repeat.
_GUESS = 1.5 * pl.col("rank") + 0.3 * pl.col("n_runs") - 0.5 * pl.col("intensity")
#: What its number of runs would say besides, if they did not.
_IF_ERRORS_ARE_SELDOM = 2.0
#: A search's database is taken to hold at least this many proteins.
_LEAST_DATABASE = 200


def peptide_log_odds(library: xr.Dataset, donors: Donors, relatives: Relatives, fold: Ints, threads: int) -> Floats:
    """For each peptide, as ``fold`` is."""
    peptides = _describe_peptides(library, donors, relatives)
    has_donors = peptides["has_donors"].to_numpy()
    is_decoy = peptides["is_decoy"].to_numpy()
    features = peptides.select("rank", "n_runs", "n_forms", "intensity", "misfit", "dissent")
    if (peptides["n_siblings"].to_numpy()[is_decoy] > 0).sum() >= _LEAST_TWINS:
        features = features.with_columns(peptides["n_siblings"], peptides["above_protein"])
    log_odds = np.full(peptides.height, np.inf)
    log_odds[has_donors] = learned_log_odds(
        features.filter(has_donors), _GUESS, is_decoy[has_donors], fold[has_donors], threads=threads
    )
    if "n_psms_by_tier" not in library:
        return log_odds
    n_psms = np.zeros((peptides.height, library.sizes["tier"]))
    np.add.at(n_psms, relatives.peptide, library["n_psms_by_tier"].values)
    n_errors = library["n_errors_by_tier"].values.sum(axis=0)
    guess = peptides.select(_GUESS + _by_protein(peptides)).to_series().to_numpy()
    return -np.logaddexp(-log_odds, -log_odds_without_decoys(guess, peptides["n_runs"].to_numpy(), n_psms, n_errors))


def log_odds_without_decoys(guess: Floats, log_n_runs: Floats, n_psms: Floats, n_errors: Floats) -> Floats:
    """The lower of two: if errors repeat from run to run, and if they seldom do. ``n_psms`` is over (peptide, tier)."""
    if_seldom = _by_tiers(guess + _IF_ERRORS_ARE_SELDOM * log_n_runs, n_psms, n_errors)
    # Where PSMs cannot be ranked, an error that repeats looks like any right peptide.
    if np.count_nonzero(n_psms.sum(axis=0)) < 2:
        return if_seldom
    return np.minimum(if_seldom, _by_tiers(guess, n_psms, n_errors))


def _by_tiers(guess: Floats, n_psms: Floats, n_errors: Floats) -> Floats:
    """Shift a guess so that the wrong peptides have as many PSMs in each tier as there are errors.

    Going down the tiers, the errors that the better peptides do not explain are put down to those that have their
    best PSM there.
    """
    best_tier = np.where(n_psms.any(axis=1), (n_psms > 0).argmax(axis=1), -1)
    log_odds = np.full(guess.size, np.inf)
    settled: list[tuple[int, float]] = []
    for last in range(n_errors.size):
        first = last
        while True:
            is_new = (first <= best_tier) & (best_tier <= last)
            sizes = n_psms[:, first : last + 1].sum(axis=1)
            log_odds[is_new] = np.inf
            n_unexplained = n_errors[first : last + 1].sum() - expit(-log_odds) @ sizes
            has_errors = n_unexplained > 0 and is_new.any()
            shift = shift_for_count(guess[is_new], n_unexplained, sizes[is_new]) if has_errors else np.inf
            if not settled or shift <= settled[-1][1]:
                break
            # A tier can look safer than the one above only by chance, so the two are taken as one.
            first = settled.pop()[0]
        settled.append((first, shift))
        log_odds[is_new] = guess[is_new] + shift
    return log_odds


def _by_protein(peptides: pl.DataFrame) -> pl.Expr:
    """Right peptides crowd in a few proteins. Wrong ones fall on any, and stand alone in one that is not there."""
    is_alone = peptides["n_siblings"] == 0
    n_absent = max(_LEAST_DATABASE - peptides["protein"].n_unique(), 0)
    return pl.col("n_siblings") - pl.lit(is_alone) * np.log1p(n_absent / max(int(is_alone.sum()), 1))


def _describe_peptides(library: xr.Dataset, donors: Donors, relatives: Relatives) -> pl.DataFrame:
    """A row for each. Counts are logarithms. A peptide without donors gets the usual values of their peaks."""
    ions = pl.DataFrame(
        {name: library[name].values.tolist() for name in ("sequence", "is_decoy", "evidence", "n_runs_identified")}
    )
    ions = ions.with_columns(peptide=relatives.peptide, protein=relatives.protein, n_forms=pl.len().over("sequence"))
    peptides = ions.group_by("peptide").agg(
        pl.col("sequence", "protein", "is_decoy").first(),
        pl.col("evidence").max(),
        pl.col("n_forms").first().log(),
        n_runs=pl.col("n_runs_identified").sum().clip(1).log(),
    )
    metrics = ("log2_area", "misfit", "dissent")
    peptides = peptides.join(donors.peptides.select("peptide", *metrics), on="peptide", how="left").sort("peptide")
    peptides = peptides.with_columns(
        pl.col(metrics).fill_null(pl.col(metrics).median()).fill_null(0),
        has_donors=pl.col("log2_area").is_not_null(),
        rank=(pl.col("evidence").rank() / pl.len()).log(),
    )

    def of_other_sequences(value: pl.Expr) -> pl.Expr:
        """The sum over the protein's targets."""
        of_targets = value * ~pl.col("is_decoy")
        return of_targets.sum().over("protein") - of_targets.sum().over("protein", "sequence")

    n_siblings = of_other_sequences(pl.lit(1))
    usual = pl.col("log2_area").median()
    protein_level = usual + of_other_sequences(pl.col("log2_area") - usual) / (n_siblings + 1)
    return peptides.with_columns(
        # Real areas span a far wider range than the scores follow.
        intensity=(pl.col("log2_area") - usual).clip(-2, 2),
        n_siblings=n_siblings.log1p(),
        above_protein=pl.col("log2_area") - protein_level,
    )
