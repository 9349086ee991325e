"""Designs of other tools, against their files as ``csv`` reads them and against the same design in our form."""

import csv
import re

import openpyxl
import pytest

import iontrace as it
from iontrace.io.design.design import read_design
from tests.made_up import write_piped


def records(path, delimiter):
    with path.open(newline="") as file:
        return list(csv.DictReader(file, delimiter=delimiter))[::-1]


def design_of(tmp_path, text, names, **options):
    (tmp_path / "design").write_text(text.replace("|", "\t"))
    return read_design(tmp_path / "design", list(names), **options)


def test_sdrf_technical_replicates_share_their_source(public_data):
    path = public_data / "formats/sdrf/PXD001819.sdrf.tsv"
    rows = records(path, "\t")
    names = [row["comment[data file]"].removesuffix(".raw") for row in rows]
    design = read_design(path, names)
    assert design.labels == {
        "sample": names,
        "condition": [re.search(r"QY=(\d+ amol)", row["factor value[spiked compound]"])[1] for row in rows],
        "replicate": [row["source name"] for row in rows],
    }
    assert (len(names), len(set(design.labels["condition"]))) == (27, 9)
    assert "read as an SDRF-Proteomics design" in design.warnings[0]


def test_sdrf_fractions_make_up_their_source(public_data):
    path = public_data / "formats/sdrf/PXD022661.sdrf.tsv"
    rows = records(path, "\t")
    design = read_design(path, [row["comment[data file]"].removesuffix(".raw") for row in rows], of_runs=True)
    assert design.fractions == [str(number) for number in range(1, 13)]
    assert [design.fractions[at] for at in design.fraction] == [row["comment[fraction identifier]"] for row in rows]
    columns = {
        "sample": "source name",
        "condition": "factor value[organism part]",
        "replicate": "characteristics[biological replicate]",
    }
    for role, column in columns.items():
        assert [design.labels[role][at] for at in design.sample] == [row[column] for row in rows]
    assert (len(rows), len(design.labels["sample"]), len(design.warnings)) == (60, 5, 1)
    assert read_design(path, design.labels["sample"], is_renamed=True).labels == design.labels


@pytest.mark.parametrize(
    ("name", "key"),
    [("maxquant/annotation.csv", "Raw.file"), ("maxquant/annotation.csv", "Experiment"), ("pd/annot_pd.csv", "Run")],
)
def test_msstats_annotations(name, key, public_data):
    rows = records(public_data / "formats" / name, ",")
    names = [row[key].removesuffix(".raw") for row in rows]
    design = read_design(public_data / "formats" / name, names)
    conditions, replicates = ([row[column] for row in rows] for column in ("Condition", "BioReplicate"))
    assert design.labels == {"sample": names, "condition": conditions, "replicate": replicates}
    assert len(names) == 15
    assert f"read as an MSstats annotation, run from {key!r}" in design.warnings[0]


# Two mixtures of the same two specimens, each in two fractions.
RUNS = {"a": (1, 1), "b": (1, 2), "c": (2, 1), "d": (2, 2)}
CELLS = [(run, *RUNS[run], label, condition) for run in RUNS for label, condition in ((2, "drug"), (1, "none"))]


def lines(header, row):
    return "\n".join([header, *(row(*cell) for cell in CELLS)]) + "\n"


