import gzip

import numpy as np
import polars as pl
import pytest
from pyteomics import pepxml
from pyteomics.openms import idxml

import iontrace as it
from iontrace.identity.peptides import bare_sequence, masses_and_envelopes, respell
from iontrace.identity.psms import accept_psms
from iontrace.io.psms import read_psms
from iontrace.settings import RunSettings
from tests.made_up import write_rows

PEPXML = """<?xml version="1.0"?>
<msms_pipeline_analysis><msms_run_summary base_name="C:\\data\\A">
<search_summary><aminoacid_modification aminoacid="C" massdiff="57.0215" mass="160.0307" variable="N"/></search_summary>
<spectrum_query spectrum="A.7.7.2" start_scan="7" assumed_charge="2"><search_result>
<search_hit hit_rank="2" peptide="WRONGK" protein="X"><search_score name="expect" value="5"/></search_hit>
<search_hit hit_rank="1" peptide="ACMK" protein="P1 a description"><alternative_protein protein="rev_P2"/>
<modification_info mod_nterm_mass="43.0184" mod_cterm_mass="16.0187"><mod_aminoacid_mass position="3" mass="147.0354"/>
</modification_info><search_score name="expect" value="0.01"/></search_hit></search_result></spectrum_query>
<spectrum_query spectrum="A.8.8.2" start_scan="8" assumed_charge="2"><search_result/></spectrum_query>
</msms_run_summary></msms_pipeline_analysis>"""

IDXML = """<?xml version="1.0"?>
<IdXML><IdentificationRun><ProteinIdentification><ProteinHit id="PH_0" accession="P1"/>
<UserParam name="spectra_data" value="[/raw/A.mzML, /raw/B.mzML]"/></ProteinIdentification>
<PeptideIdentification score_type="hyperscore" higher_score_better="true" RT="12.5" spectrum_reference="a=0 scan=7">
<PeptideHit score="1" sequence="WRONGK" charge="2" protein_refs="PH_0"/>
<PeptideHit score="9" sequence=".(Acetyl)M[147.0354]S[+79.9663]K(Label:13C(6)15N(2)).(Amidated)"
 charge="3" protein_refs="PH_0">
<UserParam name="q-value" value="0.002"/><UserParam name="target_decoy" value="target+decoy"/></PeptideHit>
<UserParam name="id_merge_index" value="1"/></PeptideIdentification></IdentificationRun></IdXML>"""


def accepted(path, **settings):
    file = read_psms(path)
    return accept_psms(path, file.psms, file.score_name, RunSettings(**settings))


def test_pepxml_gives_the_top_hit_with_fixed_and_terminal_modifications(tmp_path):
    (tmp_path / "a").write_text(PEPXML)
    peptide = "[Acetyl]-AC[Carbamidomethyl]M[Oxidation]K-[Amidated]"
    assert accepted(tmp_path / "a").psms[:, :7].rows() == [("C:\\data\\A", peptide, 2, ["P1"], 7, None, None)]


@pytest.mark.parametrize(
    ("declared", "written", "name"),
    [("", "147.04", "Oxidation"), ("", "147", "Oxidation"), ("231.0565", "231.06", "+100.0160"), ("", "131.04", None)],
)
def test_pepxml_masses_that_are_rounded_pass_for_no_more(declared, written, name, tmp_path):
    variable = f'<aminoacid_modification aminoacid="M" mass="{declared}" variable="Y"/></search_summary>'
    (tmp_path / "a").write_text(PEPXML.replace("147.0354", written).replace("</search_summary>", variable))
    assert (
        accepted(tmp_path / "a").psms["peptide"].item().endswith(f"M[{name}]K-[Amidated]" if name else "MK-[Amidated]")
    )


@pytest.mark.parametrize(("massdiff", "is_kept"), [("1.0031", True), ("+-0.0", True), ("79.9663", False)])
def test_pepxml_of_an_open_search_loses_its_shifted_hits(massdiff, is_kept, tmp_path):
    (tmp_path / "a").write_text(PEPXML.replace('peptide="ACMK"', f'peptide="ACMK" massdiff="{massdiff}"'))
    assert accepted(tmp_path / "a").psms.height == is_kept


def test_idxml_gives_the_best_hit_of_the_right_run(tmp_path):
    (tmp_path / "a").write_text(IDXML)
    peptide = "[Acetyl]-M[Oxidation]S[Phospho]K[Label:13C(6)15N(2)]-[Amidated]"
    assert accepted(tmp_path / "a").psms[:, :7].rows() == [("/raw/B.mzML", peptide, 3, ["P1"], 7, 12.5, 0.002)]


