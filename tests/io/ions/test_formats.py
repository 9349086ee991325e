"""Other tools' ion tables, against a reading of the same files with the csv module."""

import csv
import gzip
import io
import re
import zipfile
from collections import defaultdict

import numpy as np
import polars as pl
import pytest
import xarray as xr

import iontrace as it
from tests.made_up import cells_of
from tests.made_up import write_piped as write


def rows_of(path):
    if path.suffix == ".parquet":
        return pl.read_parquet(path).cast(pl.String).fill_null("").to_dicts()
    text = (gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()).decode()
    return list(csv.DictReader(io.StringIO(text), delimiter="," if ".csv" in path.name else "\t", restval=""))


def stem(name):
    return re.split(r"\.(raw|mzML)", name.split("\\")[-1])[0]


def diann(row):
    of_peptide = [float(row.get(name, 0)) for name in ("Q.Value", "Lib.Q.Value", "Global.Q.Value")]
    of_protein = max(float(row.get(name, 0)) for name in ("Lib.PG.Q.Value", "Global.PG.Q.Value"))
    if max(*of_peptide, of_protein or float(row["PG.Q.Value"])) <= 0.01 and row["Protein.Group"]:
        yield (
            row["Protein.Group"],
            row["Precursor.Id"],
            row.get("Run") or stem(row["File.Name"]),
            row["Precursor.Quantity"],
        )


def diann_fragments(row):
    for protein, ion, sample, _ in diann(row):
        yield protein, f"{ion} MS1", sample, row["Ms1.Area"]
        for place, value in enumerate(row["Fragment.Quant.Raw"].split(";"), 1):
            yield protein, f"{ion} fragment {place}", sample, value


def diann_matrix(row):
    return [(row["Protein.Group"], row["Precursor.Id"], stem(name), row[name]) for name in list(row)[10:]]


def evidence(row):
    row = {name.lower().replace(".", " "): value for name, value in row.items()}
    if not (row["reverse"] or row["potential contaminant"] or "CON__" in row["leading razor protein"]):
        ion = f"{row['modified sequence']}/{row['charge']}"
        yield row["leading razor protein"], ion, row["raw file"], row["intensity"]


def peptides(row):
    protein = row.get("Leading razor protein", row["Proteins"])
    if protein and not (row["Reverse"] or row.get("Potential contaminant") or "CON__" in protein):
        yield from ((protein, row["Sequence"], name[10:], row[name]) for name in row if name.startswith("Intensity "))


def fragpipe(row):
    ion = f"{row['Modified Sequence']}/{row['Charge']}"
    return [(row["Protein"], ion, name[:2], row[name]) for name in row if name.endswith(" Intensity")]


def sage(row):
    if "Cont_" not in row["proteins"]:
        yield from ((row["proteins"], f"{row['peptide']}/{row['charge']}", stem(n), row[n]) for n in list(row)[6:])


def alphapept(row):
    if row["decoy"] == "False" and "Cont_" not in row["protein"]:
        protein = ";".join(sorted(row["protein"].split(",")))
        yield protein, f"{row['sequence']}/{row['charge'][0]}", row["shortname"], row["ms1_int_sum_apex_dn"]


def alphadia(row):
    ion = f"{row['sequence']} {row['mods']} at {row['mod_sites']}/{row['charge']}"
    yield row["pg"], ion, row["run"], row["weighted_ms1_intensity"]


def msstats(row):
    if not row["ProteinName"].startswith("contam_"):
        ion = f"{row['PeptideSequence']}/{row['PrecursorCharge']}"
        yield row["ProteinName"], ion, stem(row.get("Reference", row["Run"])), row["Intensity"]


def discoverer(row):
    ion = f"{row['Sequence']} {row['Modifications']}".strip() + f"/{row['Charge']}"
    yield row["Protein.Group.Accessions"], ion, stem(row["Spectrum.File"]), row["Precursor.Area"]