SDRF = "Source Name|comment[data file]|comment[technical replicate]|comment[fraction identifier]|comment[label]|"
SDRF += "Factor Value[compound]|factor value[organism]"
OPENMS = "Fraction_Group|Fraction|Spectra_Filepath|Label|"
TWO_TABLES = lines(OPENMS + "Sample", lambda r, g, f, n, c: f"{g}|{f}|C:\\data\\{r}.mzML|{n}|{n}")
TWO_TABLES += "\nSample|MSstats_Condition|MSstats_BioReplicate\n1|none|1\n2|drug|1\n"
RESIDUES = {
    1: "AC=PRIDE:0000611;NT=SILAC light R:12C(6)14N(4)|AC=PRIDE:0000613;NT=SILAC light K:12C(6)14N(2)",
    2: "AC=PRIDE:0000615;NT=SILAC heavy R:13C(6)15N(4)|AC=PRIDE:0000617;NT=SILAC heavy K:13C(6)15N(2)",
}
BY_RESIDUE = lines(
    SDRF.replace("comment[label]", "comment[label]|comment[label]"),
    lambda r, g, f, n, c: f"{c}_1|{r}.raw|{g}|{f}|{RESIDUES[n]}|{c}|rat",
)
LABELLED = {
    "SDRF with a label for each residue": BY_RESIDUE,
    "SDRF with only lysine labelled": re.sub(r"[^|]* R:[^|]*", "not applicable", BY_RESIDUE),
    "SDRF with SILAC": lines(
        SDRF, lambda r, g, f, n, c: f"{c}_1|{r}.d.zip|{g}|{f}|NT=SILAC {['light', 'heavy'][n - 1]};AC=x:{n}|NT={c}|rat"
    ),
    "SDRF with dimethyl": lines(SDRF, lambda r, g, f, n, c: f"{c}_1|{r}.raw|{g}|{f}|DIMETHYL{8 * n - 8}|{c}|rat"),
    "OpenMS in one table": lines(
        OPENMS + "MSstats_Condition|MSstats_BioReplicate", lambda r, g, f, n, c: f"{g}|{f}|/x/{r}.mzML|{n}|{c}|1"
    ),
    "OpenMS in two tables": TWO_TABLES,
    "OpenMS from a spreadsheet": re.sub(r"(?m)^((?:[^|\n]*\|){2}[^|\n]*)$", r"\1||", TWO_TABLES).replace("|", ";"),
    "MSstats": lines(
        "Run|TechReplicate|Fraction|IsotopeLabelType|Condition|BioReplicate",
        lambda r, g, f, n, c: f"{r}.raw|{g}|{f}|{'LH'[n - 1]}|{c}|1",
    ),
}


@pytest.mark.parametrize("kind", LABELLED)
def test_fractions_channels_and_technical_replicates_become_ours(kind, tmp_path):
    design = design_of(tmp_path, LABELLED[kind], RUNS, of_runs=True, channels=["light", "heavy"])
    samples = ["none_1_1", "drug_1_1", "none_1_2", "drug_1_2"]
    assert design.labels["sample"] == samples
    assert design.labels["condition"] == ["none", "drug"] * 2
    assert design.labels["channel"] == ["light", "heavy"] * 2
    assert design.labels["replicate"][:2] == design.labels["replicate"][2:]
    assert (design.sample, design.fraction, len(design.warnings)) == ([0, 0, 2, 2], [0, 1, 0, 1], 1)
    assert design_of(tmp_path, LABELLED[kind], samples, is_renamed=True).labels == design.labels


@pytest.mark.parametrize(
    ("technical", "replicates"), [("111", ["x", "y", "z"]), ("123", ["1", "1", "1"])], ids=["donors", "injections"]
)
def test_sdrf_sources_with_one_number_are_averaged_only_as_technical_replicates(technical, replicates, tmp_path):
    text = "source name|characteristics[biological replicate]|comment[technical replicate]|comment[data file]\n"
    text += "".join(f"{name}|1|{number}|{name}.raw\n" for name, number in zip("xyz", technical, strict=True))
    design = design_of(tmp_path, text, "xyz")
    assert design.labels["replicate"] == replicates
    assert "all samples have the condition 'all'" in design.warnings[1]


PROJECT = (
    "source name|characteristics[biological replicate]|comment[technical replicate]|comment[fraction identifier]|"
    "comment[label]|comment[data file]|factor value[x]\n"
)


@pytest.mark.parametrize(
    "others",
    [
        "blank|not applicable|1|1|label free sample|blank.raw|none\n",
        "pool|1|1|1|label free sample|p1.raw|pool\npool|1|1|2|label free sample|p2.raw|pool\n",
        "t1|2|1|1|TMT126|t.raw|a\nt2|3|1|1|TMT127|t.raw|a\n",
        "s2|1|2|1|label free sample|y.wiff.scan|a\n",
    ],
    ids=["blank", "fractions", "channels", "companion"],
)
def test_the_rest_of_an_sdrfs_project_changes_nothing(others, tmp_path):
    own = "s1|1|1|1|label free sample|x.wiff|a\ns2|1|2|1|label free sample|y.wiff|a\n"
    labels = design_of(tmp_path, PROJECT + own + others, "xy").labels
    assert labels == {"sample": ["x", "y"], "condition": ["a", "a"], "replicate": ["1", "1"]}


