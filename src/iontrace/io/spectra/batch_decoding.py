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

_PADDING = ord("=")
_SIX_BITS = 63
#: The codes of the characters at which base64's ranges begin.
_CAPITAL_A, _SMALL_A, _ZERO, _PLUS, _SLASH = map(np.uint8, b"Aa0+/")


def decode_batch(text: bytearray, spans: Ints, lengths: Ints, encoding: Encoding) -> NDArray[Any] | None:
    """The arrays at these spans, end to end. None unless all are sound, of these lengths, and without line breaks."""
    codec, transform = encoding.compression
    library = _libdeflate()
    if transform or codec not in (None, "zlib") or library is None:
        return None
    offsets = np.r_[0, np.cumsum(lengths)]
    values = np.empty(offsets[-1], encoding.dtype)
    scratch = np.empty((2, np.diff(spans).max()), np.uint8)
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
    return values if is_sound else None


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
    packed = scratch[0]
    for array in range(len(spans)):
        size = _from_base64(text[spans[array, 0] : spans[array, 1]], scratch[1], packed)
        room = out[offsets[array] : offsets[array + 1]]
        if inflate and size > 0:
            # Without a place for the size that came out, it fails unless it fills the room exactly.
            if call_c(inflate, (decompressor, packed.ctypes.data, size, room.ctypes.data, room.size, 0)):
                return False
        elif size == room.size:
            for at in range(room.size):
                room[at] = packed[at]
        else:
            return False
    return True


@kernel
def _from_base64(letters: Bytes, digits: Bytes, out: Bytes) -> int:
    """The number of bytes, or -1. The other arrays are at least as long as the letters.

    It compares where a table could look up, and stays within bytes, so that both loops are vectorised.
    """
    if letters.size % 4:
        return -1
    if not letters.size:
        return 0
    n_padding = 0 if letters[-1] != _PADDING else 1 if letters[-2] != _PADDING else 2
    byte = np.uint8
    seen = byte(0)
    for at in range(letters.size - n_padding):
        letter = letters[at]
        digit = byte(letter - _CAPITAL_A) if byte(letter - _CAPITAL_A) < byte(26) else byte(255)
        digit = byte(letter - _SMALL_A + byte(26)) if byte(letter - _SMALL_A) < byte(26) else digit
        digit = byte(letter - _ZERO + byte(52)) if byte(letter - _ZERO) < byte(10) else digit
        digit = byte(62) if letter == _PLUS else digit
        digit = byte(63) if letter == _SLASH else digit
        digits[at] = digit
        seen = byte(seen | digit)
    for at in range(letters.size - n_padding, letters.size):
        digits[at] = 0
    for group in range(letters.size // 4):
        out[3 * group] = byte(digits[4 * group] << 2) | byte(digits[4 * group + 1] >> 4)
        out[3 * group + 1] = byte(digits[4 * group + 1] << 4) | byte(digits[4 * group + 2] >> 2)
        out[3 * group + 2] = byte(digits[4 * group + 2] << 6) | digits[4 * group + 3]
    return -1 if seen > _SIX_BITS else 3 * (letters.size // 4) - n_padding
