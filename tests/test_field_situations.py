"""Situations that have broken other quantification tools, where no test of a single part covers them."""

import re

import numpy as np
import polars as pl
import pytest

import iontrace as it
from iontrace.backends.numba import NumbaBackend
from iontrace.pipeline.forecast import forecast, run_forecast
from iontrace.settings import Resources, RunSettings
from tests.made_up import ion_table, read_tsv, write_rows, write_table
from tests.pipeline.runs.test_separations import some, write_run


def test_an_extra_output_changes_no_number(tmp_path, cli):
    table = write_table(tmp_path / "t.tsv", *ion_table(6, [3, 14, 1, 7]))
    cli("lfq", table, "--out", plain := tmp_path / "plain")
    cli("lfq", table, "--out", extra := tmp_path / "extra", "--peptides")
    assert (extra / "peptides.tsv").exists() > (plain / "peptides.tsv").exists()
    for name in ("proteins.tsv", "ions.tsv"):
        assert (extra / name).read_bytes() == (plain / name).read_bytes()


def test_the_factors_of_very_different_loads_are_shown_and_can_be_left_out(tmp_path, cli):
    rows = (("P", ion, level, 25 * level, 100 * level) for ion, level in (("x", 10), ("y", 30)))
    table = write_rows(tmp_path / "t.tsv", ("protein", "ion", "1ng", "25ng", "100ng"), *rows)
    printed = cli("lfq", table, "--out", tmp_path / "out")
    least, most = re.search(r"normalisation factors of ([\d.]+) to ([\d.]+)", printed).groups()
    assert float(most) / float(least) == pytest.approx(100, rel=0.01)
    assert "'1ng'" in printed
    cli("lfq", table, "--out", tmp_path / "out", "--normalize", "none")
    assert read_tsv(tmp_path / "out/proteins.tsv").rows() == [("P", 40, 1000, 4000)]


@pytest.mark.parametrize("joint", "@|_")
def test_names_that_would_collide_if_joined_stay_apart_and_stay_text(joint, tmp_path):
    rows = (f"A{joint}B", "C", 1, 2, 3), ("A", f"B{joint}C", 10, 20, 30)
    table = write_rows(tmp_path / "t.tsv", ("protein", "ion", "001", "1e3", "NA"), *rows)
    it.lfq(table, out=tmp_path / "out", normalize="none")
    written = read_tsv(tmp_path / "out/proteins.tsv")
    assert written.columns == ["protein", "001", "1e3", "NA"]
    assert written.rows() == [("A", 10, 20, 30), (f"A{joint}B", 1, 2, 3)]


def test_psms_find_a_run_with_accents_and_spaces_by_its_windows_path(tmp_path, cli):
    write_run(tmp_path, "Réplica 1", [(None, None, 2e6)], some(0))
    psms = read_tsv(tmp_path / "Réplica 1.csv", ",").with_columns(run=pl.lit("D:\\mes données\\Réplica 1.raw"))
    pl.concat([psms, psms[:1].with_columns(run=pl.lit("D:\\other.raw"))]).write_csv(tmp_path / "Réplica 1.csv")
    assert "not given: 'other'" in cli("run", tmp_path, "--ids", tmp_path, "--out", tmp_path / "out")
    np.testing.assert_allclose(it.open_evidence(tmp_path / "out").area.sel(run="Réplica 1"), 2e6, rtol=0.03)


def test_the_work_of_transfer_grows_with_the_runs_and_not_with_their_pairs(tmp_path, monkeypatch):
    write_run(tmp_path, "a", [(None, None, 2e6)], some(0))
    psms, extract, targets = read_tsv(tmp_path / "a.csv", ","), NumbaBackend.extract_xics, []
    counting = staticmethod(lambda index, mz, *rest: targets.append(len(mz)) or extract(index, mz, *rest))
    monkeypatch.setattr(NumbaBackend, "extract_xics", counting)
    per_run = []
    for n_runs in (2, 5):
        (folder := tmp_path / str(n_runs)).mkdir()
        for run in range(n_runs):
            (folder / f"r{run}.mzML").write_bytes((tmp_path / "a.mzML").read_bytes())
            own = psms.filter(pl.int_range(pl.len()) % 3 != run % 3)
            own.with_columns(run=pl.lit(f"r{run}")).write_csv(folder / f"r{run}.csv")
        targets.clear()
        it.run(folder, ids=folder, out=folder / "out", transfer_fdr=0.05, backend="numba")
        assert it.open_evidence(folder / "out").area.notnull().all()
        per_run.append(sum(targets) / n_runs)
    assert 0 < per_run[1] < 1.2 * per_run[0]


@pytest.mark.parametrize("n_runs", [2689, 100_000])
def test_the_memory_of_thousands_of_runs_is_foreseen_and_bounded(n_runs):
    size = forecast.Size("", n_runs, 300_000, 12_000, n_runs=n_runs, n_psm_files=n_runs, most_peaks=10**7)
    stages = run_forecast.of_runs(size, RunSettings(), Resources.resolve("auto", 2, "2GB"))
    assert 0 < max(stage.memory_bytes for stage in stages) < 4e9
