import numpy as np
import polars as pl
import pytest
import xarray as xr
from polars.testing import assert_frame_equal

import iontrace as it
from iontrace.settings import CompareSettings
from iontrace.stats import imputation
from tests.made_up import ion_table, proteins_of, read_tsv, write_rows, write_table
from tests.stats.test_significance import BATCH, CONDITION, experiment


@pytest.fixture
def table(tmp_path):
    values = 2 ** experiment(40, missing=0.05)[:6].T
    return write_rows(tmp_path / "p.tsv", ["protein", *"uvwxyz"], *([f"P{at}", *row] for at, row in enumerate(values)))


def design_of(folder, samples="uvwxyz", **columns):
    return write_rows(folder / "design.tsv", ["sample", *columns], *zip(samples, *columns.values(), strict=True))


@pytest.mark.parametrize(
    ("columns", "options", "cause"),
    [
        ({"condition": "aaaaab"}, (), "'b' has only one biological replicate"),
        ({"condition": "aaabbb", "replicate": "111111"}, (), "same condition and replicate count as one"),
        ({"condition": "aaaaaa"}, (), "nothing to compare"),
        ({"condition": "aaabbb", "samples": "uvwxyq"}, (), "no row for 'z'"),
        ({"condition": "aaabbb", "batch": "111222"}, (), "confounded with conditions in 'b vs a'"),
        ({"condition": "aaabbb"}, ("--contrast", "b:c"), "does not name two conditions"),
        ({"condition": "aaabbb"}, ("--null", "a"), "needs 4 biological replicates"),
        ({"condition": "aabbcd"}, ("--null", "d:c"), "only one biological replicate"),
        ({"condition": "aabbcc", "batch": "111122"}, ("--null", "c:a"), "confounded with conditions in 'c vs a'"),
        ({"condition": "aaabbb", "run": "zyxwvu"}, (), "fit both 'run' and 'sample'"),
        ({"condition": "aaabbb"}, ("--preset", "demixq"), "Only a result of --method farms"),
    ],
)
def test_a_design_that_bears_no_test_gets_its_cause(columns, options, cause, table, tmp_path, refused):
    message = refused("compare", table, "--design", design_of(tmp_path, **columns), "--out", tmp_path / "c", *options)
    assert cause in message
    assert "design.tsv" in message
    assert not (tmp_path / "c").exists()


def test_pairs_that_cannot_be_tested_are_named_and_the_others_are(table, tmp_path, cli):
    design = design_of(tmp_path, condition=["wt-1", "wt-1", "ko", "ko", "ko", "pool"])
    printed = cli("compare", table, "--design", design, "--out", out := tmp_path / "calls.tsv")
    assert "'pool' has only one biological replicate, so 2 contrasts could not be tested" in printed
    forward = read_tsv(out)
    cli("compare", table, "--design", design, "--out", out, "--contrast", "ko-wt-1")
    assert (forward["contrast"][0], read_tsv(out)["contrast"][0]) == ("wt-1 vs ko", "ko vs wt-1")
    np.testing.assert_array_equal(read_tsv(out)["log2_fold_change"], -forward["log2_fold_change"])


def test_only_an_earlier_comparison_is_overwritten(table, tmp_path, refused):
    before = table.read_bytes()
    assert "no comparison" in refused(
        "compare", table, "--design", design_of(tmp_path, condition="aaabbb"), "--out", table
    )
    assert table.read_bytes() == before


@pytest.mark.parametrize("impute", ["none", "lowest", "constant", "normal", "neighbours"])
def test_blocks_and_the_order_of_proteins_change_nothing(impute, monkeypatch):
    proteins = proteins_of(experiment(), condition=CONDITION, batch=BATCH)
    whole = it.compare(proteins, impute=impute)
    monkeypatch.setattr("iontrace.stats.comparison._BLOCK_CELLS", 100)
    parts = it.compare(proteins.isel(protein=slice(None, None, -1)).chunk(protein=5), impute=impute)
    xr.testing.assert_allclose(parts.sortby("protein"), whole, rtol=1e-9)
    n_present = proteins.intensity[:9].notnull().sum("sample")
    np.testing.assert_array_equal((whole.n_numerator + whole.n_denominator)[0], n_present)
    np.testing.assert_array_equal(whole.n_imputed[0], (9 - n_present) * (impute != "none"))


def imputed(log2, method):
    samples, proteins = ([str(at) for at in range(size)] for size in log2.shape)
    given = [imputation.value_stats(log2)], samples, proteins, lambda which: log2[:, which]
    return imputation.impute(log2, proteins, imputation.make_imputer(CompareSettings(impute=method), *given))


def test_each_imputation_gives_what_it_says():
    rng = np.random.default_rng(0)
    true = rng.normal(0, 1, (12, 20))[:, rng.integers(20, size=3000)] + rng.normal(22, 2, 3000)
    gaps = rng.random(true.shape) < 0.1
    log2 = np.where(gaps, np.nan, true + rng.normal(0, 0.05, true.shape))
    assert set(imputed(log2, "lowest")[gaps]) == {np.nanmin(log2)}
    assert set(imputed(log2, "constant")[gaps]) == {np.log2(1000)}
    z = ((imputed(log2, "normal").T - np.nanmean(log2, axis=1)) / np.nanstd(log2, axis=1)).T[gaps]
    np.testing.assert_allclose([z.mean(), z.std()], [-1.8, 0.3], atol=0.02)
    filled = imputed(log2, "neighbours")
    assert np.abs(filled - true)[gaps].mean() < 0.05
    np.testing.assert_array_equal(filled[~gaps], log2[~gaps])


