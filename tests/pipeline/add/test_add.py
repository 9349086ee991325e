import re
import shutil
from itertools import pairwise

import numpy as np
import polars as pl
import pytest
import xarray as xr

import iontrace as it
from benchmarks.faults import assert_same_result, job_of, kill_at_random
from iontrace.schema import Origin
from iontrace.settings import SimulationSettings
from iontrace.simulate.cohort import simulate_cohort
from iontrace.store.layout import finished_store
from iontrace.store.tiles import Matrix
from tests.made_up import ion_table, read_tsv, write_rows, write_table

VALUES, PROTEIN = ion_table(90, [3, 14, 120, 7, 1, 30, 2] * 3)


@pytest.fixture
def part(tmp_path):
    """Writes a table of some of the samples."""
    return lambda start, stop, ions=None: write_table(
        tmp_path / f"{start}-{stop}.tsv", VALUES, PROTEIN, range(start, stop), ions
    )


def deviation(found, expected):
    """Median log2 difference, less the factor common to all samples, which the first linked one sets."""
    ratio = np.log2(found.intensity / expected.intensity).compute()
    return float(np.abs(ratio - ratio.median()).median())


@pytest.mark.parametrize("cuts", [(70, 71, 90), (8, 90)])
def test_added_samples_leave_the_others_alone_and_are_near_a_refit_or_a_warning_says_why_not(
    cuts, part, tmp_path, caplog
):
    out, first = tmp_path / "out", cuts[0]
    it.lfq(part(0, first), out=out, memory="1MB", min_ions=2)
    before = it.open_proteins(out, with_ions=True).compute(), it.open_cube(out).compute()
    for start, stop in pairwise(cuts):
        it.add(out, part(start, stop), memory="1MB")
    after = it.open_proteins(out, with_ions=True).compute(), it.open_cube(out).compute()
    for old, new in zip(before, after, strict=True):
        xr.testing.assert_identical(new.isel(sample=slice(first)), old)
    assert read_tsv(out / "proteins.tsv").width == 91

    # The definition: each protein is the median of its ions, as the stored shifts place them.
    proteins, cube = after
    aligned = np.log2(cube.intensity.astype(float)) + cube.log2_shift + proteins.ion_log2_shift
    grouped = aligned.isel(sample=slice(first, None)).groupby("protein")
    expected = 2 ** grouped.median().where(grouped.count() >= 2)
    np.testing.assert_allclose(proteins.intensity[first:], expected.transpose("sample", "protein"), rtol=1e-6)

    whole = it.lfq(part(0, 90), out=tmp_path / "whole", min_ions=2)
    np.testing.assert_array_equal(cube.intensity, it.open_cube(tmp_path / "whole").intensity)
    is_near = deviation(proteins.isel(sample=slice(first, None)), whole) < 0.05
    assert (is_near, "now outnumber" in caplog.text) == ((True, False) if first > 45 else (False, True))
    it.add(out, refit=True)
    assert_same_result(out, tmp_path / "whole")


def test_adding_reads_none_of_the_full_shards(part, tmp_path, monkeypatch):
    monkeypatch.setattr("iontrace.pipeline.cube.text_files.MAX_TEXT_CELLS", 0)
    monkeypatch.setattr("iontrace.pipeline.engine.plan._PROTEIN_SHARD_SAMPLES", 16)
    monkeypatch.setattr("iontrace.pipeline.engine.plan._TILE_CELLS", 16)
    it.lfq(part(0, 85), out=tmp_path / "out", memory="1MB")
    rows, stacks = [], Matrix.stacks

    def watched(matrix, region):
        if "steps" not in matrix.path.parts:
            rows.extend(range(85)[region[0]])
        return stacks(matrix, region)

    monkeypatch.setattr(Matrix, "stacks", watched)
    it.add(tmp_path / "out", part(85, 90))
    assert min(rows) > 60


