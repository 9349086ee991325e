import numpy as np
import polars as pl
import pytest
import xarray as xr

import iontrace as it
from benchmarks import hiding, transfer
from iontrace.io.spectra.writer import Spectrum, write_mzml
from iontrace.schema import Origin
from iontrace.settings import SimulationSettings
from iontrace.simulate.accuracy import compare_with_truth, judged_cells
from iontrace.simulate.cohort import simulate_cohort
from iontrace.simulate.physics import Physics
from tests.made_up import read_tsv

MOVED = pl.col("origin") == Origin.TRANSFERRED.value


def runs_of(result):
    return xr.open_zarr(result / "store.zarr", group="runs", consolidated=False).compute()


def with_psms(cohort, folder, *keep):
    read_tsv(cohort / "psms.tsv").filter(*keep).write_csv(folder / "psms.csv")
    return "--ids", folder / "psms.csv", "--out", folder / "out", "--transfer-fdr", 0.05


@pytest.fixture(scope="module")
def learned(cohort, tmp_path_factory):
    out = tmp_path_factory.mktemp("learned")
    return out, transfer.quantified(cohort, out, transfer_fdr=0.05)


def test_transfers_fill_nearly_every_gap_at_about_their_error_rate(learned):
    cells = learned[1]
    assert cells.filter(MOVED).height > 0.2 * cells.height
    # Errors come by the ion, and here there are about 30. Two deviations are a third of the rate.
    assert 0.025 < cells.filter(MOVED)["is_false"].mean() < 0.07
    assert cells.filter("resolved")["measured"].mean() > 0.96
    # Measured by one rule, so neither kind is biased against the other.
    errors = cells.filter("measured", "resolved", pl.col("true_area") > 4e6).group_by(MOVED)
    assert np.ptp(errors.agg((pl.col("area") / pl.col("true_area")).log(2).median())["area"].to_numpy()) < 0.03


def test_every_value_has_its_q_value_and_every_gap_a_reason(learned):
    cells = learned[1]
    assert (cells["measured"] == cells["area"].is_not_nan()).all()
    assert cells.filter("measured")["q_value"].is_between(0, 0.05).all()
    assert not (cells["origin"] == Origin.NOT_IDENTIFIED.value).any()
    assert set(read_tsv(learned[0] / "evidence.tsv")["origin"]) == {"identified", "transferred"}


def test_no_peak_serves_two_ions(learned):
    rows = read_tsv(learned[0] / "evidence.tsv")
    assert not rows.select("run", "charge", pl.col("mz").round(4), "apex_rt_seconds").is_duplicated().any()


def test_the_learned_transfer_does_not_see_the_design(cohort, learned, tmp_path):
    it.run(cohort / "runs", ids=cohort / "psms.tsv", out=tmp_path, transfer_fdr=0.05)
    xr.testing.assert_identical(
        it.open_evidence(tmp_path), it.open_evidence(learned[0]).drop_vars(["condition", "replicate"])
    )


def test_a_stored_result_is_quantified_again_as_it_was(learned, tmp_path):
    stored = it.open_proteins(learned[0])
    assert stored.attrs["normalization"] == "rt"
    xr.testing.assert_allclose(it.quantify(it.open_cube(learned[0])).intensity, stored.intensity)
    xr.testing.assert_allclose(it.lfq(learned[0], out=tmp_path).intensity, stored.intensity)


def test_demixq_recovers_values_and_quantifies_unidentified_features(cohort, tmp_path):
    cells = transfer.quantified(cohort, tmp_path, transfer="demixq", transfer_fdr=0.05)
    moved = cells.filter(MOVED, "resolved")
    assert cells.filter("resolved")["measured"].mean() > 0.95
    assert (moved["area"] / moved["true_area"]).log(2).abs().median() < 0.2
    assert moved["q_value"].max() <= 0.05

    features, table = it.open_features(tmp_path).compute(), read_tsv(tmp_path / "features.tsv")
    assert table.columns == ["mz", "charge", "reference_rt_seconds", "A1", "A2", "B1", "B2"]
    np.testing.assert_array_equal(table[:, 3:].cast(pl.Float32).to_numpy().T, features.area)
    assert features.area.notnull().all("run").sum() > 600
    assert np.log2(features.area[0] / features.area[1]).quantile([0.25, 0.75]).diff("quantile") < 0.6
    again = it.lfq(tmp_path, out=tmp_path / "again")
    xr.testing.assert_allclose(again.intensity, it.open_proteins(tmp_path).intensity)


def test_one_failed_run_does_not_switch_off_the_decoys_of_demixq(cohort, tmp_path):
    lcms = it.read_map(cohort / "runs/B2.mzML").isel(scan=slice(90, 105))
    scans = zip(*(lcms[name].values for name in ("scan_number", "rt_seconds", "first_peak", "n_peaks")), strict=True)
    spectra = [Spectrum(n, t, lcms.mz.values[a : a + k], lcms.intensity.values[a : a + k]) for n, t, a, k in scans]
    write_mzml(tmp_path / "short.mzML", spectra, description="made up")
    runs = [cohort / "runs/A*", tmp_path / "short.mzML"]
    it.run(runs, ids=cohort / "psms.tsv", out=tmp_path / "out", transfer="demixq")
    evidence = it.open_evidence(tmp_path / "out").compute()
    assert (evidence.origin.sel(run="A1") == Origin.ABOVE_FDR).any()
    assert evidence.q_value.where(evidence.origin == Origin.TRANSFERRED).min() > 0


