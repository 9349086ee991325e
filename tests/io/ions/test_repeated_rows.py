"""Rows of one protein, ion and sample are merged only if no column tells them apart."""

import pytest

import iontrace as it
from tests.made_up import cells_of, sums_of, write_piped

LONG = "protein|ion|sample|intensity"
MAPPED = {"protein": "acc", "ion": "seq", "sample": "file", "intensity": "area"}
DIANN = "Run|Protein.Group|Precursor.Id|Precursor.Quantity"
EVIDENCE = "Raw file|Leading razor protein|Modified sequence|Charge|Intensity"
SPECTRONAUT = "R.FileName|PG.ProteinGroups|EG.ModifiedSequence|FG.Charge|FG.Quantity"
DISCOVERER = "Spectrum File|Master Protein Accessions|Sequence|Charge|Precursor Abundance"


@pytest.mark.parametrize("file", ["table.tsv", "table.parquet"])
@pytest.mark.parametrize(
    ("text", "columns", "named"),
    [
        (f"{LONG}|channel\nP|x|a|70|L\nP|x|a|80|H", None, "'channel': 'H', 'L'"),
        (f"{LONG}|Label\nP|x|a|70|L\nP|x|a|70|H", None, "'Label'"),
        (f"{LONG}|label\nP|x|a|70|\nP|x|a||heavy", None, "'label'"),
        (f"{LONG}|run\nP|x|a|70|r1\nP|x|a|80|r2", None, "'run'"),
        (f"{LONG}|z\nP|x|a|70|2\nP|x|a|80|3", None, '--columns "charge=z"'),
        (f"{LONG}|cage\nP|x|a|70|up\nP|x|a|80|down\nP|y|a|7|up\nP|y|a|8|down", None, "'cage'"),
        ("protein|ion|charge|a|b\nP|x|2|70|80\nP|x|3|90|100", None, "'charge': '2', '3'"),
        ("acc|seq|file|area|folder\nP|x|a|70|day1\nP|x|a|80|day2", MAPPED, "'folder'"),
        ("acc|seq|Mods|a A\nP|x||70\nP|x|ox|80", {"protein": "acc", "ion": "seq", "intensity": "* A"}, "'Mods'"),
        (f"{DIANN}|File.Name\na|P|AK2|70|x/a.raw\na|P|CK2|70|y/a.raw", None, "sample=File.Name"),
        (f"{DIANN}|Run.Index\na|P|AK2|70|0\na|P|AK2|70|1", None, "'Run.Index'"),
        (f"{DIANN}|Peptide\na|P|AK2|70|AK\na|P|AK3|80|AK", {"ion": "Peptide"}, "'Precursor.Id'"),
        (f"{EVIDENCE}|Channel\na|P|AK|2|70|L\na|P|AK|2|80|H", None, "'Channel'"),
        (f"{EVIDENCE}|Experiment\na|P|AK|2|70|x\na|P|AK|2|80|y", None, "'Experiment'"),
        (f"{EVIDENCE}|Experiment|Fraction\na|P|AK|2|70|x|1\nb|P|AK|2|80|x|1", None, "fraction 1 .* 'Raw file'"),
        (f"{SPECTRONAUT}|R.Condition\na|P|AK|2|70|x\na|P|AK|2|80|y", None, "'R.Condition'"),
        (
            "Protein|Peptide|Precursor Charge|Isotope Label Type|a Total Area\nP|AK|2|light|70\nP|AK|2|medium|80",
            None,
            "'Isotope Label Type'",
        ),
        (
            "ProteinName|PeptideSequence|PrecursorCharge|Run|Fraction|Intensity\nP|AK|2|1|1|70\nP|AK|2|1|2|80",
            None,
            "'Fraction'",
        ),
    ],
    ids=range(18),
)
def test_a_column_that_tells_rows_apart_is_named(text, columns, named, file, tmp_path):
    with pytest.raises(it.InputError, match=named) as refusal:
        it.read_ions(write_piped(tmp_path / file, text), columns=columns)
    assert "would be pooled" in str(refusal.value)


