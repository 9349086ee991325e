import base64
import gzip
import re
import zlib

import numpy as np
import pynumpress
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lxml import etree
from pyteomics import mzml as pyteomics_mzml

import iontrace as it
from iontrace.io.spectra import document, mzml, read_scans
from iontrace.io.spectra.general import vocabulary
from iontrace.io.spectra.numpress import decode_numpress
from iontrace.io.spectra.writer import Precursor, Spectrum, write_mzml

MZ, INTENSITY = np.array([400.25, 500.5, 1200.125]), np.array([10.0, 2000.0, 30.0])


@pytest.fixture
def text(tmp_path):
    """Three MS1 scans, one of them empty, and two fragment scans."""
    spectra = [
        Spectrum(5, 60.0, MZ, INTENSITY),
        Spectrum(6, 60.3, MZ[:1], INTENSITY[:1], Precursor(500.5, 2, 2.0)),
        Spectrum(7, 61.5, MZ[:0], INTENSITY[:0]),
        Spectrum(8, 61.8, MZ[:2], INTENSITY[:2], Precursor(400.25, 3, 2.0)),
        Spectrum(9, 63.0, MZ + 1, INTENSITY * 2),
    ]
    write_mzml(tmp_path / "clean.mzML", spectra, description="made up")
    return (tmp_path / "clean.mzML").read_text()