def test_ions_that_the_result_lacks_are_counted_and_kept_for_a_refit(part, tmp_path, cli, refused):
    out, n_ions = tmp_path / "out", len(PROTEIN)
    cli("lfq", part(0, 60, range(20, n_ions)), "--out", out)
    design = write_rows(tmp_path / "design.tsv", ("sample", "condition"), *[(f"s{i}", "x") for i in range(90)])
    assert "15 ions that the result lacks" in cli("add", out, part(60, 75, range(5, n_ions)), "--design", design)
    assert "20 ions that the result lacks" in cli("add", out, part(75, 80))
    assert it.open_proteins(out).condition.values[[0, 60, 79]].tolist() == ["", "x", ""]
    cli("lfq", out, "--out", out, "--min-ions", 2)
    cli("lfq", out, "--out", copy := tmp_path / "copy", "--min-ions", 2)
    shutil.rmtree(out / "store.zarr/surplus")
    assert re.search("surplus.*damaged.*start anew", refused("add", out, "--refit"))
    cli("add", out := copy, part(80, 90), "--refit")
    values = VALUES.copy()
    values[:60, :20] = values[60:75, :5] = 0
    whole = it.lfq(write_table(tmp_path / "whole.tsv", values, PROTEIN), out=tmp_path / "whole", min_ions=2)
    np.testing.assert_array_equal(it.open_proteins(out).intensity, whole.intensity)


def test_a_table_that_hardly_matches_and_a_design_for_no_new_sample_get_warnings(part, tmp_path, caplog):
    it.lfq(part(0, 20, range(30)), out=(out := tmp_path / "out"))
    it.add(out, part(20, 22))
    assert f"the result has only 30 of its {len(PROTEIN)} ions" in caplog.text
    it.add(out, design=write_rows(tmp_path / "design.tsv", ("sample", "condition"), ("s0", "x")), refit=True)
    assert "--design is for new samples, and none is new" in caplog.text


def test_what_cannot_be_added_is_named_and_changes_nothing(part, tmp_path, cli, refused, small_cohort):
    out, first = tmp_path / "out", part(0, 10)
    cli("lfq", first, "--out", out)
    cli("add", out, second := part(10, 12))
    expected = shutil.copytree(out, tmp_path / "before")
    assert cli("add", out, second) == ""
    assert "has a sample named 's11' already" in refused("add", out, part(11, 14))
    other = write_rows(tmp_path / "other.tsv", ("protein", "ion", "z"), ("Q", "x", 100))
    assert "none of its ions is in the result" in refused("add", out, other)
    assert "Add an ion table instead" in refused("add", out, small_cohort / "runs/A1.mzML")
    assert "nothing to add" in refused("add", out)
    assert "holds no iontrace result" in refused("add", tmp_path, second)
    assert "2 samples from `iontrace add` that this job lacks" in refused("lfq", first, "--out", out)
    assert "2 further samples" in cli("add", out, part(20, 22), "--dry-run")
    assert_same_result(out, expected)


@pytest.mark.slow
def test_a_killed_addition_ends_the_same(part, tmp_path):
    it.lfq(part(0, 60), out=tmp_path / "start", memory="2MB")
    assert kill_at_random(job_of("add", part(60, 90)), tmp_path, 4, in_a_row=2, start=tmp_path / "start") >= 2


@pytest.mark.parametrize("transfer", ["learned", "demixq"])
@pytest.mark.slow("demixq")
def test_runs_are_added_against_the_stored_library_and_refitted_without_any_raw_file(cohort, transfer, tmp_path, cli):
    data, out = shutil.copytree(cohort, tmp_path / "data"), tmp_path / "out"
    given = "--ids", data / "psms.tsv", "--design", data / "design.tsv"
    options = "--transfer", transfer, "--transfer-fdr", 0.05
    cli("run", data / "runs", *given, *options, "--out", tmp_path / "whole")
    cli("run", data / "runs/B*", data / "runs/A2.mzML", *given, *options, "--out", tmp_path / "first")
    shutil.move(tmp_path / "first", out)
    before = it.open_proteins(out).compute(), it.open_evidence(out).compute()
    printed = cli("add", out, data / "runs", *given)
    assert "3 runs that the result has already" in printed
    assert "the library lacks the ion" in printed
    proteins, evidence = it.open_proteins(out).compute(), it.open_evidence(out).compute()
    xr.testing.assert_identical(proteins.isel(sample=slice(3)), before[0])
    xr.testing.assert_identical(evidence.isel(run=slice(3)), before[1])
    assert proteins.condition.values.tolist() == ["A", "B", "B", "A"]
    assert set(read_tsv(out / "evidence.tsv")["run"]) == {"A1", "A2", "B1", "B2"}

    own, theirs = xr.align(evidence.sel(run="A1"), it.open_evidence(tmp_path / "whole").sel(run="A1").compute())
    assert (own.origin == Origin.TRANSFERRED).sum() > 0.85 * (theirs.origin == Origin.TRANSFERRED).sum() > 100
    assert np.abs(np.log2(own.area / theirs.area)).median() < 0.01
    assert deviation(proteins.sel(sample=["A1"]), it.open_proteins(tmp_path / "whole")) < 0.05
    shutil.rmtree(data)
    shutil.rmtree(out / "store.zarr/steps")
    shutil.rmtree(out / "store.zarr/runs")
    with pytest.raises(it.InputError, match="damaged"):
        it.lfq(out, out=out)
    cli("add", out, "--refit")
    assert_same_result(out, tmp_path / "whole")


