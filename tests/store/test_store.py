import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from zarr.storage import ZipStore

import iontrace as it
from iontrace.schema import CUBE, MAP, SCHEMAS
from iontrace.store.files import remove
from iontrace.store.layout import FORMAT_VERSION
from iontrace.store.maps import load_map, save_map
from iontrace.store.output import claim_output
from iontrace.store.results import open_datasets
from iontrace.store.tiles import Matrix, Tiling
from tests.made_up import map_of, read_tsv, write_rows

ROWS = ("protein", "ion", "a", "b"), ("P", "x", 100, 200), ("Q", "é", 300, 500)


@pytest.fixture
def table(tmp_path):
    return write_rows(tmp_path / "table.tsv", *ROWS)


@pytest.fixture
def out(table, tmp_path):
    it.lfq(table, out=tmp_path / "out")
    return tmp_path / "out"


def contents(folder):
    """Without the finished steps, which a failed job keeps for the next."""
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and "steps" not in path.parts}


def test_every_dataset_opens_with_plain_xarray(small_cohort, tmp_path):
    given = {"ids": small_cohort / "psms.tsv", "design": small_cohort / "design.tsv"}
    it.run(small_cohort / "runs/A*.mzML", out=tmp_path, transfer="demixq", **given)
    for schema in SCHEMAS:
        if schema is MAP:
            path = next((tmp_path / "store.zarr/maps").iterdir())
            plain, ours = xr.open_zarr(ZipStore(path), consolidated=False), load_map(path)
        else:
            plain = xr.open_zarr(tmp_path / "store.zarr", group=schema.name, consolidated=False)
            (ours,) = open_datasets(tmp_path, schema)
        assert (set(plain.coords), set(plain.data_vars)) == (set(ours.coords), set(ours.data_vars))
        for name, variable in ours.variables.items():
            found, expected = plain[name].values, variable.values
            if expected.dtype.kind in "biuf":
                np.testing.assert_array_equal(found, expected, strict=True)
            else:
                assert found.tolist() == expected.tolist()
            assert (plain[name].dims, plain[name].attrs) == (variable.dims, variable.attrs)


def test_a_map_without_peaks_survives_the_store(tmp_path):
    save_map(tmp_path / "m.zip", lcms := map_of([[]], [1.0]))
    xr.testing.assert_identical(load_map(tmp_path / "m.zip"), lcms)


def test_a_folder_that_holds_something_else_is_left_alone(table, tmp_path, refused):
    for name in ("notes.txt", "proteins.tsv", "store.zarr/zarr.json"):
        folder = tmp_path / name.partition(".")[0]
        (folder / name).parent.mkdir(parents=True)
        (folder / name).write_text("{}")
        assert "holds something else" in refused("lfq", table, "--out", folder)
        assert contents(folder) == {folder / name: b"{}"}
    assert "is a file" in refused("lfq", table, "--out", table)
    assert "cannot write here" in refused("lfq", table, "--out", table / "below")


def test_an_edited_output_or_an_input_is_never_overwritten(table, out, refused):
    assert "input would be overwritten" in refused("lfq", out / "ions.tsv", "--out", out)
    (out / "proteins.tsv").write_text("my notes")
    before = contents(out)
    assert "not the file that iontrace wrote" in refused("lfq", table, "--out", out)
    assert contents(out) == before


def test_a_failed_job_leaves_the_earlier_result_and_a_good_one_leaves_other_files(table, out, refused, cli):
    (out / "plot.png").write_text("mine")
    before = contents(out)
    refused("lfq", table, "--out", out, "--min-ions", 5)
    assert contents(out) == before
    cli("lfq", table, "--out", out, "--normalize", "none")
    assert read_tsv(out / "proteins.tsv").rows() == [("P", 100, 200), ("Q", 300, 500)]
    assert (out / "plot.png").read_text() == "mine"


@pytest.mark.parametrize("survived", range(0, 16, 5))
def test_a_commit_that_is_cut_short_reads_as_unfinished_and_is_mended_by_running_again(
    table, out, survived, monkeypatch
):
    rename, allowed = Path.rename, iter(range(survived))

    def failing(path, target):
        if next(allowed, None) is None:
            raise KeyboardInterrupt
        return rename(path, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "rename", failing)
        with pytest.raises(KeyboardInterrupt):
            it.lfq(table, out=out, normalize="none")
    with pytest.raises(it.InputError, match="unfinished"):
        it.open_cube(out)
    assert it.lfq(table, out=out, normalize="none").intensity.values.tolist() == [[100, 300], [200, 500]]


def test_a_second_writer_is_refused(table, out, refused):
    with claim_output(out, []):
        assert "another job is writing" in refused("lfq", table, "--out", out)


@pytest.mark.parametrize("victim", ["cube/intensity/c/0/0", "cube/ion/c/0", "normalization/log2_shift/c/0"])
@pytest.mark.parametrize(
    "harm",
    [
        Path.unlink,
        lambda p: p.write_bytes(b""),
        lambda p: p.write_bytes(p.read_bytes()[:17] + b"?" + p.read_bytes()[18:]),
    ],
)
def test_a_lost_or_altered_tile_is_reported_not_read_as_missing(out, victim, harm):
    harm(out / "store.zarr" / victim)
    with pytest.raises(it.InputError, match="damaged"):
        it.open_cube(out).compute()


@pytest.mark.parametrize("victim", ["cube/condition", "proteins/log2_error", "normalization", "zarr.json"])
def test_a_lost_part_does_not_pass_for_one_that_was_never_made(table, tmp_path, victim, refused):
    design = write_rows(tmp_path / "design.tsv", ("sample", "condition"), ("a", "x"), ("b", "y"))
    it.lfq(table, out=(out := tmp_path / "out"), design=design, method="weighted")
    assert (out / "store.zarr" / victim).exists()
    remove(out / "store.zarr" / victim)
    assert "damaged" in refused("info", out)


def test_a_newer_format_or_no_store_is_named(out, tmp_path):
    with pytest.raises(it.InputError, match="no evidence"):
        it.open_evidence(out)
    root = out / "store.zarr/zarr.json"
    root.write_text(json.dumps({"attributes": {"iontrace": {"format_version": FORMAT_VERSION + 1}}}))
    with pytest.raises(it.InputError, match="Upgrade iontrace"):
        it.open_cube(out)
    shutil.rmtree(out / "store.zarr")
    with pytest.raises(it.InputError, match="holds no iontrace result"):
        it.open_cube(out)


def test_only_whole_shards_can_be_written_and_an_empty_one_is_still_written(tmp_path):
    matrix = Matrix.create(tmp_path, CUBE["intensity"], (5, 6), Tiling((2, 3), (2, 6)))
    with pytest.raises(ValueError, match="whole shards"):
        matrix[slice(0, 1), slice(None)] = np.ones((1, 6))
    matrix[slice(4, 5), slice(None)] = np.full((1, 6), np.nan)
    assert np.isnan(matrix[slice(4, 5), slice(None)]).all()
    with pytest.raises(it.InputError, match="shard 1/0 is absent"):
        matrix[slice(3, 5), slice(None)]


def test_a_lazy_result_never_reads_a_later_jobs_values(table, out):
    earlier = it.open_proteins(out)
    it.lfq(table, out=out, normalize="none")
    with pytest.raises(it.InputError, match="replaced since it was opened"):
        earlier.compute()
