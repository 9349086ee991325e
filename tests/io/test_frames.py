import logging
import shutil
import tempfile

import pandas as pd
import polars as pl
import pytest

import iontrace as it
from iontrace.io.frames import as_files
from iontrace.store.layout import finished_store

IONS = {
    "protein": ["P1", "P1", "P2", "P2"],
    "ion": ["x", "y", "u", "v"],
    "a": [100.0, 200.0, 300.0, None],
    "b": [110.0, 230.0, 290.0, 500.0],
    "c": [400.0, 790.0, 310.0, 520.0],
    "d": [420.0, 810.0, 280.0, 480.0],
}
DESIGN = {"sample": list("abcd"), "condition": list("xxyy")}
frames = pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pl.LazyFrame])


def record(result):
    return finished_store(result)[1]


@frames
def test_an_ion_table_and_a_design_give_what_their_files_give(frame, tmp_path):
    pl.DataFrame(IONS).write_csv(tmp_path / "ions.csv")
    pl.DataFrame(DESIGN).write_csv(tmp_path / "design.csv")
    assert it.read_ions(frame(IONS)).identical(it.read_ions(tmp_path / "ions.csv"))
    expected = it.lfq(tmp_path / "ions.csv", design=tmp_path / "design.csv", out=tmp_path / "files")
    assert it.lfq(frame(IONS), design=frame(DESIGN), out=tmp_path / "frames").identical(expected)
    assert record(tmp_path / "frames")["summary"]["read"][0].startswith("the data frame (ion table): ")

    proteins = pl.read_csv(tmp_path / "files" / "proteins.tsv", separator="\t").to_dict(as_series=False)
    calls = it.compare(tmp_path / "files" / "proteins.tsv", design=tmp_path / "design.csv")
    assert it.compare(frame(proteins), design=frame(DESIGN)).equals(calls)


def test_the_same_frame_reuses_work_and_a_changed_one_does_not(tmp_path):
    first = it.lfq(pd.DataFrame(IONS), out=tmp_path).compute()
    it.lfq(pd.DataFrame(IONS), out=tmp_path)
    assert record(tmp_path)["work"] == ["reused: everything"]
    assert not it.lfq(pd.DataFrame(IONS | {"a": [900.0, 200.0, 300.0, None]}), out=tmp_path).equals(first)


def test_a_frame_is_added_as_its_file_is(tmp_path):
    table = pl.DataFrame(IONS)
    it.lfq(table.drop("d"), design=pl.DataFrame(DESIGN)[:3], out=tmp_path / "frames")
    shutil.copytree(tmp_path / "frames", tmp_path / "files")
    table.drop("a", "b", "c").write_csv(tmp_path / "more.csv")
    expected = it.add(tmp_path / "files", tmp_path / "more.csv", design=pd.DataFrame(DESIGN))
    assert it.add(tmp_path / "frames", table.drop("a", "b", "c"), design=pd.DataFrame(DESIGN)).identical(expected)
    assert expected.condition.values.tolist() == DESIGN["condition"]


def test_psms_in_a_frame_give_what_their_file_gives(small_cohort, tmp_path):
    runs = sorted((small_cohort / "runs").iterdir())
    files = {"ids": small_cohort / "psms.tsv", "design": small_cohort / "design.tsv"}
    tables = {name: pd.read_csv(file, sep="\t", float_precision="round_trip") for name, file in files.items()}
    found = {}
    for kind, inputs in {"files": files, "frames": tables}.items():
        it.run(runs[:3], out=tmp_path / kind, **inputs)
        found[kind] = it.add(tmp_path / kind, runs[3], **inputs)
    assert found["frames"].identical(found["files"])
    assert "staging" not in str(record(tmp_path / "frames")["summary"])
    with pytest.raises(it.InputError, match=r"^the data frame \(PSMs\): "):
        it.run(runs, ids=tables["ids"].drop(columns="peptide"), out=tmp_path / "bad")


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (pd.DataFrame(IONS | {"a": [1, "many", 3, 4]}), "data row 2, column 'a', is 'many'"),
        (pd.DataFrame(IONS).set_axis(["protein", "ion", *"aacd"], axis=1), "more than one column is named 'a'"),
        (pd.DataFrame(IONS)[:0], "it has no rows"),
        (pd.concat({"one": pd.DataFrame(IONS)}, axis=1), "its columns have 2 levels"),
    ],
)
def test_an_error_speaks_of_the_data_frame(table, cause, tmp_path):
    with pytest.raises(it.InputError, match=rf"^the data frame \(ion table\): {cause}"):
        it.lfq(table, out=tmp_path / "result")
    assert not (tmp_path / "result").exists()


def test_the_scratch_file_is_removed_and_never_named(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))

    def complain():
        with as_files(pl.DataFrame(DESIGN), "design") as file:
            logging.getLogger("iontrace").warning("%s: odd", file.__fspath__())
            raise it.InputError(f"{file.__fspath__()}: wrong")

    with pytest.raises(it.InputError, match=r"^the data frame \(design\): wrong$"):
        complain()
    assert caplog.messages == ["the data frame (design): odd"]
    assert not list(tmp_path.iterdir())


def test_a_list_of_frames_is_refused(small_cohort, tmp_path):
    with pytest.raises(it.InputError, match="Join them into one frame"):
        it.run(small_cohort / "runs", ids=[pl.DataFrame(DESIGN)] * 2, out=tmp_path)