@pytest.mark.slow
def test_a_fractionated_sample_without_psms_is_added_beside_a_library_run(tmp_path, refused):
    settings = SimulationSettings(peptides=400, conditions=1, replicates=3, fractions=2, library_runs=1)
    simulate_cohort(data := tmp_path / "data", settings)
    design, out = read_tsv(data / "design.tsv"), tmp_path / "out"
    old, new = (
        [data / f"runs/{run}.mzML" for run in design.filter(own)["run"]]
        for own in (pl.col("replicate") < 3, pl.col("replicate") == 3)
    )
    options = {"ids": data / "psms.tsv", "design": data / "design.tsv", "library_runs": data / "runs/library*"}
    before = it.run(old, out=out, transfer_fdr=0.1, **options).compute()
    assert "Give a --design with the result's fractions" in refused("add", out, *new)
    after = it.add(out, new, design=data / "design.tsv").compute()
    xr.testing.assert_identical(after.isel(sample=slice(2)), before)
    runs = xr.open_zarr(out / "store.zarr", group="runs", consolidated=False).compute()
    assert runs.alignment.values[4:6].tolist() == ["signal", "signal"]
    assert runs.run_sample.values[-1] == ""
    ratio = np.log2(after.intensity[2] / after.intensity[0]).dropna("protein")
    assert ratio.size > 0.7 * before.intensity[0].count()
    assert np.abs(ratio).median() < 0.3


@pytest.mark.slow
def test_half_a_sample_gets_a_warning_and_is_completed_by_a_refit(tmp_path, refused):
    simulate_cohort(
        data := tmp_path / "data", SimulationSettings(peptides=200, conditions=1, replicates=3, fractions=2)
    )
    runs, out = sorted((data / "runs").iterdir()), tmp_path / "out"
    options = {"ids": data / "psms.tsv", "design": data / "design.tsv"}
    it.run(runs, out=tmp_path / "whole", transfer="off", **options)
    it.run(runs[:4], out=out, transfer="off", **options)
    it.add(out, runs[4], **options)
    assert "sums will be too low" in str(finished_store(out)[1]["summary"]["warnings"])
    assert "Pass --refit" in refused("add", out, runs[5], "--design", options["design"])
    it.add(out, runs, refit=True, **options)
    assert_same_result(out, tmp_path / "whole")
    assert "too low" not in str(finished_store(out)[1]["summary"]["warnings"])


def test_a_skipped_run_can_be_mended_and_added(small_cohort, tmp_path):
    runs, out = shutil.copytree(small_cohort / "runs", tmp_path / "runs"), tmp_path / "out"
    options = {"ids": small_cohort / "psms.tsv"}
    (runs / "B2.mzML").write_text("<mzML")
    it.run(runs, out=out, transfer="off", skip_bad_runs=True, **options)
    assert "Skipped" in str(finished_store(out)[1]["summary"])
    shutil.copy(small_cohort / "runs/B2.mzML", runs)
    assert it.add(out, runs, dry_run=True, **options).attrs["input"].startswith("1 further sample,")
    assert it.add(out, runs, refit=True, **options).sizes["sample"] == 4
    assert not re.search("Skipped|bad file", str(finished_store(out)[1]["summary"]))