def skyline(row):
    ion = f"{row['Peptide.Modified.Sequence']}/{row['Precursor.Charge']} {row['Fragment.Ion']}^{row['Product.Charge']}"
    yield row["Protein.Name"], ion, stem(row["File.Name"]), row["Area"]


def spectronaut(row):
    yield (
        row["PG.ProteinGroups"],
        f"{row['EG.ModifiedSequence']}/{row['FG.Charge']}",
        row["R.FileName"],
        row["FG.Quantity"],
    )


def spectronaut_fragments(row):
    for protein, ion, sample, _ in spectronaut(row) if row["F.ExcludedFromQuantification"] == "FALSE" else ():
        yield protein, f"{ion} {row['F.FrgIon']}^{row['F.Charge']}", sample, row["F.PeakArea"]


FILES = {
    "diann/DiaNn_LongFormat_report.tsv": (diann, diann_fragments),
    "diann/diann_1.8.1_report_head.tsv": (diann, diann_fragments),
    "diann/diann_1.9.0_report_head.tsv": (diann, diann_fragments),
    "diann/diann_report.tsv": (diann, diann_fragments),
    "diann/diann_2_report.parquet": (diann,),
    "diann/diann_report.pr_matrix.tsv": (diann_matrix,),
    "maxquant/evidence.txt": (evidence,),
    "maxquant/mq_ev.csv": (evidence,),
    "maxquant/cptac6_peptides.txt.gz": (peptides,),
    "maxquant/ionstar_peptides.txt.gz": (peptides,),
    "fragpipe/fragpipe.zip": (fragpipe,),
    "sage/lfq.tsv": (sage,),
    "alphapept/results_peptides.csv.gz": (alphapept,),
    "alphadia/alphadia_1.8.1_report_head.tsv": (alphadia,),
    "msstats/MSstatsConverter_1_out.csv": (msstats,),
    "msstats/fragpipe_input.csv": (msstats,),
    "pd/pd_input.csv": (discoverer,),
    "skyline/skyline_input.csv": (skyline,),
    "spectronaut/spectronaut_input.csv": (spectronaut, spectronaut_fragments),
}


@pytest.mark.parametrize("name", FILES)
def test_every_value_of_a_public_table_is_that_of_a_plain_reading(public_data, tmp_path, name):
    path = public_data / "formats" / name
    if path.suffix == ".zip":
        with zipfile.ZipFile(path) as archive:
            path = tmp_path / archive.extract("combined_ion.tsv", tmp_path)
    rows = rows_of(path)
    for read, quantity in zip(FILES[name], (None, "fragments"), strict=False):
        values = defaultdict(list)
        for *key, value in (cell for row in rows for cell in read(row)):
            if value not in ("", "NA", "#N/A") and float(value) > 0:
                values[tuple(key)].append(float(value))
        cube = it.read_ions(path, quantity=quantity)
        found, combine = cells_of(cube), sum if read is evidence else max
        assert found.keys() == values.keys()
        np.testing.assert_allclose([found[key] for key in values], list(map(combine, values.values())), rtol=2e-7)
        assert f" {len(rows):,} rows" in cube.attrs["source"]


@pytest.mark.parametrize("name", [name for name in FILES if not name.endswith((".zip", ".parquet"))])
def test_a_public_table_reads_the_same_as_a_german_spreadsheet_saves_it(public_data, tmp_path, name):
    path = public_data / "formats" / name
    text = (gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()).decode()
    header, *rows = csv.reader(text.splitlines()[:41], delimiter="," if ".csv" in name else "\t")
    commas = [[cell.replace(".", ",") if re.fullmatch(r"[-+\d.eE]+", cell) else cell for cell in row] for row in rows]
    saved = [["Export, of today"], [], [own.upper() for own in header], *commas[:9], [], *commas[9:]]
    for file, lines, separator, encoding in ("a", [header, *rows], "\t", "utf-8"), ("b", saved, ";", "utf-16"):
        with (tmp_path / file).open("w", encoding=encoding, newline="") as stream:
            csv.writer(stream, delimiter=separator).writerows(lines)
    clean, other = (it.read_ions(tmp_path / file, keep_contaminants=True) for file in "ab")
    np.testing.assert_array_equal(clean["intensity"], other["intensity"])
    assert clean["ion"].equals(other["ion"])


