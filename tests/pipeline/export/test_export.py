import csv
import gzip
import re
import resource
import shutil
import sys
import zipfile
from pathlib import Path

import anndata
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import iontrace as it
from iontrace.io.export import grid, parquet
from iontrace.pipeline.cube import text_files
from iontrace.settings import SimulationSettings
from iontrace.simulate.cohort import simulate_cohort
from tests import manual
from tests.made_up import ion_table, read_tsv, write_rows

TESTS = Path(__file__).parents[2]
SAMPLES = [f"s{at}" for at in range(6)]


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    """Of `lfq`, with a design. The first protein has no value, and each peptide has up to two charges."""
    folder, (values, protein) = tmp_path_factory.mktemp("export"), ion_table(6, [2, *range(1, 14)])
    values[:, :2] = 0
    rows = ([name, f"PEPTIDE{at // 2}K/{2 + at % 2}", *values[:, at]] for at, name in enumerate(protein))
    table = write_rows(folder / "table.tsv", ["protein", "ion", *SAMPLES], *rows)
    design = write_rows(
        folder / "design.tsv", ("sample", "condition", "replicate"), *zip(SAMPLES, "aaabbb", "112123", strict=True)
    )
    it.lfq(table, design=design, out=folder / "result", peptides=True)
    return folder / "result"


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch, tmp_path):
    monkeypatch.setattr(grid, "BLOCK_CELLS", 250)
    monkeypatch.chdir(tmp_path)


def quantified(*rows, **options):
    it.lfq(write_rows(Path("table.tsv"), *rows), out="result", **options)
    return "result"


def floats(frame):
    return frame.with_columns(pl.col(pl.Float64).cast(pl.Float32))


def read_any(name):
    if name.endswith(".parquet"):
        return pl.read_parquet(name)
    data = Path(name).read_bytes()
    return floats(read_tsv(gzip.decompress(data) if name.endswith(".gz") else data, "," if ".csv" in name else "\t"))


def expected(result, table):
    """From the lazy datasets, as a wide frame."""
    cube = it.open_cube(result)
    dataset = {"proteins": it.open_proteins(result), "peptides": it.sum_peptides(cube), "ions": cube}[table].compute()
    keys = {name: dataset[name].values.tolist() for name in dict.fromkeys(["protein", table[:-1]])}
    values = dataset["intensity"].values
    frame = pl.DataFrame(keys | dict(zip(dataset["sample"].values, values, strict=True))).fill_nan(None)
    return frame if table == "ions" else frame.filter(~np.isnan(values).all(axis=0))


@pytest.mark.parametrize(("table", "name"), [("proteins", "t.tsv"), ("peptides", "t.csv.gz"), ("ions", "t.parquet")])
def test_text_and_parquet_hold_the_stored_values_wide_and_long(table, name, result, cli):
    wide = expected(result, table)
    keys = wide.columns[: -len(SAMPLES)]
    long = wide.unpivot(index=keys, variable_name="sample", value_name="intensity").drop_nulls()
    cli("export", result, "--table", table, "--out", name)
    assert_frame_equal(read_any(name), wide, check_exact=True)
    cli("export", result, "--table", table, "--long", "--out", f"long/{name}")
    found = read_any(f"long/{name}")
    assert_frame_equal(found[long.columns], long, check_exact=True)
    assert dict(found["sample", "condition"].rows()) == dict(zip(SAMPLES, "aaabbb", strict=True))


def test_a_long_table_of_ions_is_read_back(result):
    it.export(result, "long.tsv", table="ions", long=True)
    np.testing.assert_array_equal(it.read_ions("long.tsv").intensity, it.open_cube(result).intensity[:, 2:])


def test_what_has_no_row_is_counted(cli):
    quantified(("protein", "ion", "a", "b", "blank"), ("P", "x", 100, 200, 0), ("Q", "y", 0, 0, 0))
    printed = cli("export", "result", "--long", "--out", "t.tsv")
    assert "1 protein without a value" in printed
    assert "1 sample without a value: 'blank'" in printed


