"""`python -m tests.stats.test_significance` has R's limma write its answers anew. Those here are of limma 3.54.1."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy import stats

import iontrace as it
from iontrace.stats.corrections import by_experimental_null, correct
from tests.made_up import proteins_of, read_tsv

HERE = Path(__file__).parent
CONDITION, BATCH = list("aaaaabbbbcccc"), list("xxyyzxyzzxxyz")


def experiment(n_proteins=120, missing=0.2, changed=0.2, seed=0):
    """Condition a is never missing in a batch, so that limma's coefficients keep their meaning."""
    rng = np.random.RandomState(seed)
    log2 = rng.normal(0, 0.3 / np.sqrt(rng.chisquare(6, n_proteins) / 6), (len(CONDITION), n_proteins))
    for labels, share in ((CONDITION, changed), (BATCH, changed)):
        effects = rng.normal(0, 1, (3, n_proteins)) * (rng.rand(n_proteins) < share)
        log2 += effects[np.unique(labels, return_inverse=True)[1]]
    is_missing = rng.rand(*log2.shape) < missing * np.linspace(0, 3, n_proteins)
    is_missing[[0, 2, 4]] = False
    return np.where(is_missing, np.nan, log2 + 20)


@pytest.mark.parametrize("model", ["condition", "condition + batch"])
def test_the_moderated_t_is_limmas(model):
    labels = {"condition": CONDITION} | ({"batch": BATCH} if "batch" in model else {})
    found = it.compare(proteins_of(experiment(), **labels), contrast=["b vs a", ("c", "a")])
    expected = read_tsv(HERE / "limma.tsv").filter(model=model)
    assert 0 < expected["p_value"].null_count() < 30
    for name in ("log2_fold_change", "p_value", "q_value"):
        np.testing.assert_allclose(found[name].values.ravel(), expected[name].to_numpy(), rtol=1e-8)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("test", ["student", "welch", "anova"])
def test_the_plain_tests_are_scipys(test):
    log2 = experiment()
    groups = [log2[np.array(CONDITION) == name] for name in "abc"]
    found = it.compare(proteins_of(log2, condition=CONDITION), test=test).sel(contrast="c vs b")
    if test == "anova":
        expected = stats.f_oneway(*groups, nan_policy="omit").pvalue
    else:
        expected = stats.ttest_ind(groups[2], groups[1], equal_var=test == "student", nan_policy="omit").pvalue
    is_tested = np.all([(~np.isnan(own)).sum(axis=0) > 1 for own in groups], axis=0)
    assert is_tested.sum() > 80
    np.testing.assert_allclose(found.p_value[is_tested], expected[is_tested], rtol=1e-9)
    np.testing.assert_allclose(found.log2_fold_change, np.nanmean(groups[2], 0) - np.nanmean(groups[1], 0), atol=1e-12)


@pytest.mark.parametrize(("test", "labels"), [("moderated", {"batch": BATCH}), ("student", {}), ("anova", {})])
def test_without_change_p_values_are_uniform(test, labels):
    proteins = proteins_of(experiment(5000, missing=0.1, changed=0), condition=CONDITION, **labels)
    calls = it.compare(proteins, test=test, contrast="b:a")
    assert stats.kstest(calls.p_value[0].dropna("protein"), "uniform").pvalue > 0.01
    assert calls.significant.sum() <= 1


def test_technical_replicates_add_no_degrees_of_freedom():
    log2, replicate = experiment(missing=0), list("1234512341234")
    twice = proteins_of(np.r_[log2 + 0.01, log2 - 0.01], condition=CONDITION * 2, replicate=replicate * 2)
    once = proteins_of(log2, condition=CONDITION)
    np.testing.assert_allclose(it.compare(twice).p_value, it.compare(once).p_value, rtol=1e-9)
    assert "averaged from 26 samples" in it.compare(twice).attrs["read"][0]


def test_corrections_follow_their_definitions():
    p = np.r_[np.random.default_rng(0).random(40) ** 4, 0.5, 0.5]
    ascending, with_gap = np.sort(p), np.r_[p, np.nan]
    np.testing.assert_allclose(correct(with_gap, "bh"), np.r_[stats.false_discovery_control(p), np.nan])
    for level in (0.01, 0.05, 0.2):
        n_holm = next(at for at in range(p.size) if ascending[at] > level / (p.size - at))
        n_fisher = next(at for at in range(p.size) if stats.combine_pvalues(ascending[at:]).pvalue > level)
        for name, count in (("holm", n_holm), ("sequential-fisher", n_fisher)):
            np.testing.assert_array_equal(np.sort(with_gap[correct(with_gap, name) <= level]), ascending[:count])


def test_the_experimental_null_picks_the_cutoffs_with_the_most_calls():
    rng = np.random.default_rng(1)
    real, null = ((rng.normal(0, spread, 400), rng.random(400) ** power) for spread, power in ((0.6, 6), (0.2, 2)))

    def count(own, fold, p):
        return ((abs(own[0]) >= np.log2(fold)) & (own[1] <= p)).sum()

    options = [(fold, p) for fold in (1, 1.1, 1.2, 1.3, 1.4, 1.5, 1.75, 2) for p in real[1][real[1] <= 0.05]]
    best = max(count(real, *own) for own in options if count(null, *own) <= 0.05 * count(real, *own))
    chosen = by_experimental_null(real, null, 0.05, 1)
    assert (chosen.q_value <= 0.05).sum() == best == count(real, chosen.fold, chosen.p_value) > 50
    assert chosen.n_null_calls == count(null, chosen.fold, chosen.p_value)


def test_the_experimental_null_holds_false_calls_near_its_target():
    rng = np.random.default_rng(2)
    log2 = rng.normal(20, 0.2, (12, 4000))
    log2[8:, :800] += 0.8
    for null, controls in (("c2:c1", ["c1"] * 4 + ["c2"] * 4), ("c1", ["c1"] * 8)):
        proteins = proteins_of(log2, condition=controls + ["t"] * 4)
        is_called = it.compare(proteins, contrast="t:c1", null=null).significant.values[0]
        assert is_called[:800].mean() > 0.95
        assert is_called[800:].sum() < 0.08 * is_called.sum()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        made = proteins_of(log2 := experiment())
        table = pl.DataFrame(log2.T).fill_nan(None).insert_column(0, pl.Series(made.protein.values.tolist()))
        table.write_csv(f"{folder}/log2", separator="\t")
        pl.DataFrame({"condition": CONDITION, "batch": BATCH}).write_csv(f"{folder}/design", separator="\t")
        subprocess.run(
            ["Rscript", HERE / "limma.R", f"{folder}/log2", f"{folder}/design", HERE / "limma.tsv"], check=True
        )