@pytest.mark.parametrize(
    ("text", "columns", "expected"),
    [
        (f"{LONG}|tag\nP|x|a|70|L\nP|x|a|80|H", {"channel": "tag"}, {("P", "x", "a_L"): 70, ("P", "x", "a_H"): 80}),
        ("protein|ion|z|a\nP|x|2|70\nP|x|3|80", {"charge": "z"}, {("P", "x/2", "a"): 70, ("P", "x/3", "a"): 80}),
        (f"{EVIDENCE}|Experiment\na|P|AK|2|70|x\nb|P|AK|2|80|x", {"sample": "Experiment"}, {("P", "AK/2", "x"): 150}),
    ],
    ids=range(3),
)
def test_the_remedy_works(text, columns, expected, tmp_path):
    assert cells_of(it.read_ions(write_piped(tmp_path / "t", text), columns=columns)) == expected


@pytest.mark.parametrize(
    "text",
    [
        f"{SPECTRONAUT}|F.FrgIon\na|P|AK|2|70|y1\na|P|AK|2|80|b1",
        "PG.ProteinGroups|EG.PrecursorId|a.FG.Quantity|b.FG.Quantity\nP|_AK_.2|70|80\nP|_AK_.2|70|90",
        "Protein|Peptide|Precursor Charge|Replicate Name|Total Area\nP|AK|2|a|70\nP|AK|2|a|80",
        f"{DIANN}\na|P|AK2|70\na|P|AK2|80",
        "Protein.Group|Precursor.Id|a\nP|AK2|70\nP|AK2|80",
        f"{DISCOVERER}\na|P|AK|2|70\na|P|AK|2|80",
    ],
    ids=["Spectronaut", "its pivot", "Skyline", "DIA-NN", "its matrix", "Proteome Discoverer"],
)
def test_repeats_that_a_format_says_are_equal_must_be_equal(text, tmp_path):
    with pytest.raises(it.InputError, match=r"rows with different intensities.*has just one for each"):
        it.read_ions(write_piped(tmp_path / "t", text))
    equal = text.replace("|90", "|80") if "|90" in text else text.replace("|80", "|70")
    assert sums_of(it.read_ions(write_piped(tmp_path / "t", equal)), "P")["a"] == 70


@pytest.mark.parametrize(
    ("text", "value", "notice"),
    [
        (f"{LONG}|rt|scan|charge\nP|x|a|70|9.5|1|2\nP|x|a|80|9.7|2|2.0", 80, "They differ in 'rt', 'scan'."),
        (f"{LONG}|width\nP|x|a|70|0.5\nP|x|a|80|0.7", 80, "They differ in 'width'."),
        (f"{DISCOVERER}|First Scan\na|P|AK|2|70|5\na|P|AK|2|80|9", 80, "keeping the largest value."),
        (f"{EVIDENCE}|Type\na|P|AK|2|70|MSMS\na|P|AK|2|80|MULTI-MATCH", 150, "1 repeat: added to"),
    ],
    ids=range(4),
)
def test_peaks_of_one_ion_and_sample_are_merged_with_a_notice(text, value, notice, tmp_path, caplog):
    assert sums_of(it.read_ions(write_piped(tmp_path / "t", text)), "P") == {"a": value}
    assert notice in caplog.text


MSSTATS = "ProteinName|PeptideSequence|PrecursorCharge|Run|Intensity"


@pytest.mark.parametrize("file", ["table.tsv", "table.parquet"])
@pytest.mark.parametrize(
    ("text", "columns", "column"),
    [
        (f"{MSSTATS}|Condition\nP|AK|2|a|70|x\nP|CK|2|a|80|y", {}, "Condition"),
        (f"{MSSTATS}|BioReplicate\nP|AK|2|a|70|x\nP|CK|2|a|80|y", {}, "BioReplicate"),
        (f"{SPECTRONAUT}|R.Condition\na|P|AK|2|70|x\na|P|CK|2|80|y", {}, "R.Condition"),
        (f"{LONG}|folder\nP|AK|a|70|x\nP|CK|a|80|y", {}, "folder"),
        (f"{LONG}|fraction|batch\nP|AK|a|70|1|x\nP|CK|a|80|2|y", {}, "batch"),
        (f"{LONG}|fraction|run\nP|AK|a|70|1|x\nP|CK|a|80|1|y", {}, "run"),
        ("acc|seq|file|area|Treatment\nP|AK|a|70|x\nP|CK|a|80|y", MAPPED, "Treatment"),
    ],
    ids=range(7),
)
def test_samples_of_one_name_are_not_pooled_though_their_ions_differ(text, columns, column, file, tmp_path):
    table = write_piped(tmp_path / file, text)
    with pytest.raises(it.InputError, match=f"sample 'a' has rows that differ in '{column}'.*channel={column}"):
        it.read_ions(table, columns=columns)
    assert sums_of(it.read_ions(table, columns=columns | {"channel": column}), "P") == {"a_x": 70, "a_y": 80}


