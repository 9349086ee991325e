"""Decoding many arrays in one compiled call, for the two commonest compressions: zlib and none.

A call from Python for each array would hand Python's lock back and forth every few microseconds, which makes two
threads slower than one. So the kernel calls libdeflate itself, in the library that the package ``deflate`` ships.
Whatever this cannot decode is left to ``arrays.decode``, which also says what is wrong.
"""

import ctypes
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iontrace.io.spectra.arrays import Encoding
from iontrace.jit import call_c, kernel

Bytes = NDArray[np.uint8]
Ints = NDArray[np.int64]

_ALPHABET = np.frombuffer(b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/", np.uint8)
_PADDING = ord("=")
#: The 24 bits that four letters make lie below this one, which marks any other character.
_INVALID = 1 << 24
#: By a letter's place among the four, and by its code: its bits.
_BITS = np.full((4, 256), _INVALID, np.uint32)
_BITS[:, _ALPHABET] = np.arange(64) << np.array([[18], [12], [6], [0]])


def decode_batch(text: bytearray, spans: Ints, lengths: Ints, encoding: Encoding) -> list[NDArray[Any]] | None:
    """The arrays at these spans of the text. None unless all are sound, of these lengths, and without line breaks."""
    codec, transform = encoding.compression
    library = _libdeflate()
    if transform or codec not in (None, "zlib") or library is None:
        return None
    offsets = np.r_[0, np.cumsum(lengths)]
    values = np.empty(offsets[-1], encoding.dtype)
    scratch = np.empty(np.diff(spans).max(), np.uint8)
    inflate = ctypes.cast(library.libdeflate_zlib_decompress, ctypes.c_void_p).value if codec else 0
    if not (decompressor := library.libdeflate_alloc_decompressor()):
        raise MemoryError
    try:
        is_sound = _decode(
            np.frombuffer(text, np.uint8),
            np.ascontiguousarray(spans),
            offsets * values.itemsize,
            inflate or 0,
            decompressor,
            scratch,
            values.view(np.uint8),
        )
    finally:
        library.libdeflate_free_decompressor(decompressor)
    return list(map(values.__getitem__, map(slice, offsets[:-1].tolist(), offsets[1:].tolist()))) if is_sound else None


@cache
def _libdeflate() -> Any:
    """None where the build does not export libdeflate's functions."""
    try:
        library = ctypes.PyDLL(import_module("deflate._deflate").__file__)
        library.libdeflate_alloc_decompressor.restype = ctypes.c_void_p
        library.libdeflate_free_decompressor.argtypes = [ctypes.c_void_p]
        library.libdeflate_zlib_decompress.restype = ctypes.c_int
    except (ImportError, OSError, AttributeError):
        return None
    return library


@kernel
def _decode(
    text: Bytes, spans: Ints, offsets: Ints, inflate: int, decompressor: int, scratch: Bytes, out: Bytes
) -> bool:
    """``inflate`` is the address of libdeflate's function, or 0 for arrays that are not compressed."""
    for array in range(len(spans)):
        size = _from_base64(text[spans[array, 0] : spans[array, 1]], scratch)
        room = out[offsets[array] : offsets[array + 1]]
        if inflate and size > 0:
            # Without a place for the size that came out, it fails unless it fills the room exactly.
            if call_c(inflate, (decompressor, scratch.ctypes.data, size, room.ctypes.data, room.size, 0)):
                return False
        elif size == room.size:
            for at in range(room.size):
                room[at] = scratch[at]
        else:
            return False
    return True


@kernel
def _from_base64(letters: Bytes, out: Bytes) -> int:
    """The number of bytes, or -1. ``out`` is at least as long as the letters."""
    if letters.size % 4:
        return -1
    if not letters.size:
        return 0
    n_padding = 0 if letters[-1] != _PADDING else 1 if letters[-2] != _PADDING else 2
    n_whole = letters.size // 4 - 1
    seen = np.uint32(0)
    for group in range(n_whole):
        bits = _BITS[0, letters[4 * group]] | _BITS[1, letters[4 * group + 1]]
        bits |= _BITS[2, letters[4 * group + 2]] | _BITS[3, letters[4 * group + 3]]
        seen |= bits
        out[3 * group] = bits >> 16
        out[3 * group + 1] = bits >> 8
        out[3 * group + 2] = bits
    bits = np.uint32(0)
    for place in range(4 - n_padding):
        bits |= _BITS[place, letters[4 * n_whole + place]]
    for place in range(3):
        out[3 * n_whole + place] = bits >> (16 - 8 * place)
    return -1 if (seen | bits) & _INVALID else 3 * n_whole + 3 - n_padding