def test_a_fault_below_an_sdrfs_companion_file_is_given_its_own_row(tmp_path):
    text = "source name|comment[data file]|factor value[x]\ns1|x.wiff|a\ns1|x.wiff.scan|a\ns2|y.wiff|\n"
    with pytest.raises(it.InputError, match="data row 3, column 'factor value"):
        design_of(tmp_path, text, "xy")


def test_sdrf_may_repeat_a_factor_and_the_data_file(tmp_path):
    text = "source name|comment[data file]|comment[data file]" + "|factor value[spiked compound]" * 3 + "\n"
    for name, first, last in [("x", 1, 5), ("y", 1, 7), ("z", 2, 7)]:
        text += f"{name}|{name}.wiff|{name}.wiff.scan|CN=UPS1;QY={first} fmol|CN=iRT;QY=9 fmol|CN=BSA;QY={last} ng\n"
    assert design_of(tmp_path, text, "xyz").labels["condition"] == ["1 fmol_5 ng", "1 fmol_7 ng", "2 fmol_7 ng"]


def test_sdrf_fractions_with_a_source_each_make_up_their_replicate(tmp_path):
    rows = "".join(f"s{run}|{own}|1|{part}|label free sample|{run}.raw|a\n" for run, (own, part) in RUNS.items())
    assert design_of(tmp_path, PROJECT + rows, RUNS, of_runs=True).sample == [0, 0, 1, 1]


def test_our_design_may_be_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    rows = [["Run", "Condition", "Replicate", "x", "x"], ["a.raw", "wild\xa0type", 1], [7, "Wild type", 2]]
    for row in [["Plate 1"], [], *rows]:
        book.active.append(row)
    book.save(tmp_path / "design.xlsx")
    design = read_design(tmp_path / "design.xlsx", ["7", "a"])
    assert design.labels == {"sample": ["7", "a"], "condition": ["Wild type", "wild type"], "replicate": ["2", "1"]}
    assert "differ only in case" in design.warnings[-1]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TWO_TABLES.replace("2|drug|1\n", ""), "second table lacks sample '2'"),
        (TWO_TABLES + "2|other|1\n", "sample '2' twice"),
        (TWO_TABLES.replace("drug|1", "drug"), "line 13 has 2 fields"),
        (TWO_TABLES.replace("drug", ""), "column 'MSstats_Condition', is empty"),
        (LABELLED["SDRF with dimethyl"].replace("DIMETHYL", "TMT"), "--labels has no channel 'TMT8'"),
        (BY_RESIDUE.replace("heavy K", "medium K"), "no channel 'SILAC heavy and SILAC medium'"),
        (BY_RESIDUE.replace("technical replicate", "fraction identifier"), "more than one column is named"),
        (LABELLED["MSstats"].replace("TechReplicate", "Day"), "has fraction '1' more than once"),
        (LABELLED["MSstats"].partition("\n")[0], "no row for 'a_light'"),
    ],
    ids=range(9),
)
def test_a_bad_design_of_another_tool_is_named(text, cause, tmp_path):
    with pytest.raises(it.InputError, match=cause):
        design_of(tmp_path, text, RUNS, of_runs=True, channels=["light", "heavy"])


@pytest.mark.parametrize(
    ("kind", "header", "row"),
    [
        ("Spectronaut", "Reference|Run Label|Condition|Fraction|Replicate|File Name", "FALSE|x{0}|{1}|NA|{2}|{0}"),
        ("Spectronaut", "R.Condition|R.FileName|R.Replicate|FG.Quantity", "{1}|{0}|{2}|70\n{1}|{0}|{2}|80"),
        ("MetaMorpheus", "FileName|Condition|Biorep|Fraction|Techrep", "{0}.raw|{1}|{2}|1|1"),
        ("FragPipe", "file|sample|sample_name|condition|replicate", "D:\\{0}.d|{1}_{2}|{1}{2}|{1}|{2}"),
        ("FragPipe", "file|sample|sample_name|condition|replicate", "{0}1.d|{0}|s|{1}|{2}\n{0}2.d|{0}|s|{1}|{2}"),
        ("MSstats", "Run|Reference|Condition|BioReplicate|IsotopeLabelType", "7|{0}.d|{1}|{2}|L\n7|{0}.d|{1}|{2}|H"),
    ],
)
def test_what_a_search_tool_was_told_of_the_runs_is_a_design(kind, header, row, tmp_path):
    rows = [row.format(*own) for own in (("c", "drug", 1), ("a", "none", 1), ("b", "none", 2))]
    design = design_of(tmp_path, "\n".join([header, *rows]), "abc")
    assert design.labels == {"sample": [*"abc"], "condition": ["none", "none", "drug"], "replicate": [*"121"]}
    assert kind in design.warnings[0]