def test_a_job_with_a_design_writes_what_compare_does(tmp_path, cli, refused):
    table, samples = (
        write_table(tmp_path / "t.tsv", *ion_table(8, [4, 9, 6] * 8, missing=0.1)),
        [f"s{n}" for n in range(8)],
    )
    design, out = design_of(tmp_path, samples, condition="aaaabbbb"), tmp_path / "out"
    for preset in ((), *(("--preset", name) for name in ("demixq", "ican", "ionstar"))):
        assert "b vs a: " in cli("lfq", table, "--design", design, "--out", out, *preset)
        cli("compare", out, "--out", tmp_path / "calls.tsv")
        assert (tmp_path / "calls.tsv").read_bytes() == (out / "comparison.tsv").read_bytes()
    assert "belongs to the result" in refused("compare", out, "--out", out / "comparison.tsv")

    printed = cli("lfq", table, "--design", design_of(tmp_path, samples, condition="abcdefgh"), "--out", out)
    assert "No comparison was made. Each of 'a'" in printed
    assert {path.name for path in out.iterdir()} == {"ions.tsv", "proteins.tsv", "store.zarr"}
    (out / "comparison.tsv").write_text("mine")
    cli("lfq", table, "--out", out, "--min-ions", 2)
    assert "not be overwritten" in refused(
        "lfq", table, "--out", out, "--design", design_of(tmp_path, samples, condition="aaaabbbb")
    )
    assert (out / "comparison.tsv").read_text() == "mine"


def test_a_design_that_renamed_the_samples_means_the_same_the_second_time(tmp_path):
    table, samples = write_table(tmp_path / "t.tsv", *ion_table(6, [4] * 9)), [f"s{n}" for n in range(6)]
    design, out = design_of(tmp_path, samples, run=samples[::-1], condition="aaabbb"), tmp_path / "out"
    first = it.lfq(table, out=out, design=design).compute()
    xr.testing.assert_equal(it.compare(out, design=design), it.compare(out))
    xr.testing.assert_equal(it.lfq(out, out=out, design=design).compute(), first)


def test_what_makes_calls_doubtful_gets_a_warning():
    values, protein = ion_table(8, [3] * 300, missing=0)
    cube = it.make_cube(values, protein=protein)
    cube = cube.assign_coords(condition=("sample", ["0.5", "0.25"] * 4), batch=("sample", list("wwxxyyzz")))
    apart = it.compare(it.quantify(it.normalize(cube, within="condition")))
    assert apart.contrast.item() == "0.5 vs 0.25"
    assert "normalised apart" in str(apart.attrs["warnings"])
    centred = it.quantify(it.normalize(cube), center_batches=True)
    assert it.compare(centred).attrs["warnings"] == []
    warnings = str(it.compare(centred, test="student", contrast=("0.5", "0.25")).attrs["warnings"])
    assert "Batches were centred" in warnings
    assert "confounded" not in warnings
    with pytest.raises(it.InputError, match="not logarithms"):
        it.compare(-centred)


@pytest.mark.parametrize("name", ["calls.csv", "calls.CSV.gz", "calls.tsv.gz", "calls.parquet"])
def test_the_name_of_the_output_sets_its_format(name, table, tmp_path):
    design, out = design_of(tmp_path, condition="aaabbb"), tmp_path / name
    for path in (tmp_path / "plain.tsv", out, out):
        it.compare(table, design=design, out=path)
    assert out.read_bytes().startswith(b"\x1f\x8b") == name.endswith(".gz")
    found = pl.read_parquet(out) if "parquet" in name else pl.read_csv(out, separator="\t" if "tsv" in name else ",")
    assert_frame_equal(found, read_tsv(tmp_path / "plain.tsv"), check_dtypes=False)


def test_excluded_samples_are_as_if_the_table_lacked_them(table, tmp_path, cli, refused):
    design, frame = design_of(tmp_path, condition="aaabbb"), read_tsv(table)
    gone, options = frame.columns[2], ("--design", design, "--impute", "lowest", "--out")
    read_tsv(design).filter(pl.col("sample") != gone).write_csv(design, separator="\t")
    frame.drop(gone).write_csv(tmp_path / "fewer.tsv", separator="\t")
    assert f"1 sample: {gone!r}" in cli("compare", table, "--exclude", gone, *options, tmp_path / "a.tsv")
    cli("compare", tmp_path / "fewer.tsv", *options, tmp_path / "b.tsv")
    assert (tmp_path / "a.tsv").read_bytes() == (tmp_path / "b.tsv").read_bytes()
    assert "no sample 'q' to exclude" in refused("compare", table, "--exclude", "q", *options, tmp_path / "c.tsv")


def test_excluding_a_sample_leaves_the_others_their_rows_of_a_design_that_swaps_names(table, tmp_path):
    runs = read_tsv(table).columns[1:]
    rows = zip(runs, [runs[-1], *runs[1:-1], runs[0]], "aaabbb", strict=True)
    design = write_rows(tmp_path / "swap.tsv", ["run", "sample", "condition"], *rows)
    proteins = it.quantify(it.make_cube(np.random.default_rng(0).uniform(90, 99, (6, 9)), protein=list("PPPQQQRRR")))
    proteins = proteins.assign_coords(sample=read_tsv(design)["sample"].to_list(), condition=("sample", list("aaabbb")))
    assert it.compare(proteins, design=design, exclude=runs[0]).equals(it.compare(proteins, exclude=runs[0]))


def test_a_column_of_a_design_that_is_not_used_is_named(table, tmp_path):
    design = design_of(tmp_path, condition="aaabbb", replicates="112112")
    assert "column 'replicates'" in it.compare(table, design=design).attrs["warnings"][0]
