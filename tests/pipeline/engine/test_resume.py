import os
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import xarray as xr

import iontrace as it
from benchmarks.faults import assert_same_result, can_mount, fill_the_disk, job_of, kill_at_random
from iontrace.cli.main import main
from iontrace.pipeline.cube import proteins as protein_stage
from iontrace.pipeline.cube import stages as cube_stages
from iontrace.pipeline.engine import plan
from iontrace.pipeline.engine.executor import Executor
from iontrace.pipeline.forecast import forecast, run_forecast
from iontrace.settings import Resources, RunSettings
from iontrace.store.layout import finished_store
from iontrace.store.output import claim_output
from tests.made_up import ion_table, write_table


@pytest.fixture
def table(tmp_path):
    return write_table(tmp_path / "table.tsv", *ion_table(70, [3, 14, 40, 7, 1, 30, 2] * 4))


@pytest.fixture(scope="module")
def result(small_cohort, tmp_path_factory):
    it.run(small_cohort / "runs", ids=small_cohort / "psms.tsv", out=(out := tmp_path_factory.mktemp("result")))
    return out


@pytest.fixture
def tasks(monkeypatch):
    """How many tasks each stage has run, checks of earlier work aside."""
    counts, run = {}, Executor.map

    def counting(self, label, task, items, threads=None):
        if items and label != "Checking earlier work":
            counts[label] = counts.get(label, 0) + len(items)
        return run(self, label, task, items, threads)

    monkeypatch.setattr(Executor, "map", counting)
    return counts


def test_only_what_a_change_touches_is_redone_and_the_command_says_why(small_cohort, result, tmp_path, cli, tasks):
    out = shutil.copytree(result, tmp_path / "moved")
    command = "run", small_cohort / "runs", "--ids", small_cohort / "psms.tsv", "--out", out
    assert "reused: everything" in cli(*command, "--workers", 1, "--memory", "600MB")
    assert not tasks
    assert_same_result(out, result)

    assert "proteins: redone, as min_ions changed from 1 to 2" in cli(*command, "--min-ions", 2)
    assert set(tasks) == {"Estimating proteins"}
    printed = cli(*command, "--transfer-fdr", 0.2)
    assert "reused: PSMs, library, maps, survey, alignment, score" in printed
    assert "transfer: redone, as transfer_fdr changed from 0.01 to 0.2" in printed
    assert "cube: redone, as the evidence changed" in printed
    cli(*command[:-1], tmp_path / "fresh", "--transfer-fdr", 0.2)
    assert_same_result(out, tmp_path / "fresh")
    assert len(list((out / "store.zarr/steps").iterdir())) == len(list((result / "store.zarr/steps").iterdir()))


def test_a_changed_run_is_read_and_measured_again_alone(small_cohort, tmp_path, tasks):
    runs = shutil.copytree(small_cohort / "runs", tmp_path / "runs")
    it.run(runs, ids=small_cohort / "psms.tsv", out=tmp_path / "out", transfer="off")
    tasks.clear()
    os.utime(runs / "B1.mzML", (0, 0))
    it.run(runs, ids=small_cohort / "psms.tsv", out=tmp_path / "out", transfer="off")
    assert (tasks["Reading runs"], tasks["Measuring runs"], "Reading PSMs" in tasks) == (1, 1, False)
    assert len(list((tmp_path / "out/store.zarr/maps").iterdir())) == 4


def test_damage_anywhere_is_mended_by_running_again(small_cohort, result, tmp_path, tasks):
    store = shutil.copytree(result, tmp_path / "out") / "store.zarr"
    patterns = "maps/*", "psms/*", "evidence/area/c/1/0", "cube/ion/c/0", "proteins/n_ions/c/0/0", "steps/*/*.peaks"
    for pattern in (*patterns, "steps/library-*/*.receipt"):
        data = (victim := next(store.glob(pattern))).read_bytes()
        victim.write_bytes(data[:40] + bytes([data[40] ^ 1]) + data[41:])
    (store / "cube/intensity/c/0/0").unlink()
    it.run(small_cohort / "runs", ids=small_cohort / "psms.tsv", out=store.parent)
    assert_same_result(store.parent, result)
    assert tasks["Transferring"] == tasks["Reading runs"] == tasks["Measuring runs"] == 1


