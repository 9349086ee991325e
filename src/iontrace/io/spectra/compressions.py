"""The compressions that PSI-MS names for mzML's arrays. Each is a codec, and perhaps a transform below it."""

from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

import deflate
import numpy as np
import zstandard
from numpy.typing import NDArray

from iontrace.io.spectra.numpress import decode_numpress
from iontrace.jit import kernel

Codec = Literal["zlib", "zstd"]
Transform = Literal["linear", "pic", "slof", "shuffle", "dictionary", "delta prediction", "linear prediction"]
NUMPRESS = ("linear", "pic", "slof")

#: Two 64-bit numbers: where the indices start, and how many values the dictionary has.
_DICTIONARY_HEADER_BYTES = 16
#: A dictionary of distinct 64-bit values, with a 32-bit index for each, is the longest that an array can unpack to.
_MOST_BYTES_PER_VALUE = 12


class Compression(NamedTuple):
    codec: Codec | None = None
    transform: Transform | None = None


_LINEAR = "MS-Numpress linear prediction compression"
_PIC = "MS-Numpress positive integer compression"
_SLOF = "MS-Numpress short logged float compression"
#: Truncation only clears the last bits of each value, so there is nothing to undo.
_TERMS = (
    ("MS:1000576", "no compression", Compression()),
    ("MS:1000574", "zlib compression", Compression("zlib")),
    ("MS:1002312", _LINEAR, Compression(None, "linear")),
    ("MS:1002313", _PIC, Compression(None, "pic")),
    ("MS:1002314", _SLOF, Compression(None, "slof")),
    ("MS:1002746", f"{_LINEAR} followed by zlib compression", Compression("zlib", "linear")),
    ("MS:1002747", f"{_PIC} followed by zlib compression", Compression("zlib", "pic")),
    ("MS:1002748", f"{_SLOF} followed by zlib compression", Compression("zlib", "slof")),
    ("MS:1003088", "truncation and zlib compression", Compression("zlib")),
    ("MS:1003089", "truncation, delta prediction and zlib compression", Compression("zlib", "delta prediction")),
    ("MS:1003090", "truncation, linear prediction and zlib compression", Compression("zlib", "linear prediction")),
    ("MS:1003780", "zstd compression", Compression("zstd")),
    ("MS:1003781", "byte-shuffled zstd compression", Compression("zstd", "shuffle")),
    ("MS:1003782", "dictionary-encoded zstd compression", Compression("zstd", "dictionary")),
    ("MS:1003783", f"{_LINEAR} followed by zstd compression", Compression("zstd", "linear")),
    ("MS:1003784", f"{_PIC} followed by zstd compression", Compression("zstd", "pic")),
    ("MS:1003785", f"{_SLOF} followed by zstd compression", Compression("zstd", "slof")),
)
#: By accession and by name.
COMPRESSIONS = {key: compression for accession, name, compression in _TERMS for key in (accession, name)}


def compression_of(terms: Iterable[str], role: str) -> Compression:
    """From all of an array's accessions or names. A codec and a transform may be given as two terms."""
    stated = [COMPRESSIONS[term] for term in terms if term in COMPRESSIONS]
    if not stated:
        raise ValueError(f"its {role} array has a compression other than zlib, zstd or numpress")
    codecs = {compression.codec for compression in stated if compression.codec}
    transforms = {compression.transform for compression in stated if compression.transform}
    if len(codecs) > 1 or len(transforms) > 1:
        raise ValueError(f"its {role} array names compressions that contradict each other")
    return Compression(next(iter(codecs), None), next(iter(transforms), None))


def decompress(data: bytes, compression: Compression, dtype: np.dtype[Any], length: int, role: str) -> NDArray[Any]:
    """``length`` bounds the memory that this takes, whatever the data claims."""
    if not data:
        return np.empty(0, dtype)
    bytes_per_value = _MOST_BYTES_PER_VALUE if compression.transform == "dictionary" else max(dtype.itemsize, 8)
    unpacked = _undo_codec(data, compression.codec, bytes_per_value * length + 32)
    if unpacked is None:
        raise ValueError(f"its {role} array is damaged, or longer than declared")
    match compression.transform:
        case None:
            return np.frombuffer(unpacked, dtype)
        case "shuffle":
            return _unshuffle(unpacked, dtype)
        case "dictionary":
            return _look_up(unpacked, dtype, role)
        case "delta prediction" | "linear prediction":
            values = np.frombuffer(unpacked, dtype).copy()
            _add_predictions(values, compression.transform == "linear prediction")
            return values
        case scheme:
            return decode_numpress(unpacked, scheme, length) if length else np.empty(0)


def _undo_codec(data: bytes, codec: Codec | None, most_bytes: int) -> bytes | None:
    """None if the data is damaged, or unpacks to more."""
    try:
        if codec == "zlib":
            return deflate.zlib_decompress(data, most_bytes)
        if codec == "zstd":
            # As a stream, because a frame need not state its size, and one that does could state any.
            reader = zstandard.ZstdDecompressor().stream_reader(data, read_across_frames=True)
            unpacked = reader.read(most_bytes)
            return None if reader.read(1) else unpacked
    except (deflate.DeflateError, zstandard.ZstdError):
        return None
    return data


def _unshuffle(data: bytes, dtype: np.dtype[Any]) -> NDArray[Any]:
    """The data has the first byte of every value, then the second of every value, and so on."""
    n_values = np.frombuffer(data, dtype).size
    planes = np.frombuffer(data, np.uint8).reshape(dtype.itemsize, n_values)
    return np.frombuffer(planes.T.tobytes(), dtype)


def _look_up(data: bytes, dtype: np.dtype[Any], role: str) -> NDArray[Any]:
    """After the header come the distinct values, and then each value's index among them. Both are shuffled."""
    indices_start = int.from_bytes(data[:8], "little")
    n_distinct = int.from_bytes(data[8:_DICTIONARY_HEADER_BYTES], "little")
    if not n_distinct:
        return np.empty(0, dtype)
    damaged = f"its {role} array has a damaged dictionary"
    if not indices_start == _DICTIONARY_HEADER_BYTES + n_distinct * dtype.itemsize < len(data):
        raise ValueError(damaged)
    distinct = _unshuffle(data[_DICTIONARY_HEADER_BYTES:indices_start], dtype)
    index_bytes = next(size for size in (1, 2, 4, 8) if n_distinct <= 256**size)
    indices = _unshuffle(data[indices_start:], np.dtype(f"<u{index_bytes}"))
    if indices.max() >= n_distinct:
        raise ValueError(damaged)
    return distinct[indices]


@kernel
def _add_predictions(values: NDArray[Any], is_linear: bool) -> None:
    """In the array's own precision and in this order, since the writer has allowed for just these roundings."""
    for at in range(2, values.size):
        if is_linear:
            values[at] = values[at] + (values[at - 1] + values[at - 1]) - values[at - 2] - values[1]
        else:
            values[at] = values[at] + values[at - 1] - values[0]
