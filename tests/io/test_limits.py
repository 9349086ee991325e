"""Input past a limit of docs/limits.md is refused, and no XML entity is expanded or fetched."""

import base64
import gzip
import re
import time
import tracemalloc
import zlib
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import iontrace as it
from iontrace.io import fasta, files, xml
from iontrace.io.psms import read_psms
from iontrace.io.spectra import arrays, markup, scans
from iontrace.io.spectra import document as mzml_document
from iontrace.io.spectra.compressions import Compression
from iontrace.io.spectra.fragments import with_spectra
from tests.io.spectra.test_spectra import saved, text, with_groups  # noqa: F401

MZXML = (
    '<mzXML><msRun><scan num="1" msLevel="1" peaksCount="1" retentionTime="PT1S" centroided="1">@@'
    '<peaks precision="32" byteOrder="network" compressionType="zlib">{}</peaks></scan></msRun></mzXML>'
)
PEPXML = (
    '<msms_pipeline_analysis><msms_run_summary base_name="a"><spectrum_query start_scan="1" assumed_charge="2">@@'
    '<search_hit peptide="PEPTIDEK" protein="P"/></spectrum_query></msms_run_summary></msms_pipeline_analysis>'
)
IDXML = (
    '<IdXML><IdentificationRun><PeptideIdentification RT="1" score_type="q-value">@@'
    '<PeptideHit score="0" sequence="PEPTIDEK" charge="2"/></PeptideIdentification></IdentificationRun></IdXML>'
)
read_fragments = partial(with_spectra, use=list, with_ms1=True)


def packed(data):
    return base64.b64encode(zlib.compress(data)).decode()


@pytest.fixture(params=["mzML", "mzML fragments", "mzXML", "pepXML", "idXML"])
def kind(request, text):  # noqa: F811
    """A reader, and a sound document without a declaration. Its @@ is inside a spectrum or a PSM."""
    mzml = text.partition("\n")[2].replace("<scanList", "@@<scanList", 1)
    return {
        "mzML": (it.read_map, mzml),
        "mzML fragments": (read_fragments, mzml),
        "mzXML": (it.read_map, MZXML.format(packed(np.array([400, 9], ">f4").tobytes()))),
        "pepXML": (read_psms, PEPXML),
        "idXML": (read_psms, IDXML),
    }[request.param]


def refusal(read, path, most_bytes=None):
    """The message. ``most_bytes`` bounds what Python and NumPy may allocate meanwhile."""
    if most_bytes:
        tracemalloc.start()
    try:
        with pytest.raises(it.InputError, match=re.escape(path.name)) as caught:
            read(path)
        assert not most_bytes or tracemalloc.get_traced_memory()[1] < most_bytes
    finally:
        tracemalloc.stop()
    return str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("padding", [0, 40_000])
def test_a_document_type_is_refused_wherever_it_stands(kind, encoding, padding, tmp_path):
    read, document = kind
    other = saved(tmp_path, "words of another file", "other.txt").as_uri()
    # The comment has the root's name, by which the format is told.
    prolog = f'<?xml version="1.0" encoding="{encoding}"?><!-- {document[:30]}{" " * padding} -->'
    read(saved(tmp_path, (prolog + document.replace("@@", "")).encode(encoding)))
    for declaration in ('[<!ENTITY e "text">]', f'[<!ENTITY e SYSTEM "{other}">]', f'SYSTEM "{other}"'):
        whole = f"{prolog}<!DOCTYPE a {declaration}>{document.replace('@@', '<note>&e;</note>')}"
        assert "declares a document type" in refusal(read, saved(tmp_path, whole.encode(encoding)))


def test_a_document_type_is_refused_in_an_encoding_that_hides_it_from_a_search(tmp_path):
    whole = '<?xml version="1.0" encoding="utf-7"?>+ADw-!DOCTYPE a [+ADw-!ENTITY e "text">]>' + IDXML
    assert re.search("declares a document type|Unsupported encoding", refusal(read_psms, saved(tmp_path, whole)))