def saved(tmp_path, content, name="run.mzML"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / name


def assert_is_the_made_up_run(lcms):
    np.testing.assert_array_equal(lcms.mz, np.r_[MZ, MZ + 1])
    np.testing.assert_array_equal(lcms.intensity, np.r_[INTENSITY, INTENSITY * 2])
    np.testing.assert_allclose(lcms.rt_seconds, [60, 61.5, 63])
    np.testing.assert_allclose(lcms.ms2_rt_seconds, [60.3, 61.8])
    assert lcms.first_peak.values.tolist() == [0, 3, 3]
    assert (lcms.scan_number.values.tolist(), lcms.ms2_scan_number.values.tolist()) == ([5, 7, 9], [6, 8])


class Oracle(pyteomics_mzml.MzML):
    """Spares pyteomics the parts that a map has nothing of."""

    def _get_info_smart(self, element, **options):
        if element.tag.endswith("}spectrum") and element.find("{*}precursorList") is not None:
            is_fragment_scan = element.find("{*}cvParam[@name='ms level'][@value='2']") is not None
            etree.strip_elements(element, "{*}precursorList", *["{*}binaryDataArrayList"] * is_fragment_scan)
        return super()._get_info_smart(element, **options)


def assert_equals_pyteomics(path):
    scans = mzml.scan_mzml(path)
    with (gzip.open if path.suffix == ".gz" else open)(path, "rb") as stream:
        spectra = list(Oracle(stream, use_index=False, cv=vocabulary(), huge_tree=True))
    times = [spectrum["scanList"]["scan"][0]["scan start time"] for spectrum in spectra]
    seconds = np.array([time * {"minute": 60, "second": 1}[time.unit_info] for time in times])
    is_ms1 = np.array([spectrum["ms level"] == 1 for spectrum in spectra])
    np.testing.assert_array_equal(scans.rt_seconds, seconds[is_ms1])
    np.testing.assert_array_equal(scans.ms2_rt_seconds, seconds[~is_ms1])
    for mz, intensity, spectrum in zip(scans.mz, scans.intensity, np.array(spectra)[is_ms1], strict=True):
        np.testing.assert_array_equal(mz, spectrum["m/z array"], err_msg=str(path))
        # Numpress's logged floats go through exp, whose last bit differs between libraries.
        slack = 1e-15 if "numpress" in path.name else 0
        np.testing.assert_allclose(intensity, spectrum["intensity array"], rtol=slack, err_msg=str(path))


def test_the_scanner_equals_pyteomics_on_every_public_file(public_data):
    paths = sorted(public_data.rglob("*.mzML*"))
    assert len(paths) >= 20
    for path in paths:
        assert_equals_pyteomics(path)


def test_the_scanner_equals_pyteomics_on_a_simulated_run(small_cohort):
    assert_equals_pyteomics(small_cohort / "runs" / "A1.mzML")


def in_seconds(text):
    pattern = r'value="([\d.]+)" unitCvRef="UO" unitAccession="UO:0000031" unitName="minute"'
    return re.sub(pattern, lambda m: f'unitAccession="UO:0000010" value="{float(m[1]) * 60:e}" unitName="second"', text)


def with_groups(text):
    params = (
        re.search(r'<cvParam[^>]*"ms level" value="1"/>', text)[0],
        re.search(r"<cvParam[^>]*zlib[^>]*>", text)[0],
    )
    groups = "".join(f'<referenceableParamGroup id="g{i}">{p}</referenceableParamGroup>' for i, p in enumerate(params))
    for i, param in enumerate(params):
        text = text.replace(param, f'<referenceableParamGroupRef ref="g{i}"/>')
    return text.replace(
        "<softwareList",
        f'<referenceableParamGroupList count="2">{groups}</referenceableParamGroupList><softwareList',
    )


SCANNED_FORMS = {
    "gzip": lambda text: gzip.compress(text.encode()),
    "one line": lambda text: text.replace("\n", ""),
    "byte-order mark and CRLF": lambda text: "\ufeff" + text.replace("\n", "\r\n"),
    "seconds": in_seconds,
    "parameter groups": with_groups,
    "wrapped base64": lambda text: re.sub(r"(<binary>.{8})", r"\1\n  ", text),
    "Thermo ids": lambda text: text.replace('"scan=', '"controllerType=0 controllerNumber=1 scan='),
    "a slice's stale count": lambda text: text.replace('spectrumList count="5"', 'spectrumList count="900"'),
    "a comment in the header": lambda text: text.replace("<cvList", "<!-- <cvList> --><cvList"),
}
PARSED_FORMS = {
    "single quotes": lambda text: text.replace('"', "'"),
    "UTF-16": lambda text: text.replace("utf-8", "utf-16").encode("utf-16"),
    "a spectrum in a comment": lambda text: text.replace(
        "</spectrumList>", '<!--<spectrum id="x"></spectrum>--></spectrumList>'
    ),
}


@pytest.mark.parametrize("form", [*SCANNED_FORMS, *PARSED_FORMS])
def test_legal_forms_of_mzml_give_the_same_map(form, text, tmp_path, caplog):
    caplog.set_level("INFO", "iontrace")
    assert_is_the_made_up_run(it.read_map(saved(tmp_path, (SCANNED_FORMS | PARSED_FORMS)[form](text))))
    assert ("slower general parser" in caplog.text) == (form in PARSED_FORMS)


@pytest.mark.parametrize("size", [1, 7, 64, 1000])
def test_block_boundaries_do_not_matter(size, text, tmp_path, monkeypatch):
    monkeypatch.setattr(document, "BLOCK_BYTES", size)
    assert_is_the_made_up_run(it.read_map(saved(tmp_path, text)))


def test_ids_without_a_scan_number_count_from_one(text, tmp_path):
    scans = read_scans(saved(tmp_path, text.replace('id="scan=', 'id="frame=3 scan=')))
    assert (scans.scan_number, list(scans.ms2_scan_number)) == ([1, 3, 5], [2, 4])


@pytest.mark.parametrize("precision", [32, 64])
@pytest.mark.parametrize("nested", [False, True])
def test_mzxml_gives_the_same_map(precision, nested, tmp_path):
    def scan(number, level, seconds, mz, intensity, inner=""):
        data = base64.b64encode(zlib.compress(np.c_[mz, intensity].astype(f">f{precision // 8}").tobytes())).decode()
        own = (
            f'<scan num="{number}" msLevel="{level}" peaksCount="{len(mz)}" retentionTime="PT{seconds}S"'
            ' centroided="1">'
            f'<peaks precision="{precision}" byteOrder="network" compressionType="zlib">{data}</peaks>'
        )
        return f"{own}{inner}</scan>" if nested else f"{own}</scan>{inner}"

    scans = (
        scan(5, 1, 60, MZ, INTENSITY, scan(6, 2, 60.3, MZ, INTENSITY))
        + scan(7, 1, 61.5, [], [], scan(8, 2, 61.8, MZ, INTENSITY))
        + scan(9, 1, 63, MZ + 1, INTENSITY * 2)
    )
    document = f'<?xml version="1.0"?><mzXML><msRun scanCount="5">{scans}</msRun></mzXML>'
    assert_is_the_made_up_run(it.read_map(saved(tmp_path, gzip.compress(document.encode()), "run.mzXML.gz")))
    with pytest.raises(it.InputError, match="truncated"):
        it.read_map(saved(tmp_path, document[:-40], "cut.mzXML"))


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda text: "", "empty"),
        (lambda text: gzip.compress(b""), "empty"),
        (lambda text: gzip.compress(text.encode())[:-3], "gzip file is truncated"),
        (lambda text: "peptide\tcharge\n", "not an mzML, mzXML"),
        (
            lambda text: text.replace('"ms level" value="1"', '"ms level" value="2"'),
            r"no MS1 scans \(5 fragment",
        ),
        (lambda text: text.replace('Length="3"', 'Length="4"'), "spectrum 1 .* 3 values, not the declared 4"),
        (lambda text: text.replace('Length="3"', 'Length="9999999999"'), "the limit is"),
        (lambda text: text.replace("<binary>eJ", "<binary>AA"), "damaged"),
        (lambda text: text.replace("MS:1000574", "MS:1003826"), "other than zlib, zstd or numpress"),
        (lambda text: text.replace("UO:0000031", "UO:0000021"), "no known unit"),
        (lambda text: re.sub("<cvParam[^>]*scan start time[^>]*>", "", text), "no scan start time"),
        (lambda text: text.replace("</spectrum>", "", 1), "truncated or damaged"),
        (lambda text: text.replace("<indexedmzML", '<!DOCTYPE a [<!ENTITY b "c">]><indexedmzML'), "entities"),
    ],
)
def test_a_bad_file_is_named_with_its_cause(spoil, cause, text, tmp_path):
    with pytest.raises(it.InputError, match=rf"run\.mzML: .*{cause}"):
        it.read_map(saved(tmp_path, spoil(text)))


def test_a_file_cut_anywhere_before_its_end_is_refused(text, tmp_path):
    for length in range(100, text.index("</mzML>") + 3, 37):
        with pytest.raises(it.InputError, match="truncated"):
            it.read_map(saved(tmp_path, text[:length]))


@given(st.lists(st.floats(1, 5000), min_size=3, max_size=40))
def test_numpress_decodes_as_its_reference_library_does(values):
    values = np.array(values)
    for scheme, encoded in {
        "linear": pynumpress.encode_linear(values, 1e5),
        "pic": pynumpress.encode_pic(values),
        "slof": pynumpress.encode_slof(values, 3000.0),
    }.items():
        expected = getattr(pynumpress, f"decode_{scheme}")(encoded)
        np.testing.assert_allclose(decode_numpress(encoded.tobytes(), scheme, values.size), expected, rtol=1e-14)


@pytest.mark.parametrize(("scheme", "data"), [("pic", b"\x01"), ("linear", b"\x40" * 5), ("slof", b"\x40" * 9)])
def test_damaged_numpress_raises_instead_of_aborting(scheme, data):
    with pytest.raises(ValueError, match=r"damaged|multiple"):
        decode_numpress(data, scheme, 9)