def test_a_long_table_as_a_design_has_its_faults_named_by_their_own_rows(tmp_path, monkeypatch):
    monkeypatch.setattr("iontrace.io.design.formats.LARGE_PIECE", 64)
    rows = "Run|Condition|BioReplicate\n" + "a|none|1\n" * 50
    with pytest.raises(it.InputError, match=r"row 51\b.*'Condition', is empty"):
        design_of(tmp_path, rows + "b||1\n", "ab")
    with pytest.raises(it.InputError, match="'a' has more than one row"):
        design_of(tmp_path, rows + "a|drug|1\n", "a")


def test_runs_are_matched_to_the_run_column_even_if_samples_have_their_names(tmp_path):
    design = design_of(tmp_path, "run|sample|condition\na.raw|b|none\nb.raw|a|drug", "ab", of_runs=True)
    assert design.labels == {"sample": ["b", "a"], "condition": ["none", "drug"]}


@pytest.mark.parametrize(
    ("header", "row", "notice"),
    [
        ("Filename|Sample|FractionGroup|Fraction|Label|Condition|BioReplicate", "{}.d|{}|{}|1|none|{}|{}", "quantms"),
        ("Raw.file|Sample|Order|Condition|BioReplicate", "{}.raw|{}|{}|{}|{}", "MSstats"),
        ("File|Order|Sample|Condition|Replicate", "{}.raw|{}|{}|{}|{}", "took the runs from 'File'"),
    ],
)
def test_a_column_of_samples_that_are_not_the_datas_does_not_hide_that_of_files(header, row, notice, tmp_path):
    rows = [row.format(*cells) for cells in (("c", 2, 3, "y", 2), ("a", 1, 1, "x", 1), ("b", 1, 2, "x", 1))]
    design = design_of(tmp_path, "\n".join([header, *rows]), "abc")
    assert (design.labels["condition"], design.labels["replicate"]) == (["x", "x", "y"], ["1", "1", "2"])
    assert notice in design.warnings[0]


@pytest.mark.parametrize(
    ("text", "subject"),
    [
        ("run|condition|batch\na|x|Day1\nb|x|day1", "batches 'Day1', 'day1'"),
        ("run|condition|replicate\na|x|M1\nb|x|m1", "replicates 'M1', 'm1'"),
        ("run|sample|condition\na|S|x\nb|s|x", "samples 'S', 's'"),
        ("run|sample|fraction|condition\na|s|F1|x\nb|s|f1|x", "fractions 'F1', 'f1'"),
        (
            "source name|comment[data file]|factor value[line]|factor value[time]\ns|a|WT|1h\nt|b|wt|2h",
            "names 'WT', 'wt' in 'factor value[line]'",
        ),
    ],
    ids=range(5),
)
def test_names_of_any_column_that_differ_only_in_case_get_one_warning(text, subject, tmp_path):
    (warning,) = [line for line in design_of(tmp_path, text, "ab", of_runs=True).warnings if "in case" in line]
    assert warning.endswith(f"the {subject} differ only in case, and were kept apart.")


def test_an_added_condition_that_differs_only_in_case_from_a_stored_one_gets_the_warning(tmp_path, cli):
    for name, text in {"1": "a|b\nP|x|70|80", "2": "c\nP|x|90"}.items():
        write_piped(tmp_path / f"{name}.tsv", f"protein|ion|{text}")
    design = write_piped(tmp_path / "first", "sample|condition\na|WT\nb|KO")
    it.lfq(tmp_path / "1.tsv", design=design, out=tmp_path / "out")
    design = write_piped(tmp_path / "second", "sample|condition\nc|wt")
    assert "'WT', 'wt' differ only in case" in cli("add", tmp_path / "out", tmp_path / "2.tsv", "--design", design)