def test_a_run_without_identifications_is_aligned_by_signal_and_quantified(cohort, tmp_path, cli):
    printed = cli("run", cohort / "runs", *with_psms(cohort, tmp_path, pl.col("run") == "A2"))
    cells = judged_cells(cohort, it.open_evidence(tmp_path / "out")).filter(pl.col("run") != "A2")
    assert runs_of(tmp_path / "out").alignment.values.tolist() == ["signal", "reference", "signal", "signal"]
    assert "No PSM for 'A1', 'B1', 'B2'" in printed
    assert "calibrate" not in printed
    assert cells.filter("resolved").group_by("run").agg(pl.col("measured").mean())["measured"].min() > 0.9
    assert cells.filter(MOVED)["is_false"].mean() < 0.06


def test_two_runs_that_share_no_peptide_are_aligned_by_signal(cohort, tmp_path, cli):
    own = (pl.col("peptide").str.len_chars() % 2 == 0) == (pl.col("run") == "A1")
    printed = cli("run", cohort / "runs/A*", *with_psms(cohort, tmp_path, own))
    assert "the time warps of 1 run from their signal" in printed
    assert (it.open_evidence(tmp_path / "out").origin == Origin.TRANSFERRED).mean() > 0.4


def test_very_few_identifications_fall_back_with_a_warning_and_a_remedy(cohort, tmp_path, cli):
    few = pl.col("score") == pl.col("score").max().over("run")
    printed = cli("run", cohort / "runs", *with_psms(cohort, tmp_path, few), "--align", "ids", "--transfer-fdr", 0.01)
    assert "Too few peaks to calibrate" in printed
    assert "No transfer reaches an FDR of 0.01, even with the runs pooled" in printed
    assert "Raise --transfer-fdr" in printed
    assert read_tsv(tmp_path / "out/evidence.tsv").height == 4


@pytest.mark.parametrize("method", ["learned", "demixq", "frames"])
def test_with_one_run_transfer_does_nothing(small_cohort, tmp_path, method):
    it.run(small_cohort / "runs/A1.mzML", ids=small_cohort / "psms.tsv", out=tmp_path, transfer=method)
    origin = it.open_evidence(tmp_path).origin
    assert (origin == Origin.IDENTIFIED).mean() > 0.9
    assert not (origin == Origin.TRANSFERRED).any()


def test_the_cohorts_fdr_takes_wrong_peptides_out_of_the_library(cohort, learned, tmp_path, refused):
    it.run(cohort / "runs", ids=cohort / "psms.tsv", out=tmp_path / "all", transfer="off", library_fdr=1)
    real = read_tsv(cohort / "truth_ions.tsv")["peptide"].to_list()
    wrong = [1 - np.isin(it.open_evidence(out).peptide, real).mean() for out in (learned[0], tmp_path / "all")]
    assert wrong[0] < 0.02 < wrong[1]
    psms = (
        read_tsv(cohort / "psms.tsv").with_columns(q_value=0.0, score=-pl.col("score")).filter(pl.col("score") > -2.5)
    )
    psms.with_columns(score=pl.col("protein").str.starts_with("DECOY").cast(pl.Int8)).write_csv(tmp_path / "bad.csv")
    assert "raise --library-fdr" in refused(
        "run", cohort / "runs", "--ids", tmp_path / "bad.csv", "--out", tmp_path / "x"
    )


def test_library_fractions_with_nothing_in_common_are_each_aligned_to_the_sample(tmp_path):
    settings, apart = (
        SimulationSettings(peptides=900, conditions=1, replicates=1, fractions=3, library_runs=1),
        Physics(fraction_spread=0.02),
    )
    simulate_cohort(data := tmp_path / "data", settings, apart)
    ids = with_psms(data, tmp_path, pl.col("run") != "library1")[1]
    it.run(data / "runs", library_runs=data / "runs/A1_F*", ids=ids, out=tmp_path / "out", transfer_fdr=0.05)
    assert "none" not in runs_of(tmp_path / "out").alignment
    assert judged_cells(data, it.open_evidence(tmp_path / "out")).filter("resolved")["measured"].mean() > 0.8


def test_a_library_run_donates_to_single_cells_but_a_blank_gets_almost_nothing(tmp_path):
    settings = SimulationSettings(peptides=1300, replicates=2, load=0.15, blanks=1, library_runs=1, two_species=True)
    simulate_cohort(data := tmp_path / "data", settings)
    psms = read_tsv(data / "psms.tsv")
    psms.filter(pl.col("run").is_in(["library1", "A1"])).write_csv(data / "psms.tsv", separator="\t")
    cells = transfer.quantified(data, tmp_path / "out", transfer_fdr=0.05)
    assert it.open_proteins(tmp_path / "out").sample.values.tolist() == ["A1", "A2", "B1", "B2", "blank1"]
    assert runs_of(tmp_path / "out").run_sample.sel(run="library1") == ""
    assert cells.filter(run="blank1")["measured"].mean() < 0.005
    assert cells.filter(run="B1", resolved=True)["measured"].mean() > 0.9
    assert cells.filter(pl.col("true_area") == 0)["measured"].mean() < 0.03


