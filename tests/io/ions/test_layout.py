"""A tool's rules apply to that tool's tables, all of them apply, and no column is misread or passed over in silence."""

import zipfile

import numpy as np
import openpyxl
import pytest

import iontrace as it
from iontrace.io.design.design import read_design
from tests.made_up import cells_of, sums_of, write_piped

PEAKS = """
    Peptide|-10LgP|z|Avg. Area|a.raw m/z|a.raw Normalized Area|b.raw m/z|b.raw Normalized Area|Sample Profile (Ratio)|Treated Normalized Area|Accession
    AM(+15.99)K|60|2|75|400.1|70|400.1|80|1:1.1|75|P¦X_HUMAN:Q¦Y_HUMAN
    CK|60|2|45|300.1|90|-|0|1:0|45|#CONTAM#R¦Z_BOVIN
"""  # noqa: E501
PROLINE = """
    sequence|modifications|master_quant_peptide_ion_charge|accession|samesets_accessions|raw_abundance_a|abundance_a
    AMK|Oxidation (M2)|2|P|P; Q|70|75
    AMK||2|P|P; Q|80|85
"""
MSAID = """
    PRECURSOR_ID|MODIFIED_SEQUENCE|PRECURSOR_CHARGE|RAW_FILE_NAME|Q_VALUE|GLOBAL_Q_VALUE|DECOY|PROTEIN_IDS|QUANTIFICATION|FASTA_HEADERS
    1|AM[UNIMOD:35]K|2|a.raw|0.001|0.001|FALSE|4;5|70|>sp¦P¦X_HUMAN One; short;>sp¦Q¦Y_HUMAN Two
    2|CK|2|a.raw|0.02|0.001|FALSE|4|80|>sp¦P¦X_HUMAN
    3|DK|2|a.raw|0.001|0.02|FALSE|4|80|>sp¦P¦X_HUMAN
    4|EK|2|a.raw|0.001|0.001|TRUE|4|80|>sp¦P¦X_HUMAN
    5|FK|2|a.raw|0.001|0.001|FALSE|6|80|>sp¦Cont_R¦Z_BOVIN
"""
FLASHLFQ = """
    File Name|Base Sequence|Full Sequence|Protein Group|Precursor Charge|Peak intensity|Peak Charge|PIP Q-Value|Full Sequences Mapped|Decoy Peptide|Random RT
    a|AK|AK|P|2|70|2||1|False|False
    a|AK|AK|P|3|60|2||1|False|False
    b|AK|AK|P|3|80|2|0.001|1|False|False
    b|CK|CK|P|2|90|2|0.2|1|False|False
    b|DK|DK|P|2|90|2|0.001|1|False|True
    b|EK|EK|P|2|90|2||1|True|False
    b|IK¦LK|IK¦LK|P|2|90|2||2|False|False
    b|FK|FK|P|2|0|-||1|False|False
"""  # noqa: E501