DIANN = """
    Run|Protein.Group|Genes|Precursor.Id|Q.Value|Lib.PG.Q.Value|Global.PG.Q.Value|Precursor.Quantity|Precursor.Normalised
    a|P1|G1|AK2|0.01|0|0.001|100|110
    b|P1|G1|AK2|0.001|0.001|0.002|200|220
    b|P2|G2|CK2|0.001|0.001|0.5|300|330
    blank|P1|G1|AK2|0.02|0|0|400|440
    a|cRAP-P3|G3|DK2|0.001|0|0|500|550
    a|||EK2|0.001|0|0|600|660
"""


def test_the_summary_accounts_for_every_row_and_a_filtered_sample_keeps_its_place(tmp_path, cli):
    printed = cli("lfq", table := write(tmp_path / "report.tsv", DIANN), "--out", tmp_path / "out")
    assert "a DIA-NN report, 6 rows; intensities from 'Precursor.Quantity'" in printed
    for reason in ("Q.Value above 0.01", "Global.PG.Q.Value above", "contaminant", "no protein"):
        assert f"1 row: {reason}" in printed
    np.testing.assert_array_equal(it.open_cube(tmp_path / "out")["intensity"], [[100], [200], [np.nan]])
    options = {
        "max_q": 1,
        "keep_contaminants": True,
        "columns": {"protein": "genes", "intensity": "Precursor.Normalised"},
    }
    assert sorted(cells_of(it.read_ions(table, **options)).values()) == [110, 220, 330, 440, 550]


def test_the_values_that_a_wide_table_loses_are_counted(tmp_path, caplog):
    header = "PG.ProteinGroups|EG.PrecursorId|a.EG.IsImputed|a.EG.Qvalue|a.FG.Quantity\n"
    rows = "P|A|False|0|70\nP|C|False|1|80\nP|D|True|1|90\nP|E|True|0|60\nP|F|False|1|0\nCON__Q|G|False|1|50"
    assert len(cells_of(it.read_ions(write(tmp_path / "table", header + rows)))) == 1
    assert [message.partition("left out ")[2] for message in caplog.messages] == [
        "1 row: contaminant (--keep-contaminants).",
        "1 value: imputed.",
        "2 values: q-value above 0.01 (--max-q).",
    ]


