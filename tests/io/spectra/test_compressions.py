"""Arrays are packed here as PSI-MS describes, or by psims and pynumpress, and must come back from both readers."""

import base64
import re
import warnings
import zlib

import numpy as np
import pynumpress
import pytest
import zstandard

import iontrace as it
from iontrace.io.spectra.arrays import decode, encoding_of
from iontrace.io.spectra.general import vocabulary
from tests import made_up_runs as runs

with warnings.catch_warnings(action="ignore"):  # of a plugin for another format
    from psims.mzml import binary_encoding


def shuffled(values):
    raw = values.tobytes()
    return b"".join(raw[place :: values.itemsize] for place in range(values.itemsize))


def as_dictionary(values):
    distinct, indices = np.unique(values, return_inverse=True)
    header = np.array([16 + distinct.nbytes, distinct.size], "<u8").tobytes()
    return header + shuffled(distinct) + shuffled(indices.astype(np.min_scalar_type(max(distinct.size - 1, 0))))


def without_stated_size(data):
    return zstandard.ZstdCompressor(write_content_size=False).compress(data)


def numpress(encode, *scale):
    return lambda values: zstandard.compress(encode(values.astype(float), *scale).tobytes() if values.size else b"")


#: How each packs an array, and the relative error that it may cost.
PACKERS = {
    "MS:1003780": (lambda values: without_stated_size(values.tobytes()), 0),
    "MS:1003781": (lambda values: zstandard.compress(shuffled(values)), 0),
    "MS:1003782": (lambda values: zstandard.compress(as_dictionary(values)), 0),
    "MS:1003783": (numpress(pynumpress.encode_linear, 1e4), 1e-5),
    "MS:1003784": (numpress(pynumpress.encode_pic), 0.03),
    "MS:1003785": (numpress(pynumpress.encode_slof, 3000.0), 1e-3),
    "MS:1003088": (lambda values: zlib.compress(values.tobytes()), 0),
    "MS:1003089": (lambda values: zlib.compress(binary_encoding.delta_encode(values).tobytes()), 1e-7),
    "MS:1003090": (lambda values: zlib.compress(binary_encoding.linear_encode(values).tobytes()), 1e-7),
}


@pytest.mark.parametrize("parser", ["scanner", "general"])
@pytest.mark.parametrize("accession", PACKERS)
def test_a_run_reads_the_same_in_each_compression(accession, parser, tmp_path):
    pack, error = PACKERS[accession]
    path = runs.write_mzml_run(tmp_path / "run.mzML", [runs.Scan()], cycle_seconds=8)
    plain = it.read_map(path)

    def packed(match):
        return f"<binary>{base64.b64encode(pack(np.frombuffer(base64.b64decode(match[1])))).decode()}</binary>"

    text = re.sub("<binary>(.*?)</binary>", packed, path.read_text())
    text = text.replace("MS:1000576", accession).replace("no compression", vocabulary()[accession].name)
    path.write_text(text.replace("</run>", "<!-- --></run>") if parser == "general" else text)
    lcms = it.read_map(path)
    assert lcms.sizes["peak"] > 100
    for name in ("mz", "intensity"):
        np.testing.assert_allclose(lcms[name], plain[name], rtol=error)


def unpacked(data, accession, dtype, length):
    return decode(base64.b64encode(data), encoding_of("mz", dtype, [accession]), length)


@pytest.mark.parametrize("n_distinct", [1, 255, 256, 257, 65_536, 65_537])
@pytest.mark.parametrize("dtype", ["<f4", "<f8"])
def test_a_dictionarys_indices_are_as_wide_as_its_size_needs(n_distinct, dtype):
    values = np.random.default_rng(0).permutation(np.r_[np.arange(n_distinct), 0]).astype(dtype)
    np.testing.assert_array_equal(unpacked(PACKERS["MS:1003782"][0](values), "MS:1003782", dtype, values.size), values)


def test_linear_prediction_of_32_bit_values_does_not_drift():
    values = np.sort(np.random.default_rng(0).uniform(300, 1800, 20_000)).astype("<f4")
    found = unpacked(PACKERS["MS:1003090"][0](values), "MS:1003090", "<f4", values.size)
    np.testing.assert_allclose(found, values, rtol=1e-6)


@pytest.mark.parametrize(
    ("accession", "data", "cause"),
    [
        ("MS:1003780", b"no zstd", "damaged"),
        ("MS:1003780", zstandard.compress(bytes(10**7)), "longer than declared"),
        ("MS:1003780", zstandard.compress(np.arange(3.0).tobytes())[:-5], "not the declared 3"),
        ("MS:1003781", zstandard.compress(bytes(23)), "multiple"),
        ("MS:1003782", zstandard.compress(as_dictionary(np.arange(3.0))[:-1] + b"\x07"), "damaged dictionary"),
        ("MS:1003782", zstandard.compress(b"\xff" * 40), "damaged dictionary"),
    ],
    ids=range(6),
)
def test_a_damaged_array_is_refused(accession, data, cause):
    with pytest.raises(ValueError, match=cause):
        unpacked(data, accession, "<f8", 3)