@pytest.mark.parametrize(
    ("kind", "text", "expected"),
    [
        (
            "PEAKS's features",
            PEAKS,
            {("P|X_HUMAN;Q|Y_HUMAN", "AM(+15.99)K/2", sample): value for sample, value in (("a", 70), ("b", 80))},
        ),
        (
            "PEAKS's peptides",
            "Protein Accession|Peptide|Quality|Avg. Area|a|b|Sample Profile (Ratio)|Drug|Max Ratio\n"
            "P|AK|9|75|70|80|1:1|75|1",
            {("P", "AK", "a"): 70, ("P", "AK", "b"): 80},
        ),
        ("Proline", PROLINE, {("P;Q", "AMK Oxidation (M2)/2", "a"): 70, ("P;Q", "AMK/2", "a"): 80}),
        (
            "i2MassChroQ",
            "rawfile|sequence|ProForma|charge|proteins|area\na.mzML|CK|C[MOD:00397]K|2|P;Q|70",
            {("P;Q", "C[MOD:00397]K/2", "a"): 70},
        ),
        ("MSAID", MSAID, {("sp|P|X_HUMAN;sp|Q|Y_HUMAN", "AM[UNIMOD:35]K/2", "a"): 70}),
        ("FlashLFQ's peaks", FLASHLFQ, {("P", "AK/2", "a"): 70, ("P", "AK/2", "b"): 80}),
        (
            "Skyline",
            "ProteinName|ModifiedSequence|PrecursorCharge|FileName|TotalArea|annotation_QValue\n"
            "P|AK|2|a.raw|70|0.001\nP|CK|2|a.raw|80|0.3",
            {("P", "AK/2", "a"): 70},
        ),
        (
            "DIA-NN report",
            "Run|Protein.Group|Modified.Sequence|Precursor.Charge|Precursor.Quantity\na|P|AK|2|70\na|P|AK|3|80",
            {("P", "AK2", "a"): 70, ("P", "AK3", "a"): 80},
        ),
        (
            "evidence.txt",
            "Raw file|Leading razor protein|Modified sequence|Charge|Q-value|Intensity\n"
            "a|P|_AK_|2|0.001|70\na|P|_AK_|2|0.3|900",
            {("P", "_AK_/2", "a"): 70},
        ),
        (
            "evidence.txt",
            "Raw file|Proteins|Modified sequence|Charge|Intensity|Reporter intensity 1|Reporter intensity 2\n"
            "a|P|_AK_|2|900|70|80",
            {("P", "_AK_/2", "a_1"): 70, ("P", "_AK_/2", "a_2"): 80},
        ),
        (
            "DIA-NN report",
            "Run|Protein.Group|Precursor.Id|Lib.Q.Value|Global.Q.Value|Lib.PG.Q.Value|Global.PG.Q.Value|"
            "Precursor.Quantity\na|P|AK2|0.001|0.001|0.001|0.001|70\na|P|CK2|0.001|0.2|0.001|0.001|80\n"
            "a|P|DK2|0.001|0.001|0.001|0.2|80\na|P|EK2|0.2|0.001|0.001|0.001|80\na|P|FK2|0.001|0.001|0.2|0.001|80",
            {("P", "AK2", "a"): 70},
        ),
    ],
    ids=range(11),
)
def test_a_tools_table_is_known_and_read_by_its_rules(kind, text, expected, tmp_path):
    cube = it.read_ions(write_piped(tmp_path / "t", text))
    assert cells_of(cube) == expected
    assert kind in cube.attrs["source"]


@pytest.mark.parametrize("familiar", ["Raw file", "Spectrum File", "R.FileName", "shortname"])
def test_one_familiar_column_brings_no_tools_rules(familiar, tmp_path):
    text = f"{familiar}|proteins|pep|charge|area\na|P|AK|2|70\na|P|AK|2|80"
    columns = {"protein": "proteins", "ion": "pep", "charge": "charge", "sample": familiar, "intensity": "area"}
    cube = it.read_ions(write_piped(tmp_path / "t", text), columns=columns)
    assert cells_of(cube) == {("P", "AK/2", "a"): 80}
    assert cube.attrs["source"].startswith("a table with mapped columns")


def test_a_given_ion_keeps_its_name_so_that_a_stored_result_still_has_it(tmp_path):
    columns = {"protein": "Accession", "ion": "Peptide", "intensity": "* Normalized Area"}
    cube = it.read_ions(write_piped(tmp_path / "t", PEAKS), columns=columns)
    assert cells_of(cube)["P|X_HUMAN:Q|Y_HUMAN", "AM(+15.99)K", "a"] == 70


def test_columns_complete_a_table_that_is_plainly_a_tools(tmp_path):
    text = "Lauf|Protein.Group|Precursor.Id|Q.Value|Precursor.Quantity\na|P|AK2|0.001|70\na|P|CK2|0.5|80"
    cube = it.read_ions(write_piped(tmp_path / "t", text), columns={"sample": "Lauf"})
    assert cells_of(cube) == {("P", "AK2", "a"): 70}


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("protein|ion|sample|intensity|is_decoy|qvalue|Charge\nP|x|a|700|0|0.5|2", None),
        ("protein|ion|is_decoy|qvalue|Charge|a\nP|x|0|0.5|2|700", None),
        ("acc|seq|is_decoy|qvalue|Charge|a\nP|x|False|0.5|2|700", {"protein": "acc", "ion": "seq"}),
        ("Base Sequence|Sequence|Protein Groups|is_decoy|qvalue|Charge|Intensity_a\nx|x|P|0|0.5|2|700", None),
    ],
    ids=["long", "wide", "mapped", "a tool's"],
)
def test_a_column_of_an_evident_meaning_is_named_if_it_is_not_used(text, columns, tmp_path, caplog):
    assert cells_of(it.read_ions(write_piped(tmp_path / "t", text), columns=columns)) == {("P", "x", "a"): 700}
    for remedy in ("decoy=is_decoy", "q_value=qvalue", "charge=Charge"):
        assert f'--columns "{remedy}"' in caplog.text


