"""Counting wrong peptides without decoys, against searches whose truth is known."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy.special import expit
from scipy.stats import norm

from iontrace.identity.psm_errors import ERROR_SOURCES, N_ERRORS, N_PSMS, with_errors_by_tier
from iontrace.identity.target_decoy import target_decoy_q_values
from iontrace.identity.transfer.peptide_odds import log_odds_without_decoys


def searched(rng, n_right=4000, n_wrong=4000, repeating=0.0, usual=None):
    """A run's targets at 1%. Each spectrum is of its own peptide, whose ``usual`` wrong score may repeat."""
    kind = np.repeat(["right", "wrong", "decoy"], [n_right, n_wrong, n_wrong])
    usual = np.zeros(kind.size) if usual is None else usual
    score = np.sqrt(repeating) * usual + np.sqrt(1 - repeating) * rng.normal(size=kind.size)
    score[:n_right] = 3.5 + usual[:n_right] + rng.normal(size=n_right)
    psms = pl.DataFrame({"kind": kind, "score": score, "q_value": target_decoy_q_values(score, kind == "decoy")})
    return psms.with_row_index("peptide").filter(pl.col("q_value") <= 0.01, pl.col("kind") != "decoy")


def test_q_values_tell_how_many_psms_of_each_tier_are_wrong():
    rng = np.random.default_rng(0)
    psms = pl.concat(with_errors_by_tier(searched(rng), "score", 0.01) for _ in range(60))
    wrong = psms.filter(kind="wrong").select(N_PSMS).sum().row(0)
    np.testing.assert_allclose(psms.select(N_ERRORS).sum().row(0), wrong, rtol=0.15, atol=20)


@pytest.mark.parametrize(("name", "sign", "offset"), [("PEP", -1, 0), ("Probability", -1, 1)])
def test_an_error_probability_counts_as_it_is(name, sign, offset):
    errors = norm.sf(np.linspace(1, 5, 200))
    psms = pl.DataFrame({"score": offset + sign * errors}).with_columns(q_value=pl.lit(None, pl.Float64))
    counted = with_errors_by_tier(psms, name, 0.01)
    np.testing.assert_allclose(counted.select(pl.sum_horizontal(N_ERRORS)).to_series(), errors, atol=1e-12)
    assert ERROR_SOURCES[counted["error_source"][0]] == "error_probabilities"


@pytest.mark.parametrize("q_value", [None, 0.0])
@pytest.mark.parametrize("score_name", ["hyperscore", None])
def test_without_any_rate_or_with_only_zeros_max_q_gives_the_errors(q_value, score_name):
    psms = pl.DataFrame({"score": np.arange(2000.0)}).with_columns(q_value=pl.lit(q_value, pl.Float64))
    counted = with_errors_by_tier(psms, score_name, 0.02)
    errors = counted.select(pl.sum_horizontal(N_ERRORS)).to_series()
    assert errors.sum() == pytest.approx(40)
    assert ERROR_SOURCES[counted["error_source"][0]] == "max_q"
    assert errors[:400].sum() > 35 if score_name else errors.n_unique() == 1


def test_the_order_of_the_rows_does_not_matter():
    psms = searched(np.random.default_rng(0)).with_columns(pl.col("score").round(1))
    shuffled = psms.sample(fraction=1, shuffle=True, seed=0)
    assert_frame_equal(*(with_errors_by_tier(each, "score", 0.01).sort("peptide") for each in (psms, shuffled)))


@pytest.mark.parametrize("repeating", [0.0, 0.8])
@pytest.mark.parametrize("n_runs", [4, 60])
def test_the_odds_find_the_wrong_peptides_whether_or_not_errors_repeat(n_runs, repeating):
    rng = np.random.default_rng(1)
    usual = rng.normal(size=12_000)
    runs = [with_errors_by_tier(searched(rng, repeating=repeating, usual=usual), "score", 0.01) for _ in range(n_runs)]
    sums = pl.col(*N_PSMS, *N_ERRORS).sum()
    peptides = pl.concat(runs).group_by("peptide", "kind").agg(sums, pl.col("score").max(), pl.len()).sort("peptide")
    guess = 1.5 * np.log(peptides["score"].rank().to_numpy())
    n_psms, n_errors = peptides[N_PSMS].to_numpy(), peptides[N_ERRORS].to_numpy().sum(axis=0)
    doubt = expit(-log_odds_without_decoys(guess, np.log(peptides["len"].to_numpy()), n_psms, n_errors))

    is_wrong = (peptides["kind"] == "wrong").to_numpy()
    is_trusted = doubt < 0.05
    assert is_wrong.mean() > 0.015
    assert is_wrong[is_trusted].mean() < doubt[is_trusted].mean() + 0.003 < 0.01
    assert is_trusted[~is_wrong].mean() > 0.8