def test_public_pepxml_agrees_with_pyteomics_and_with_the_engines_masses(public_data):
    for path in [
        public_data / "formats/pepxml/comet.pepXML.gz",
        public_data / "runs/hek293/hek293_2.pep.xml",
    ]:
        with (gzip.open if path.suffix == ".gz" else open)(path, "rb") as stream:
            queries = [query for query in pepxml.PepXML(stream, use_index=False) if query.get("search_hit")]
        psms, hits = read_psms(path).psms, [query["search_hit"][0] for query in queries]
        assert psms["scan"].to_list() == [query["start_scan"] for query in queries]
        assert psms["proteins"].to_list() == [[p["protein"] for p in hit["proteins"]] for hit in hits]
        masses, _ = masses_and_envelopes(respell(psms["peptide"]))
        np.testing.assert_allclose(masses, [hit["calc_neutral_pep_mass"] for hit in hits], atol=2e-4)


def test_public_idxml_agrees_with_pyteomics(public_data):
    path = public_data / "runs/bsa/BSA1.idXML"
    found, psms = list(idxml.IDXML(str(path), use_index=False)), read_psms(path).psms
    assert psms["rt_seconds"].to_list() == [each["RT"] for each in found]
    assert psms["q_value"].to_list() == [each["PeptideHit"][0]["score"] for each in found]
    assert bare_sequence(psms["peptide"])[0] == "SHCIAEVEK"


def test_q_values_from_decoys_give_the_ions_that_the_data_is_documented_to_have(public_data):
    files = sorted(public_data.glob("runs/hek293/*.pep.xml"))
    assert [accepted(path).psms.select("peptide", "charge").n_unique() for path in files] == [
        127,
        138,
        86,
        104,
    ]


def test_every_psm_is_accepted_or_counted_with_a_reason(tmp_path):
    path = write_rows(
        tmp_path / "psms.tsv",
        ("run", "peptide", "charge", "protein", "scan", "q_value"),
        ("A", "PEPTIDEK", 2, "P1; DECOY_P2", 1, 0.01),
        ("A", "PEPTIDEK", 2, "P1", 2, 0.011),
        ("A", "PEPTIDEK", 2, "P1", 2, ""),
        ("A", "KEDITPEP", 2, "made.up_P1;rev_P2", 3, 0),
        ("A", "PEPXIDEK", 2, "P1", 4, 0),
        ("A", "PEPTIDEK", 0, "P1", 5, 0),
    )
    result = accepted(path, decoy_prefix="made.up_")
    assert result.psms.select("scan", "proteins").rows() == [(1, ["P1"])]
    assert list(result.left_out.values()) == [1] * 5


HEADER = "run\tpeptide\tcharge\tprotein\tscan\n"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (PEPXML[:-60], "truncated"),
        (PEPXML.replace(' assumed_charge="2"', ""), "'assumed_charge' is missing"),
        (IDXML.replace("id_merge_index", "other"), "merges 2 runs"),
        ("<mzML/>", "not pepXML, idXML or mzIdentML"),
        ("run\tpeptide\tcharge\tprotein\n", "'scan' or 'rt_seconds'"),
        (HEADER + "A\tPEPK\t2.5\tP\t1\n", "column 'charge'.*whole"),
        (HEADER + "A\tPEPK\t2\tP\t\n", "a scan or a time"),
        (HEADER + "A\tPEM*K\t2\tP\t1\n", r"'PEM\*K' is not a ProForma"),
        (HEADER + "A\tPEM[Rust]K\t2\tP\t1\n", r"\[Rust\] is no Unimod name"),
        (HEADER + "A\tPEK[+42]\t2\tP\t1\n", "could be Acetyl or Trimethyl"),
        (HEADER + "A\tPEK\t2\tDECOY_P\t1\n", "decoys, but no q-values"),
    ],
    ids=range(11),
)
def test_bad_identifications_are_named_with_their_cause(content, cause, tmp_path):
    (tmp_path / "ids").write_text(content)
    with pytest.raises(it.InputError, match=f"ids: .*{cause}"):
        accepted(tmp_path / "ids")


def test_a_fixed_terminal_modification_applies_where_a_hit_leaves_it_out(tmp_path):
    label = '<terminal_modification terminus="N" massdiff="229.1629" mass="230.1707" variable="N"/></search_summary>'
    (tmp_path / "a").write_text(PEPXML.replace('mod_nterm_mass="43.0184"', "").replace("</search_summary>", label))
    assert accepted(tmp_path / "a").psms["peptide"][0].startswith("[TMT6plex]-AC")


def test_the_dataset_of_read_psms_is_refused_as_ids_with_what_ids_takes(tmp_path):
    frame = pl.DataFrame({"run": "A", "peptide": "PEPTIDEK", "charge": 2, "protein": "P", "scan": 1, "q_value": 0.0})
    (tmp_path / "A.mzML").touch()
    with pytest.raises(it.InputError, match=r"ids takes the search's files.*Pass what read_psms was given"):
        it.run(tmp_path / "A.mzML", ids=it.read_psms(frame), out=tmp_path / "out")