@pytest.mark.parametrize(
    "name",
    [
        *("FG.IsDecoy", "decoys", "Protein.Decoy", "target", "is_target", "Contaminants", "PG.IsContaminant"),
        *("qvalues", "q_value_run", "Q.Value.Global", "global_q", "FDR_protein", "PEP", "p-value"),
    ],
)
@pytest.mark.parametrize("text", ["protein|ion|sample|intensity|{}\nP|x|a|700|1", "protein|ion|a|{}\nP|x|700|1"])
def test_flags_and_q_values_are_named_in_any_spelling(text, name, tmp_path, caplog):
    assert cells_of(it.read_ions(write_piped(tmp_path / "t", text.format(name)))) == {("P", "x", "a"): 700}
    assert f"no use is made of the column {name!r}" in caplog.text
    assert "decoy=target" not in caplog.text


def test_counts_in_a_wide_table_are_named_and_are_no_samples(tmp_path, caplog):
    table = write_piped(tmp_path / "t", "protein|ion|n_psms|missed_cleavages|a\nP|x|3|1|700")
    assert sums_of(it.read_ions(table), "P") == {"a": 700}
    assert "'n_psms', 'missed_cleavages'. If it is a sample, give it another name." in caplog.text


@pytest.mark.parametrize("name", ["target", "PEP", "qvalues", "n_psms", "Contaminants"])
def test_a_sample_with_an_unlucky_name_is_kept(name, tmp_path):
    table = write_piped(tmp_path / "t", f"protein|ion|a|{name}\nP|x|700|800")
    assert sums_of(it.read_ions(table), "P") == {"a": 700, name: 800}


@pytest.mark.parametrize(("name", "value"), [("Calc. Mass", 900.4), ("hyperscore", 120), ("odd", 0.3), ("PSMs", 400)])
def test_a_sample_with_an_odd_name_or_odd_values_is_named(name, value, tmp_path, caplog):
    it.read_ions(write_piped(tmp_path / "t", f"protein|ion|a|{name}\nP|x|700|{value}"))
    assert f"is a sample, {name!r} too" in caplog.text


def test_a_tools_spare_q_values_are_named_without_a_warning(tmp_path, caplog):
    text = "Run|Protein.Group|Precursor.Id|Precursor.Charge|GG.Q.Value|Precursor.Quantity\na|P|AK2|2|0.5|700"
    assert "not filtered on 'GG.Q.Value'" in it.read_ions(write_piped(tmp_path / "t", text)).attrs["source"]
    assert not caplog.messages


@pytest.mark.parametrize(
    ("names", "values", "samples"),
    [
        ("a|b|Group 1", "100|300|200", ["a", "b"]),
        ("a|b|Mean|Total", "100|300|200|400", ["a", "b"]),
        ("a|b|Total|Group 2", "100|300|250|900", ["a", "b", "Total", "Group 2"]),
        ("Group 1|Group 2", "100|300", ["Group 1", "Group 2"]),
    ],
)
def test_a_pattern_takes_no_means_or_sums_for_samples(names, values, samples, tmp_path):
    header = "|".join(f"{name} Area" for name in names.split("|"))
    table = write_piped(tmp_path / "t", f"acc|seq|{header}\nP|AK|{values}")
    cube = it.read_ions(table, columns={"protein": "acc", "ion": "seq", "intensity": "* Area"})
    assert cube["sample"].values.tolist() == samples


