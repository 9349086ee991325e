"""Tables of PSMs as users write them, from the command line to the values."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import iontrace as it
from iontrace.identity.peptides import masses_and_envelopes, respell
from tests.made_up import read_tsv

IS_DECOY = pl.col("protein").str.starts_with("DECOY_")


@pytest.fixture(scope="module")
def psms(small_cohort):
    """Of two runs, with decoys and scores, and without q-values."""
    table = pl.read_csv(small_cohort / "psms.tsv", separator="\t")
    return table.filter(pl.col("run").is_in(["A1", "A2"])).drop("q_value")


@pytest.fixture(scope="module")
def expected(small_cohort, psms, tmp_path_factory):
    folder = tmp_path_factory.mktemp("plain")
    psms.write_csv(folder / "psms.csv")
    it.run(small_cohort / "runs/A1.mzML", ids=folder / "psms.csv", out=folder / "out")
    return areas(folder / "out")


@pytest.fixture
def command(small_cohort, tmp_path):
    """The arguments that quantify the run A1 from some PSMs."""

    def arguments(table):
        table.write_csv(tmp_path / "psms.csv")
        return "run", small_cohort / "runs/A1.mzML", "--ids", tmp_path / "psms.csv", "--out", tmp_path / "out"

    return arguments


def areas(result):
    return read_tsv(result / "evidence.tsv").filter(origin="identified").select("peptide", "charge", "area")


def as_sage(psms):
    masses = pl.Series(masses_and_envelopes(respell(psms["peptide"]))[0])
    return psms.select(
        "peptide",
        "charge",
        proteins="protein",
        filename="run",
        scannr=pl.format("scan={}", "scan"),
        calcmass=masses,
        sage_discriminant_score="score",
    )


def test_a_decoy_column_does_what_decoy_names_do(psms, expected, command, cli, tmp_path):
    marked = psms.with_columns(decoy=IS_DECOY, protein=pl.col("protein").str.replace("DECOY_", "X"))
    assert f"{marked['decoy'].sum()} PSMs: decoy" in cli(*command(marked))
    assert_frame_equal(areas(tmp_path / "out"), expected)


def test_flanks_round_brackets_and_signed_charges_give_the_same_values(psms, expected, command, cli, tmp_path):
    peptide = pl.col("peptide").str.replace_all("[Carbamidomethyl]", "(UniMod:4)", literal=True)
    cli(*command(psms.with_columns(peptide="K." + peptide + ".A", charge=pl.format("{}+", "charge"))))
    assert_frame_equal(areas(tmp_path / "out"), expected)


def test_e_values_as_a_score_are_refused_and_then_read(psms, expected, command, cli, refused, tmp_path):
    arguments = command(psms.with_columns(score=10 ** -pl.col("score")))
    message = refused(*arguments)
    assert "the score runs the other way" in message
    assert "--columns e_value=score" in message
    cli(*arguments, "--columns", "e_value=score")
    assert_frame_equal(areas(tmp_path / "out"), expected)


def test_an_unwritten_fixed_modification_is_named_and_can_be_added(
    small_cohort, psms, expected, command, cli, tmp_path
):
    arguments = command(psms.with_columns(pl.col("peptide").str.replace_all("[Carbamidomethyl]", "", literal=True)))
    printed = " ".join(cli(*arguments).split())
    assert "with an unmodified cysteine have no signal" in printed
    assert "--fixed-mods Carbamidomethyl@C" in printed
    assert printed.count("probably had a fixed") == 1

    assert "probably had a fixed" not in cli(*arguments, "--fixed-mods", "Carbamidomethyl@C")
    assert_frame_equal(areas(tmp_path / "out"), expected)
    cli("add", tmp_path / "out", small_cohort / "runs/A2.mzML", "--ids", tmp_path / "psms.csv")
    added = read_tsv(tmp_path / "out/evidence.tsv").filter(run="A2", origin="identified")
    assert added["peptide"].str.contains("Carbamidomethyl").sum() > 5


def test_an_unwritten_label_of_another_residue_is_named(psms, command, cli):
    # The runs have no label. Writing W for each K is as if the search had a fixed modification of -57.98 Da on W.
    unwritten = pl.col("peptide").str.replace_all("K", "W")
    kept = psms.filter(~pl.col("peptide").str.contains("W"))
    printed = " ".join(cli(*command(kept.with_columns(peptide=unwritten))).split())
    assert "--fixed-mods NAME@W" in printed
    assert printed.count("probably had a fixed") == 1


def test_unmodified_cysteines_with_signal_get_no_warning(psms, command, cli):
    # Carbamidomethyl has the atoms of a glycine.
    table = psms.with_columns(pl.col("peptide").str.replace_all("[Carbamidomethyl]", "G", literal=True))
    assert "--fixed-mods" not in cli(*command(table))


def test_a_bad_fixed_modification_is_refused_once(psms, command, refused):
    assert refused(*command(psms), "--fixed-mods", "Rust@C", "--skip-bad-runs").count("Rust@C") == 1


def test_the_lower_ranks_of_a_chimeric_search_are_measured_on_request(psms, expected, command, cli, tmp_path):
    arguments = command(as_sage(psms).with_columns(rank=1 + pl.col("peptide").str.len_chars() % 2))
    assert "--max-rank" in cli(*arguments)
    assert areas(tmp_path / "out").height < 0.7 * expected.height
    assert "best hit" not in cli(*arguments, "--max-rank", 2)
    assert_frame_equal(areas(tmp_path / "out"), expected)


def test_a_wide_window_search_gives_the_values_of_a_narrow_one(psms, expected, command, cli, tmp_path):
    centre = (pl.col("calcmass") / pl.col("charge") / 12).round() * 12
    assert "wide-window" in cli(*command(as_sage(psms).with_columns(expmass=centre * pl.col("charge"))))
    assert_frame_equal(areas(tmp_path / "out"), expected)


@pytest.mark.parametrize(
    "columns",
    [
        {"run": pl.format("D:\\{}\\A1.raw", "run")},
        {"run": pl.lit("A1"), "Folder": pl.col("run")},
    ],
)
def test_two_runs_of_one_name_in_one_table_are_refused(psms, command, refused, columns):
    assert "lie in different folders, but would all be the run 'A1'" in refused(*command(psms.with_columns(**columns)))


def test_files_of_one_run_get_a_warning_only_from_different_folders(small_cohort, psms, cli, tmp_path):
    files = [tmp_path / name for name in ("day1/A1.csv", "day1/more.csv", "day2/A1.csv")]
    for file in files:
        file.parent.mkdir(exist_ok=True)
        psms.filter(run="A1").write_csv(file)
    arguments = ("run", small_cohort / "runs/A1.mzML", "--out", tmp_path / "out", "--ids")
    assert "were pooled for 'A1'" in cli(*arguments, files[0], files[2])
    assert "pooled" not in cli(*arguments, files[0], files[1])
