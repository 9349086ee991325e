import numpy as np
import polars as pl
import pytest
import xarray as xr

import iontrace as it
from iontrace.pipeline.cube import text_files
from tests.made_up import ion_table, read_tsv, write_rows, write_table


@pytest.fixture
def table(tmp_path):
    values, protein = ion_table(70, [3, 14, 120, 7, 1, 30, 2] * 5)
    frame = pl.DataFrame(values.T, schema=[f"s{i}" for i in range(70)])
    frame.select(
        pl.Series("protein", protein), pl.format("i{}", pl.int_range(pl.len())).alias("ion"), pl.all()
    ).write_csv(tmp_path / "table.tsv", separator="\t")
    return tmp_path / "table.tsv"


@pytest.mark.parametrize("name", ["ionstar", "ramus", "many_samples"])
def test_public_tables_give_the_output_of_directlfq(name, backend, public_data, cli, tmp_path):
    cli("lfq", public_data / f"tables/{name}.tsv.gz", "--out", tmp_path, "--backend", backend.name)
    found, expected = (
        read_tsv(tmp_path / "proteins.tsv"),
        read_tsv(public_data / f"tables/{name}.directlfq.tsv.gz"),
    )
    assert found.columns == expected.columns
    assert found["protein"].to_list() == expected["protein"].to_list()
    values = expected.drop("protein").to_numpy()
    np.testing.assert_allclose(found.drop("protein").to_numpy(), np.where(values > 0, values, np.nan), rtol=1e-6)
    assert it.open_proteins(tmp_path).attrs["backend"] == backend.name


@pytest.mark.parametrize(("memory", "workers"), [("2GB", 1), ("1MB", 2), ("1MB", 7)])
@pytest.mark.parametrize("housekeeping", [None, ["P001", "P005"]])
def test_tiles_and_workers_do_not_change_a_bit(table, tmp_path, memory, workers, housekeeping):
    expected = it.quantify(it.normalize(it.read_ions(table), housekeeping=housekeeping), with_ions=True)
    it.lfq(table, out=tmp_path / "out", memory=memory, workers=workers, housekeeping=housekeeping)
    xr.testing.assert_identical(it.open_proteins(tmp_path / "out", with_ions=True).compute(), expected)
    xr.testing.assert_identical(it.quantify(it.open_cube(tmp_path / "out"), with_ions=True).compute(), expected)
    shards = [path for path in (tmp_path / "out/store.zarr/cube/intensity/c").rglob("*") if path.is_file()]
    assert (len(shards) > 2) == (memory == "1MB")


def test_shuffled_rows_and_the_written_ion_table_give_the_same_files(table, tmp_path):
    it.lfq(table, out=tmp_path / "a")
    read_tsv(tmp_path / "a/ions.tsv").sample(fraction=1, shuffle=True, seed=0).write_csv(table, separator="\t")
    it.lfq(table, out=tmp_path / "b")
    for name in ("proteins.tsv", "ions.tsv"):
        assert (tmp_path / "a" / name).read_bytes() == (tmp_path / "b" / name).read_bytes()


def test_a_result_can_be_quantified_again_elsewhere_or_in_place(table, tmp_path, cli):
    design = write_rows(tmp_path / "design.tsv", ("sample", "condition"), *[(f"s{i}", "xy"[i % 2]) for i in range(70)])
    cli("lfq", table, "--out", tmp_path / "a", "--design", design)
    expected = it.quantify(it.read_ions(table), min_ions=3).intensity
    for out in ("b", "a"):
        printed = cli("lfq", tmp_path / "a", "--out", tmp_path / out, "--normalize", "none", "--min-ions", 3)
        found = it.open_proteins(tmp_path / out)
        np.testing.assert_array_equal(found.intensity, expected)
        assert found.condition.values[:2].tolist() == ["x", "y"]
        assert ("replace the earlier result" in printed) == (out == "a")


@pytest.mark.parametrize("n_samples", [1, 2])
def test_one_or_two_samples_work(n_samples, tmp_path, cli):
    rows = [("protein", "ion", "a", "b"), ("P", "x", 100, 200), ("P", "y", 300, 600)]
    cli(
        "lfq",
        write_rows(tmp_path / "t.tsv", *(row[: 2 + n_samples] for row in rows)),
        "--out",
        tmp_path / "out",
    )
    assert read_tsv(tmp_path / "out/proteins.tsv").rows() == [("P", 400, 400)[: 1 + n_samples]]


def test_the_summary_accounts_for_every_row(tmp_path, cli):
    rows = [("P", "x", 100, 200), ("P", "x", 1, 1), ("P", "y", 0, 0), ("Q", "z", 5, 0), ("", "w", 1, 1)]
    printed = cli("lfq", write_rows(tmp_path / "t.tsv", ("protein", "ion", "a", "b"), *rows), "--out", tmp_path / "out")
    for part in (
        "5 rows",
        "from 1 ion",
        "merged 1 row",
        "1 ion without a value",
        "1 ion with a value in only one",
        "1 row without a protein",
        "1 protein without",
    ):
        assert part in printed


def test_an_empty_result_says_why(tmp_path, refused):
    table = write_rows(tmp_path / "t.tsv", ("protein", "ion", "a", "b"), ("P", "x", 100, 0), ("P", "y", 0, 300))
    assert "2 ions with a value in only one sample" in refused("lfq", table, "--out", tmp_path / "out")


def test_text_files_past_the_limit_are_left_out_and_the_command_says_so(table, tmp_path, cli, monkeypatch):
    monkeypatch.setattr(text_files, "MAX_TEXT_CELLS", 10_000)
    assert "not ions.tsv" in cli("lfq", table, "--out", tmp_path / "out")
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["proteins.tsv", "store.zarr"]


def test_options_that_a_second_quantification_loses_are_named(tmp_path, cli):
    table, out = write_table(tmp_path / "t.tsv", *ion_table(4, [3, 4])), tmp_path / "out"
    cli("lfq", table, "--method", "maxlfq", "--min-ions", 2, "--out", out)
    assert ": --method maxlfq --min-ions 2. " in cli("lfq", out, "--peptides", "--out", tmp_path / "a")
    assert "Not taken over" not in cli("lfq", out, "--method", "directlfq", "--min-ions", 3, "--out", tmp_path / "b")


def test_what_is_no_table_or_gives_few_proteins_is_explained(tmp_path, cli, refused):
    assert "no such file" in refused("lfq", tmp_path / "absent", "--out", tmp_path / "absent")
    header = "Protein", "Peptide Sequence", "a Intensity", "b Intensity"
    rows = ("P", "AK", 70, 0), ("Q", "CK", 70, 80), *[("rev_P", "KA", 70, 80)] * 3
    table, out = write_rows(tmp_path / "combined_ion.tsv", header, *rows), tmp_path / "out"
    assert "combined_ion.tsv" in refused("lfq", tmp_path, "--out", out)
    printed = cli("lfq", table, "--out", out)
    assert "50% of the proteins have no value" in printed
    assert "60% of the rows were left out" in printed
    message = refused("lfq", write_rows(table, header, *rows[::2]), "--out", out)
    assert f"{table}: No protein has a value" in message
    assert "2 rows: decoy" in message
    with pytest.raises(it.InputError, match="directLFQ needs ions that two samples share"):
        it.lfq(it.read_ions(table), out=out)