@pytest.mark.parametrize("columns", [None, ["protein=Accession", "ion=Peptide", "intensity=* Normalized Area"]])
def test_the_groups_of_a_trimmed_peaks_table_are_no_samples(columns, tmp_path, caplog):
    header = "Accession|Peptide|z|x.raw Normalized Area|y.raw Normalized Area|Control Normalized Area"
    cube = it.read_ions(write_piped(tmp_path / "t", f"{header}\nP|AK|2|70|90|80"), columns=columns)
    assert sums_of(cube, "P") == {"x": 70, "y": 90}
    assert "took 'Control Normalized Area' for means" in caplog.text


def with_means(header, groups, n_rows=3):
    """Rows of random samples, some missing, and then the means of their groups to three digits."""
    samples = np.random.default_rng(0).uniform(1e3, 1e4, (n_rows, max(map(max, groups)) + 1))
    samples[0, 0] = np.nan
    means = np.stack([np.nanmean(samples[:, group], axis=1) for group in groups], axis=1)
    digits = 3 if n_rows > 10 else 6
    rows = ["|".join(f"{value:.{digits}g}" for value in row) for row in np.hstack([samples, means])]
    return "\n".join([header, *(f"P|A{number}K|{row}" for number, row in enumerate(rows))])


AREAS = {"protein": "acc", "ion": "seq", "intensity": "Area *"}


@pytest.mark.parametrize("file", ["table.tsv", "table.parquet"])
def test_means_that_are_named_after_their_groups_are_no_samples(file, tmp_path, caplog):
    text = with_means("acc|seq|Area wt_1|Area wt_2|Area ko1|Area ko2|Area wt|Area ko", [[0, 1], [2, 3]])
    cube = it.read_ions(write_piped(tmp_path / file, text), columns=AREAS)
    assert cube["sample"].values.tolist() == ["wt_1", "wt_2", "ko1", "ko2"]
    assert "took 'Area wt', 'Area ko' for means" in caplog.text


@pytest.mark.parametrize("n_rows", [3, 60])
def test_the_means_that_follow_the_samples_of_peaks_may_have_any_name(n_rows, tmp_path):
    header = "|".join(f"{name} Normalized Area" for name in (*"abcd", "Ctrl", "Treated"))
    table = write_piped(tmp_path / "t", with_means(f"Accession|Peptide|{header}", [[0, 2], [1, 3]], n_rows))
    assert it.read_ions(table)["sample"].values.tolist() == list("abcd")


@pytest.mark.parametrize("n_samples", [4, 20])
@pytest.mark.parametrize(("keys", "columns"), [("acc|seq", AREAS), ("protein|ion", None)])
def test_other_means_stay_samples_and_are_named(keys, columns, n_samples, tmp_path, caplog):
    header = "|".join(f"Area {name}" for name in (*(f"s{number}" for number in range(n_samples)), "X", "Y"))
    text = with_means(f"{keys}|{header}", [list(range(start, n_samples, 2)) for start in (0, 1)], 60)
    assert it.read_ions(write_piped(tmp_path / "t", text), columns=columns).sizes["sample"] == n_samples + 2
    assert "took 'Area X', 'Area Y' for samples" in caplog.text


def test_a_sample_whose_name_is_part_of_others_or_that_lies_halfway_is_kept(tmp_path, caplog):
    text = "acc|seq|Area a_1|Area a_2|Area a_3|Area a\nP|AK|100|200|300|470\nP|CK|200|400|600|130"
    assert it.read_ions(write_piped(tmp_path / "t", text), columns=AREAS).sizes["sample"] == 4
    assert not caplog.messages


@pytest.mark.parametrize("file", ["table.tsv", "table.parquet"])
def test_columns_of_text_in_a_wide_table_are_no_samples(file, tmp_path, caplog):
    text = "protein|gene|ion|a|pathway|b\nP|ALB|x|70|40S ribosome|80\nP|44621|y|90||NA\nQ|TF|z|60|other|50"
    assert sums_of(it.read_ions(write_piped(tmp_path / file, text)), "P") == {"a": 160, "b": 80}
    assert "no use is made of the column 'gene', 'pathway'" in caplog.text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("protein|ion|a|b" + "".join(f"\nP|x{n}|70|n.d." for n in range(400)) + "\nP|y|70|80", "row 401, column 'b'"),
        ("protein|ion|file|area\nP|x|a|70\nP|y|b|80", "'file' seems to name each row's sample"),
        ("protein|ion|channel|a\nP|x|0|700\nP|x|4|800", "'channel' seems to name each row's channel"),
        ("protein|ion|gene\nP|x|ALB", "no sample column, as 'gene' holds text"),
    ],
    ids=["a sample that starts with words", "a long table", "numbered channels", "only text"],
)
def test_no_sample_is_lost_as_a_column_of_text(text, cause, tmp_path):
    with pytest.raises(it.InputError, match=cause):
        it.read_ions(write_piped(tmp_path / "t", text))