def test_nesting_is_limited(kind, tmp_path):
    read, document = kind
    # With a comment, mzML goes to a parser. The scanner holds nothing for a level.
    within, beyond = ("<!---->" + "<a>" * depth + "</a>" * depth for depth in (50, 100_000))
    read(saved(tmp_path, document.replace("@@", within)))
    assert "limit of 256 levels" in refusal(read, saved(tmp_path, document.replace("@@", beyond)))


@pytest.mark.parametrize(
    ("filling", "cause"),
    [("<a>" + "x" * 2000 + "</a>", "limit of 1 MiB"), ("<!---->" + '<a b="c"/>' * 20, "limit of 10,000 tags")],
    ids=["bytes", "nodes"],
)
def test_an_element_is_limited(kind, filling, cause, tmp_path, monkeypatch):
    read, document = kind
    for module in (xml, mzml_document):
        monkeypatch.setattr(module, "MAX_ELEMENT_BYTES", 1 << 20)
    monkeypatch.setattr(xml, "MAX_ELEMENT_NODES", 10_000)
    assert cause in refusal(read, saved(tmp_path, document.replace("@@", filling * 2000)))


def test_what_lies_between_psms_is_freed_and_not_counted(tmp_path, monkeypatch):
    monkeypatch.setattr(xml, "MAX_ELEMENT_NODES", 30_000)
    path = saved(tmp_path, IDXML.replace("<Identif", "<b>" + "<a/>" * 200_000 + "</b><Identif").replace("@@", ""))
    (held,) = (len(list(own.getroottree().iter())) for _, own in xml.elements(path, "PeptideIdentification"))
    assert held < 20_000


def test_a_long_text_or_prolog_is_refused(tmp_path):
    assert "limit" in refusal(read_psms, saved(tmp_path, PEPXML.replace("@@", "x" * 11_000_000)))
    assert "no element starts" in refusal(read_psms, saved(tmp_path, "<!--<IdXML-->" + " " * 9_000_000 + IDXML))


@pytest.mark.parametrize("unclosed", ["<!-- ", "<spectrumList ", '<referenceableParamGroup id="a">'])
def test_unclosed_markup_takes_linear_time(unclosed, text, tmp_path):  # noqa: F811
    it.read_map(saved(tmp_path, text))
    path, started = saved(tmp_path, text.replace("<cvList", unclosed * 50_000 + "<cvList")), time.process_time()
    with suppress(it.InputError):
        it.read_map(path)
    assert time.process_time() - started < 5


def test_parameter_groups_cannot_multiply_a_spectrum(text, tmp_path):  # noqa: F811
    reference = '<referenceableParamGroupRef ref="g0"/>'
    grouped = with_groups(text).replace('id="g0">', 'id="g0">' + " " * 100_000).replace(reference, reference * 10_000)
    assert "limit of 16 MiB" in refusal(it.read_map, saved(tmp_path, grouped))


@pytest.mark.parametrize("read", [it.read_map, read_fragments])
def test_an_array_unpacks_no_further_than_its_declared_length(read, text, tmp_path):  # noqa: F811
    vast = packed(bytes(50_000_000))
    scanned = re.sub("<binary>[^<]*", f"<binary>{vast}", text, count=1)
    for document in (scanned, scanned.replace('"', "'"), MZXML.format(vast).replace("@@", "")):
        refusal(read, path := saved(tmp_path, document))  # which also loads the parser
        assert "longer than declared" in refusal(read, path, most_bytes=20_000_000)
    for quote in "\"'":
        declared = scanned.replace('Length="3"', 'Length="50000001"').replace('"', quote)
        assert "the limit is 50,000,000" in refusal(read, saved(tmp_path, declared))