@pytest.mark.parametrize("has_curves", [False, True])
def test_normalised_ions_give_the_proteins_without_further_normalisation(has_curves, result):
    proteins = it.lfq(result, out="again", normalize="quantile") if has_curves else it.open_proteins(result)
    it.export("again" if has_curves else result, "ions.tsv", table="ions", normalized=True)
    np.testing.assert_allclose(it.quantify(it.read_ions("ions.tsv")).intensity, proteins.intensity, rtol=1e-5)


def test_anndata_has_samples_as_observations_with_the_design(result):
    it.export(result, "t.h5ad")
    data, stored = anndata.read_h5ad("t.h5ad"), it.open_proteins(result).isel(protein=slice(1, None))
    assert (list(data.obs_names), list(data.var_names)) == (SAMPLES, list(stored.protein.values))
    assert data.obs.to_dict("list") == {"condition": list("aaabbb"), "replicate": list("112123")}
    np.testing.assert_array_equal(data.X, stored.intensity)
    np.testing.assert_array_equal(data.layers["n_ions"], stored.n_ions)
    assert data.uns["iontrace"]["method"] == data.uns["iontrace"]["normalization"] == "directlfq"

    it.export(result, "ions.h5ad", table="ions")
    data, stored = anndata.read_h5ad("ions.h5ad", backed="r").to_memory(), it.open_cube(result)
    np.testing.assert_array_equal(data.X, stored.intensity)
    assert data.var["protein"].to_dict() == dict(zip(stored.ion.values, stored.protein.values, strict=True))
    assert data.uns["iontrace"]["normalization"] == "none"


def test_anndata_numbers_ions_whose_names_repeat():
    quantified(("protein", "ion", "a", "b"), ("P", "1", 100, 200), ("Q", "1", 300, 500))
    it.export("result", "t.h5ad", table="ions")
    assert anndata.read_h5ad("t.h5ad").var.to_dict("index") == {
        "0": {"protein": "P", "ion": "1"},
        "1": {"protein": "Q", "ion": "1"},
    }


def test_without_anndata_the_message_says_what_to_install(result, refused, monkeypatch):
    monkeypatch.setitem(sys.modules, "anndata.io", None)
    assert "pip install anndata" in refused("export", result, "--out", "t.h5ad")


def test_msstats_gets_the_columns_of_a_real_input_and_every_feature_in_every_run(result, public_data):
    done = it.export(result, "t.csv", format="msstats")
    found, real = (
        pl.read_csv(path, null_values="NA") for path in ("t.csv", public_data / "formats/msstats/fragpipe_input.csv")
    )
    assert found.columns == real.columns
    assert found["FragmentIon", "ProductCharge", "IsotopeLabelType"].unique().rows() == [(None, None, "L")]
    ions = found.select(
        protein="ProteinName",
        ion=pl.format("{}/{}", "PeptideSequence", "PrecursorCharge"),
        variable="Run",
        value="Intensity",
    )
    assert_frame_equal(floats(ions), expected(result, "ions")[2:].unpivot(index=["protein", "ion"]), check_exact=True)
    # The design's replicate 1 of `a` was injected twice, and is not replicate 1 of `b`.
    runs = found["Run", "Condition", "BioReplicate"].unique(maintain_order=True)
    assert runs.rows() == list(zip(SAMPLES, "aaabbb", [1, 1, 2, 3, 4, 5], strict=True))
    assert "If the samples are paired" in done.warnings[0]


def test_msstats_features_stay_apart_and_conditions_are_required(refused):
    features = {
        "AAAAAK": ("AAAAAK", None, None),
        "CCCCCK/2@-45V": ("CCCCCK", 2, "FAIMS-45V"),
        "CCCCCK/2@-60V": ("CCCCCK", 2, "FAIMS-60V"),
        "DDDDDK/2": ("DDDDDK/2", 2, None),
        "DDDDDK2": ("DDDDDK2", 2, None),
        "EEEEM(UniMod:35)K3": ("EEEEM(UniMod:35)K", 3, None),
    }
    quantified(("protein", "ion", "x", "y"), *(("P", ion, 100, 200) for ion in features), ("Q", "AAAAAK", 50, 60))
    assert "Give a --design" in refused("export", "result", "--format", "msstats", "--out", "t.tsv")
    design = write_rows(Path("design.tsv"), ("run", "sample", "condition"), ("y", "two", "b"), ("x", "one", "a"))
    (warning,) = it.export("result", "t.tsv", format="msstats", design=design).warnings
    assert "1 peptide in more than one protein: 'AAAAAK'" in warning
    found = pl.read_csv("t.tsv", separator="\t", null_values="NA").filter(ProteinName="P", Intensity=100)
    assert found["PeptideSequence", "PrecursorCharge", "FragmentIon"].rows() == list(features.values())
    assert set(found["Condition", "BioReplicate", "Run"].rows()) == {("a", "one", "one")}