def test_an_added_table_is_read_as_the_first_was(tmp_path):
    it.lfq(write(tmp_path / "1.tsv", DIANN), out=(out := tmp_path / "out"), columns={"protein": "Genes"}, max_q=0.03)
    for number in (2, 3):
        further = re.sub(r"(?m)^\s+(a|b|blank)\|", rf"\g<1>{number}|", DIANN)
        it.add(out, table := write(tmp_path / f"{number}.tsv", further), dry_run=True)
        it.add(out, table)
        it.add(out, refit=True)
    assert cells_of(it.open_cube(out).compute())["G1", "AK2", "blank3"] == 400


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (  # merged charge states
            "peptide|charge|proteins|q_value|score|spectral_angle|a.mzML\nAK|-1|P|0|1|1|70\nCK|2|rev_P|0|1|1|80",
            {},
            {("P", "AK", "a"): 70},
        ),
        (  # runs of one name stay apart
            "File.Name|Protein.Group|Precursor.Id|Precursor.Quantity\nx/a.raw|P|AK2|70\ny/a.raw|P|AK2|80",
            {},
            {("P", "AK2", "x/a.raw"): 70, ("P", "AK2", "y/a.raw"): 80},
        ),
        (
            "Run|Channel|Protein.Group|Precursor.Id|Ms1.Area|Fr.0.Quantity|Fr.1.Quantity\na|H|P|AK2|70|80|0",
            {"quantity": "fragments"},
            {("P", "AK2 MS1", "a_H"): 70, ("P", "AK2 fragment 1", "a_H"): 80},
        ),
        (
            "Raw file|Experiment|Fraction|Proteins|Modified sequence|Charge|Intensity|Intensity L|Intensity H\n"
            "a1|a|1|P|_AK_|2|100|70|30\na2|a|2|P|_AK_|2|11|10|1",
            {},
            {("P", "_AK_/2", "a_L"): 80, ("P", "_AK_/2", "a_H"): 31},
        ),
        (
            "Sequence|Proteins|Reverse|Intensity|Intensity L|Intensity H|Intensity a|Intensity L a|Intensity H a|"
            "LFQ intensity L a\nAK|P||100|70|30|100|70|30|75",
            {},
            {("P", "AK", "a_L"): 70, ("P", "AK", "a_H"): 30},
        ),
        (
            "Peptide Sequence|Protein|Charge|Compensation Voltage|a Intensity|a MaxLFQ Intensity\nAK|P|2|-45|70|75",
            {},
            {("P", "AK/2@-45", "a"): 70},
        ),
        (
            "PG.ProteinGroups|EG.PrecursorId|[1] a.raw.EG.TotalQuantity (Settings)|"
            "[2] b.d.EG.TotalQuantity (Settings)\nP|_AK_.2|70|NaN",
            {},
            {("P", "_AK_.2", "a"): 70},
        ),
        (
            "R.FileName|PG.ProteinGroups|EG.ModifiedSequence|EG.PrecursorId|FG.Quantity|EG.IsImputed\n"
            "a|P|_AK_|_AK_.2|70|False\na|P|_AK_|_AK_.3|80|False\na|P|_CK_|_CK_.2|90|True",
            {},
            {("P", "_AK_/2", "a"): 70, ("P", "_AK_/3", "a"): 80},
        ),
        (
            "raw.name|pg.name|precursor.sequence|precursor.charge|precursor.intensity|pg.intensity\na|P|AK|2|70|900",
            {},
            {("P", "AK/2", "a"): 70},
        ),
        (
            "ProteinName|PeptideSequence|PrecursorCharge|IsotopeLabelType|Run|Intensity\nP|AK|2|L|1|70\nP|AK|2|H|1|80",
            {},
            {("P", "AK/2", "1"): 70},
        ),
        (
            "acc|seq|z|file|area|fdr\nP|AK|2.0|a|70|0\nP|CK|2|a|80|0.5",
            {"columns": ["protein=acc", "ion=seq", "charge=z", "sample=file", "intensity=area", "q_value=fdr"]},
            {("P", "AK/2", "a"): 70},
        ),
        (
            "acc|seq|note|Area (a)|Area (b 2)\nP|AK|text|70|80",
            {"columns": {"protein": "acc", "ion": "seq", "intensity": "Area (*)"}},
            {("P", "AK", "a"): 70, ("P", "AK", "b 2"): 80},
        ),
        (
            "PG.ProteinGroups|EG.PrecursorId|[1] a.EG.IsImputed|[1] a.EG.Qvalue|[2] b.EG.Qvalue|[1] a.FG.Quantity|"
            "[2] b.FG.Quantity\nP|_AK_.2|False|0.01|0.02|70|80\nP|_CK_.2|True|0|NaN|90|100\nP|_DK_.2||Filtered|1|0|7",
            {},
            {("P", "_AK_.2", "a"): 70, ("P", "_CK_.2", "b"): 100},
        ),
        (
            "precursor.mod_seq_charge_hash|a|b|pg.name|precursor.sequence|precursor.mods|precursor.mod_sites|"
            "precursor.charge\n1234|70|0|P|AMK|Oxidation@M|2|3",
            {},
            {("P", "AMK Oxidation@M at 2/3", "a"): 70},
        ),
        (
            "Protein|Peptide|Peptide Modified Sequence Unimod Ids|Precursor Charge|Fragment Ion|Product Charge|Area|"
            "Total Area|Replicate Name\nP|CK|C(unimod:4)K|2|y1|1|70|150|a\nP|CK|C(unimod:4)K|2|b1|1|80|150|a",
            {"quantity": "precursors"},
            {("P", "C(unimod:4)K/2", "a"): 150},
        ),
        (  # only a sample's further quantities, and those of all samples, are no samples
            "Protein|Peptide Modified Sequence|Precursor Charge|Fragment Ion|Mean Area|Cv Total Area|a Area|"
            "a Total Area|a Total Ion Current Area|b total Area\nP|AK|2|y1|75|5%|70|150|9000|80",
            {},
            {("P", "AK/2 y1", "a"): 70, ("P", "AK/2 y1", "b total"): 80},
        ),
        (
            "Protein|Peptide Modified Sequence|Precursor Charge|a Total Area|b Total Area|b Detection Q Value\n"
            "P|AK|2|70|80|0.5",
            {},
            {("P", "AK/2", "a"): 70},
        ),
        (
            "Sequence|Base Sequence|Protein Groups|Intensity_a|Detection Type_a\nAM[ox]K|AMK|P|70|MSMS",
            {},
            {("P", "AM[ox]K", "a"): 70},
        ),
        (
            "Sequence|Modifications|Master Protein Accessions|Abundance Ratio: (x) / (y)|Abundances (Scaled): F1|"
            "Abundance: F1: Sample, x\nAMK|1xOxidation [M2]|P; Q|2|100|70",
            {},
            {("P;Q", "AMK 1xOxidation [M2]", "F1: Sample, x"): 70},
        ),
        (
            "ProteinName|PeptideSequence|Charge|Channel|Run|Intensity|Reference\nP|AK|2|1|r|70|a.mzML_scan=5\n"
            "sp¦CONTAMINANT_Q|CK|2|1|r|80|a.mzML_scan=6\ncontam¦R|DK|2|1|r|90|a.mzML_scan=7",
            {},
            {("P", "AK/2", "r_1"): 70},
        ),
        (
            "Run|Protein.Group|Precursor.Id|Fragment.Quant.Raw\na|P|AK2|70,5;80;",
            {},
            {("P", "AK2 fragment 1", "a"): 70.5, ("P", "AK2 fragment 2", "a"): 80},
        ),
        (
            "Run|Protein.Group|Precursor.Id|Precursor.Quantity\na|P|(mTRAQ-n-0)AK(mTRAQ-K-0)2|70\n"
            "a|P|(mTRAQ-n-4)AK(mTRAQ-K-4)2|80\na|P|CK(Biotin-X-NHS)2|90",
            {},
            {("P", "(mTRAQ)AK(mTRAQ)2", "a_0"): 70, ("P", "(mTRAQ)AK(mTRAQ)2", "a_4"): 80},
        ),
        (
            "run|pg|pg_qval|sequence|charge|channel|weighted_ms1_intensity\na|P|0|AK|2|0|70\na|P|0|AK|2|4|80",
            {},
            {("P", "AK/2", "a"): 70},
        ),
        (
            "Sequence|Proteins|Reverse|Reporter intensity corrected 1|Reporter intensity corrected 1 x|"
            "Reporter intensity corrected 2 x|Reporter intensity count 1 x|Intensity x\nAK|P||70|70|80|1|9000",
            {},
            {("P", "AK", "x_1"): 70, ("P", "AK", "x_2"): 80},
        ),
        (
            "Sequence|Modifications|Proteins|Raw file|Charges|Reverse|Intensity|Intensity a\n"
            "MK|Oxidation (M)|P|r|2||70|70",
            {},
            {("P", "MK Oxidation (M)", "a"): 70},
        ),
        (
            "R.FileName|PG.ProteinGroups|EG.PrecursorId|FG.Charge|FG.Quantity\na.htrms|P|_AK_.2|2|70",
            {},
            {("P", "_AK_.2", "a"): 70},
        ),
        (
            "Protein|Peptide Modified Sequence|Precursor Charge|Fragment Ion|a Area|a Truncated|b Area|b Truncated\n"
            "P|AK|2|y1|70|False|80|True\nDecoys|KA|2|y1|90|False|90|False",
            {},
            {("P", "AK/2 y1", "a"): 70},
        ),
        (
            "Protein|Peptide|Precursor Charge|Precursor Mz|Isotope Label Type|Replicate Name|Total Area\n"
            "P|AK|2|504|heavy|a|9000\nP|AK|2|500|light|a|70",
            {},
            {("P", "AK/2", "a"): 70},
        ),
        (
            "Confidence|Sequence|Master Protein Accessions|Abundance: F1: n/a\nHigh|AK|P|70\nMedium|CK|P|80",
            {},
            {("P", "AK", "F1: n/a"): 70},
        ),
        (
            "Confidence|Sequence|Master Protein Accessions|Qvality q-value|Abundance: F1\nMedium|CK|P|0.03|80",
            {"max_q": 0.05},
            {("P", "CK", "F1"): 80},
        ),
        ("acc|seq|001\nP|AK|70", {"columns": {"protein": "acc", "ion": "seq"}}, {("P", "AK", "001"): 70}),
    ],
)
def test_a_tools_conventions_are_followed(tmp_path, text, options, expected):
    assert cells_of(it.read_ions(write(tmp_path / "table", text), **options)) == expected


