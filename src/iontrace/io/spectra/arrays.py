"""Decoding an mzML binary array."""

import re
from typing import Any, NamedTuple

import deflate
import numpy as np
import pybase64
from numpy.typing import DTypeLike, NDArray

#: Values in one array. A dense timsTOF frame has about a million.
MAX_ARRAY_LENGTH = 50_000_000

#: Drift time, ion mobility and inverse reduced ion mobility; each raw, mean or deconvoluted.
MOBILITY_ARRAYS = tuple(
    f"MS:{number}"
    for number in (1002477, 1002816, 1002893, 1003006, 1003007, 1003008, 1003153, 1003154, 1003155, 1003156)
)

_ROLES = {b"MS:1000514": "mz", b"MS:1000515": "intensity"} | {term.encode(): "mobility" for term in MOBILITY_ARRAYS}
_DTYPES = {b"MS:1000521": "<f4", b"MS:1000523": "<f8", b"MS:1000519": "<i4", b"MS:1000522": "<i8"}
_PLAIN, _ZLIB = b"MS:1000576", b"MS:1000574"
_NUMPRESS = {b"MS:1002312": "linear", b"MS:1002313": "pic", b"MS:1002314": "slof"}
_NUMPRESS_THEN_ZLIB = {b"MS:1002746": "linear", b"MS:1002747": "pic", b"MS:1002748": "slof"}
_ACCESSION = re.compile(rb'\saccession="([^"]*)"')


class Encoding(NamedTuple):
    role: str
    dtype: DTypeLike
    zlib: bool
    numpress: str | None


def parse_encoding(params: bytes) -> Encoding | None:
    """Read an array's parameters; None for an array that is not of m/z, intensity or ion mobility."""
    accessions = _ACCESSION.findall(params)

    def pick(table: dict[bytes, str]) -> str | None:
        return next((table[accession] for accession in accessions if accession in table), None)

    role, dtype = pick(_ROLES), pick(_DTYPES)
    if role is None:
        return None
    numpress = pick(_NUMPRESS) or pick(_NUMPRESS_THEN_ZLIB)
    zlib = _ZLIB in accessions or pick(_NUMPRESS_THEN_ZLIB) is not None
    if not (numpress or zlib or _PLAIN in accessions):
        raise ValueError(f"its {role} array is compressed with neither zlib nor numpress")
    if not (numpress or dtype):
        raise ValueError(f"its {role} array has no 32-bit or 64-bit number type")
    return Encoding(role, dtype or "<f8", zlib, numpress)


def decode(text: memoryview | bytes, encoding: Encoding, length: int, *, is_exact: bool = True) -> NDArray[Any]:
    """Decode an array of a declared length, or of at most that. The length also bounds its decompression."""
    if not 0 <= length <= MAX_ARRAY_LENGTH:
        raise ValueError(f"it declares {length:,} peaks, and the limit is {MAX_ARRAY_LENGTH:,}")
    try:
        data = pybase64.b64decode(text, validate=True)
    except ValueError:
        data = pybase64.b64decode(b"".join(bytes(text).split()), validate=True)
    if encoding.zlib and data:
        try:
            data = deflate.zlib_decompress(data, max(np.dtype(encoding.dtype).itemsize, 8) * length + 32)
        except deflate.DeflateError:
            raise ValueError(f"its {encoding.role} array is damaged, or longer than declared") from None
    if encoding.numpress and length:
        from iontrace.io.spectra.numpress import decode_numpress

        values = decode_numpress(data, encoding.numpress, length)
    else:
        values = np.frombuffer(b"" if encoding.numpress else data, encoding.dtype)
    if values.size > length or (is_exact and values.size < length):
        raise ValueError(f"its {encoding.role} array has {values.size:,} values, not the declared {length:,}")
    return values
