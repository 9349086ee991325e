"""DeMix-Q without identifications, and features as the source of `lfq` and `compare`."""

import numpy as np
import polars as pl
import pytest
import xarray as xr

import iontrace as it
from iontrace.feature_names import name_features
from tests.made_up import read_tsv


@pytest.fixture(scope="module")
def alone(small_cohort, tmp_path_factory):
    out = tmp_path_factory.mktemp("alone")
    it.run(small_cohort / "runs", design=small_cohort / "design.tsv", transfer="demixq", transfer_fdr=0.05, out=out)
    return out


def test_the_strong_ions_are_among_the_features_and_have_their_areas(alone, small_cohort):
    rows = read_tsv(alone / "evidence.tsv").select("run", "charge", "mz", "area", "apex_rt_seconds")
    truth = read_tsv(small_cohort / "truth_ions.tsv").filter("resolved", pl.col("area") > 2e6)
    pairs = truth.with_row_index().join(rows, on=["run", "charge"], suffix="_found")
    pairs = pairs.filter(
        (pl.col("mz_found") / pl.col("mz") - 1).abs() < 15e-6,
        (pl.col("apex_rt_seconds_found") - pl.col("apex_rt_seconds")).abs() < pl.col("width_seconds"),
    )
    assert pairs["index"].n_unique() > 0.9 * truth.height
    assert (pairs["area_found"] / pairs["area"]).log(2).abs().median() < 0.15


def test_each_feature_is_an_ion_and_a_protein_and_is_tested(alone):
    cube = it.open_cube(alone)
    assert cube.ion.values.tolist() == cube.protein.values.tolist() == sorted(set(cube.ion.values))
    xr.testing.assert_equal(it.features_to_cube(it.open_features(alone)).intensity.variable, cube.intensity.variable)
    assert read_tsv(alone / "comparison.tsv")["p_value"].count() > cube.sizes["ion"] / 2


def test_lfq_and_compare_take_the_result_its_table_of_features_and_their_dataset(alone, small_cohort, tmp_path):
    design = small_cohort / "design.tsv"
    expected = it.open_proteins(alone).intensity
    for number, source in enumerate((alone, alone / "features.tsv", it.open_features(alone))):
        proteins = it.lfq(source, design=design, normalize="rt", out=tmp_path / str(number))
        np.testing.assert_allclose(proteins.intensity, expected, rtol=1e-4)
        changes = it.compare(source, design=design).log2_fold_change
        assert float(abs(changes - it.compare(alone).log2_fold_change).median()) < 0.01


@pytest.mark.slow
def test_the_result_takes_further_runs_and_can_be_reported(small_cohort, tmp_path, cli, refused):
    printed = cli("run", small_cohort / "runs/A*", "--preset", "demixq", "--out", out := tmp_path / "out")
    assert "values of features" in printed
    assert "no use for --ids" in refused("add", out, small_cohort / "runs", "--ids", small_cohort / "psms.tsv")
    for flags in ((small_cohort / "runs",), ("--refit",)):
        cli("add", out, *flags)
        assert it.open_cube(out).intensity.sel(sample="B2").notnull().mean() > 0.8
    cli("report", out)
    assert "Features were detected without identifications" in (out / "report.html").read_text()


@pytest.mark.slow
def test_a_real_pair_of_runs_without_fragment_scans_is_quantified(public_data, tmp_path):
    it.run(public_data / "runs/unidentified-pair", transfer="demixq", out=tmp_path)
    evidence = it.open_evidence(tmp_path).compute().dropna("ion", subset=["area"])
    assert evidence.sizes["ion"] > 1000
    assert np.quantile(abs(evidence.apex_rt_seconds.diff("run")), 0.95) < 15
    # The samples differ in some of their features, but most share one ratio.
    assert np.ptp(np.quantile(np.log2(evidence.area).diff("run"), [0.25, 0.75])) < 0.6


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ((), "There are no identifications"),
        (("--transfer", "demixq", "--labels", "silac"), "--labels needs identifications"),
    ],
)
def test_all_else_needs_identifications(flags, cause, small_cohort, tmp_path, refused):
    assert cause in refused("run", small_cohort / "runs", "--out", tmp_path / "out", *flags)


def test_no_two_features_have_one_name():
    features = pl.DataFrame({"mz": [523.28412, 523.28414, 1001.5], "faims_volts": [np.nan, np.nan, -45]})
    assert name_features(features.with_columns(charge=2, reference_rt_seconds=61.0)).to_list() == [
        "mz0523.2841_61.0s/2",
        "mz0523.2841_61.0s_2/2",
        "mz1001.5000_61.0s/2@-45V",
    ]
