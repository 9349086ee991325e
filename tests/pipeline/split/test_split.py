import base64
import gzip
import hashlib
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyteomics import mgf, mzml

import iontrace as it
from benchmarks.chimeras import accepted_ions, comet, comet_program
from iontrace.io.spectra.fragments import with_spectra
from iontrace.io.spectra.general import stream_mzml, vocabulary
from iontrace.io.spectra.peak_lines import peak_lines
from iontrace.io.spectra.writer import Precursor, Spectrum, write_mzml
from iontrace.signal import fragment_batches
from iontrace.simulate.mixtures import simulate_mixtures
from tests import manual
from tests.conftest import unavailable

ROOT = Path(__file__).parents[3]


@pytest.fixture(scope="module")
def mixtures(tmp_path_factory):
    simulate_mixtures(path := tmp_path_factory.mktemp("mixtures") / "a run.mzML", 150, window_th=2)
    return path


def edited(source, target, pattern, replacement="", count=0):
    text, n_edits = re.subn(pattern, replacement, source.read_text(), count=count, flags=re.DOTALL)
    assert n_edits
    target.write_text(text)
    return target


def spectra_of(path):
    return path.read_bytes().partition(b"\n")[2]


def rewritten(source, target, change):
    spectra = [
        Spectrum(s.scan_number, s.rt_seconds, *change(s.mz, s.intensity), Precursor(s.precursor_mz, int(s.charge), 2))
        for s in with_spectra(source, list, with_ms1=False)
    ]
    write_mzml(target, spectra, description="made up")
    return target


def test_a_run_in_mzxml_is_split_as_in_mzml(mixtures, tmp_path):
    scans = "".join(
        f'<scan num="{s.scan_number}" msLevel="2" peaksCount="{s.mz.size}" retentionTime="PT{s.rt_seconds}S">'
        f'<precursorMz precursorCharge="{s.charge:.0f}" windowWideness="2" activationMethod="HCD">{s.precursor_mz}'
        '</precursorMz><peaks precision="64" byteOrder="network">'
        f"{base64.b64encode(np.c_[s.mz, s.intensity].astype('>f8').tobytes()).decode()}</peaks></scan>"
        for s in with_spectra(mixtures, list, with_ms1=False)
    )
    (tmp_path / "a run.mzXML").write_text(f'<?xml version="1.0"?><mzXML><msRun>{scans}</msRun></mzXML>')
    counts = it.split_chimeras(tmp_path / "a run.mzXML", out=tmp_path / "a.mgf")
    it.split_chimeras(mixtures, out=tmp_path / "b.mgf")
    assert counts["n_secondary"].item() > 50
    assert spectra_of(tmp_path / "a.mgf") == spectra_of(tmp_path / "b.mgf")


def test_both_formats_hold_the_same_spectra_and_lead_back_to_their_scans(mixtures, tmp_path):
    counts = it.split_chimeras(mixtures, out=tmp_path / "a.mgf")
    it.split_chimeras(mixtures, out=tmp_path / "a.mzML")
    scans = {scan.scan_number: scan for scan in with_spectra(mixtures, list, with_ms1=False)}
    with mgf.read(str(tmp_path / "a.mgf"), use_index=False) as reader:
        from_mgf = list(reader)
    with mzml.MzML(str(tmp_path / "a.mzML"), use_index=False, cv=vocabulary()) as reader:
        from_mzml = list(reader)
    assert len(from_mgf) == 150 + counts["n_secondary"].item() > 200
    for number, (text, xml) in enumerate(zip(from_mgf, from_mzml, strict=True), 1):
        scan, precursor = scans[int(text["params"]["scans"])], xml["precursorList"]["precursor"][0]
        ion = precursor["selectedIonList"]["selectedIon"][0]
        assert xml["id"] == f"run=a%20run original={scan.scan_number} scan={number}"
        assert (
            text["params"]["rtinseconds"] == xml["scanList"]["scan"][0]["scan start time"] == round(scan.rt_seconds, 4)
        )
        assert text["params"]["pepmass"][0] == ion["selected ion m/z"]
        assert ion["selected ion m/z"] == precursor["isolationWindow"]["isolation window target m/z"]
        assert text["params"]["charge"][0] == ion["charge state"]
        np.testing.assert_allclose(text["m/z array"], xml["m/z array"], atol=6e-6, rtol=0)
        np.testing.assert_allclose(text["intensity array"], xml["intensity array"], rtol=6e-6)


def test_the_index_count_and_checksum_of_the_mzml_hold(mixtures, tmp_path):
    it.split_chimeras(mixtures, out=tmp_path / "a.mzML")
    data = (tmp_path / "a.mzML").read_bytes()
    offsets = re.findall(rb'<offset idRef="([^"]+)">(\d+)<', data)
    assert len(offsets) == data.count(b"<spectrum ") == int(re.search(rb'<spectrumList count="(\d+)"', data)[1])
    for at, (name, offset) in enumerate(offsets):
        assert data.startswith(b'<spectrum index="%d" id="%b"' % (at, name), int(offset))
    assert data.startswith(b"<indexList ", int(re.search(rb"<indexListOffset>(\d+)", data)[1]))
    body, tag, rest = data.partition(b"<fileChecksum>")
    assert rest.startswith(hashlib.sha1(body + tag).hexdigest().encode())