@pytest.mark.parametrize("name", ["diann/diann_1.9.0_report_head.tsv", "spectronaut/spectronaut_input.csv"])
def test_fragments_count_towards_the_peptides_of_their_precursors(public_data, name):
    cubes = (it.read_ions(public_data / "formats" / name, quantity=own) for own in ("precursors", "fragments"))
    by_precursor, by_fragment = (it.sum_peptides(it.normalize(cube, method="none")) for cube in cubes)
    assert by_precursor["peptide"].equals(by_fragment["peptide"])


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ("Protein.Group|Precursor.Id|a\nP|AK(SILAC-K-H)2|70", "main report"),
        (
            "R.FileName|PG.ProteinGroups|EG.ModifiedSequence|FG.Charge|FG.LabeledSequence|FG.Quantity\n"
            "a|P|_AK_|2|_AK_|70\na|P|_AK_|2|_AK[Lys6]_|80",
            "one channel",
        ),
        (
            "Protein|Peptide|Precursor Charge|Precursor Mz|Replicate|Total Area\nP|AK|2|500|a|70\nP|AK|2|504|a|80",
            "Isotope Label Type",
        ),
        (
            "Protein|Peptide|Precursor Charge|File Name|Replicate Name|Total Area\n"
            "P|AK|2|x.wiff|a|7\nP|AK|2|x.wiff|b|8",
            "sample=Replicate Name",
        ),
    ],
    ids=range(4),
)
def test_rows_of_other_channels_or_samples_are_not_pooled(tmp_path, text, remedy):
    with pytest.raises(it.InputError, match=remedy):
        it.read_ions(write(tmp_path / "table", text))


