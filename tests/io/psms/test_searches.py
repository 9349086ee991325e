"""Kinds of search in each format: open, wide-window and chimeric; and the tables of Comet and MSFragger."""

import subprocess

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from benchmarks.chimeras import PARAMS, _unsplit, comet_program
from iontrace.io.psms.folders import find_identifications
from iontrace.io.psms.reasons import Reason
from tests.conftest import unavailable
from tests.io.psms.test_formats import AC, CAM, MZID, MZTAB, OX, PH, PROTON, RESULT, mass
from tests.io.psms.test_psms import IDXML, PEPXML

SAGE = ("peptide", "proteins", "filename", "scannr", "label", "expmass", "calcmass", "charge", "spectrum_q")
PEPTIDES = [a + b + c + "LLEDR" for a in "AGSPVT" for b in "DEFHY" for c in "LMNQW"]
COMET = (
    "CometVersion 2024.01 rev. 0\t/data/A\t01/02/2024, 10:00:00 AM\t/data/proteins.fasta\n"
    "scan\tnum\tcharge\texp_neutral_mass\tcalc_neutral_mass\te-value\txcorr\tplain_peptide\tprotein\tprotein_count\t"
    "modifications\tretention_time_sec\n"
)
MSFRAGGER = (
    *("scannum", "retention_time", "charge", "hit_rank", "peptide", "calc_neutral_pep_mass", "massdiff"),
    *("modification_info", "expectscore"),
)


def sage(shifts, q_values=None):
    """Doubly charged, with scans from 0."""
    rows = zip(PEPTIDES, shifts, q_values or [0] * len(shifts), strict=False)
    return [
        SAGE,
        *(
            (peptide, "P", "A.mzML", f"scan={scan}", 1, mass(peptide, shift), mass(peptide), 2, q_value)
            for scan, (peptide, shift, q_value) in enumerate(rows)
        ),
    ]


def comet_row(scan, rank, peptide, modifications="-", shifts=(), proteins=("P",)):
    weight = mass(peptide, *shifts)
    cells = (scan, rank, 2, weight, weight, "1.0E-05", 2, peptide, ",".join(proteins), len(proteins), modifications, 9)
    return "\t".join(map(str, cells)) + "\n"


@pytest.mark.parametrize("shifts", [[PH], [OX, -17.0265, 0.984], [12.3456] * 3, [-113.08, 301.99, 128.09]])
def test_sages_open_search_loses_its_shifted_psms_and_keeps_isotope_errors(staged, shifts):
    receipt, psms = staged(*sage([0.001, 1.0034, -1.0034, 3.01, *shifts]))
    assert psms["scan"].to_list() == [0, 1, 2, 3]
    assert receipt.left_out == {Reason.SHIFTED_PRECURSOR: len(shifts)}


@pytest.mark.parametrize("width_th", [4, 24, 80])
@pytest.mark.parametrize("memory_bytes", [1, 1 << 28])
def test_sages_wide_window_search_keeps_all(staged, width_th, memory_bytes):
    shifts = 2 * np.random.default_rng(0).uniform(-width_th / 2, width_th / 2, len(PEPTIDES))
    receipt, psms = staged(*sage(shifts), memory_bytes=memory_bytes)
    assert psms.height == len(PEPTIDES)
    assert "wide-window" in receipt.notes[0]


def test_a_wide_window_around_a_selected_precursor_keeps_all_within_reach(staged):
    shifts = [0] * 90 + [*np.random.default_rng(0).uniform(-12, 12, 50), 250]
    receipt, _ = staged(*sage(shifts))
    assert receipt.left_out == {Reason.SHIFTED_PRECURSOR: 1}
    assert "If it was an open search" in receipt.warnings[0]


@pytest.mark.parametrize("shift", [0.98402, -0.98402, 1.96803, -2.01565, 4.02511, 0.94763, 3.1])
@pytest.mark.parametrize(("n_modified", "bias_da", "sd_da"), [(1, 0, 0), (40, 0, 0), (10, 0.008, 0.001)])
def test_a_modification_near_an_isotope_error_is_told_from_it(staged, shift, n_modified, bias_da, sd_da):
    shifts = np.r_[[0] * 60, np.repeat([-2, -1, 1, 2, 3, 4], 5) * 1.00335, [shift] * n_modified]
    receipt, psms = staged(*sage(shifts + np.random.default_rng(0).normal(bias_da, sd_da, shifts.size)))
    assert psms["scan"].to_list() == list(range(90))
    assert receipt.left_out == {Reason.SHIFTED_PRECURSOR: n_modified}