def test_directlfq_s_tables_have_what_directlfq_wrote_for_awkward_ions(cli):
    """The expected rows are the output of directlfq 0.3.3 under pandas 2, rounded."""
    given = """Z z2 100 200 0, Z z1 1000 2100 3000, Z none 0 0 0, Z single 0 500 0, A x 50 0 70, E e 0 0 0, S s1 10 0 0,
        S s2 0 20 0, O o 0 33 0, q q 5 6 7, N n1 5 6 0, N n2 50 66 0, N n3 0 0 9"""
    ions = """A x 62.92853 0 54.22177, N n1 6.292853 6 0, N n2 6 6.292853 0, N n3 0 0 0, O o 0 0 0, S s1 0 0 0,
        S s2 0 0 0, Z single 0 0 0, Z z1 1258.571 2100 2323.79, Z z2 1289.651 2049.39 0, q q 6.292853 6 5.422177"""
    proteins = "A 62.92853 0 54.22177, N 74.09638 74.09638 0, Z 1461.754 2380.243 2666.221, q 6.292853 6 5.422177"
    quantified(("protein", "ion", "b", "a", "c"), *map(str.split, given.split(",")))
    cli("export", "result", "--format", "directlfq", "--out", "t")
    for kind, keys, text in (("ion", ["protein", "ion"], ions), ("protein", ["protein"], proteins)):
        wanted = read_tsv(write_rows(Path(kind), [*keys, "b", "a", "c"], *map(str.split, text.split(","))))
        assert_frame_equal(read_tsv(f"t.{kind}_intensities.tsv"), wanted, rel_tol=1e-6)


def test_directlfq_s_tables_agree_with_its_own_for_many_samples_and_large_proteins(public_data, monkeypatch):
    monkeypatch.setattr(grid, "BLOCK_CELLS", 20_000)
    it.lfq(public_data / "tables/many_samples.tsv.gz", out="result")
    assert "30 ions over the limit for one protein" in it.export("result", ".", format="directlfq").left_out
    theirs = read_tsv(public_data / "tables/many_samples.directlfq.tsv.gz")
    assert_frame_equal(read_tsv("protein_intensities.tsv"), theirs, rel_tol=1e-5, check_dtypes=False)
    # These figures are of the ion table that directlfq 0.3.3 wrote.
    ions = read_tsv("ion_intensities.tsv").drop("protein", "ion").to_numpy()
    assert (ions.shape, np.count_nonzero(ions)) == ((1793, 120), 153_725)
    log2 = np.log2(ions[ions > 0])
    assert (log2.mean(), log2.std()) == pytest.approx((25.0029538, 2.1446473), abs=1e-6)


def test_the_oldest_store_gives_the_text_files_that_were_written_with_it():
    with zipfile.ZipFile(TESTS / "store/fixtures/v1.zip") as archive:
        archive.extractall("old")
    for table in ("proteins", "ions", "evidence", "features"):
        it.export("old", f"{table}.tsv", table=table)
        assert Path(f"{table}.tsv").read_bytes() == Path(f"old/{table}.tsv").read_bytes()
    it.export("old", "evidence.parquet", table="evidence")
    assert_frame_equal(pl.read_parquet("evidence.parquet"), read_tsv("old/evidence.tsv"), check_dtypes=False)
    it.export("old", "features.h5ad", table="features")
    np.testing.assert_array_equal(anndata.read_h5ad("features.h5ad").X, it.open_features("old").area)
    it.export("old", "peptides.tsv", table="peptides")
    assert_frame_equal(read_any("peptides.tsv"), expected("old", "peptides"))
    assert len(it.export("old", "t", format="directlfq").files) == 2


