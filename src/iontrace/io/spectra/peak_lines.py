"""Peaks as lines of text. Python's formatting would take most of the time of writing an MGF file."""

import numpy as np
from numpy.typing import NDArray

from iontrace.jit import frozen, kernel

#: What the digits have room for.
LARGEST_VALUE = 1e13
_MZ_DECIMALS = 5
_INTENSITY_DIGITS = 6
_MOST_DECIMALS = 12
_LINE_BYTES = 48
_ZERO, _POINT, _SPACE, _NEWLINE = b"0. \n"


def peak_lines(
    mz: NDArray[np.float64], intensity: NDArray[np.float32], offsets: NDArray[np.int64]
) -> tuple[memoryview, NDArray[np.int64]]:
    """The text, and where in it each of the ``offsets`` falls. Values must lie from 0 to ``LARGEST_VALUE``."""
    text = np.empty(mz.size * _LINE_BYTES, np.uint8)
    ends = np.zeros(offsets.size, np.int64)
    _write(frozen(mz, np.float64), frozen(intensity, np.float32), frozen(offsets, np.int64), text, ends)
    return text.data, ends


@kernel
def _write(
    mz: NDArray[np.float64],
    intensity: NDArray[np.float32],
    offsets: NDArray[np.int64],
    text: NDArray[np.uint8],
    ends: NDArray[np.int64],
) -> None:
    at = 0
    for spectrum in range(1, offsets.size):
        for peak in range(offsets[spectrum - 1], offsets[spectrum]):
            at = _put(text, at, np.uint64(mz[peak] * 10**_MZ_DECIMALS + 0.5), _MZ_DECIMALS)
            text[at] = _SPACE
            value = np.float64(intensity[peak])
            decimals = 0
            while value < 10 ** (_INTENSITY_DIGITS - 1) and decimals < _MOST_DECIMALS:
                value = value * 10
                decimals = decimals + 1
            at = _put(text, at + 1, np.uint64(value + 0.5), decimals)
            text[at] = _NEWLINE
            at += 1
        ends[spectrum] = at


@kernel
def _put(text: NDArray[np.uint8], at: int, digits: np.uint64, decimals: int) -> int:
    ten = np.uint64(10)
    size = 1
    power = np.uint64(10)
    while power <= digits and size < 19:
        size += 1
        power = power * ten
    end = at + max(size, decimals + 1) + (decimals > 0)
    for place in range(end - 1, at - 1, -1):
        if decimals and place == end - 1 - decimals:
            text[place] = _POINT
        else:
            text[place] = np.uint64(_ZERO) + digits % ten
            digits //= ten
    return end
