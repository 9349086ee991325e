import numpy as np
import polars as pl
import pytest
import xarray as xr

import iontrace as it
from iontrace.identity.transfer.by_demixq import _count_scores
from iontrace.identity.transfer.demixq import DEVIATIONS, judge_apexes
from iontrace.report import profiles
from iontrace.report.residuals import mass_residuals, time_residuals
from iontrace.report.result import Result
from iontrace.report.style import distinct
from iontrace.schema import PROTEINS
from iontrace.store.tiles import ALL, Matrix, Tiling
from tests.made_up import write_rows, write_table


def stored_runs(result):
    return xr.open_zarr(result / "store.zarr", group="runs", consolidated=False).compute()


def surveyed(folder, intensity, conditions, tile):
    matrix = Matrix.create(folder, PROTEINS["intensity"], intensity.shape, Tiling(tile, tile))
    matrix[ALL, ALL] = intensity
    return profiles.survey_proteins(matrix, conditions)


@pytest.mark.parametrize("tile", [(5, 7), (12, 60)])
def test_the_statistics_are_those_of_plain_array_code(tile, simulated, tmp_path, monkeypatch):
    monkeypatch.setattr(profiles, "_BLOCK_CELLS", 70)
    log2 = simulated(12)
    log2[[0, 3, 4], [5, 20, 59]] = log2[2:, 40] = np.nan
    found = surveyed(tmp_path, 2**log2, ["a", "b"] * 6, tile)
    np.testing.assert_array_equal(found.n_proteins, np.isfinite(log2).sum(axis=1))
    np.testing.assert_array_equal(found.n_samples, np.isfinite(log2).sum(axis=0))

    common = np.delete(log2, 40, axis=1)
    for first, (_, cvs, _) in zip((0, 1), profiles.variation(found), strict=True):
        own = common[first::2]
        np.testing.assert_allclose(cvs, np.nanstd(2**own, axis=0, ddof=1) / np.nanmean(2**own, axis=0), rtol=1e-3)
        deviation = np.nanmean(np.abs(own - np.nanmedian(own, axis=0)), axis=1)
        np.testing.assert_allclose(found.deviation[first::2], deviation, rtol=1e-3)
    left, values, _ = np.linalg.svd(np.nan_to_num(common - np.nanmean(common, axis=0)), full_matrices=False)
    components = profiles.principal_components(found)
    np.testing.assert_allclose(np.abs(components.scores), np.abs(left * values)[:, :2], atol=1e-3)
    np.testing.assert_allclose(components.shares, (values**2 / (values**2).sum())[:2], rtol=1e-3)


def test_of_very_many_conditions_some_are_held_with_their_replicates(simulated, tmp_path, monkeypatch):
    monkeypatch.setattr(profiles, "MOST_SAMPLES", 30)
    found = surveyed(tmp_path, 2 ** simulated(300), [f"c{at % 100}" for at in range(300)], (300, 60))
    assert np.unique(found.condition[found.held], return_counts=True)[1].tolist() == [3] * 10


def test_errors_before_correction_are_those_of_the_runs(run_result):
    evidence = pl.read_csv(run_result / "evidence.tsv", separator="\t").filter(origin="identified")
    mass, time = mass_residuals(Result(run_result)), time_residuals(Result(run_result))
    per_run = np.split(mass.before, evidence.group_by("run").len().sort("run")["len"].cum_sum()[:-1])
    np.testing.assert_allclose([np.median(own) for own in per_run], stored_runs(run_result).mass_offset_ppm, atol=0.15)

    apexes = evidence.group_by("peptide", "charge").agg("apex_rt_seconds")["apex_rt_seconds"]
    assert time.before.size == (apexes.list.len() - 1).sum()
    assert np.abs(time.before).max() <= (apexes.list.max() - apexes.list.min()).max() + 1e-3
    assert np.median(np.abs(time.after)) < np.median(np.abs(time.before)) / 2


def test_the_accepted_scores_are_the_transfers(run_result):
    runs, origins = stored_runs(run_result), pl.read_csv(run_result / "evidence.tsv", separator="\t")["origin"]
    assert runs.attrs["n_scored_runs"] == 4
    assert runs.n_accepted.sum() == (origins == "transferred").sum() > 50
    assert np.average(runs.score, weights=runs.n_decoys) < np.average(runs.score, weights=runs.n_accepted) - 1