def test_each_channel_of_fractionated_runs_is_one_sample():
    simulate_cohort(
        Path("data"),
        SimulationSettings(peptides=100, conditions=1, replicates=1, fractions=2, labels="dimethyl-triplex"),
    )
    options = {"labels": "dimethyl-triplex", "transfer": "off", "normalize": "rt", "design": "data/design.tsv"}
    it.run("data/runs", ids="data/psms.tsv", out="result", **options)
    design, cube = read_tsv("data/design.tsv"), it.open_cube("result").compute()
    for given in (None, "data/design.tsv"):
        it.export("result", name := f"{bool(given)}.h5ad", table="peptides", design=given)
        data = anndata.read_h5ad(name)
        assert data.obs["channel"].to_dict() == dict(design["sample", "channel"].rows())
        np.testing.assert_allclose(data.X.T, expected("result", "peptides").drop("protein", "peptide"), rtol=1e-6)
    it.export("result", "t.csv", format="msstats")
    found = pl.read_csv("t.csv", null_values="NA")
    assert dict(found["Run", "Condition"].rows()) == dict(design["sample", "condition"].rows())
    assert not found["PeptideSequence", "PrecursorCharge", "Run"].is_duplicated().any()
    assert found["Intensity"].sum() == pytest.approx(float(cube.intensity.sum()), rel=1e-5)
    it.export("result", "evidence.parquet", table="evidence")
    evidence = pl.read_parquet("evidence.parquet")
    assert set(evidence["run", "channel"].rows()) == set(design["run", "channel"].rows())
    assert evidence.height == it.open_evidence("result").area.count()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--out ../table.tsv", "replaces nothing"),
        ("--out store.zarr/proteins/t.tsv", "inside a result's store"),
        ("--out store.zarr --format tsv", "replaces nothing"),
        ("--out evidence.tsv", "belongs to the result"),
        ("--out proteins.tsv/t.tsv", "cannot write here"),
        ("--out t.xlsx", "does not tell the format"),
        ("--out t.parquet --format msstats", "the name says parquet"),
        ("--out t.parquet.gz", "only text is gzipped"),
        ("--out t.h5ad --long", "no long form"),
        ("--out t.h5ad --table evidence", "no table of evidence"),
        ("--out t.tsv --table evidence", "Only `iontrace run` measures that"),
        ("--out t.tsv --table evidence --normalized", "Drop --normalized"),
        ("--out t.tsv --design ../table.tsv", "condition"),
    ],
)
def test_a_request_that_cannot_be_met_changes_nothing(options, cause, result, refused, monkeypatch):
    def files():
        return {path: path.stat().st_mtime_ns for path in result.parent.rglob("*") if path.is_file()}

    monkeypatch.chdir(result)
    before = files()
    assert cause in refused("export", ".", *options.split())
    assert files() == before


def test_a_link_leads_neither_into_the_store_nor_to_another_file(result, refused):
    Path("folder").symlink_to(result / "store.zarr")
    Path("link.tsv").symlink_to("absent")
    assert "inside a result's store" in refused("export", result, "--out", "folder/t.tsv")
    assert "replaces nothing" in refused("export", result, "--out", "link.tsv")


def test_tables_beyond_the_limits_of_parquet_are_refused_with_a_way_out(result, refused, monkeypatch):
    monkeypatch.setattr(parquet, "MOST_COLUMNS", 5)
    monkeypatch.setattr(parquet, "MOST_ROWS", 5)
    assert "Add --long" in refused("export", result, "--out", "t.parquet")
    assert "polars[rt64]" in refused("export", result, "--out", "t.parquet", "--long")


@pytest.mark.parametrize("name", ["t.tsv", "t.parquet", "t.h5ad"])
def test_a_failed_export_leaves_nothing(name, result):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (300, limits[1]))
    try:
        with pytest.raises(it.InputError, match="cannot write here: file too large"):
            it.export(result, Path("out", name), table="ions")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    shard = shutil.copytree(result, Path("copy")) / "store.zarr/cube/intensity/c/0/0"
    shard.write_bytes(b"\xff" * 30 + shard.read_bytes()[30:])
    with pytest.raises(it.InputError, match="the store is damaged"):
        it.export("copy", Path("out", name), table="ions")
    assert not any(Path("out").iterdir())