def test_samples_of_one_name_are_seen_at_the_ends_of_a_streamed_table(tmp_path, refused):
    rows = [f"P|A{number}K|a|70|day1" for number in range(8000)]
    table = write_piped(tmp_path / "t", "\n".join([f"{LONG}|folder", *rows, "P|CK|a|70|day2"]))
    assert "'day1', 'day2'" in refused("lfq", table, "--memory", "1MB", "--out", tmp_path / "out")


def test_the_runs_of_a_sample_are_named_unless_they_are_known_as_fractions(tmp_path, caplog):
    text = f"{LONG}|run|fraction\nP|AK|a|70|r1|1\nP|CK|a|80|r2|2"
    assert sums_of(it.read_ions(write_piped(tmp_path / "t", text)), "P") == {"a": 150}
    assert not caplog.messages
    it.read_ions(write_piped(tmp_path / "t", text.replace("fraction", "note")))
    assert "differ in 'run', and they are pooled" in caplog.text


def test_each_channel_of_a_run_may_have_its_own_condition(tmp_path):
    text = f"{MSSTATS}|Channel|Condition\nP|AK|2|a|70|126|x\nP|AK|2|a|80|127|y"
    assert sums_of(it.read_ions(write_piped(tmp_path / "t", text)), "P") == {"a_126": 70, "a_127": 80}


def test_rows_that_are_left_out_tell_nothing_apart(tmp_path):
    text = f"{EVIDENCE}|Label|Reverse\na|P|AK|2|70|L|\na|P|AK|2|80|L|\na|P|AK|2|90|H|+"
    assert sums_of(it.read_ions(write_piped(tmp_path / "t", text)), "P") == {"a": 150}


@pytest.mark.parametrize("file", ["table.tsv", "table.parquet"])
@pytest.mark.parametrize(
    ("header", "row", "last", "named"),
    [
        (f"{LONG}|channel", "P|A{}K|a|70|L", "P|A0K|a|70|H", "'channel'"),
        ("protein|ion|charge|a|b", "P|A{}K|2|700|800", "P|A0K|3|700|800", "'charge'"),
        (SPECTRONAUT, "a|P|A{}K|2|70", "a|P|A0K|2|80", "different intensities"),
    ],
    ids=["long", "wide", "unequal"],
)
def test_two_rows_at_the_ends_of_a_streamed_table_are_compared(header, row, last, named, file, tmp_path, refused):
    rows = [row.format(number) for number in range(4000)]
    table = write_piped(tmp_path / file, "\n".join([header, *rows, *rows[1:], last]))
    message = refused("lfq", table, "--memory", "1MB", "--out", tmp_path / "out")
    assert named in message
    assert "'A0K" in message


def test_an_added_table_is_checked_too_and_leaves_the_result_as_it_was(tmp_path, refused):
    it.lfq(write_piped(tmp_path / "1.tsv", f"{LONG}\nP|x|a|700\nP|x|b|800"), out=tmp_path / "out")
    further = write_piped(tmp_path / "2.tsv", f"{LONG}|channel\nP|x|c|700|L\nP|x|c|800|H")
    for options in ((), ("--dry-run",)):
        assert "differ in 'channel'" in refused("add", tmp_path / "out", further, *options)
    assert it.open_cube(tmp_path / "out")["sample"].values.tolist() == ["a", "b"]
