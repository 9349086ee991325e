"""From hits to PSMs: a score that is learned from targets and decoys, and q-values.

Both are fitted to a bounded sample of the cohort's hits, and then applied run by run. A small run so has the decoys of
the others to judge it by.

Selected precursors and added spectra are judged apart. Many added spectra that match rightly repeat an ion that a
selected precursor gave too, and errors are more common among the ions that only they find. So their q-values are
counted among those ions alone.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.special import expit

from iontrace.backends.protocol import Floats
from iontrace.identity.target_decoy import target_decoy_q_values
from iontrace.identity.transfer.calibrated_odds import shift_for_count
from iontrace.identity.transfer.discriminant import FOLDS, Discriminant, learn

SCORE_NAME = "log odds"
#: The sample has at most so many runs, and is thinned to about so many selected precursors.
TRAINING_RUNS = 64
_TRAINING_HITS = 150_000
#: An ion is known from its selected precursor if that PSM has a q-value up to this.
_KNOWN_Q = 0.01
#: A run's mass error is that of its best hits: of this share, and at least so many.
_BEST_SHARE = 0.1
_LEAST_BEST = 10
_ION = ["run", "peptide", "charge", "is_decoy"]
#: The hyperscore grows with the intensities, whose scale differs from run to run.
_DECOYS_HYPERSCORE = pl.col("hyperscore").filter("is_decoy").median().fill_null(pl.min("hyperscore")).over("is_added")
#: A stored model knows them by place, so new ones go last.
_FEATURES = {
    "hyperscore": pl.col("hyperscore") - _DECOYS_HYPERSCORE,
    "surprise": pl.col("surprise"),
    "lead": pl.col("delta_next").clip(0).log1p(),
    "mass_error": pl.col("mass_error"),
    "fragment_error": pl.col("average_ppm"),
    "matched_intensity": pl.col("matched_intensity_pct"),
    "longest_b": pl.col("longest_b"),
    "longest_y": pl.col("longest_y_pct"),
    "length": pl.col("peptide_len"),
    "missed_cleavages": pl.col("missed_cleavages"),
    "isotope_error": pl.col("isotope_error"),
    "charge": pl.col("charge"),
    "ms1_isotopes": pl.col("n_ms1_isotopes"),
    "n_pairs": pl.col("n_pairs").log1p(),
}


class HitScore(NamedTuple):
    """The log odds that a hit is right."""

    #: Makes the fixed guess expect as many errors as there were decoys.
    guess_shift: float
    #: It corrects the guess. None if there were too few decoys to learn from.
    discriminant: Discriminant | None

    def __call__(self, rows: pl.DataFrame) -> Floats:
        guess = rows["guess"].to_numpy() + self.guess_shift
        if self.discriminant is None:
            return guess
        return self.discriminant.log_odds(rows.select(list(_FEATURES)).to_numpy(), guess, rows["fold"].to_numpy())


class QValueCurve(NamedTuple):
    """A score has the q-value of the highest step that it reaches."""

    #: Ascending.
    scores: Floats
    q_values: Floats

    def __call__(self, scores: Floats) -> Floats:
        return np.r_[1.0, self.q_values][np.searchsorted(self.scores, scores, side="right")]


class SearchModel(NamedTuple):
    selected_score: HitScore
    selected_q: QValueCurve
    added_score: HitScore
    added_q: QValueCurve


def fit_search_model(hits_of_runs: Iterable[pl.DataFrame], n_runs: int, threads: int) -> SearchModel:
    parts = (_thinned(_with_features(hits), _TRAINING_HITS // n_runs) for hits in hits_of_runs)
    sample = pl.concat(part.with_columns(run=run) for run, part in enumerate(parts))

    selected = sample.filter(~pl.col("is_added"))
    selected_score = _learn_score(selected, threads)
    selected = selected.with_columns(score=selected_score(selected))
    selected_q = _q_value_curve(selected)
    known = selected.filter(selected_q(selected["score"].to_numpy()) <= _KNOWN_Q)

    added = sample.filter("is_added")
    added_score = _learn_score(added, threads)
    added = added.with_columns(score=added_score(added))
    new_ions = added.join(known, on=_ION, how="anti").group_by(_ION).agg(pl.col("score").max())
    return SearchModel(selected_score, selected_q, added_score, _q_value_curve(new_ions))


def apply_search_model(hits: pl.DataFrame, model: SearchModel) -> pl.DataFrame:
    """One run's hits, each with its ``score`` and ``q_value``."""
    rows = _with_features(hits)
    is_added = hits["is_added"].to_numpy()
    score = np.empty(hits.height)
    score[~is_added] = model.selected_score(rows.filter(~is_added))
    score[is_added] = model.added_score(rows.filter(is_added))
    return hits.with_columns(score=score, q_value=np.where(is_added, model.added_q(score), model.selected_q(score)))


