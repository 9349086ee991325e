"""Losses of power, files that another program holds, and file systems without locks."""

import errno
import fcntl
import os
import shutil
from pathlib import Path

import pytest

import iontrace as it
from tests.made_up import write_rows
from tests.store.test_released_stores import unpacked
from tests.store.test_store import contents

ROWS = ("protein", "ion", "a", "b"), ("P", "x", 100, 200), ("P", "y", 10, 30), ("Q", "z", 300, 500)


@pytest.fixture
def table(tmp_path):
    return write_rows(tmp_path / "table.tsv", *ROWS)


def outcome(result):
    """Every byte of the text files and of the datasets."""
    root = result / "store.zarr"
    files = [*result.glob("*.tsv"), *(path for path in root.glob("*/**/*") if path.is_file())]
    return {
        path.relative_to(result): path.read_bytes()
        for path in files
        if not {"steps", "maps", "psms"} & set(path.relative_to(result).parts)
    }


def metadata_files(result):
    """All but the chunks of arrays."""
    return sorted(path for path in result.rglob("*") if path.is_file() and "c" not in path.relative_to(result).parts)


def assert_mended_after_emptying(victims, result, job):
    undisturbed = outcome(result)
    for victim in victims:
        victim.write_bytes(b"")
        job()
        assert outcome(result) == undisturbed, victim
        it.open_proteins(result).compute()


def test_the_same_lfq_mends_each_emptied_file_of_metadata(table, tmp_path):
    def job():
        it.lfq(table, out=tmp_path / "out")

    job()
    victims = metadata_files(tmp_path / "out")
    assert {"zarr.json", "normalizer.record", "depends.json", "proteins.tsv"} <= {path.name for path in victims}
    assert_mended_after_emptying(victims, tmp_path / "out", job)


@pytest.mark.slow("every")
@pytest.mark.parametrize("which", ["some", "every"])
def test_the_same_run_mends_each_emptied_file_of_metadata(which, small_cohort, tmp_path):
    def job():
        it.run(small_cohort / "runs/A*.mzML", ids=small_cohort / "psms.tsv", out=tmp_path / "out")

    job()
    victims = metadata_files(tmp_path / "out")
    if which == "some":
        victims = [tmp_path / "out/store.zarr" / name for name in ("zarr.json", "cohort.record", "evidence/zarr.json")]
    assert_mended_after_emptying(victims, tmp_path / "out", job)
    it.add(tmp_path / "out", refit=True)


def test_an_addition_survives_the_loss_of_the_record(table, tmp_path, refused):
    more = write_rows(tmp_path / "more.tsv", ("protein", "ion", "c"), ("P", "x", 400))
    it.lfq(table, out=(out := tmp_path / "out"))
    it.add(out, more)
    undisturbed = contents(out)
    (out / "store.zarr/zarr.json").write_bytes(b"")
    assert "command that last wrote it" in refused("info", out)
    it.add(out, more)
    assert contents(out) == undisturbed

    for name in ("zarr.json", "zarr.json.copy"):
        (out / "store.zarr" / name).write_bytes(b"")
    assert "1 sample that this job lacks: 'c'" in refused("lfq", table, "--out", out)
    assert (out / "proteins.tsv").read_bytes() == undisturbed[out / "proteins.tsv"]


def test_a_store_without_a_copy_of_its_record_is_mended_but_an_edited_file_stays(table, tmp_path, refused):
    it.lfq(table, out=(out := tmp_path / "out"))
    undisturbed = outcome(out)
    (out / "store.zarr/zarr.json.copy").unlink()
    (out / "store.zarr/zarr.json").write_bytes(b"")
    edited = shutil.copytree(out, tmp_path / "edited")
    it.lfq(table, out=out)
    assert outcome(out) == undisturbed

    (edited / "proteins.tsv").write_text("my notes")
    assert "proteins.tsv: the store has lost its record" in refused("lfq", table, "--out", edited)
    assert (edited / "proteins.tsv").read_text() == "my notes"


def test_all_of_a_result_is_synced_before_its_record_calls_it_complete(small_cohort, tmp_path, monkeypatch):
    root, synced, fsync, replace = tmp_path / "out/store.zarr/zarr.json", [], os.fsync, Path.replace
    n_synced_at_record = []

    def watched_fsync(descriptor):
        fsync(descriptor)
        synced.append(os.fstat(descriptor).st_ino)

    def watched_replace(source, target):
        if target == root:
            n_synced_at_record.append(len(synced))
        return replace(source, target)

    monkeypatch.setattr(os, "fsync", watched_fsync)
    monkeypatch.setattr(Path, "replace", watched_replace)
    it.run(small_cohort / "runs/A*.mzML", ids=small_cohort / "psms.tsv", out=tmp_path / "out")
    before, after = synced[: n_synced_at_record[-1]], synced[n_synced_at_record[-1] :]
    result = [path for path in (tmp_path / "out").rglob("*") if not {"steps", "lock"} & set(path.parts)]
    assert len(result) > 200
    assert [path for path in result if path.stat().st_ino not in before] == []
    assert root.parent.stat().st_ino in after


@pytest.mark.parametrize("held", ["proteins.tsv", "ions.tsv", "report.html", "store.zarr/proteins"])
def test_a_file_that_cannot_be_replaced_is_named_and_the_earlier_result_stays_whole(
    held, table, tmp_path, monkeypatch, refused, cli
):
    it.lfq(table, out=(out := tmp_path / "out"))
    if held == "report.html":
        it.write_report(out)
    before = contents(out)

    def as_on_windows(move):
        def refusing(source, target):
            if out / held in (Path(source), Path(target)):
                raise PermissionError(errno.EACCES, "Access is denied", str(source))
            return move(source, target)

        return refusing

    with monkeypatch.context() as patch:
        for name in ("rename", "replace"):
            patch.setattr(os, name, as_on_windows(getattr(os, name)))
        message = refused("lfq", table, "--out", out, "--normalize", "none")
    assert f"{out / held}: this cannot be replaced" in message
    assert "Excel" in message
    assert contents(out) == before
    assert it.open_proteins(out).attrs["normalization"] == "directlfq"
    assert "reused: everything" in cli("lfq", table, "--out", out, "--normalize", "none")


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_gets_a_remedy_and_no_files(code, table, tmp_path, monkeypatch, refused):
    def no_flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", no_flock)
    message = refused("lfq", table, "--out", tmp_path / "out")
    assert "no file locks (flock)" in message
    assert "local disk" in message
    assert not (tmp_path / "out").exists()

    old = unpacked("v2", tmp_path / "old")
    before = contents(old)
    assert "no file locks" in refused("add", old, "--refit")
    assert contents(old) == before
