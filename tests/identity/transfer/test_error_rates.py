import numpy as np
import polars as pl
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

from iontrace.identity.cohort_fdr import passing_proteins, peptide_q_values
from iontrace.identity.transfer import demixq
from iontrace.identity.transfer.discriminant import FOLDS, learn
from iontrace.identity.transfer.fdr import Ranking, transfer_q_values


@given(st.lists(st.tuples(st.integers(0, 8), st.booleans(), st.booleans()), max_size=40))
def test_without_doubts_a_transfers_q_value_is_that_of_the_published_formula(peaks):
    def rate(cut):
        above = [(late, decoy) for score, late, decoy in peaks if score >= cut]
        r, d, b = (above.count(kind) for kind in ((True, False), (False, True), (True, True)))
        return min((1 + r + max(0, d - b)) / len(above), 1)

    score, late, decoy = np.array(peaks, float).reshape(-1, 3).T
    found = transfer_q_values(Ranking(score, np.ones(score.size), late > 0, decoy > 0, 0 * score, 0 * score))
    np.testing.assert_allclose(found, [min(rate(cut) for cut in score if cut <= own) for own in score])


def test_doubts_count_as_errors_and_several_decoy_times_count_as_one():
    late, none = np.arange(104) >= 100, np.zeros(104, bool)
    ranking = Ranking(np.zeros(104), np.where(late, 0.25, 1), late, none, np.full(104, 0.01), np.full(104, 0.02))
    np.testing.assert_allclose(transfer_q_values(ranking, 0.25), (0.25 + 1 + 1 + 2) / 101)


def test_the_discriminant_finds_the_odds_of_a_known_mixture_without_labels():
    rng = np.random.default_rng(0)
    kind = np.repeat(["true", "false", "decoy"], [6000, 2000, 2000])
    traits = rng.normal(0, 1, (kind.size, 2)) + np.outer(kind == "true", [2.5, 0])
    fold, guess = np.arange(kind.size) % FOLDS, traits[:, 0] + traits[:, 1]
    log_odds = learn(traits, guess, kind == "decoy", fold).log_odds(traits, guess, fold)
    exact = np.log(3) + 2.5 * traits[:, 0] - 2.5**2 / 2
    assert np.abs(expit(log_odds) - expit(exact))[kind != "decoy"].mean() < 0.04
    assert learn(traits[:8030], guess[:8030], kind[:8030] == "decoy", fold[:8030]) is None


def test_a_fold_is_scored_by_a_model_that_has_not_seen_it():
    rng = np.random.default_rng(0)
    traits, is_decoy, fold = rng.normal(0, 1, (600, 3)), rng.random(600) < 0.3, np.arange(600) % FOLDS
    swapped = traits.copy()
    for kind in (is_decoy, ~is_decoy):  # each trait keeps its values, and so its knots
        rows = np.flatnonzero(kind & (fold == 0))
        swapped[rows, 0] = traits[rng.permutation(rows), 0]
    first, second = (learn(each, np.zeros(600), is_decoy, fold).weights for each in (traits, swapped))
    np.testing.assert_array_equal(first[0], second[0])
    assert not np.allclose(first[1], second[1])


def test_wrong_peptides_that_pile_up_over_many_runs_are_cut_to_the_rate():
    rng = np.random.default_rng(0)
    # 500 runs at 1% have 5,000 right peptides between them, and new wrong ones in each.
    kind = np.repeat(["right", "wrong", "decoy"], [5000, 15_000, 15_000])
    evidence = np.where(kind == "right", rng.normal(5, 1.5, kind.size), 2.3 + rng.exponential(0.35, kind.size))
    ions = pl.DataFrame({"peptide": np.char.add(kind, np.arange(kind.size).astype(str)), "is_decoy": kind == "decoy"})
    kept = peptide_q_values(ions.with_columns(evidence=evidence)).filter(pl.col("q_value") <= 0.01, ~pl.col("is_decoy"))
    assert kept.height > 2500
    assert kept["peptide"].str.starts_with("wrong").mean() == pytest.approx(0.01, abs=0.005)


def test_of_a_protein_and_its_decoy_only_the_better_counts():
    rows = [("A;B", 9), ("DECOY_B", 8), ("C", 7), ("DECOY_D", 6), ("D", 5), ("E", 4)]
    protein, evidence = map(np.array, zip(*rows, strict=True))
    columns = {"protein": protein, "evidence": evidence, "is_decoy": np.char.startswith(protein, "DECOY")}
    library = xr.Dataset({name: ("ion", column) for name, column in columns.items()})
    assert protein[passing_proteins(library, 0.01, None)].tolist() == ["A;B", "C"]
    assert protein[passing_proteins(library, 0.4, None)].tolist() == ["A;B", "C", "DECOY_D", "E"]
    assert passing_proteins(library, 1, None).all()


def test_demixq_scores_five_deviations_and_counts_decoys_per_complete_feature():
    rng = np.random.default_rng(0)
    kind = np.repeat(["complete", "decoy", "other"], [200, 40, 30])
    deviations = rng.normal(0, [9, 2, 1, 1, 0.1], (kind.size, 5)) * np.where(kind == "decoy", 2, 1)[:, None]
    apexes = pl.DataFrame(deviations, schema=demixq.DEVIATIONS).with_columns(
        log2_quantity=1.0, is_decoy=kind == "decoy", is_complete=kind != "other"
    )
    score = -np.log(((deviations / deviations[:200].std(axis=0, ddof=1)) ** 2).sum(axis=1))
    rates = {cut: (score[200:240] >= cut).sum() / max((score[:200] >= cut).sum(), 1) for cut in score[:240]}
    expected = [min(rate for cut, rate in rates.items() if cut <= own) for own in score[:240]]
    np.testing.assert_allclose(demixq.judge_apexes(apexes)["q_value"][:240], np.maximum(expected, 1 / 200))


def test_demixq_gives_a_recovered_value_the_area_of_its_five_nearest_features():
    heights = np.r_[np.arange(10.0, 20), 12.1, np.nan]
    apexes = pl.DataFrame(
        {"log2_first": heights, "log2_second": heights - 1, "area": [*2 ** (heights[:10] + 5), None, None]}
    )
    np.testing.assert_allclose(np.log2(demixq.rescale(apexes)[9:]), [24, 17, np.nan])