def _with_features(hits: pl.DataFrame) -> pl.DataFrame:
    """Of one run's hits, with a fixed ``guess`` of the log odds and the ``fold`` that each is held out in."""
    error_ppm = 1e6 * ((pl.col("expmass") - pl.col("isotope_error")) / pl.col("calcmass") - 1)
    # Sage's Poisson term is the log10 chance of so many matched peaks.
    hits = hits.with_columns(error_ppm=error_ppm, surprise=(-pl.col("poisson")).fill_nan(0).clip(0, 300).log1p())
    n_best = pl.max_horizontal(_LEAST_BEST, _BEST_SHARE * pl.len())
    is_best = pl.col("surprise").rank("ordinal", descending=True) <= n_best
    usual_error = pl.col("error_ppm").filter(is_best).median().over("is_added")
    hits = hits.with_columns(mass_error=(pl.col("error_ppm") - usual_error).abs().log1p())
    features = {name: value.cast(pl.Float64).fill_nan(0) for name, value in _FEATURES.items()}
    return hits.select(
        "peptide",
        "is_decoy",
        "is_added",
        **features,
        guess=6 * (pl.col("surprise") - 1.8)
        + 1.5 * features["lead"]
        - 1.5 * pl.col("mass_error")
        + features["ms1_isotopes"],
        # By mass, so that a peptide is treated alike in every run, and as the decoy that was made of it.
        fold=(10 * pl.col("calcmass")).cast(pl.Int64) % FOLDS,
        lot=(10 * pl.col("calcmass")).cast(pl.Int64) // FOLDS,
    )


def _thinned(hits: pl.DataFrame, most_hits: int) -> pl.DataFrame:
    """By peptide, so that an ion keeps its selected and its added spectra."""
    return hits.filter(pl.col("lot") % ((~pl.col("is_added")).sum() // most_hits + 1) == 0)


def _learn_score(rows: pl.DataFrame, threads: int) -> HitScore:
    is_decoy = rows["is_decoy"].to_numpy()
    if is_decoy.all() or not is_decoy.any():
        return HitScore(0.0, None)
    guess = rows["guess"].to_numpy()
    shift = shift_for_count(guess[~is_decoy], is_decoy.sum())
    features = rows.select(list(_FEATURES)).to_numpy()
    fold = rows["fold"].to_numpy()
    return HitScore(shift, learn(features, guess + shift, is_decoy, fold, threads=threads))


def _q_value_curve(hits: pl.DataFrame) -> QValueCurve:
    """A short list may have no decoy by chance. So the errors that its scores expect are a floor."""
    hits = hits.sort("score", "is_decoy", descending=True)
    score, is_decoy = hits["score"].to_numpy(), hits["is_decoy"].to_numpy()
    expected_share = np.cumsum(expit(-score) * ~is_decoy) / np.cumsum(~is_decoy).clip(1)
    q_values = np.maximum(target_decoy_q_values(score, is_decoy), expected_share)
    return QValueCurve(score[::-1].copy(), q_values[::-1].copy())
