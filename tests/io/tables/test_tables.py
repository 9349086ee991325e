import gzip

import numpy as np
import polars as pl
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import iontrace as it
from iontrace.io.design.design import read_design
from iontrace.io.files import RUN_SUFFIXES, expand, run_name
from iontrace.io.tables.delimited import _count_in_lines
from tests.made_up import write_rows

CLEAN = "protein\tion\t001\tNA\t1e3\nsp|B@\tx\t1.5\t0\t3\nNA\ty\t\t5\t6e2\nNA\t007\t7\tNaN\t9\n"


def read(tmp_path, content):
    (tmp_path / "ions.tsv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return it.read_ions(tmp_path / "ions.tsv")


def test_names_stay_text_and_empty_or_zero_is_missing(tmp_path):
    cube = read(tmp_path, CLEAN)
    assert cube["sample"].values.tolist() == ["001", "NA", "1e3"]
    assert cube.protein.values.tolist() == ["NA", "NA", "sp|B@"]
    assert cube.ion.values.tolist() == ["007", "y", "x"]
    np.testing.assert_array_equal(cube.intensity, [[7, np.nan, 1.5], [np.nan, 5, np.nan], [9, 600, 3]])


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(CLEAN.encode()),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\t", ","),
        CLEAN.replace("\t", ";"),
        CLEAN.replace("\t", " \t"),
        CLEAN.replace("NaN", "NA"),
        CLEAN.replace("protein", '"Protein"').replace("sp|B@", '"sp|B@"'),
        "\n" + CLEAN.replace("3\nNA", "3\n\n\t\t\t\t\nNA") + "\n\n",
        CLEAN.rstrip(),
    ],
    ids=range(12),
)
def test_other_ways_of_saving_give_the_same_cube(content, tmp_path):
    xr.testing.assert_identical(read(tmp_path, content), read(tmp_path, CLEAN))


def test_parquet_gives_the_same_cube(tmp_path):
    expected = read(tmp_path, CLEAN)
    pl.read_csv(tmp_path / "ions.tsv", separator="\t").write_parquet(tmp_path / "ions[1].parquet")
    xr.testing.assert_identical(it.read_ions(tmp_path / "ions[1].parquet"), expected)


def test_repeated_rows_are_merged_and_rows_without_a_protein_are_counted(tmp_path, caplog):
    cube = read(tmp_path, CLEAN + "NA\ty\t100\t2\t\n\tz\t1\t1\t1\n")
    assert cube.intensity.sel(ion="y").values.tolist() == [100, 5, 600]
    assert "merged 1 row" in caplog.text
    assert "left out 1 row without a protein" in caplog.text


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        (CLEAN.replace("6e2", "6x"), "data row 2, column '1e3', is '6x'"),
        (CLEAN.replace("1.5", "1,500"), "data row 1, column '001', is '1,500'.*decimal points"),
        (CLEAN.replace("1.5", "-1.5"), "row 1, column '001'.*logarithms"),
        (CLEAN.replace("1.5", "inf"), "row 1, column '001'"),
        (CLEAN[:-3], "line 4 has 4 fields, but the header has 5"),
        (CLEAN.replace("\t3\n", "\t3\t4\n"), "line 2 has 6 fields"),
        (CLEAN.replace("001", "NA"), "more than one column is named 'NA'"),
        (CLEAN.replace("ion", "precursor"), "lacks 'ion'. It has 'protein', 'precursor'"),
        (CLEAN.replace("\tx\t", "\t\t"), "needs an ion name"),
        (CLEAN.replace("sp|", '"sp|'), "quotes"),
        (CLEAN.replace("sp", "\x81").encode("latin-1"), "line 2 is not UTF-8"),
        (CLEAN.partition("\n")[0], "no row has"),
        ("Protein\tion\tprotein\nA\tx\t1\n", "cannot be named 'protein'"),
        ("protein\tion\nA\tx\n", "no sample column"),
    ],
)
def test_a_bad_table_is_named_with_the_place_and_cause(content, cause, tmp_path):
    with pytest.raises(it.InputError, match=rf"ions\.tsv: .*{cause}"):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("path", "name"),
    [
        ("data/a.b.mzML.gz", "a.b"),
        (r"C:\raw files\Réplica 1.RAW", "Réplica 1"),
        ("Re\u0301plica.mzml", "Réplica"),
        ("x/sample_0.5ng.d/", "sample_0.5ng"),
        ("0.25", "0.25"),
    ],
)
def test_a_run_is_named_by_its_file(path, name):
    assert run_name(path) == name


def test_files_folders_globs_and_lists_name_the_same_runs(tmp_path):
    runs = [tmp_path / "a[1].mzML", tmp_path / "b.mzXML.gz"]
    for path in (*runs, tmp_path / "notes.pdf", tmp_path / "._a.mzML"):
        path.touch()
    listed = write_rows(tmp_path / "list", ["# runs"], [runs[1]], [], [runs[0]])
    for entry in (runs[::-1] + runs, tmp_path, str(tmp_path / "*.mz*"), f"@{listed}"):
        assert expand(entry, RUN_SUFFIXES, "runs") == runs
    with pytest.raises(it.InputError, match="no such file"):
        expand(tmp_path / "c*", RUN_SUFFIXES, "runs")


def test_a_design_is_matched_by_run_name_and_may_rename(tmp_path):
    rows = (
        ("Run", "sample", "condition", "batch"),
        ("D:\\b.raw", "two", "x", "01"),
        ("a", "one", "y", ""),
        ("c", "3", "y", ""),
    )
    design = read_design(write_rows(tmp_path / "design.tsv", *rows), ["a", "b"])
    assert design.labels == {"sample": ["one", "two"], "condition": ["y", "x"], "batch": ["", "01"]}
    assert "no data for 1 row: 'c'" in design.warnings[0]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([("run", "condition"), ("a", "x")], "no row for 'b'"),
        ([("run", "group"), ("a", "x")], "lacks 'condition'"),
        ([("run", "condition"), ("a", "x"), ("b", "")], "row 2, column 'condition', is empty"),
        ([("run", "condition"), ("a", "x"), ("a", "y"), ("b", "y")], "'a' has more than one row"),
    ],
)
def test_a_bad_design_is_named(rows, cause, tmp_path):
    with pytest.raises(it.InputError, match=cause):
        read_design(write_rows(tmp_path / "design.tsv", *rows), ["a", "b"])


def test_columns_that_are_no_samples_do_not_pass_in_silence(tmp_path, caplog):
    frame = pl.DataFrame(
        {"protein": ["P"], "ion": ["x"], "a": [100], "charge": [2], "rt": [9], "__index_level_0__": [7]}
    )
    frame.write_parquet(tmp_path / "t.parquet")
    assert it.read_ions(tmp_path / "t.parquet")["sample"].values.tolist() == ["a", "rt"]
    assert "'rt' too" in caplog.text
    assert "no use is made of the column 'charge'" in caplog.text
    frame.with_columns(protein=pl.concat_list("protein")).write_parquet(tmp_path / "t.parquet")
    with pytest.raises(it.InputError, match="'protein' holds lists"):
        it.read_ions(tmp_path / "t.parquet")


@given(st.lists(st.text("ab\t", max_size=150), max_size=9))
def test_separators_are_counted_as_line_by_line(lines):
    text = "".join(f"{line}\n" for line in lines).encode()
    assert _count_in_lines(text, ord("\t")).tolist() == [line.count("\t") for line in lines]
