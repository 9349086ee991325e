import re
import shutil

import numpy as np
import polars as pl
import pytest
import xarray as xr

import iontrace as it
from iontrace.pipeline.engine import plan
from iontrace.pipeline.runs import map_files as maps
from iontrace.schema import Origin
from iontrace.simulate.accuracy import compare_with_truth, judged_cells
from tests.made_up import read_tsv


def run_cohort(cohort, out, **options):
    it.run(options.pop("runs", cohort / "runs"), ids=options.pop("ids", cohort / "psms.tsv"), out=out, **options)
    return it.open_evidence(out).compute()


@pytest.fixture(scope="module")
def result(cohort, tmp_path_factory):
    out = tmp_path_factory.mktemp("result")
    run_cohort(cohort, out, design=cohort / "design.tsv", transfer="off")
    return out


@pytest.mark.slow("numpy")
def test_bsa_agrees_with_openms(backend, public_data, tmp_path, cli):
    bsa = public_data / "runs/bsa"
    options = "--max-q", 0.05, "--transfer", "off", "--backend", backend.name
    cli("run", *bsa.glob("*.mzML.gz"), "--ids", *bsa.glob("*.idXML"), "--out", tmp_path, *options)
    strong = read_tsv(bsa / "openms_areas.tsv").filter(pl.col("area") > 1e6)
    both = strong.join(read_tsv(tmp_path / "evidence.tsv"), on=["run", "sequence", "charge"], suffix="_ours")
    both = both.filter((pl.col("mz") - pl.col("mz_ours")).abs() < 1e-3)
    ratio = (both["area_ours"] / both["area"]).log(2)
    assert both.height >= 0.9 * strong.height
    assert ((both["apex_rt_seconds"] - both["apex_rt_seconds_ours"]).abs() <= 10).mean() >= 0.9
    assert ((ratio - ratio.median()).abs() <= 0.5).mean() >= 0.85


def test_hek293_measures_its_identified_ions(public_data, tmp_path):
    hek = public_data / "runs/hek293"
    it.run(hek, ids=hek, fasta=hek / "proteins.fasta", out=tmp_path, transfer="off", library_fdr=1)
    origin = it.open_evidence(tmp_path).origin
    assert (origin != Origin.NOT_IDENTIFIED).sum("ion").values.tolist() == [127, 138, 86, 104]
    assert ((origin == Origin.IDENTIFIED).sum("ion").values >= 0.9 * np.array([127, 138, 86, 104])).all()


def test_a_simulated_cohort_comes_close_to_its_truth(cohort, result):
    evidence, proteins = it.open_evidence(result), it.open_proteins(result)
    accuracy = compare_with_truth(cohort, evidence, proteins)
    assert accuracy.false_share < 0.04
    assert accuracy.area_error < 0.07
    assert accuracy.protein_error < 0.12
    assert judged_cells(cohort, evidence).filter("identified")["measured"].mean() > 0.96
    assert proteins.condition.values.tolist() == ["A", "A", "B", "B"]


def test_warps_bring_true_apexes_together(cohort, result):
    runs, truth = (
        xr.open_zarr(result / "store.zarr", group="runs", consolidated=False),
        read_tsv(cohort / "truth_ions.tsv"),
    )
    apexes = truth["apex_rt_seconds"].to_numpy().reshape(4, -1)
    knots = zip(apexes, runs.warp_rt_seconds.values, runs.warp_offset_seconds.values, strict=True)
    aligned = np.array([own + np.interp(own, x[~np.isnan(x)], y[~np.isnan(x)]) for own, x, y in knots])
    # What is left is each peptide's own jitter.
    assert np.median(aligned.std(axis=0, ddof=1)) < 3.5 < np.median(apexes.std(axis=0, ddof=1)) / 2


def test_the_text_files_hold_what_the_store_does(result):
    evidence, rows = it.open_evidence(result).compute(), read_tsv(result / "evidence.tsv")
    assert rows.columns[:9] == [
        "run",
        "peptide",
        "sequence",
        "charge",
        "protein",
        "area",
        "apex_rt_seconds",
        "origin",
        "q_value",
    ]
    np.testing.assert_array_equal(
        rows["area"].cast(pl.Float32), evidence.area.values[evidence.origin.values == Origin.IDENTIFIED]
    )
    np.testing.assert_array_equal(it.read_ions(result / "ions.tsv").intensity, evidence.area)
    assert set(rows["origin"]) == {"identified"}
    assert rows["q_value"].max() <= 0.01


def test_frames_fill_the_gaps_mostly_with_the_right_signal(cohort, tmp_path, caplog):
    cells = judged_cells(cohort, run_cohort(cohort, tmp_path, transfer="frames")).filter("detectable")
    moved = cells.filter(pl.col("origin") == Origin.TRANSFERRED.value)
    assert cells["measured"].mean() > 0.9
    assert moved.height > 0.2 * cells.height
    assert (moved["area"] / moved["true_area"]).log(2).abs().median() < 0.3
    assert moved["q_value"].is_nan().all()
    assert "no error control" in caplog.text