@pytest.mark.parametrize("sd_da", [0.001, 0.005, 0.02, 0.05, 0.1, 0.3, 0.7])
@pytest.mark.parametrize("bias_in_sd", [0, 2])
def test_isotope_errors_stay_at_any_resolution(staged, sd_da, bias_in_sd):
    shifts = np.r_[[0] * 100, [1] * 40, [2] * 10] * 1.00335
    assert not staged(*sage(shifts + np.random.default_rng(0).normal(bias_in_sd, 1, 150) * sd_da))[0].left_out


@pytest.mark.parametrize(
    "shifts",
    [
        np.linspace(5, 28, 30),
        np.linspace(-28, -5, 30),
        [-7.3, *np.linspace(5, 28, 30)],
        np.linspace(0.3, 0.7, 30),
        [12.036, -12.036, 26.016, -26.016, 23.016, -9.033, 19.042, -19.042],
    ],
)
def test_shifts_to_one_side_or_of_whole_masses_are_no_wide_window(staged, shifts):
    receipt, _ = staged(*sage([0] * 60 + list(shifts)))
    assert (receipt.left_out, receipt.notes) == ({Reason.SHIFTED_PRECURSOR: len(shifts)}, [])


def test_wrong_psms_do_not_make_an_open_search_look_like_a_wide_window(staged):
    shifts = [0] * 10 + [OX] * 2 + [*np.random.default_rng(0).uniform(-20, 20, 100)]
    _, psms = staged(*sage(shifts, [0] * 12 + [0.5] * 100))
    assert psms["scan"].to_list() == list(range(10))


@pytest.mark.parametrize(("shift", "n_kept"), [(1.0034, 1), (PH, 0)])
def test_every_format_that_states_the_precursor_leaves_out_a_shifted_one(staged, shift, n_kept):
    plain, measured = mass("AAK"), mass("AAK", shift)
    mzid_mz = mass("ACGK", AC, CAM, -0.984, shift) / 2 + PROTON
    idxml_mz = mass("MSK", AC, OX, PH, 8.0142, -0.984, shift) / 3 + PROTON
    files = {
        "MetaMorpheus": [
            (
                *("File Name", "Scan Number", "Full Sequence", "Precursor Charge", "Monoisotopic Mass", "Accession"),
                *("Decoy/Contaminant/Target", "QValue", "Precursor Mass"),
            ),
            ("A", 1, "AAK", 2, plain, "P", "T", 0, measured),
        ],
        "Proteome Discoverer": [
            ("Spectrum File", "First Scan", "Sequence", "Modifications", "Charge", "Protein Accessions", "MH+ [Da]"),
            ("A", 1, "AAK", "", 2, "P", measured + PROTON),
        ],
        "Percolator": [
            ("SpecId", "ExpMass", "CalcMass", "Peptide", "mokapot q-value", "Proteins"),
            ("A_1_2_1", measured + PROTON, plain + PROTON, "K.AAK.A", 0, "P"),
        ],
        "MSFragger": [(*MSFRAGGER, "protein"), (1, 1, 2, 1, "AAK", plain, shift, "", 0.1, "P")],
        "Comet": [COMET + comet_row(1, 1, "AAK").replace(str(plain), str(measured), 1)],
        "PSM table": [("run", "peptide", "charge", "protein", "scan", "massdiff"), ("A", "AAK", 2, "P", 1, shift)],
        "mzTab": [
            MZTAB.replace("spectra_ref", "spectra_ref\texp_mass_to_charge")
            + f"PSM\tAAK\t1\tP\tnull\t1\tms_run[1]:scan=1\t{measured + PROTON}\n"
        ],
        "mzIdentML": [
            MZID.format(RESULT.format(f'true" experimentalMassToCharge="{mzid_mz}', "")).replace("index=3", "scan=3")
        ],
        "idXML": [IDXML.replace('RT="12.5"', f'RT="12.5" MZ="{idxml_mz}"')],
    }
    for name, rows in files.items():
        receipt, psms = staged(*rows)
        assert receipt.format.startswith(name)
        assert (psms.height, receipt.left_out.get(Reason.SHIFTED_PRECURSOR, 0)) == (n_kept, 1 - n_kept), name