def test_the_scores_of_demixq_explain_its_cut():
    is_decoy = np.arange(600) >= 400
    deviations = np.random.default_rng(0).normal(size=(5, 600)) * np.where(is_decoy, 2.5, 1)
    apexes = pl.DataFrame(dict(zip(DEVIATIONS, deviations, strict=True)))
    apexes = judge_apexes(apexes.with_columns(is_decoy=is_decoy, is_complete=True, log2_quantity=20.0))
    targets, accepted, decoys = _count_scores(apexes, 0.02)
    assert (targets.sum(), decoys.sum()) == (400, 200)
    assert np.flatnonzero(targets > accepted).max() <= np.flatnonzero(accepted).min()


def test_the_scores_outlast_an_addition(small_cohort, tmp_path):
    ids = small_cohort / "psms.tsv"
    it.run(small_cohort / "runs/A1.mzML", ids=ids, out=tmp_path, transfer="demixq")
    runs = stored_runs(tmp_path)
    it.add(tmp_path, small_cohort / "runs/A2.mzML", ids=ids)
    xr.testing.assert_equal(stored_runs(tmp_path).n_targets, runs.n_targets)
    assert "1 of the 2 runs" in it.plot_quality(tmp_path, "scores").get_label()


def test_a_proteins_ions_are_normalised_and_aligned(run_result):
    proteins = it.open_proteins(run_result).compute()
    name = proteins.protein[proteins.n_ions.min("sample").argmax("protein")].item()
    left, right = it.plot_protein(run_result, name, samples=["B2", "A1", "A2", "B1"]).axes
    *aligned, profile = (line.get_ydata() for line in right.lines)
    np.testing.assert_allclose(2**profile, proteins.intensity.sel(protein=name)[[3, 0, 1, 2]], rtol=1e-5)
    np.testing.assert_allclose(np.nanmedian(aligned, axis=0), profile, atol=0.02)
    peptides = it.sum_peptides(it.open_cube(run_result)).compute()
    total = peptides.intensity[[3, 0, 1, 2], (peptides.protein == name).values].sum("peptide")
    np.testing.assert_allclose(np.nansum([2 ** line.get_ydata() for line in left.lines], axis=0), total, rtol=1e-4)


def test_many_samples_are_in_order_of_dose_and_named_by_it(tmp_path):
    doses = [20, 6.7, 0.25] * 10
    table = write_table(tmp_path / "t.tsv", np.outer(doses, [100, 300]), ["P", "P"])
    design = write_rows(tmp_path / "d.tsv", ["sample", "condition"], *((f"s{at}", own) for at, own in enumerate(doses)))
    it.lfq(table, design=design, normalize="none", out=tmp_path / "out")
    _, right = it.plot_protein(tmp_path / "out", "P").axes
    np.testing.assert_allclose(2 ** right.lines[-1].get_ydata(), 400 * np.sort(doses), rtol=1e-5)
    assert [own.get_text() for own in right.get_xticklabels()] == ["0.25", "6.7", "20"]


def test_a_volcano_has_each_tested_protein(run_result):
    calls = it.compare(run_result).sel(contrast="B vs A")
    (axes,) = it.plot_volcano(calls).axes
    points = np.concatenate([line.get_xydata() for line in axes.lines[:3]])
    calls = calls.dropna("protein", subset=["p_value"]).sortby("log2_fold_change")
    np.testing.assert_allclose(points[points[:, 0].argsort()].T, [calls.log2_fold_change, -np.log10(calls.p_value)])


def test_a_wrong_name_is_told_the_choices(run_result):
    with pytest.raises(it.InputError, match="Choose one of 'identifications'"):
        it.plot_quality(run_result, "pie")
    with pytest.raises(it.InputError, match=r"no protein 'SIM'.*such as 'SIM0"):
        it.plot_protein(run_result, "SIM")
    with pytest.raises(it.InputError, match=r"no sample 'C1'. Choose among 'A1'"):
        it.plot_protein(run_result, it.open_proteins(run_result).protein[0].item(), samples="C1")
    with pytest.raises(it.InputError, match="Choose among 'B vs A'"):
        it.plot_volcano(it.compare(run_result), "A vs B")
    with pytest.raises(it.InputError, match=r"what iontrace\.compare returns"):
        it.plot_volcano(run_result)


def test_long_names_keep_what_tells_them_apart():
    names = [f"20240101_exploris_project_{own}_30min_top20_hcd_rerun" for own in ("ctrl_1", "ctrl_2", "drug_1")]
    assert distinct(names) == ["…ctrl_1…", "…ctrl_2…", "…drug_1…"]