def test_the_summary_gives_the_command_for_a_table_that_was_too_large(result, cli, monkeypatch):
    monkeypatch.setattr(text_files, "MAX_TEXT_CELLS", 400)
    (command,) = re.findall(r"not ions.tsv.*`iontrace (.*)`", cli("lfq", result, "--out", "DIR"))
    cli(*command.split())
    assert Path("ions.tsv").read_bytes() == (result / "ions.tsv").read_bytes()


def test_the_examples_of_the_manual_run(result):
    shutil.copytree(result, "result")
    shutil.copy(result.parent / "design.tsv", ".")
    manual.run("export.md")
    assert list(manual.execute("export.md")["cells"].obs_names) == SAMPLES


RUNS = {"A1": "@x", "A2": "<script>alert(1)", "B1": "=1+1", "B2": ".."}
NAMES = ["../x", "<script>alert(1)</script>", "=1+1", 'a\t=1 "b"\n@c']


def cells(path):
    with path.open(newline="", encoding="utf-8") as stream:
        table = list(csv.reader(stream, delimiter="," if path.suffix == ".csv" else "\t"))
    assert len(table) > 1
    assert len(set(map(len, table))) == 1
    return {cell for row in table for cell in row}


def test_odd_names_stay_text_in_every_table_and_reach_no_path(small_cohort, tmp_path, cli, monkeypatch):
    monkeypatch.setattr(grid, "BLOCK_CELLS", 1 << 20)
    (runs := Path("deep/data/runs")).mkdir(parents=True)
    for old, new in RUNS.items():
        shutil.copy(small_cohort / f"runs/{old}.mzML", runs / f"{new}.mzML")
    monkeypatch.chdir("deep")
    files = {old: f"{new}.mzML" for old, new in RUNS.items()}
    starts = {str(digit): NAMES[digit % 4] for digit in range(10)}
    protein = pl.col("protein").str.slice(-1).replace(starts) + pl.col("protein")
    psms = read_tsv(small_cohort / "psms.tsv").filter(~pl.col("protein").str.contains("DECOY"))
    psms.with_columns(pl.col("run").replace(files), protein=protein).write_csv("data/psms.csv")
    design = {"run": list(files.values()), "sample": NAMES, "condition": ["+x", "+x", "-x", "-x"]}
    pl.DataFrame(design).write_csv("data/design.csv")
    before = set(tmp_path.rglob("*"))

    options = "--design data/design.csv --transfer demixq --method farms --peptides"
    cli("run", *Path("data/runs").iterdir(), *f"--ids data/psms.csv --out out/result {options}".split())
    for options in ("wide.csv", "long.tsv --long", "t.csv --format msstats", "t --format directlfq", "t.h5ad"):
        printed = cli(*f"export out/result --out out/{options}".split())
        assert ("got a leading apostrophe" in printed) == (options != "t.h5ad")

    made = {path.relative_to(tmp_path).as_posix() for path in set(tmp_path.rglob("*")) - before}
    assert all(re.fullmatch(r"deep/out(/\w[\w. -]*)*", path) for path in made), made
    assert not any(re.search(r"script|/x\b", path) for path in made)
    tables = {path.name: cells(path) for path in Path("out").rglob("*.?sv")}
    assert len(tables) == 7 + 5
    for name, own in tables.items():
        assert all(re.fullmatch(r"-[\d.e+-]+", cell) for cell in own if cell.startswith(tuple("=+-@\t\r"))), name
        assert any(cell.startswith("'=1+1") for cell in own), name
        assert not any(re.fullmatch(r"'-[\d.e+-]+", cell) for cell in own), name
    assert {NAMES[0], NAMES[1], "'=1+1", NAMES[3]} <= tables["proteins.tsv"]
    assert "'-x vs +x" in tables["comparison.tsv"]
    assert list(anndata.read_h5ad("out/t.h5ad").obs_names) == list(it.open_cube("out/result").sample.values)
    cli("export", "out/result", "--format", "msstats", "--exact-names", "--out", "exact.csv")
    assert {*NAMES, "+x", "-x"} <= cells(Path("exact.csv"))
