"""Every public file of identifications, against the csv module and pyteomics."""

import csv
import gzip
import re
import zipfile

import numpy as np
import polars as pl
import pytest
from psims.controlled_vocabulary.controlled_vocabulary import OBOCache
from pyteomics import mzid, mztab

import iontrace as it
from iontrace.identity.peptides import bare_sequence, masses_and_envelopes
from iontrace.identity.psms import accept_psms
from iontrace.io.psms import read_psms
from iontrace.io.psms.folders import find_identifications
from iontrace.io.psms.reasons import Reason
from iontrace.settings import RunSettings

PROTON = 1.00727647


def rows_of(path):
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt", encoding="utf-8-sig", newline="") as stream:
        rows = csv.DictReader(stream, delimiter="," if path.suffix == ".csv" else "\t")
        rows.fieldnames = [re.sub(r"\W", " ", name).lower() for name in rows.fieldnames]
        return list(rows)


def everything(path, format):
    """The targets and decoys that are usable, whatever their q-values, in the file's order; and the acceptance."""
    file = read_psms(path)
    assert file.format == format
    assert not [warning for warning in file.warnings if warning.startswith("No use")]
    numbered = file.psms.with_columns(faims_volts=pl.int_range(pl.len()).cast(pl.Float64))
    accepted = accept_psms(path, numbered, file.score_name, RunSettings(max_q=1))
    return pl.concat([accepted.psms, accepted.decoys]).sort("faims_volts"), accepted


def check(psms, rows, *, sequence, charge, mass=None, minutes=None, seconds=None, atol=2e-4):
    assert bare_sequence(psms["peptide"]).to_list() == [row[sequence] for row in rows]
    assert psms["charge"].to_list() == [int(row[charge]) for row in rows]
    times = [float(row[minutes]) * 60 if minutes else float(row[seconds]) for row in rows]
    np.testing.assert_allclose(psms["rt_seconds"], times, rtol=1e-6)
    if mass:
        np.testing.assert_allclose(masses_and_envelopes(psms["peptide"])[0], [float(r[mass]) for r in rows], atol=atol)


@pytest.mark.parametrize(
    ("name", "n_psms", "n_matches"),
    [
        ("formats/maxquant/msms_sample.txt", 400, 0),
        ("runs/low-input/msms.txt", 131, 0),
        ("runs/low-input/evidence.txt", 103, 22),
        ("formats/maxquant/mq_ev.csv", 1065, 510),
        ("formats/maxquant/evidence.txt", 484, 151),
    ],
)
def test_maxquant(public_data, name, n_psms, n_matches):
    psms, accepted = everything(public_data / name, f"MaxQuant {'msms' if 'msms' in name else 'evidence'}.txt")
    rows = [row for row in rows_of(public_data / name) if "MATCH" not in row["type"]]
    assert len(rows) == n_psms
    assert accepted.left_out.get(Reason.MAXQUANT_MBR, 0) == n_matches
    check(psms, rows, sequence="sequence", charge="charge", mass="mass", minutes="retention time")
    assert psms["run"].to_list() == [row["raw file"] for row in rows]
    assert psms["scan"].to_list() == [int(row.get("scan number") or row["ms ms scan number"]) for row in rows]
    assert psms["is_decoy"].to_list() == [row["reverse"] == "+" for row in rows]
    assert psms["proteins"].list.join(";").to_list() == [row["proteins"] for row in rows]


def test_metamorpheus(public_data):
    path = public_data / "runs/low-input/AllPSMs.psmtsv"
    (psms, _), rows = everything(path, "MetaMorpheus"), rows_of(path)
    names = {"mass": "peptide monoisotopic mass", "minutes": "scan retention time"}
    check(psms, rows, sequence="base sequence", charge="precursor charge", **names)
    assert psms.select("scan", "q_value").rows() == [(int(r["scan number"]), float(r["qvalue"])) for r in rows]
    assert (psms.height, psms["is_decoy"].sum()) == (286, 5)