def test_a_lost_shard_of_a_tables_cube_has_the_table_read_again(table, tmp_path):
    for name in "ab":
        it.lfq(table, out=tmp_path / name, memory="1MB")
    assert not list(tmp_path.glob("a/store.zarr/steps/*/scratch"))
    (tmp_path / "a/store.zarr/cube/intensity/c/1/0").unlink()
    it.lfq(table, out=tmp_path / "a")
    assert_same_result(tmp_path / "a", tmp_path / "b")


@pytest.mark.parametrize(("memory", "said"), [("2GB", "tasks were done before"), ("1MB", "too large for --memory")])
def test_an_interrupted_job_goes_on_with_its_tiles_if_they_fit(table, tmp_path, memory, said, monkeypatch, cli):
    store, allowed = cube_stages._store_samples, iter(range(2))

    def interrupted(*arguments):
        if next(allowed, None) is None:
            raise KeyboardInterrupt
        return store(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr("iontrace.store.output._TRIFLING_BYTES", 0)
        patch.setattr(cube_stages, "_store_samples", interrupted)
        with pytest.raises(KeyboardInterrupt):
            it.lfq(table, out=tmp_path / "out", memory="1MB", workers=1)
    with pytest.raises(it.InputError, match="unfinished"):
        it.open_proteins(tmp_path / "out")
    printed = cli("lfq", table, "--out", tmp_path / "out", "--memory", memory, "--workers", 4)
    assert said in printed
    assert "reused: table" in printed
    it.lfq(table, out=tmp_path / "fresh")
    assert_same_result(tmp_path / "out", tmp_path / "fresh")


def test_killed_at_twenty_random_moments_a_table_job_ends_the_same(table, tmp_path):
    assert kill_at_random(job_of("lfq", table, memory="2MB"), tmp_path, 20, in_a_row=4) >= 5


def test_killed_at_random_moments_a_job_of_runs_ends_the_same(small_cohort, tmp_path):
    job = job_of("run", small_cohort / "runs/A*", ids=small_cohort / "psms.tsv")
    assert kill_at_random(job, tmp_path, 3, in_a_row=3)


@pytest.mark.slow
def test_a_job_that_fills_the_disk_ends_the_same(small_cohort, result, tmp_path):
    if not can_mount():
        pytest.skip("a small disk needs a mount namespace")
    job = job_of("run", small_cohort / "runs", ids=small_cohort / "psms.tsv")
    assert fill_the_disk(job, tmp_path, result, n_steps=6) >= 5


def test_too_little_disk_is_refused_before_the_work(small_cohort, table, tmp_path, refused, monkeypatch, tasks):
    monkeypatch.setattr(forecast, "_free", lambda out: (50_000, 1e9))
    runs = "run", small_cohort / "runs", "--ids", small_cohort / "psms.tsv"
    for command in (("lfq", table), runs, (*runs, "--dry-run")):
        assert "of disk, and 50 kB is free" in refused(*command, "--out", tmp_path / "out")
        assert not (tmp_path / "out").exists()
    assert not {"Reading runs", "Storing ions"} & set(tasks)
    monkeypatch.setattr(forecast, "_free", lambda out: (1e12, 20))
    assert "has room for 20." in refused("lfq", table, "--out", tmp_path / "out")


def test_a_dry_run_writes_nothing_and_is_near_what_the_job_takes(small_cohort, result, table, tmp_path, cli, tasks):
    planned = it.run(small_cohort / "runs", ids=small_cohort / "psms.tsv", out=tmp_path / "out", dry_run=True)
    files = list(result.rglob("*"))
    assert 0.7 < planned.files.sum() / len(files) < 1.5
    assert 0.6 < planned.disk_bytes.sum() / sum(path.stat().st_size for path in files if path.is_file()) < 1.6
    assert "in all" in cli("lfq", table, "--out", tmp_path / "out", "--dry-run")
    assert not (tmp_path / "out").exists()
    planned = it.lfq(table, out=tmp_path / "out", memory="1MB", dry_run=True).tasks
    it.lfq(table, out=tmp_path / "out", memory="1MB")
    done = [tasks[label] for label in ("Storing ions", "Normalising", "Estimating proteins")]
    assert planned.sel(stage=["cube", "normalisation", "proteins"]).values.tolist() == done


@pytest.mark.parametrize("transfer", ["learned", "demixq"])
def test_the_plan_for_100_000_runs_stays_under_250_000_files(transfer):
    size = forecast.Size("", 100_000, 300_000, 12_000, n_runs=100_000, n_psm_files=100_000, most_peaks=10**7)
    stages = run_forecast.of_runs(size, RunSettings(transfer=transfer), Resources.resolve("auto", 2, "2GB"))
    assert 100_000 < sum(stage.files for stage in stages) < 250_000


def test_a_protein_with_thousands_of_ions_is_never_held_whole(tmp_path, monkeypatch):
    table = write_table(tmp_path / "table.tsv", *ion_table(40, [5, 2500, 3], missing=0.1))
    widths, read = [], protein_stage._Work.read
    monkeypatch.setattr(protein_stage._Work, "read", lambda work, ions: widths.append(ions) or read(work, ions))
    it.lfq(table, out=tmp_path / "out", memory="1MB", workers=2)
    assert max(ions.stop - ions.start for ions in widths) < 500
    expected = it.quantify(it.normalize(it.read_ions(table)), with_ions=True)
    xr.testing.assert_identical(it.open_proteins(tmp_path / "out", with_ions=True).compute(), expected)


def test_bad_files_stop_no_other_and_can_be_skipped(small_cohort, result, tmp_path, cli, capsys, tasks, monkeypatch):
    runs = shutil.copytree(small_cohort / "runs", tmp_path / "runs")
    (runs / "A0.mzML").write_bytes((runs / "A1.mzML").read_bytes()[:50_000])
    (runs / "C1.mzML").write_text("no spectra")
    (tmp_path / "bad.tsv").write_text("run\tpeptide\n")
    # So that the good and the bad share batches.
    monkeypatch.setattr(plan, "MOST_BATCHES", 1)
    command = "run", runs, "--ids", small_cohort / "psms.tsv", tmp_path / "bad.tsv", "--out", tmp_path / "out"
    assert main(list(map(str, command))) == 2
    message = capsys.readouterr().err
    assert all(part in message for part in ("3 files", "A0.mzML: ", "C1.mzML: ", "bad.tsv: ", "--skip-bad-runs"))
    assert len(list((tmp_path / "out/store.zarr/maps").iterdir())) == 4

    printed = cli(*command, "--skip-bad-runs")
    assert printed.count("Skipped") == 3
    assert finished_store(tmp_path / "out")[1]["complete"]
    for opened in (it.open_evidence, it.open_proteins):
        xr.testing.assert_identical(opened(tmp_path / "out").compute(), opened(result).compute())
    assert np.isin(["A0", "C1"], it.open_cube(tmp_path / "out")["sample"], invert=True).all()


def test_a_full_disk_that_polars_reports_gets_the_same_message(tmp_path):
    if not Path("/dev/full").exists():
        pytest.skip("needs a device that is always full")
    (full := tmp_path / "full.parquet").symlink_to("/dev/full")
    with pytest.raises(it.InputError, match="Make room and run the same command"), claim_output(tmp_path / "out", []):
        pl.LazyFrame({"a": range(100_000)}).sink_parquet(full)