def test_a_column_of_intensities_that_is_all_zero_is_named(tmp_path):
    text = "run|pg|sequence|charge|pg_qval|weighted_ms1_intensity|intensity\na|P|AK|2|0|0|900\nb|P|AK|2|0|0|900"
    with pytest.raises(it.InputError, match="'weighted_ms1_intensity' is 0 or empty"):
        it.read_ions(write_piped(tmp_path / "t", text))


def test_groups_that_a_contaminant_takes_with_it_are_named(tmp_path, caplog):
    rows = "a|P;CON__Q|AK2|70\na|CON__R|CK2|70\na|CON__S;T|DK2|70\na|U|EK2|70"
    table = write_piped(tmp_path / "t", f"Run|Protein.Group|Precursor.Id|Precursor.Quantity\n{rows}")
    assert it.read_ions(table)["protein"].values.tolist() == ["U"]
    assert "grouped with other proteins: 'P;CON__Q', 'CON__S;T'." in caplog.text


def write_workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, text in sheets.items():
        sheet = book.create_sheet(name)
        for line in text.strip().splitlines():
            sheet.append(line.strip().split("|"))
    book.save(path)
    return path


ABOUT, IONS = "made by|me\non|Monday", "protein|ion|a|b\nP|x|700|800"


def test_the_sheet_that_has_the_columns_is_read(tmp_path, caplog):
    design = "sample|condition\na|x\nb|y"
    book = write_workbook(tmp_path / "study.xlsx", About=ABOUT, Design=design, Ions=IONS)
    assert sums_of(it.read_ions(book), "P") == {"a": 700, "b": 800}
    assert "read the sheet 'Ions'" in caplog.text
    assert read_design(book, ["a", "b"]).labels["condition"] == ["x", "y"]

    peptides = "sequence|accession|samesets_accessions|abundance_a\nAMK|P|P; Q|160"
    proline = write_workbook(tmp_path / "proline.xlsx", About=ABOUT, Peptides=peptides, Ions=PROLINE)
    assert sums_of(it.read_ions(proline), "P;Q") == {"a": 150}


def test_of_several_fitting_sheets_one_must_be_named(tmp_path, cli, refused):
    book = write_workbook(tmp_path / "t.xlsx", One=IONS, Two=IONS.replace("700", "900"))
    command = ("lfq", book, "--out", tmp_path / "out")
    assert "'One', 'Two' each hold such a table. Name one with --sheet" in refused(*command)
    assert "no sheet 'Three'. Give --sheet one of" in refused(*command, "--sheet", "Three")
    cli(*command, "--sheet", "two")
    text = write_piped(tmp_path / "more.tsv", "protein|ion|c\nP|x|600")
    it.add(tmp_path / "out", text)
    assert sums_of(it.open_cube(tmp_path / "out"), "P") == {"a": 900, "b": 800, "c": 600}
    with pytest.raises(it.InputError, match="no xlsx workbook"):
        it.read_ions(text, sheet="Two")


def test_a_workbook_without_a_fitting_sheet_has_them_all_named(tmp_path):
    book = write_workbook(tmp_path / "t.xlsx", About=ABOUT, Data=IONS.replace("ion", "precursor"))
    with pytest.raises(it.InputError, match=r"none of the sheets 'About', 'Data' fits. In 'Data', .*lacks 'ion'"):
        it.read_ions(book)


def test_a_zip_archive_is_not_called_a_workbook(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "results.zip", "w") as archive:
        archive.writestr("out/ions.tsv", IONS)
    with pytest.raises(it.InputError, match=r"zip archive, and its files are 'out/ions\.tsv'\. Unpack it"):
        it.read_ions(path)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(it.InputError, match="zip archive that is truncated"):
        it.read_ions(path)