def test_what_takes_the_whole_table_to_see_is_seen_in_any_pieces(tmp_path, cli, refused):
    rows = "".join(f"\nP|A{at}K|2|x.wiff|{name}|70" for name in "ab" for at in range(5000))
    table = write(tmp_path / "t", "Protein|Peptide|Precursor Charge|File Name|Replicate Name|Total Area" + rows)
    assert "'a', 'b'" in refused("lfq", table, "--memory", "1MB", "--out", tmp_path / "out")
    rows = "".join(f"\nr|P|A{at}{tag}2|70" for tag in ("", "K(SILAC-K-L)", "K(SILAC-K-H)") for at in range(5000))
    table = write(tmp_path / "t", "Run|Protein.Group|Precursor.Id|Precursor.Quantity" + rows)
    assert "5,000 rows: of no channel" in cli("lfq", table, "--memory", "1MB", "--out", tmp_path / "out")
    assert it.open_cube(tmp_path / "out")["sample"].values.tolist() == ["r_H", "r_L"]


def test_charges_and_voltages_of_a_tools_table_add_up_to_peptides(tmp_path):
    text = "Peptide Sequence|Protein|Charge|Compensation Voltage|a Intensity\nAK|P|2|-45|70\nAK|P|3|-65|80"
    peptides = it.sum_peptides(it.normalize(it.read_ions(write(tmp_path / "table", text)), method="none"))
    assert peptides["peptide"].values.tolist() == ["AK"]