def test_fractions_transfer_only_between_neighbours_and_add_up_to_samples(tmp_path, caplog):
    simulate_cohort(data := tmp_path / "data", SimulationSettings(peptides=700, replicates=1, fractions=4))
    design = read_tsv(data / "design.tsv").with_columns(fraction=pl.format("F{}", 7 + pl.col("fraction")))
    design.reverse().write_csv(data / "design.tsv", separator="\t")
    cells = transfer.quantified(data, out := tmp_path / "out", transfer_fdr=0.05)
    cells = cells.with_columns(fraction=pl.col("run").str.slice(-1).cast(pl.Int8))
    donors = cells.filter(origin=Origin.IDENTIFIED.value).select("peptide", "charge", source="fraction")
    distance = (pl.col("fraction") - pl.col("source")).abs().min()
    pairs = cells.join(donors, on=["peptide", "charge"]).group_by("run", "peptide", "charge", "origin").agg(distance)
    assert set(pairs.filter(MOVED)["fraction"]) == {0, 1}
    assert pairs.filter(origin=Origin.OTHER_FRACTION.value)["fraction"].min() == 2
    assert compare_with_truth(data, it.open_evidence(out), it.open_proteins(out)).protein_error < 0.1

    it.run(data / "runs", ids=data / "psms.tsv", design=data / "design.tsv", out=out, normalize="directlfq")
    scaled = it.open_evidence(out).area.values * 2 ** runs_of(out).fraction_log2_shift.values[:, None]
    np.testing.assert_allclose(
        it.open_cube(out).intensity.fillna(0), np.nansum(scaled.reshape(2, 4, -1), axis=1), rtol=1e-5
    )
    assert it.lfq(out, out=tmp_path / "again", design=data / "design.tsv").condition.values.tolist() == ["A", "B"]
    assert "The cube holds sums of fractions" in caplog.text


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"sample": "xxyy"}, "add a column 'fraction'"),
        ({"fraction": "1121"}, "sample 'A' has fraction '1' more than once"),
        ({"fraction": "1212", "sample": "xyyx"}, "fractions of sample 'x', 'y' differ in condition"),
    ],
)
def test_a_design_whose_fractions_do_not_add_up_is_refused(columns, cause, cohort, tmp_path, refused):
    design = read_tsv(cohort / "design.tsv").drop("replicate")
    design.with_columns(pl.Series(name, list(cells)) for name, cells in columns.items()).write_csv(tmp_path / "d.csv")
    arguments = "--ids", cohort / "psms.tsv", "--design", tmp_path / "d.csv", "--out", tmp_path / "out"
    assert cause in refused("run", cohort / "runs", *arguments)


@pytest.mark.parametrize("name", hiding.SETS)
@pytest.mark.slow("bsa")
def test_hidden_identifications_of_real_runs_come_back_and_made_up_ones_do_not(name, public_data, tmp_path):
    found = hiding.hide_and_seek(public_data / "runs" / name, tmp_path, seed=0)
    assert found.n_back >= 0.7 * found.n_hidden
    # One draw has too few for the 95% that the benchmark measures over several.
    assert found.n_alike >= 0.9 * found.n_back
    assert found.n_taken <= 0.03 * found.n_offered


def test_the_plot_shades_the_measured_peak_in_each_run(learned, tmp_path, cli, refused):
    evidence = it.open_evidence(learned[0]).compute()
    mixed = evidence.area.notnull().all("run") & (evidence.origin == Origin.TRANSFERRED).any("run")
    cells = evidence.isel(ion=int(evidence.area.min("run").where(mixed, 0).argmax("ion")))
    ion = cells.ion.item()
    for axes, run in zip(it.plot_xics(learned[0], ion).axes, cells.run.values, strict=False):
        shade, cell = axes.patches[0], cells.sel(run=run)
        seconds, trace = axes.lines[0].get_data()
        within = (seconds >= shade.get_x()) & (seconds <= shade.get_x() + shade.get_width())
        assert axes.get_title().startswith(f"{run}\n{Origin(cell.origin.item()).name.lower()}")
        assert np.trapezoid(trace[within], seconds[within]) == pytest.approx(
            (cell.area * cell.envelope[0]).item(), rel=0.2
        )

    cli("plot", learned[0], ion, "--runs", "B1", "--out", tmp_path / "x.png")
    assert (tmp_path / "x.png").read_bytes().startswith(b"\x89PNG")
    assert "file exists" in refused("plot", learned[0], ion, "--out", tmp_path / "x.png")
    assert f"such as '{ion[:-1]}" in refused("plot", learned[0], ion[:-1], "--out", tmp_path / "y.png")
    assert "no run 'Z'" in refused("plot", learned[0], ion, "--runs", "Z", "--out", tmp_path / "y.png")