@pytest.mark.parametrize("scheme", ["linear", "pic", "slof"])
def test_numpress_unpacks_no_further_than_its_declared_length(scheme):
    data = base64.b64encode(np.array(1.0, ">f8").tobytes() + b"\x88" * 800)
    with pytest.raises(ValueError, match="longer than declared"):
        arrays.decode(data, arrays.Encoding("mz", np.dtype("<f8"), Compression(None, scheme)), 100)


@pytest.mark.parametrize("quote", "\"'")
def test_a_small_run_cannot_unpack_to_a_vast_map(quote, text, tmp_path, monkeypatch):  # noqa: F811
    monkeypatch.setattr(scans, "MAX_ARRAY_LENGTH", 1000)
    document = re.sub("<binary>[^<]*", f"<binary>{packed(bytes(4_000_000))}", text).replace('"', quote)
    document = re.sub("defaultArrayLength=.\\d", f"defaultArrayLength={quote}1000000", document)
    document = document.replace("MS:1000523", "MS:1000521").replace("64-bit", "32-bit")
    assert "limit of 10 peaks a byte" in refusal(it.read_map, saved(tmp_path, document))


@pytest.mark.parametrize(
    ("read", "start"),
    [(it.read_map, "<mzML><spectrumList count='1'>"), (fasta.read_fasta, ">P\n"), (files.read_lines, "a\n")],
)
def test_a_small_gzip_file_cannot_unpack_to_a_vast_one(read, start, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "GZIP_ALLOWANCE_BYTES", 1 << 20)
    monkeypatch.setattr(files, "MAX_GZIP_RATIO", 50)
    path = saved(tmp_path, gzip.compress(start.encode()) + gzip.compress(b"\n" * (1 << 22)) * 500)
    assert "over 50 times its size" in refusal(read, path, most_bytes=100_000_000)


def test_lists_and_fasta_files_are_limited(tmp_path):
    long_line = saved(tmp_path, b">P\n" + b"A" * (files.MAX_LINE_BYTES + 1), "long.txt")
    for read, limit in ((files.read_lines, files.MAX_LIST_BYTES), (fasta.read_fasta, fasta.MAX_FASTA_BYTES)):
        assert "a line is over the limit of 16 MiB" in refusal(read, long_line)
        with (sparse := tmp_path / "large.txt").open("wb") as stream:
            stream.truncate(limit + 1)
        assert f"over the limit of {limit >> 20:,} MiB" in refusal(read, sparse, most_bytes=5_000_000)


@pytest.mark.parametrize("line", ["x" * 300, "x" * 5000, "a\0b"], ids=["long name", "long path", "zero byte"])
def test_a_list_of_something_else_than_paths_is_refused(line, tmp_path):
    with pytest.raises(it.InputError, match=r"no such file|is not a path"):
        files.expand(f"@{saved(tmp_path, line, 'list.txt')}", files.RUN_SUFFIXES, "runs")


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_a_fasta_file_may_have_any_line_end(end, tmp_path):
    path = saved(tmp_path, ">P one\nAAK\nCR\n>Q\nDDK\n".replace("\n", end), "a.fasta")
    assert fasta.read_fasta(path).rows() == [("P", "AAKCR"), ("Q", "DDK")]


def test_the_manual_states_the_limits():
    page = (Path(__file__).parents[2] / "docs/limits.md").read_text(encoding="utf-8")
    sizes = (
        *(xml.MAX_ELEMENT_BYTES, xml.MAX_PROLOG_BYTES, markup.MAX_PARAMS_BYTES, fasta.MAX_FASTA_BYTES),
        *(files.MAX_LIST_BYTES, files.MAX_LINE_BYTES, files.GZIP_ALLOWANCE_BYTES),
    )
    counts = xml.MAX_DEPTH, xml.MAX_ELEMENT_NODES, arrays.MAX_ARRAY_LENGTH, files.MAX_GZIP_RATIO
    stated = [*(f"{size >> 20:,} MiB" for size in sizes), *(f"{count:,} " for count in counts)]
    assert [limit for limit in stated if f" {limit}" not in page] == []
