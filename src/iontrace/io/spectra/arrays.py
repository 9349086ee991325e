"""Decoding an mzML binary array."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pybase64
from numpy.typing import DTypeLike, NDArray

from iontrace.io.spectra.compressions import NUMPRESS, Compression, compression_of, decompress

#: Values in one array. A dense timsTOF frame has about a million.
MAX_ARRAY_LENGTH = 50_000_000

#: Drift time, ion mobility and inverse reduced ion mobility; each raw, mean or deconvoluted.
MOBILITY_ARRAYS = tuple(
    f"MS:{number}"
    for number in (1002477, 1002816, 1002893, 1003006, 1003007, 1003008, 1003153, 1003154, 1003155, 1003156)
)

_ROLES = {b"MS:1000514": "mz", b"MS:1000515": "intensity"} | {term.encode(): "mobility" for term in MOBILITY_ARRAYS}
_DTYPES = {b"MS:1000521": "<f4", b"MS:1000523": "<f8", b"MS:1000519": "<i4", b"MS:1000522": "<i8"}
_ACCESSION = re.compile(rb'\saccession="([^"]*)"')


class Encoding(NamedTuple):
    role: str
    dtype: np.dtype[Any]
    compression: Compression


def parse_encoding(params: bytes) -> Encoding | None:
    """Read an array's parameters; None for an array that is not of m/z, intensity or ion mobility."""
    accessions = _ACCESSION.findall(params)

    def pick(table: dict[bytes, str]) -> str | None:
        return next((table[accession] for accession in accessions if accession in table), None)

    role = pick(_ROLES)
    dtype = pick(_DTYPES)
    if role is None:
        return None
    return encoding_of(role, dtype, [accession.decode("latin-1") for accession in accessions])


def encoding_of(role: str, dtype: DTypeLike | None, terms: Iterable[str]) -> Encoding:
    """``terms`` are the accessions or names of the array's parameters."""
    compression = compression_of(terms, role)
    if dtype is None and compression.transform not in NUMPRESS:
        raise ValueError(f"its {role} array has no 32-bit or 64-bit number type")
    return Encoding(role, np.dtype("<f8" if dtype is None else dtype), compression)


def decode(text: memoryview | bytes, encoding: Encoding, length: int, *, is_exact: bool = True) -> NDArray[Any]:
    """Decode an array of a declared length, or of at most that. The length also bounds its decompression."""
    if not 0 <= length <= MAX_ARRAY_LENGTH:
        raise ValueError(f"it declares {length:,} peaks, and the limit is {MAX_ARRAY_LENGTH:,}")
    try:
        data = pybase64.b64decode(text, validate=True)
    except ValueError:
        data = pybase64.b64decode(b"".join(bytes(text).split()), validate=True)
    values = decompress(data, encoding.compression, encoding.dtype, length, encoding.role)
    if values.size > length or (is_exact and values.size < length):
        raise ValueError(f"its {encoding.role} array has {values.size:,} values, not the declared {length:,}")
    return values