@given(st.lists(st.tuples(st.floats(0, 1e5), st.floats(2**-16, 2**36, width=32)), max_size=20))
def test_peaks_are_written_as_python_reads_them(peaks):
    mz, intensity = np.array(peaks).reshape(-1, 2).T
    text, ends = peak_lines(mz, intensity, np.array([0, len(peaks)]))
    read = np.array([line.split() for line in bytes(text[: ends[1]]).splitlines()], float).reshape(-1, 2)
    np.testing.assert_allclose(read[:, 0], mz, atol=5.1e-6, rtol=0)
    np.testing.assert_allclose(read[:, 1], intensity, rtol=6e-6)


def test_batches_peak_order_and_the_parser_change_nothing(mixtures, tmp_path, monkeypatch):
    def split(source, **options):
        return spectra_of(Path(it.split_chimeras(source, out=source.parent / "out", **options)["file"].item()))

    for name in ("plain", "general", "reversed", "small"):
        (tmp_path / name).mkdir()
    plain = Path(shutil.copy(mixtures, tmp_path / "plain"))
    expected, checked = split(plain), split(plain, ms1_check=True)
    assert len(checked) < len(expected)
    general = edited(mixtures, tmp_path / "general" / mixtures.name, "</spectrumList>", "<!-- late --></spectrumList>")
    assert split(general, ms1_check=True) == checked
    assert (
        split(rewritten(mixtures, tmp_path / "reversed" / mixtures.name, lambda *a: (a[0][::-1], a[1][::-1])))
        == expected
    )
    monkeypatch.setattr(fragment_batches, "_BATCH_SCANS", 7)
    assert split(Path(shutil.copy(mixtures, tmp_path / "small")), ms1_check=True) == checked


@pytest.mark.parametrize(
    "name", ["hek293/hek293_4", "unusual/faims_three_voltages", "unusual/profile", "unusual/sciex_ids"]
)
def test_the_scanner_reads_real_precursors_as_pyteomics_does(public_data, name):
    path = public_data / f"runs/{name}.mzML.gz"
    ours = with_spectra(path, list, with_ms1=True)
    assert any(scan.target_mz > 0 for scan in ours)
    np.testing.assert_equal([tuple(scan) for scan in ours], [tuple(scan) for scan in stream_mzml(path)])


def test_runs_go_into_a_folder_and_are_kept_until_something_changes(mixtures, tmp_path, monkeypatch, cli, refused):
    monkeypatch.chdir(tmp_path)
    Path("runs").mkdir()
    shutil.copy(mixtures, "runs/a.mzML")
    Path("runs/b.mzML.gz").write_bytes(gzip.compress(mixtures.read_bytes()))
    Path("runs/c.mzML").write_bytes(mixtures.read_bytes()[:50_000])
    with pytest.raises(it.InputError, match=r"(?s)1 of 3 runs cannot be split.*c.mzML: the file is truncated"):
        it.split_chimeras("runs")
    assert sorted(path.name for path in Path("split").iterdir()) == ["a.mgf", "b.mgf"]
    shutil.copy(mixtures, "runs/c.mzML")
    first = cli("split-chimeras", "runs")
    assert "450 MS2 scans in 3 runs" in first
    assert "reused: 2 files" in first
    whole = Path("split/a.mgf").read_bytes()
    Path("split/a.mgf").write_bytes(whole[:-100])
    assert "reused: 2 files" in cli("split-chimeras", "runs", "--workers", 1)
    assert Path("split/a.mgf").read_bytes() == whole
    assert "reused" not in cli("split-chimeras", "runs", "--min-pairs", 4)

    Path("split/b.mgf").write_text("mine")
    assert "was not written by split-chimeras" in refused("split-chimeras", "runs")
    assert "is an input" in refused("split-chimeras", "runs/a.mzML", "--out", "runs", "--format", "mzML")
    assert "one file cannot hold 3 runs" in refused("split-chimeras", "runs", "--out", "all.mgf")
    assert "End it with .mgf or .mzML" in refused("split-chimeras", "runs/a.mzML", "--out", "a.mgf.gz")
    assert "--min-pairs" in refused("split-chimeras", "runs", "--min-pairs", 0)


@pytest.mark.parametrize(
    ("pattern", "warning"),
    [
        (r"<isolationWindow>.*?</isolationWindow>", "No isolation window for 150 MS2 scans of 'a run'. 2 Th"),
        (r'<cvParam[^>]*"charge state" value="2"/>', "No precursor charge for"),
    ],
)
def test_a_missing_window_or_charge_gets_its_default_and_one_warning(mixtures, tmp_path, pattern, warning):
    it.split_chimeras(mixtures, out=tmp_path / "whole.mgf")
    split = it.split_chimeras(edited(mixtures, tmp_path / mixtures.name, pattern), out=tmp_path / "lacking.mgf")
    (line,) = split.attrs["warnings"]
    assert line.startswith(warning)
    assert spectra_of(tmp_path / "lacking.mgf") == spectra_of(tmp_path / "whole.mgf")