def test_flashlfq(public_data):
    path = public_data / "formats/flashlfq/generic_psms.tsv"
    (psms, _), rows = everything(path, "FlashLFQ's generic table"), rows_of(path)
    names = {"mass": "peptide monoisotopic mass", "minutes": "scan retention time"}
    check(psms, rows, sequence="base sequence", charge="precursor charge", **names)
    assert psms["proteins"].to_list() == [row["protein accession"].split("|") for row in rows]
    assert psms.height == 89


def test_fragpipe(public_data, tmp_path):
    zipfile.ZipFile(public_data / "formats/fragpipe/fragpipe.zip").extractall(tmp_path)
    files, _ = find_identifications(tmp_path)
    assert files == sorted(tmp_path.glob("*/psm.tsv"))
    assert len(files) == 9
    for path in [*files, public_data / "formats/fragpipe/FraggerPsm_FragPipev21.1_psm.tsv"]:
        (psms, accepted), rows = everything(path, "FragPipe psm.tsv"), rows_of(path)
        # The search took deamidated peptides for isotope errors. Nearly all have an N, against half of the others.
        kept = set(psms["faims_volts"].cast(pl.Int64))
        shifted = [row for at, row in enumerate(rows) if at not in kept and not row["protein"].startswith("rev_")]
        assert len(shifted) < 0.1 * len(rows)
        assert (Reason.SHIFTED_PRECURSOR in accepted.left_out) == (path in files)
        assert sum("N" in row["peptide"] for row in shifted) >= 0.8 * len(shifted)
        rows = [row for at, row in enumerate(rows) if at in kept]
        names = {"mass": "calculated peptide mass", "seconds": "retention"}
        check(psms, rows, sequence="peptide", charge="charge", atol=2e-3, **names)
        spectra = [row["spectrum"].rsplit(".", 3) for row in rows]
        assert psms.select("run", "scan").rows() == [(run, int(scan)) for run, scan, *_ in spectra]
        proteins = [[row["protein"], *filter(None, row["mapped proteins"].split(", "))] for row in rows]
        assert psms["is_decoy"].to_list() == [all(name.startswith("rev_") for name in own) for own in proteins]


@pytest.mark.parametrize(
    ("name", "scan"), [("results.sage.tsv", 30069), ("results.sage.parquet", 30069), ("resultsIM.sage.tsv", 45762)]
)
def test_sage(public_data, name, scan):
    path = public_data / "formats/sage" / name
    (psms, _), (row,) = everything(path, "Sage"), rows_of(path.with_suffix(".tsv"))
    check(psms, [row], sequence="peptide", charge="charge", mass="calcmass", minutes="rt", atol=1e-3)
    assert psms.select("run", "scan", "proteins").row(0) == (row["filename"], scan, row["proteins"].split(";"))
    assert psms.select("q_value", "mobility").row(0) == (float(row["spectrum_q"]), float(row["ion_mobility"]))


def test_proteome_discoverer(public_data):
    path = public_data / "formats/pd/pd_input.csv"
    (psms, _), rows = everything(path, "Proteome Discoverer"), rows_of(path)
    assert psms.height == 247
    check(
        psms,
        [row | {"plain": row["sequence"].upper()} for row in rows],
        sequence="plain",
        charge="charge",
        minutes="rt  min ",
    )
    observed = [float(row["mh   da "]) - PROTON for row in rows]
    np.testing.assert_allclose(masses_and_envelopes(psms["peptide"])[0], observed, rtol=1e-5)
    assert psms.select("run", "scan").rows() == [(row["spectrum file"], int(row["first scan"])) for row in rows]


def test_percolator(public_data):
    path = public_data / "formats/percolator/psms.pout.gz"
    (psms, _), rows = everything(path, "Percolator"), rows_of(path)
    assert psms.height == 13949
    expected = [(int(r["psmid"].rpartition("=")[2]), float(r["q value"]), r["label"] == "-1") for r in rows]
    assert psms.select("scan", "q_value", "is_decoy").rows() == expected
    for proteins, row in zip(psms["proteins"].to_list(), rows, strict=True):
        names = [
            name for name in (row["proteinids"], *row.get(None, [])) if row["label"] == "-1" or "_REVERSED" not in name
        ]
        assert ";".join(proteins) == ";".join(names)
    shifts = [sum(map(float, re.findall(r"\[(.*?)\]", row["peptide"]))) for row in rows]
    masses = [masses_and_envelopes(own)[0] for own in (psms["peptide"], bare_sequence(psms["peptide"]))]
    np.testing.assert_allclose(masses[0] - masses[1], shifts, atol=1e-4)
    assert "state no charge" in read_psms(path).warnings[0]