@pytest.mark.parametrize("transfer", ["learned", "demixq", "frames"])
@pytest.mark.slow("demixq", "frames")
def test_row_order_batches_workers_and_backend_change_nothing(request, tmp_path, transfer, monkeypatch):
    # The learned transfer needs the larger cohort to train on.
    cohort = request.getfixturevalue("cohort" if transfer == "learned" else "small_cohort")
    expected = run_cohort(cohort, tmp_path / "a", transfer=transfer, workers=1)
    assert (expected.origin == Origin.TRANSFERRED).sum() > 100
    psms = read_tsv(cohort / "psms.tsv").sample(fraction=1, shuffle=True, seed=0)
    for name, part in (("x", psms[: psms.height // 3]), ("y", psms[psms.height // 3 :])):
        part.write_csv(tmp_path / f"{name}.csv")
    monkeypatch.setattr(plan, "MOST_BATCHES", 2)
    runs = sorted((cohort / "runs").iterdir(), reverse=True)
    found = run_cohort(cohort, tmp_path / "b", runs=runs, ids=str(tmp_path / "*.csv"), transfer=transfer, workers=3)
    xr.testing.assert_identical(found, expected)
    defined = run_cohort(cohort, tmp_path / "a", transfer=transfer, backend="numpy")
    xr.testing.assert_allclose(defined, expected, atol=1e-4)


def test_a_run_without_psms_keeps_its_column_and_other_runs_psms_are_reported(small_cohort, tmp_path, cli):
    read_tsv(small_cohort / "psms.tsv").filter(pl.col("run") != "A2").write_csv(tmp_path / "psms.csv")
    runs = [small_cohort / f"runs/{name}.mzML" for name in ("A1", "A2", "B1")]
    printed = cli("run", *runs, "--ids", tmp_path / "psms.csv", "--out", tmp_path / "out", "--transfer", "off")
    assert "No PSM for 'A2'" in printed
    assert "not given: 'B2'" in printed
    assert read_tsv(tmp_path / "out/proteins.tsv")["A2"].is_null().all()


def test_stored_maps_are_reused_and_quantifying_in_place_keeps_the_evidence(cohort, result, tmp_path, monkeypatch):
    shutil.copytree(result, tmp_path / "out")
    monkeypatch.setattr(maps, "read_map", lambda path, workers: pytest.fail(f"read {path} again"))
    run_cohort(cohort, tmp_path / "out", transfer="off")
    it.lfq(tmp_path / "out", out=tmp_path / "out", min_ions=2)
    assert (tmp_path / "out/evidence.tsv").read_bytes() == (result / "evidence.tsv").read_bytes()
    xr.testing.assert_identical(
        it.open_evidence(tmp_path / "out"), it.open_evidence(result).drop_vars(["condition", "replicate"])
    )
    assert len(list((tmp_path / "out/store.zarr/maps").iterdir())) == 4


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda text: "", "empty"),
        (lambda text: text[: len(text) // 2], "truncated"),
        (lambda text: text.replace('"ms level" value="1"', '"ms level" value="2"'), "no MS1 scans"),
    ],
)
def test_a_bad_run_gets_one_message_and_leaves_nothing(spoil, cause, cohort, tmp_path, refused):
    (tmp_path / "A1.mzML").write_text(spoil((cohort / "runs/A1.mzML").read_text()))
    message = refused("run", tmp_path / "A1.mzML", "--ids", cohort / "psms.tsv", "--out", tmp_path / "out")
    assert re.search(rf"A1\.mzML: .*{cause}", message)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (pl.lit("elsewhere").alias("run"), "match no run. They name 'elsewhere', and the runs are 'A1'"),
        (pl.lit(0.5).alias("q_value"), "no PSM passes --max-q 0.01; the best q-value is 0.5"),
        (pl.lit("W" * 40).alias("peptide"), "no identified ion has MS1 signal"),
    ],
)
def test_useless_psms_get_one_message(change, cause, cohort, tmp_path, refused):
    read_tsv(cohort / "psms.tsv").with_columns(change).write_csv(tmp_path / "psms.csv")
    assert cause in refused("run", cohort / "runs/A1.mzML", "--ids", tmp_path / "psms.csv", "--out", tmp_path / "out")


def test_two_files_of_one_run_name_are_refused(cohort, tmp_path, refused):
    (tmp_path / "A1.mzML.gz").touch()
    message = refused(
        "run",
        cohort / "runs",
        tmp_path / "A1.mzML.gz",
        "--ids",
        cohort / "psms.tsv",
        "--out",
        tmp_path / "out",
    )
    assert "are all the run 'A1'" in message


def test_measurements_and_their_warnings_are_kept_when_no_protein_has_a_value(cohort, tmp_path, cli):
    read_tsv(cohort / "psms.tsv").filter(pl.col("run") == "A1").write_csv(tmp_path / "psms.csv")
    printed = cli(
        "run", cohort / "runs/A*", "--ids", tmp_path / "psms.csv", "--out", tmp_path / "out", "--transfer", "off"
    )
    assert "No protein has a value" in printed
    assert read_tsv(tmp_path / "out/evidence.tsv").height > 500


def test_quantifying_again_keeps_the_account_of_the_runs(small_cohort, tmp_path, cli):
    run_cohort(small_cohort, tmp_path, transfer="frames")
    for _ in range(2):
        printed = cli("lfq", tmp_path, "--out", tmp_path)
        assert [
            printed.count(part) for part in ("no error control", "PSMs: decoy", "a stored cube", "proteins in")
        ] == [1] * 4


def test_a_pairing_that_rests_on_the_start_of_a_file_name_is_stated(public_data, tmp_path, cli):
    shutil.copy(public_data / "runs/bsa/BSA1.idXML", ids := tmp_path / "BSA1_omssa.idXML")
    printed = cli("run", public_data / "runs/bsa/BSA1.mzML.gz", "--ids", ids, "--out", tmp_path / "out")
    assert "BSA1_omssa.idXML -> BSA1" in printed