def test_low_resolution_is_refused_by_the_filter_string_or_by_the_peaks(public_data, tmp_path, refused):
    run = public_data / "runs/bsa/BSA3.mzML.gz"
    assert "low resolution: they were read in an ion trap" in refused(
        "split-chimeras", run, "--out", tmp_path / "a.mgf"
    )
    (tmp_path / "bare.mzML").write_bytes(gzip.decompress(run.read_bytes()).replace(b"ITMS", b"none"))
    assert "not spaced by residue masses" in refused(
        "split-chimeras", tmp_path / "bare.mzML", "--out", tmp_path / "a.mgf"
    )
    assert [path.name for path in tmp_path.iterdir()] == ["bare.mzML"]


@pytest.mark.parametrize(
    ("pattern", "replacement", "warning"),
    [
        ('MS:1000422" name="beam-type', 'MS:1000598" name="electron', "Electron-based fragmentation gave 40 MS2 scans"),
        (
            "</scan>\n</scanList>\n<prec",
            '<userParam name="filter string" value="ITMS + c"/>\\g<0>',
            "An ion trap read 40",
        ),
    ],
)
def test_scans_that_cannot_be_split_are_passed_on_as_they_are(mixtures, tmp_path, pattern, replacement, warning):
    split = it.split_chimeras(edited(mixtures, tmp_path / "a.mzML", pattern, replacement, 40), out=tmp_path / "a.mgf")
    assert split.attrs["warnings"][0].startswith(warning)
    with mgf.read(str(tmp_path / "a.mgf"), use_index=False) as reader:
        for written, scan in zip(reader, with_spectra(mixtures, list, with_ms1=False)[:40], strict=False):
            np.testing.assert_allclose(written["m/z array"], scan.mz, atol=1e-5)


def test_a_split_file_is_not_split_again(mixtures, tmp_path, refused):
    it.split_chimeras(mixtures, out=tmp_path / "once.mzML")
    assert "has been split already" in refused("split-chimeras", tmp_path / "once.mzML", "--out", tmp_path / "twice")


def test_a_run_without_what_is_needed_is_refused(mixtures, tmp_path, refused):
    def refusal(run, *options):
        return refused("split-chimeras", run, "--out", tmp_path / "out", *options)

    assert "no MS2 scan" in refusal(edited(mixtures, tmp_path / "a.mzML", r"<precursorList.*?</precursorList>"))
    assert "Drop --ms1-check" in refusal(rewritten(mixtures, tmp_path / "b.mzML", lambda *peaks: peaks), "--ms1-check")
    assert "no number" in refusal(rewritten(mixtures, tmp_path / "c.mzML", lambda mz, i: (mz * np.nan, i)))


@pytest.fixture
def hek293(public_data):
    if not comet_program():
        unavailable("Comet is not installed; Debian has it as comet-ms")
    return public_data / "runs/hek293"


@pytest.mark.slow
def test_the_walk_through_finds_a_fifth_more_ions_and_quantifies_them(hek293, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    (tmp_path / "data").symlink_to(hek293)
    script = manual.examples("chimeras.md", "sh")[0]
    ours = f'iontrace() {{ "{sys.executable}" -m iontrace "$@"; }}\n'
    ours += f'comet-ms() {{ "{comet_program()}" "$@"; }}\n'
    subprocess.run(["bash", "-e", "-c", ours + script], cwd=tmp_path, check=True, capture_output=True)
    before, after = (accepted_ions(sorted(folder.glob("*.pep.xml"))) for folder in (hek293, tmp_path / "split"))
    assert before.height == 455
    assert after.height >= 1.2 * before.height
    key = ["run", "peptide", "charge"]
    new, evidence = (
        after.join(before, on=key, how="anti"),
        pl.read_csv(tmp_path / "result/evidence.tsv", separator="\t"),
    )
    assert new.join(evidence.filter(origin="identified"), on=key).height > 0.7 * new.height
    assert it.open_proteins(tmp_path / "result").sizes["protein"] > 100


@pytest.mark.slow
def test_comet_finds_the_same_in_both_formats_under_any_name(hek293, tmp_path):
    run, results = hek293 / "hek293_4.mzML.gz", []
    for name in ("one.mgf", "other.mzML"):
        it.split_chimeras(run, out=tmp_path / name, ms1_check=True)
        comet([tmp_path / name], hek293 / "proteins.fasta")
        it.run(run, ids=(tmp_path / name).with_suffix(".pep.xml"), out=tmp_path / f"{name}-result")
        results.append(pl.read_csv(tmp_path / f"{name}-result/evidence.tsv", separator="\t").drop("q_value"))
    assert results[0].height > 80
    assert results[0].equals(results[1])
