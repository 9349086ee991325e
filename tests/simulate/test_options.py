"""The faults of real cohorts that the simulator has as options."""

import numpy as np
import polars as pl
import pytest
from pyteomics import proforma

from iontrace.settings import SimulationSettings
from iontrace.simulate.cohort import simulate_cohort
from iontrace.simulate.physics import Physics
from tests.made_up import read_tsv

ION = ["peptide", "charge"]


def simulated(folder, **options):
    settings = SimulationSettings(**{"peptides": 1000, "replicates": 1} | options)
    simulate_cohort(folder, settings, Physics(writes_fragments=False, noise_peaks_per_scan=5))
    return read_tsv(folder / "truth_ions.tsv"), read_tsv(folder / "psms.tsv")


@pytest.fixture(scope="module")
def with_most(tmp_path_factory):
    folder = tmp_path_factory.mktemp("most")
    options = ("charge_states", "isomers", "large_changes", "short_gradient", "no_decoys")
    return folder, *simulated(folder, **dict.fromkeys(options, True))


def test_charge_states_elute_together_within_five_minutes(with_most):
    _, truth, _ = with_most
    peptides = truth.group_by("run", "peptide").agg(
        pl.len(), pl.col("apex_rt_seconds").std(), pl.col("width_seconds").mean()
    )
    assert (peptides["len"] > 1).mean() > 0.7
    assert 0.1 < peptides["apex_rt_seconds"].median() < 0.1 * peptides["width_seconds"].median()
    assert 250 < np.ptp(truth["apex_rt_seconds"].quantile([0.01, 0.99])) < 320


def test_isomers_have_the_masses_of_their_modifications_and_elute_near_their_twins(with_most):
    truth = with_most[1].filter(pl.col("run") == "A1", pl.col("peptide").str.contains("Deamidated|Phospho"))
    shifts = {
        "Deamidated": "+0.984016",
        "Phospho": "+79.966331",
        "Oxidation": "+15.994915",
        "Carbamidomethyl": "+57.021464",
    }
    masses = [proforma.ProForma.parse(text).mass for text in truth["peptide"].str.replace_many(shifts)]
    np.testing.assert_allclose(truth["mz"], masses / truth["charge"].to_numpy() + 1.007276, atol=1e-4)
    assert truth.filter(pl.col("peptide").str.contains("Deamidated"))["peptide"].n_unique() > 40
    sites = truth.filter(pl.col("peptide").str.contains("Phospho")).unique("peptide")
    twins = sites.group_by(pl.col("peptide").str.replace(r"\[Phospho\]", "")).agg(
        pl.col("apex_rt_seconds").diff().abs().max()
    )
    assert twins["apex_rt_seconds"].count() > 30
    assert 3 < twins["apex_rt_seconds"].median() < 15


def test_proteins_fall_10_fold_and_50_fold_and_the_psms_are_filtered(with_most):
    folder, _, psms = with_most
    amounts = read_tsv(folder / "truth_proteins.tsv")
    for fold in (10, 50):
        assert 0.02 < ((amounts["A1"] / amounts["B1"] / fold).log(2).abs() < 0.4).mean() < 0.15
    assert psms["q_value"].max() <= 0.01
    assert not psms["protein"].str.contains("DECOY").any()


@pytest.mark.slow
def test_errors_repeat_and_a_new_column_moves_each_peptide(tmp_path):
    n_runs, residuals = {}, {}
    for is_on in (False, True):
        options = {"conditions": 1, "replicates": 6, "repeating_errors": is_on, "column_change": is_on}
        truth, psms = simulated(tmp_path / str(is_on), **options)
        n_runs[is_on] = psms.join(truth, on=ION, how="anti").group_by(ION).agg(pl.col("run").n_unique())["run"].mean()
        times = truth.pivot("run", index=ION, values="apex_rt_seconds").sort("A1")
        residuals[is_on] = [(times[run] - times["A1"]).diff().std() for run in ("A3", "A4")]
    assert n_runs[True] > 1.5 * n_runs[False]
    assert residuals[True][1] > 1.5 * residuals[True][0] == pytest.approx(1.5 * residuals[False][1], rel=0.2)
    assert read_tsv(tmp_path / "True/design.tsv")["batch"].to_list() == ["old_column"] * 3 + ["new_column"] * 3
