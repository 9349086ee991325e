import csv

import numpy as np
import pandas as pd
import polars as pl
import pytest

import iontrace as it

DESIGN = {
    "run": ["c.mzML", "a.mzML", "b.mzML"],
    "sample": ["third", "first", "second"],
    "condition": ["y", "x", "x"],
    "batch": [2, 1, None],
    "age": [61.5, 47.0, None],
    "visit": [3, 1, 2],
    "donor": ["007", "010", None],
}


@pytest.fixture
def cube():
    return it.make_cube([[1, 2], [3, 4], [5, 6]], protein=["P1", "P2"], sample=["a", "b", "c"])


@pytest.mark.parametrize("kind", ["pandas", "indexed", "polars", "file"])
def test_each_column_becomes_a_coordinate(cube, kind, tmp_path, caplog):
    pl.DataFrame(DESIGN).write_csv(tmp_path / "design.csv")
    designs = {
        "pandas": pd.DataFrame(DESIGN),
        "indexed": pd.DataFrame(DESIGN).convert_dtypes().astype({"condition": "category"}).set_index("run"),
        "polars": pl.DataFrame(DESIGN),
        "file": tmp_path / "design.csv",
    }
    found = it.assign_design(cube.assign_coords(replicate=("sample", ["1", "2", "3"])), designs[kind])
    np.testing.assert_array_equal(found.age, [47, np.nan, 61.5])
    assert {name: found[name].values.tolist() for name in DESIGN if name != "age"} == {
        "run": ["a.mzML", "b.mzML", "c.mzML"],
        "sample": ["first", "second", "third"],
        "condition": ["x", "x", "y"],
        "batch": ["1", "", "2"],
        "visit": [1, 2, 3],
        "donor": ["010", "", "007"],
    }
    assert "replicate" not in found.coords
    assert found.intensity.sel(sample="third").values.tolist() == [5, 6]
    assert it.quantify(found).visit.values.tolist() == [1, 2, 3]
    assert not caplog.messages


def test_a_column_that_differs_among_a_samples_fractions_is_left_out_with_a_warning(cube, caplog):
    design = {"run": list("uvwxyz"), "sample": list("aabbcc"), "fraction": [1, 2] * 3, "condition": list("xxxxyy")}
    found = it.assign_design(cube, pl.DataFrame(design | {"sex": list("ffmmff"), "day": range(6)}))
    assert found.sex.values.tolist() == ["f", "m", "f"]
    assert "day" not in found.coords
    assert "'day', which has several values for one sample" in caplog.text


def test_the_characteristics_of_sdrf_are_kept(cube, tmp_path):
    rows = [["source name", "characteristics[age]", "comment[data file]", "factor value[disease]"]]
    rows += [
        [f"donor {run}", age, f"{run}.raw", state] for run, age, state in zip("cab", (3, 1, 2), "yxx", strict=True)
    ]
    with (tmp_path / "sdrf.tsv").open("w", newline="") as stream:
        csv.writer(stream, delimiter="\t").writerows(rows)
    found = it.assign_design(cube, tmp_path / "sdrf.tsv")
    assert found["characteristics[age]"].values.tolist() == [1, 2, 3]
    assert found.condition.values.tolist() == ["x", "x", "y"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"protein": [1, 2, 3]}, "the column 'protein' has the name of a variable"),
        ({"run": ["a", "b", "d"]}, "the design has no row for 'c'"),
        ({"condition": ["x", None, "y"]}, "data row 2, column 'condition', is empty"),
    ],
)
def test_a_fault_is_said_to_be_the_data_frames(cube, change, cause):
    with pytest.raises(it.InputError, match=rf"^the data frame \(design\): {cause}"):
        it.assign_design(cube, pd.DataFrame(DESIGN | change))
