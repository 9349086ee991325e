"""The conventions of each tool, on made-up rows. Stated masses come from pyteomics."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from pyteomics.mass import fast_mass

import iontrace as it
from iontrace.io.psms import read_psms
from iontrace.io.psms.columns import located
from iontrace.io.psms.folders import find_identifications
from iontrace.io.psms.reasons import Reason

CAM, OX, AC, PH, TMT, K8, R10, PROTON = 57.02146, 15.99491, 42.01057, 79.96633, 229.16293, 8.0142, 10.00827, 1.007276
MAXQUANT = ("Raw file", "Scan number", "Modified sequence", "Charge", "Proteins", "Mass")
SEQUENCES = ("ACDEFK", "LLGHR", "SCCTKPR", "VVNQK", "WYEKKAR", "GGPDK", "TTIR", "AEKLCR", "HHDNK", "FSQPR", "KDDLY")


def mass(sequence, *shifts):
    return round(fast_mass(sequence) + sum(shifts), 4)


def maxquant(peptides):
    return [MAXQUANT, *(("A", scan, peptide, 2, "P1", own) for scan, (peptide, own) in enumerate(peptides))]


def test_maxquants_spellings_old_and_new_get_the_fixed_modification_that_the_masses_show(staged):
    cases = [
        ("_(ac)ACM(ox)K_", mass("ACMK", AC, CAM, OX), "[Acetyl]-AC[Carbamidomethyl]M[Oxidation]K"),
        ("_(Acetyl (Protein N-term))AM(Oxidation (M))K_", mass("AMK", AC, OX), "[Acetyl]-AM[Oxidation]K"),
        ("_ApSS(ph)T(Phospho (STY))K_", mass("ASSTK", 3 * PH), "AS[Phospho]S[Phospho]T[Phospho]K"),
        ("_(gl)QCK_", mass("QCK", -17.02655, CAM), "Q[Ammonia-loss]C[Carbamidomethyl]K"),
        ("_(Gln->pyro-Glu)QAK_", mass("QAK", -17.02655), "Q[Ammonia-loss]AK"),
        ("_AK(gl)K(gl)R_", mass("AKKR", 2 * 114.04293), "AK[GG]K[GG]R"),
        ("_AAK_(Amidated (C-term))", mass("AAK", -0.98402), "AAK-[Amidated]"),
        ("_CCR_", mass("CCR", 2 * CAM), "C[Carbamidomethyl]C[Carbamidomethyl]R"),
    ]
    receipt, psms = staged(*maxquant(case[:2] for case in cases))
    assert psms["peptide"].to_list() == [case[2] for case in cases]
    assert receipt.notes[0].endswith("Carbamidomethyl on C")
    assert receipt.notes[1].endswith("'gl'")
    assert not receipt.warnings


@pytest.mark.parametrize(
    ("shifts", "spelled"),
    [
        ({}, "ACDEFK"),
        ({"C": 45.98772}, "AC[Methylthio]DEFK"),
        ({"C": CAM, "K": TMT, "n": TMT}, "[TMT6plex]-AC[Carbamidomethyl]DEFK[TMT6plex]"),
        ({"K": 45.0294}, "ACDEFK[+45.0294]"),
    ],
)
def test_any_fixed_modifications_are_found_and_a_wrong_mass_is_reported(staged, shifts, spelled):
    rows = [(f"_{own}_", mass(own, *(shifts.get(site, 0) for site in "n" + own))) for own in SEQUENCES]
    receipt, psms = staged(*maxquant([*rows, ("_PEPTIDER_", 1234.5)]))
    assert (psms["peptide"][0], psms.height) == (spelled, len(SEQUENCES))
    assert receipt.left_out == {Reason.WRONG_MASS: 1}
    assert "not 1234.5000" in receipt.warnings[0]


def test_pieces_and_the_order_of_rows_change_nothing(staged):
    """The first pieces have no cysteine, and could not tell its modification."""
    sequences = [a + b + c + "K" for a in "AGSPVC" for b in "DEFH" for c in "LMN"]
    header, *rows = maxquant((f"_{own}_", mass(own, CAM * own.count("C"))) for own in sequences)
    (receipt, psms), (again, others) = staged(header, *rows, memory_bytes=1), staged(header, *rows[::-1])
    assert receipt == again
    assert_frame_equal(psms, others.reverse())
    assert psms["peptide"].str.contains("Carbamidomethyl").sum() == 12


@pytest.mark.parametrize("is_weighed_heavy", [False, True])
def test_maxquants_labelling_state_gives_the_labels(staged, is_weighed_heavy):
    rows = [
        (*MAXQUANT, "Labeling state"),
        ("A", 1, "_ACK_", 2, "P1", mass("ACK", CAM), 0),
        ("A", 2, "_AKCR_", 2, "P1", mass("AKCR", CAM, is_weighed_heavy * (K8 + R10)), 1),
        ("A", 3, "_LLR_", 2, "P1", mass("LLR"), -1),
    ]
    heavy = "AK[Label:13C(6)15N(2)]C[Carbamidomethyl]R[Label:13C(6)15N(4)]"
    assert staged(*rows, labels="silac")[1]["peptide"].to_list() == ["AC[Carbamidomethyl]K", heavy, "LLR"]
    receipt, psms = staged(*rows)
    assert psms["scan"].to_list() == [1, 3]
    assert "--labels" in receipt.warnings[0]


def test_metamorpheus_ambiguity_contaminants_and_names(staged):
    header = ("File Name", "Scan Number", "Full Sequence", "Precursor Charge", "Monoisotopic Mass", "Accession")
    iron, plain = "[UniProt:N-acetylalanine on A]AD[Metal:Fe[III] on D]K", mass("ALK")
    receipt, psms = staged(
        (*header, "Decoy/Contaminant/Target", "QValue"),
        ("A", 1, "ALK|AIK", "2.00000", f"{plain}|{plain}", "P1|P2", "T", 0),
        ("A", 2, "ALK", 2, f"{plain}|{plain}", "P1|P2", "C", 0),
        ("A", 3, "ALK", 2, plain, "P1|P3", "C|T", 0),
        ("A", 4, iron, 2, fast_mass("ADK") + AC + 52.9115, "P3", "T", 0),
        ("A", 5, "ALK", 2, plain, "P3", "D", 0),
    )
    assert psms.filter(is_decoy=False).select("peptide", "proteins").rows() == [
        ("ALK", ["CON__P1", "CON__P2"]),
        ("ALK", ["CON__P1", "P3"]),
        ("[Acetyl]-AD[+52.9115]K", ["P3"]),
    ]
    assert receipt.left_out == {Reason.AMBIGUOUS: 1, "decoy": 1}


def test_flashlfq_takes_any_text_for_a_modified_peptide(staged):
    header = ("File Name", "Scan Retention Time", "Precursor Charge", "Base Sequence", "Full Sequence")
    _, psms = staged(
        (*header, "Peptide Monoisotopic Mass", "Protein Accession"),
        ("A", 1, 2, "AMK", "AM[UNIMOD:35]K/2", mass("AMK", OX), "P1;P2"),
        ("A", 1, 2, "AMK", "AM*K", mass("AMK", OX), "P1"),
        ("A", 1, 2, "AMK", "the first", mass("AMK"), "P1"),
    )
    assert psms["peptide"].to_list() == ["AM[Oxidation]K", "[Oxidation]-AMK", "AMK"]


def test_an_open_searchs_shifted_precursor_is_not_the_plain_peptide(staged):
    shifts = [0.002, 1.004, -1.01, 79.966, -17.03, 0.5]
    rows = ((f"A.{scan}.{scan}.2", "AAK", 2, shift, "", "P") for scan, shift in enumerate(shifts, 1))
    _, psms = staged(("Spectrum", "Peptide", "Charge", "Delta Mass", "Assigned Modifications", "Protein"), *rows)
    assert psms["scan"].to_list() == [1, 2, 3]


def test_percolators_bare_ids_are_scans_if_the_user_says_so(staged):
    _, psms = staged("PSMId\tq-value\tpeptide\tproteinIds\n17\t0\tAAK\tP\n", columns=("scan=PSMId",))
    assert psms["scan"].to_list() == [17]


def test_fragpipes_assigned_modifications(staged):
    _, psms = staged(
        ("Spectrum", "Peptide", "Charge", "Retention", "Assigned Modifications", "Protein", "Mapped Proteins"),
        (
            "a.b.007.007.0",
            "CAAAAAAAAMK",
            2,
            9,
            "10M(15.9949), 1C(57.0214), C-term(-0.9840), N-term(42.0106)",
            "P",
            "Q, R",
        ),
    )
    peptide = "[Acetyl]-C[Carbamidomethyl]AAAAAAAAM[Oxidation]K-[Amidated]"
    assert psms[:, :6].rows() == [("a.b", peptide, 2, ["P", "Q", "R"], 7, 9)]


def test_proteome_discoverer_2(staged):
    header = ("Confidence", "Annotated Sequence", "Modifications", "Protein Accessions", "Charge", "Rank")
    lost, heavy = "N-Term(Prot)(Met-loss+Acetyl)", "C2(Carbamidomethyl); K3(Label:13C(6)15N(2))"
    receipt, psms = staged(
        (*header, "Theo MHplus in Da", "RT in min", "Spectrum File"),
        ("High", "[-].mAAK.[L]", lost, "P1; P2", 2, 1, mass("AAK", AC, PROTON), 2, "A.raw"),
        ("High", "[K].Ack.[FL]", heavy, "P1", 2, 1, mass("ACK", CAM, K8, PROTON), 2, "A.raw"),
        ("Medium", "AAK", "", "P1", 2, 1, mass("AAK", PROTON), 2, "A.raw"),
        ("High", "AAK", "", "P1", 2, 2, mass("AAK", PROTON), 2, "A.raw"),
    )
    assert psms.select("peptide", "proteins", "rt_seconds").rows() == [
        ("[Acetyl]-AAK", ["P1", "P2"], 120),
        ("AC[Carbamidomethyl]K[Label:13C(6)15N(2)]", ["P1"], 120),
    ]
    assert receipt.left_out == {Reason.LOW_CONFIDENCE: 1, Reason.LOWER_RANK: 1}


@pytest.mark.parametrize("separator", "\t,;")
def test_percolators_further_proteins_outlive_a_spreadsheet(staged, separator):
    lines = ["PSMId|score|q-value|peptide|proteinIds||", "A_1_2_1|1|0|K.AAK.A|P1||", "A_2_2_1|1|0|K.AGK.A|P1|P2|P3"]
    _, psms = staged("".join(f"{line}\r\n" for line in lines).replace("|", separator))
    assert psms["proteins"].to_list() == [["P1"], ["P1", "P2", "P3"]]


@pytest.mark.parametrize("written", ["1,115.5169", "1.115,5169", "1115,5169|1115,5169"])
def test_a_mass_that_may_have_alternatives_is_read_as_any_number(staged, written):
    header = "File Name,Scan Retention Time,Precursor Charge,Base Sequence,Full Sequence,Peptide Monoisotopic Mass"
    row = ["A", 3, 2, "PEPTIDEGMK", "PEPTIDEGMK", written, "P1"]
    _, psms = staged([*header.split(","), "Protein Accession"], row)
    assert psms["peptide"].to_list() == ["PEPTIDEGMK"]


def test_percolator_names_its_spectra_as_the_engine_did(staged):
    receipt, psms = staged(
        "PSMId\tscore\tq-value\tposterior_error_prob\tpeptide\tproteinIds\n"
        "/data/A_1_7_3_1\t1\t0\t0\tK.n[42.0106]ACM[15.9949]K.-\tP1\tP2\n"
        "B.8.8.2_1\t1\t0\t0\t-.AAK2.R\tP1\n"
        "C_SII_5_1_9_4_1\t1\t0\t0\tR.AS[UNIMOD:21]K.A\tP1\n"
        "target_0_10_2_-1\t1\t0\t0\tR.AAK.A\tP1\n"
    )
    assert psms[:, :5].rows() == [
        ("/data/A_1", "[Acetyl]-AC[Carbamidomethyl]M[Oxidation]K", 3, ["P1", "P2"], 7),
        ("B", "AAK", 2, ["P1"], 8),
        ("C", "AS[Phospho]K", 4, ["P1"], 9),
        ("ids", "AAK", 2, ["P1"], 10),
    ]
    (warning,) = receipt.warnings
    assert warning.startswith("No cysteine is modified")


def test_crux_names_a_run_or_only_numbers_it(staged):
    header = ("file_idx", "scan", "charge", "percolator q-value", "sequence", "protein id")
    rows = (0, 7, 2, 0, "M[15.99]AS[79.97]K", "P1,P2"), (1, 8, 2, 0, "AAK", "P1")
    receipt, psms = staged(header, *rows)
    assert psms[:, :5].rows() == [("ids", "M[Oxidation]AS[Phospho]K", 2, ["P1", "P2"], 7)]
    assert list(receipt.left_out) == [Reason.UNNAMED_RUN]
    _, psms = staged((*header, "file"), (*rows[0], "A.mzML"), (*rows[1], "B.mzML"))
    assert psms.select("run", "scan").rows() == [("A.mzML", 7), ("B.mzML", 8)]


def test_a_tools_unreadable_peptides_are_counted_and_shown(staged):
    peptides = ("AM*K", "AAK", "AS[-105.0]K", "AS[own]K")
    rows = [(f"A_{scan}_2_1", 0, f"K.{peptide}.A", "P") for scan, peptide in enumerate(peptides)]
    receipt, psms = staged(("PSMId", "q-value", "peptide", "proteinIds"), *rows)
    assert (psms["peptide"].to_list(), receipt.left_out) == (["AAK"], {Reason.UNREADABLE: 3})
    assert "AM*K is one" in receipt.warnings[0]


MZID = """<MzIdentML><SequenceCollection><DBSequence id="D" accession="P1"/><DBSequence id="X" accession="X1"/>
<Peptide id="p"><PeptideSequence>ACAK</PeptideSequence><Modification location="0" monoisotopicMassDelta="42.0106"/>
<Modification location="5"><cvParam accession="UNIMOD:2"/></Modification>
<SubstitutionModification location="3" originalResidue="A" replacementResidue="G"/></Peptide>
<PeptideEvidence id="e" peptide_ref="p" dBSequence_ref="D"/>
<PeptideEvidence id="x" peptide_ref="p" dBSequence_ref="X" isDecoy="true"/></SequenceCollection>
<SpectrumIdentificationProtocol><SearchModification fixedMod="true" massDelta="57.0215" residues="C"/>
<Threshold><cvParam accession="MS:1001448"/></Threshold></SpectrumIdentificationProtocol>
<Inputs><SpectraData id="S" location="file:///my%20A.mgf"/></Inputs><List>{}</List></MzIdentML>"""
RESULT = """<SpectrumIdentificationResult spectraData_ref="S" spectrumID="index=3">
<SpectrumIdentificationItem rank="2" peptide_ref="other" chargeState="3"/>
<SpectrumIdentificationItem rank="1" peptide_ref="p" chargeState="2" passThreshold="{}">
<PeptideEvidenceRef peptideEvidence_ref="x"/><PeptideEvidenceRef peptideEvidence_ref="e"/></SpectrumIdentificationItem>
{}</SpectrumIdentificationResult>"""
MZTAB = """COM\tmade up
MTD\tms_run[1]-location\tfile:///A.mzML
MTD\tfixed_mod[1]\t[UNIMOD, UNIMOD:4, Carbamidomethyl, ]
MTD\tfixed_mod[1]-site\tC