def test_every_format_gives_lower_ranks_on_request(staged):
    second = '<SpectrumIdentificationItem rank="2" peptide_ref="p" chargeState="3"/>'
    files = [
        PEPXML,
        IDXML.replace('protein_refs="PH_0"/>', '><UserParam name="q-value" value="0"/></PeptideHit>'),
        MZID.format(RESULT.format("true", ""))
        .replace("index=3", "scan=3")
        .replace(second.replace('"p"', '"other"'), second),
        MZTAB + "PSM\tAAK\t1\tP\tnull\t2\tms_run[1]:scan=1\nPSM\tAGK\t2\tP\tnull\t2\tms_run[1]:scan=1\n",
        COMET + comet_row(1, 1, "AAK") + comet_row(1, 2, "AGK") + comet_row(1, 3, "GGK"),
    ]
    for text in files:
        receipt, psms = staged(text)
        assert psms.height == 1
        assert Reason.LOWER_RANK in receipt.left_out or "--max-rank" in receipt.notes[0]
        assert staged(text, max_rank=2)[1].height == 2


def test_comets_table_gives_its_run_modifications_and_proteins(staged):
    proteins = ("sp|Q1|1,4-alpha", "sp|Q2|Keratin,", "sp|Q3|B")
    modifications = "1_V_42.010565_n,2_S_57.021464,3_V_15.994900,4_V_-0.984016_c"
    receipt, psms = staged(COMET + comet_row(7, 1, "ACMK", modifications, (AC, CAM, OX, -0.984016), proteins))
    peptide = "[Acetyl]-AC[Carbamidomethyl]M[Oxidation]K-[Amidated]"
    assert psms[:, :8].rows() == [("/data/A", peptide, 2, list(proteins), 7, 9, None, -1e-5)]
    assert not receipt.warnings


@pytest.mark.parametrize("memory_bytes", [1, 1 << 28])
def test_of_comets_tied_hits_the_first_is_read(staged, memory_bytes):
    rows = (comet_row(scan, 1, peptide) for scan in range(60) for peptide in ("ALLK", "AILK", "AIIK"))
    _, psms = staged(COMET + "".join(rows), memory_bytes=memory_bytes)
    assert psms["peptide"].to_list() == ["ALLK"] * 60


@pytest.mark.parametrize(
    "proteins",
    [
        {"protein": "sp|P1|A Ligase; isoform 2", "alternative_proteins": "sp|P2|B Kinase@@rev_sp|P3|C"},
        {"proteins": "sp|P1|A Ligase, large;sp|P2|B Kinase OS=Homo sapiens"},
    ],
)
def test_msfraggers_table(staged, proteins):
    row = (7, 1.5, 2, 1, "ACK", mass("ACK", AC, CAM), 0.001, "2C(57.021465), N-term(42.0106)", 0.01)
    receipt, psms = staged((*MSFRAGGER, *proteins), (*row, *proteins.values()))
    peptide = "[Acetyl]-AC[Carbamidomethyl]K"
    assert psms[:, :8].rows() == [("ids", peptide, 2, ["sp|P1|A", "sp|P2|B"], 7, 90, None, -0.01)]
    assert not receipt.warnings


def test_an_engines_table_beside_its_pepxml_is_not_read_twice(tmp_path):
    for name, text in {"A.pep.xml": PEPXML, "A.txt": COMET, "B.txt": COMET}.items():
        (tmp_path / name).write_text(text)
    files, (note,) = find_identifications(tmp_path)
    assert [file.name for file in files] == ["A.pep.xml", "B.txt"]
    assert "A.txt" in note


def test_comets_table_of_a_public_run_gives_the_psms_of_its_pepxml(public_data, staged, tmp_path):
    if not comet_program():
        unavailable("Comet is not installed; Debian has it as comet-ms")
    folder = public_data / "runs/hek293"
    (spectra,) = _unsplit([folder / "hek293_2.mzML.gz"], tmp_path / "search")
    more = "num_output_lines = 3\noutput_txtfile = 1\nvariable_mod02 = 42.010565 n 0 1 0 0 0 0.0"
    (tmp_path / "params").write_text(PARAMS.read_text().replace("num_output_lines = 1", more))
    command = [comet_program(), f"-P{tmp_path / 'params'}", f"-D{folder / 'proteins.fasta'}", spectra]
    subprocess.run(command, check=True, capture_output=True)

    (receipt, table), (_, pepxml) = (
        staged(spectra.with_suffix(end).read_text(), max_q=1) for end in (".txt", ".pep.xml")
    )
    columns = ["run", "scan", "charge", "peptide", "is_decoy", "score", "q_value", pl.col("proteins").list.sort()]
    assert_frame_equal(table.select(columns), pepxml.select(columns))
    assert table.height > 250
    assert not receipt.warnings
