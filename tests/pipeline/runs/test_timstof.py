"""A simulated ddaPASEF cohort through every command, and the numbers that search engines give its spectra."""

import os
import shutil

import numpy as np
import polars as pl
import pytest
import xarray as xr
from pyteomics import mgf

import iontrace as it
from iontrace.simulate.accuracy import compare_with_truth
from tests.made_up import read_tsv


def test_a_cohort_goes_from_the_fasta_to_proteins_that_agree_with_the_truth(timstof_cohort, sage, tmp_path, cli):
    given = "run", timstof_cohort / "runs", "--fasta", timstof_cohort / "proteins.fasta", "--out", tmp_path / "out"
    assert "search" in cli(*given, "--dry-run")
    assert "ion mobility in 4 runs" in cli(*given)
    proteins = it.open_proteins(tmp_path / "out")
    accuracy = compare_with_truth(timstof_cohort, it.open_evidence(tmp_path / "out"), proteins)
    assert proteins.sizes["protein"] > 0.85 * read_tsv(timstof_cohort / "truth_proteins.tsv").height
    assert accuracy.false_share < 0.025
    assert accuracy.missing_share < 0.1
    assert accuracy.area_error < 0.15
    assert accuracy.protein_error < 0.08
    assert "reused: everything" in cli(*given)


@pytest.fixture(scope="module")
def numbered_as_fragpipe(timstof_cohort, tmp_path_factory):
    it.run(
        timstof_cohort / "runs/A*", ids=timstof_cohort / "psms.tsv", out=(out := tmp_path_factory.mktemp("fragpipe"))
    )
    return it.open_evidence(out)


def with_psms(cohort, folder, **columns):
    read_tsv(cohort / "psms.tsv").with_columns(**columns).write_csv(folder / "psms.csv")
    return "run", cohort / "runs/A*", "--ids", folder / "psms.csv", "--out", folder / "out"


def test_sages_numbers_count_from_0(timstof_cohort, numbered_as_fragpipe, tmp_path, cli):
    assert "The times were used" not in cli(
        *with_psms(timstof_cohort, tmp_path, scan=pl.col("scan") - 1, rt_seconds=None)
    )
    xr.testing.assert_equal(it.open_evidence(tmp_path / "out").area, numbered_as_fragpipe.area)


def test_sage_itself_counts_so(public_data, sage):
    from sagepy.core import read_spectra

    run = public_data / "vendor/bruker/ddaPASEF.d"
    assert [int(spectrum.id) + 1 for spectrum in read_spectra(str(run), ms_level=2)] == [
        *it.read_map(run).ms2_scan_number
    ]


def test_other_numbers_give_way_to_the_times(timstof_cohort, numbered_as_fragpipe, tmp_path, cli, refused):
    assert "The times were used" in cli(*with_psms(timstof_cohort, tmp_path, scan=pl.col("scan") + 5))
    ratio = it.open_evidence(tmp_path / "out").area / numbered_as_fragpipe.area
    assert np.nanquantile(abs(np.log2(ratio)), 0.9) < 0.05
    command, _, *options = with_psms(timstof_cohort, tmp_path, scan=pl.col("scan") + 5, rt_seconds=None)
    assert "have other m/z" in refused(command, timstof_cohort / "runs/A1.d", *options)


def test_a_run_whose_frames_have_changed_is_read_again(timstof_cohort, tmp_path, cli):
    shutil.copytree(timstof_cohort / "runs/A1.d", run := tmp_path / "A1.d")
    given = "run", run, "--ids", timstof_cohort / "psms.tsv", "--out", tmp_path / "out"
    cli(*given)
    (run / "chromatography.log").touch()
    assert "reused: everything" in cli(*given)
    os.utime(run / "analysis.tdf_bin", (1, 1))
    assert "reused: everything" not in cli(*given)
    cli("add", tmp_path / "out", timstof_cohort / "runs/B1.d", "--ids", timstof_cohort / "psms.tsv")
    assert list(it.open_maps(tmp_path / "out")) == ["A1", "B1"]


def test_its_spectra_can_be_split(timstof_cohort, tmp_path, cli):
    cli("split-chimeras", timstof_cohort / "runs/A1.d", "--ms1-check", "--out", tmp_path / "A1.mgf")
    with mgf.read(str(tmp_path / "A1.mgf"), use_index=False) as spectra:
        assert len(list(spectra)) >= 0.95 * it.read_map(timstof_cohort / "runs/A1.d").sizes["ms2_scan"]