PSH\tsequence\tPSM_ID\taccession\tmodifications\tcharge\tspectra_ref
"""


@pytest.mark.parametrize("memory_bytes", [1, 1 << 28])
def test_mztab_gives_the_best_hit_to_each_spectrum(staged, memory_bytes):
    text = MZTAB.replace("spectra_ref", "spectra_ref\tsearch_engine_score[1]").replace(
        "\nPSH", "MTD\tpsm_search_engine_score[1]\t[MS, MS:1001171, Mascot:score, ]\nPSH"
    )
    for number, (peptide, scan, score) in enumerate([("AGK", 1, 20), ("GAK", 1, 30), ("AAK", 2, 9), ("AEK", 2, 8)]):
        text += f"PSM\t{peptide}\t{number}\tP\tnull\t2\tms_run[1]:scan={scan}\t{score}\n"
    assert staged(text, memory_bytes=memory_bytes)[1]["peptide"].to_list() == ["GAK", "AAK"]


def test_a_title_gives_a_scan_only_if_it_holds_one():
    titles = pl.DataFrame({"spectrum": ["A1.37.37.2.dta", 'Locus:1.1.1.320.2 File:"A1.wiff"']})
    found = located(titles.with_columns(run=pl.lit(None, pl.String), scan=None))
    assert found.select("run", "scan").rows() == [("A1", 37), (None, None)]


def test_mzidentml_gives_the_best_hit_with_its_declared_modifications(staged):
    time = '<cvParam accession="MS:1000016" value="2" unitName="minute"/>'
    results = RESULT.format("true", time) * 9 + RESULT.format("false", time) + RESULT.format("true", "")
    receipt, psms = staged(MZID.format(results), memory_bytes=1)
    assert (
        psms[:, :6].rows()
        == [("file:///my A.mgf", "[Acetyl]-AC[Carbamidomethyl]GK-[Amidated]", 2, ["P1"], None, 120)] * 9
    )
    assert receipt.left_out == {Reason.BELOW_THRESHOLD: 1, Reason.NO_SCAN_OR_TIME: 1}


def test_mztab_joins_a_psms_rows_across_pieces(staged):
    modifications = "0-CHEMMOD:+42.0106,3[MS, MS:1001876, probability, 0.8]-UNIMOD:21,[MS, MS:1001524, loss, 98]"
    rows = "".join(f"PSM\tACSK\t1\tP{n}\t{modifications}\t2\tms_run[1]:index=6\n" for n in range(30))
    receipt, psms = staged(MZTAB + rows + "PSM\tASSK\t2\tP1\t2|3-UNIMOD:21\t2\tms_run[1]:scan=9\n", memory_bytes=1)
    peptide = "[Acetyl]-AC[Carbamidomethyl]S[Phospho]K"
    assert psms[:, :5].rows() == [("file:///A.mzML", peptide, 2, [f"P{n}" for n in range(30)], 7)]
    assert (receipt.n_psms, *receipt.left_out.values()) == (2, 1)


def test_mzidentml_as_crux_and_older_comet_write_it(staged):
    text = (
        MZID.format(RESULT.format("true", "")).replace("dBSequence_ref", "DBSequence_Ref").replace("42.0106", "42.01")
    )
    _, psms = staged(text.replace('spectraData_ref="S" spectrumID="index=3"', 'spectrumID="78-78"'))
    assert psms[:, :5].rows() == [("file:///my A.mgf", "[Acetyl]-AC[Carbamidomethyl]GK-[Amidated]", 2, ["P1"], 78)]


def test_mztab_with_psi_mod_an_engines_own_score_and_labels_that_only_the_mass_shows(staged):
    text = MZTAB.replace("spectra_ref", "spectra_ref\tcalc_mass_to_charge\tsearch_engine_score[1]").replace(
        "COM\tmade up", "MTD\tpsm_search_engine_score[1]\t[MS, MS:1002995, Some:Posterior Error Probability, ]"
    )
    rows = [("AMK", "2-MOD:00719", mass("AMK", OX)), ("null", "null", 0)]
    rows += [(own, "null", mass(own, K8 * (own == "GGPDK"))) for own in ("GGPDK", "VVNQK", "HHDNK")]
    for scan, (sequence, modifications, own) in enumerate(rows):
        text += f"PSM\t{sequence}\t{scan}\tP\t{modifications}\t1\tms_run[1]:scannumber={scan}\t{own + PROTON}\t0.5\n"
    receipt, psms = staged(text, labels="silac")
    assert psms.select("peptide", "scan", "score").rows()[:3] == [
        ("AM[Oxidation]K", 0, -0.5),
        ("GGPDK[Label:13C(6)15N(2)]", 2, -0.5),
        ("VVNQK", 3, -0.5),
    ]
    assert (receipt.n_psms, *receipt.left_out.values()) == (4, 1)
    assert "--labels" in staged(text)[0].warnings[0]


@pytest.mark.parametrize("name", ["run=my%20B original=70 scan=3", "my%20B.70.70.2 original=70 part=1"])
def test_psms_of_split_spectra_lead_back_to_their_scans(tmp_path, name):
    sage = f"peptide\tproteins\tfilename\tscannr\tcharge\tcalcmass\nAAK\tP\tother.mzML\t{name}\t2\t288.18\n"
    for content in (
        sage,
        f"PSMId\tq-value\tpeptide\tproteinIds\n{name}\t0\tAAK\tP\n",
        MZID.format(RESULT.format("true", f'<cvParam accession="MS:1000796" value="{name}"/>')),
        f"{MZTAB}PSM\tAAK\t1\tP\tnull\t2\tms_run[1]:{name}\n",
    ):
        (tmp_path / "ids").write_text(content)
        assert read_psms(tmp_path / "ids").psms.select("run", "scan").rows() == [("my B", 70)]


def test_a_renamed_column_is_named_and_can_be_mapped_within_its_format(staged):
    rows = ("File", *MAXQUANT[1:]), ("A", 1, "_ACK_", 2, "P1", mass("ACK", CAM))
    with pytest.raises(
        it.InputError, match=r"MaxQuant msms.txt, of which it lacks 'Raw file' \(the role run\).*--columns"
    ):
        staged(*rows)
    assert staged(*rows, columns=("run=File",))[1][:, :2].rows() == [("A", "AC[Carbamidomethyl]K")]
    with pytest.raises(it.InputError, match="--columns names 'Fyle', which the table lacks"):
        staged(*rows, columns=("run=Fyle",))
    assert "read without them" in staged(MAXQUANT, rows[1], columns=("run=File",))[0].warnings[0]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (MZID.format(RESULT.format("true", "")).replace('id="p"', 'id="q"'), "'p' is missing"),
        (MZID[:-40], "truncated"),
        (MZTAB, "no PSM section"),
        (MZTAB + "PSM\tAAK\t1\n", "line 7 does not have the header's 7 fields"),
        (MZTAB + "PSM\tAAK\t1\tP\tnull\ttwo\tms_run[1]:scan=1\n", "line 7 has no number in column 'charge'"),
        (
            "Spectrum\tPeptide\tCharge\tAssigned Modifications\tProtein\nA.1.1.2\tAMK\t2\toxidised\tP\n",
            "row 1.*no list",
        ),
        ("PSMId\tq-value\tpeptide\tproteinIds\n17\t0\tAAK\tP\n", "need not be a scan"),
    ],
    ids=range(7),
)
def test_a_bad_file_is_named_with_its_cause(staged, content, cause):
    with pytest.raises(it.InputError, match=f"ids: .*{cause}"):
        staged(content)


@pytest.mark.parametrize(
    ("wanted", "others"),
    [
        (["combined/txt/msms.txt"], ["combined/txt/evidence.txt", "mqpar.xml"]),
        (["evidence.txt.gz"], ["peptides.txt"]),
        (["A/psm.tsv", "B/psm.tsv"], ["A/ion.tsv", "combined_ion.tsv"]),
        (["psm.tsv"], ["A.pepXML", "protein.tsv"]),
        (["Task2/AllPSMs.psmtsv"], ["Task2/AllPeptides.psmtsv", "allResults.txt"]),
        (["results.sage.tsv"], ["lfq.tsv"]),
        (["A.pep.xml", "B.tsv"], ["older/psm.tsv"]),
    ],
)
def test_a_tools_folder_stands_for_its_psms(tmp_path, wanted, others):
    for name in wanted + others:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    assert find_identifications(tmp_path)[0] == [tmp_path / name for name in wanted]


def test_beside_pepxml_only_tables_of_psms_are_read_and_the_others_are_named(tmp_path):
    for name, text in {
        "A.pep.xml": "",
        "B.tsv": "run\tRT\tpeptide\tcharge\tprotein\n",
        "C.csv": "run,scan,Sequence,z,protein\n",
        "design.tsv": "run\tcondition\nA\ta\n",
        "log.txt": "",
    }.items():
        (tmp_path / name).write_text(text)
    files, (note,) = find_identifications(tmp_path)
    assert [own.name for own in files] == ["A.pep.xml", "B.tsv"]
    assert all(own in note for own in ("3 files", "C.csv", "design.tsv", "log.txt"))
    assert tmp_path / "C.csv" in find_identifications(tmp_path, {"peptide": "Sequence"})[0]


def test_a_folder_of_two_searches_is_refused(tmp_path):
    (tmp_path / "msms.txt").touch()
    (tmp_path / "AllPSMs.psmtsv").touch()
    with pytest.raises(it.InputError, match="several searches"):
        find_identifications(tmp_path)


def test_psms_that_name_no_run_are_of_the_only_run_or_must_be_named_after_theirs(small_cohort, cli, refused, tmp_path):
    psms, runs = pl.read_csv(small_cohort / "psms.tsv", separator="\t"), sorted((small_cohort / "runs").iterdir())
    psms.filter(run="A1").select(
        "peptide", PSMId=pl.format("target_0_{}_{}_1", "scan", "charge"), proteinIds="protein", **{"q-value": "q_value"}
    ).write_csv(ids := tmp_path / "percolator.txt", separator="\t")
    assert "must be named after it" in refused("run", *runs[:2], "--ids", ids, "--out", tmp_path / "two")
    assert "percolator.txt -> A1" in cli("run", runs[0], "--ids", ids, "--out", tmp_path / "one")


def test_mapped_columns_serve_the_plan_the_run_and_later_additions(small_cohort, cli, refused, tmp_path):
    psms, runs = pl.read_csv(small_cohort / "psms.tsv", separator="\t"), sorted((small_cohort / "runs").iterdir())
    theirs = psms.select(
        File="run", Seq="peptide", z="charge", Acc="protein", RT=pl.col("rt_seconds") / 60, q="q_value"
    )
    theirs.write_csv(ids := tmp_path / "theirs.csv")
    columns = {"run": "File", "peptide": "Seq", "charge": "z", "protein": "Acc", "rt_minutes": "RT", "q_value": "q"}
    command = ("run", runs[0], "--ids", ids, "--out", tmp_path / "out", "--columns")
    assert "ROLE=COLUMN" in refused(*command, "time=RT")
    assert "Plan" in cli(*command, *(f"{role}={column}" for role, column in columns.items()), "--dry-run")
    it.run(runs[0], ids=ids, columns=columns, out=tmp_path / "out")
    assert "PSM table, with the file's q-values" in cli("add", tmp_path / "out", runs[1], "--ids", ids)

    found = pl.read_csv(tmp_path / "out/evidence.tsv", separator="\t").filter(origin="identified")
    assert found["run"].n_unique() == 2
    assert found.join(psms, on=["run", "peptide", "charge"], how="semi").height == found.height > 300
