"""What the transfer FDR claims, and whether it holds, on cohorts with the faults of real ones."""

import numpy as np
import polars as pl
import pytest

import iontrace as it
from benchmarks.transfer_cases import HARD, TRANSFERRED, errors_and_gaps, large_changes, without_decoys
from iontrace.settings import SimulationSettings
from iontrace.simulate.accuracy import judged_cells
from iontrace.simulate.cohort import simulate_cohort
from iontrace.simulate.physics import Physics
from tests.made_up import read_tsv


def judged(data, out, ids="psms.tsv", **options):
    it.run(data / "runs", ids=data / ids, out=out, **options)
    return judged_cells(data, it.open_evidence(out))


@pytest.fixture(scope="module")
def hard(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hard")
    simulate_cohort(folder, SimulationSettings(peptides=5000, replicates=5, **HARD), Physics(writes_fragments=False))
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("dropped", [None, (), ("q_value",)], ids=["decoys", "q-values", "scores"])
def test_the_rate_holds_with_and_without_decoys_and_few_gaps_are_left(hard, dropped, tmp_path):
    ids = "psms.tsv" if dropped is None else without_decoys(hard, *dropped)
    cells = judged(hard, tmp_path, ids)
    found = errors_and_gaps(cells)
    assert 0.2 < found["false %"] < 1.3
    assert found["missing %"] < 15
    changes = large_changes(hard, cells)
    assert changes["10-fold: clear transferred %"] > changes["1-fold: clear transferred %"] - 15


def test_q_values_do_not_depend_on_the_threshold(cohort, tmp_path):
    """Each run has enough peaks for 10 decoys at 20%, but not at 1%."""
    strict, lenient = (judged(cohort, tmp_path, transfer_fdr=fdr) for fdr in (0.01, 0.2))
    assert 0 < strict.filter(TRANSFERRED).height < lenient.filter(TRANSFERRED).height
    has_no_psm = ~strict["identified"]
    np.testing.assert_array_equal(
        *(cells.filter(strict["measured"] & has_no_psm)["q_value"] for cells in (strict, lenient))
    )
    assert lenient.filter(strict["measured"])["measured"].all()


@pytest.mark.parametrize(
    ("columns", "source"),
    [
        ({}, "the PSMs' q-values"),
        ({"q_value": None, "score": None, "PEP": 10 * pl.col("q_value")}, "the PSMs' error probabilities"),
        ({"q_value": None}, "--max-q"),
    ],
)
def test_without_decoys_a_rate_is_claimed_only_if_the_psms_state_theirs(columns, source, small_cohort, tmp_path, cli):
    psms = read_tsv(small_cohort / "psms.tsv").filter(
        pl.col("q_value") <= 0.01, ~pl.col("protein").str.contains("DECOY")
    )
    psms.with_columns(**columns).drop(name for name in columns if columns[name] is None).write_csv(
        tmp_path / "psms.csv"
    )
    given = "--ids", tmp_path / "psms.csv", "--transfer-fdr", 0.05, "--out", tmp_path / "out"
    printed = " ".join(cli("run", small_cohort / "runs", *given).split())
    assert "with no decoys to control its FDR" in printed
    assert f"wrong ions, by {source}" in printed
    is_assumed = source == "--max-q"
    assert ("transferred values at an FDR of 0.05" in printed) != is_assumed
    assert ("only if at most 1% of the PSMs are wrong" in printed) == is_assumed
    cli("report", tmp_path / "out")
    assert ("a nominal FDR of 0.05" in (tmp_path / "out/report.html").read_text()) == is_assumed


def test_demixq_claims_no_rate(small_cohort, tmp_path, cli):
    printed = cli(
        "run", small_cohort / "runs", "--ids", small_cohort / "psms.tsv", "--preset", "demixq", "--out", tmp_path
    )
    assert "transferred values;" in printed