def test_protein_groups_name_the_proteins_and_leave_out_those_that_maxquant_doubts(tmp_path, caplog):
    rows = "".join(
        f"{ion}|{protein}|70\n" for ion, protein in zip("ACDEF", ["P2", "P1", "P3", "P4", "P5"], strict=True)
    )
    table = write(tmp_path / "peptides.txt", f"Sequence|Leading razor protein|Intensity a\n{rows}")
    groups = write(tmp_path / "groups.txt", "Protein IDs|Only identified by site|Reverse\nP1;P2||\nP3|+|\nP4||+")
    cube = it.read_ions(table, protein_groups=groups)
    assert cells_of(cube).keys() == {("P1;P2", "A", "a"), ("P1;P2", "C", "a")}
    assert sum("left out 1 row" in message for message in caplog.messages) == 3


def test_real_protein_groups_match_the_real_evidence(public_data):
    folder = public_data / "formats/maxquant"
    cube = it.read_ions(folder / "mq_ev.csv", protein_groups=folder / "mq_pg.csv")
    groups = rows_of(folder / "mq_pg.csv")
    assert set(cube["protein"].values) == {row["Protein.IDs"] for row in groups if not row["Only.identified.by.site"]}


def test_row_order_pieces_and_parquet_change_nothing(public_data, tmp_path):
    source = public_data / "formats/maxquant/mq_ev.csv"
    frame = pl.read_csv(source, infer_schema=False).sample(fraction=1, shuffle=True, seed=0)
    frame.write_csv(tmp_path / "shuffled.csv"), frame.write_parquet(tmp_path / "shuffled.parquet")
    it.lfq(tmp_path / "shuffled.csv", out=tmp_path / "out", memory="1MB")
    for cube in (it.open_cube(tmp_path / "out"), it.read_ions(tmp_path / "shuffled.parquet")):
        xr.testing.assert_equal(cube["intensity"], it.read_ions(source)["intensity"])


@pytest.mark.parametrize(
    ("old", "new", "options", "message"),
    [
        ("Run", "Lauf", (), "nearest format is a DIA-NN report, but this lacks 'Run'"),
        ("|200|", "|2OO|", (), "data row 2, column 'Precursor.Quantity', is '2OO'"),
        ("", "", ("--columns", "protein=Gene"), "'Gene' for protein, but there is no such column"),
        ("", "", ("--columns", "peptide=Genes"), "Give ROLE=COLUMN"),
        ("", "", ("--quantity", "fragments"), "without the columns for --quantity fragments"),
        ("", "", ("--max-q", "0"), "5 rows: Q.Value above 0"),
        ("", "", ("--protein-groups", "absent.txt"), "absent.txt"),
    ],
)
def test_what_does_not_fit_is_refused_with_the_cause(tmp_path, refused, old, new, options, message):
    table = write(tmp_path / "report.tsv", DIANN.replace(old, new))
    assert message in refused("lfq", table, "--out", tmp_path / "out", *options)