@pytest.mark.parametrize(
    ("name", "scans", "proton"),
    [("test_msgf.mzid", [26559, 28404], 0), ("MzIdentMLFile_msgf_mini.mzid", [32805, 26090, 26157], PROTON)],
)
def test_mzidentml(public_data, name, scans, proton):
    path = public_data / "formats/mzid" / name
    vocabulary = OBOCache(enabled=False, use_remote=False).load("http://purl.obolibrary.org/obo/ms/psi-ms.obo")
    with mzid.MzIdentML(str(path), cv=vocabulary) as reader:
        hits = [result["SpectrumIdentificationItem"][0] for result in reader]
    file, psms = read_psms(path), everything(path, "mzIdentML")[1].psms
    assert bare_sequence(file.psms["peptide"]).to_list() == [hit["PeptideSequence"] for hit in hits]
    assert file.psms["score"].to_list() == [-hit["MS-GF:SpecEValue"] for hit in hits]
    assert file.psms["is_decoy"].fill_null(False).to_list() == [h["PeptideEvidenceRef"][0]["isDecoy"] for h in hits]
    assert psms["scan"].to_list() == scans
    mz = masses_and_envelopes(psms["peptide"])[0] / psms["charge"].to_numpy() + proton
    np.testing.assert_allclose(mz, [hit["calculatedMassToCharge"] for hit in hits[: len(scans)]], atol=2e-4)


@pytest.mark.parametrize(
    ("name", "n_psms", "n_wrong"), [("ProteomicsLFQ_1_out.mzTab", 115, 0), ("MzTabFile_labelfree.mzTab", 50, 18)]
)
def test_mztab(public_data, name, n_psms, n_wrong):
    """The format's own example leaves the modifications out of its m/z values."""
    path = public_data / "formats/mztab" / name
    with path.open() as stream:
        tables = mztab.MzTab(stream, table_format="dict")
    rows = {}
    for row in tables.spectrum_match_table["rows"]:
        rows.setdefault(row["PSM_ID"], row | {"proteins": []})["proteins"] += row["accession"].split(",")
    psms, accepted = everything(path, "mzTab")
    assert (len(rows), accepted.left_out.get(Reason.WRONG_MASS, 0)) == (n_psms, n_wrong)
    rows = [row for row in rows.values() if not (n_wrong and row["modifications"])]
    rows = [row | {"mass": (row["calc_mass_to_charge"] - PROTON) * row["charge"]} for row in rows]
    check(psms, rows, sequence="sequence", charge="charge", mass="mass", seconds="retention_time", atol=5e-3)
    assert psms["proteins"].to_list() == [row["proteins"] for row in rows]
    places = [re.fullmatch(r"(.+):\w+=(\d+)", row["spectra_ref"]) for row in rows]
    assert psms.select("run", "scan").rows() == [(tables.metadata[f"{p[1]}-location"], int(p[2])) for p in places]


def test_maxquant_and_metamorpheus_lead_to_the_same_peaks(public_data, cli, tmp_path):
    """The scan numbers of the one are those of the run; the other's count from the slice's start."""
    folder, areas, printed = public_data / "runs/low-input", [], ""
    for name in ("msms.txt", "AllPSMs.psmtsv"):
        printed += cli("run", folder / "K13_02ng_1min_frac1.mzML.gz", "--ids", folder / name, "--out", tmp_path / name)
        areas.append(it.open_cube(tmp_path / name).intensity.isel(sample=0).to_series())
    for line in ("131 PSMs in 1 file: MaxQuant msms.txt", "Carbamidomethyl on C", "286 PSMs in 1 file: MetaMorpheus"):
        assert line in printed
    ratios = (areas[0] / areas[1]).dropna()
    assert len(ratios) > 20
    assert np.mean(np.abs(ratios - 1) < 0.05) > 0.9
