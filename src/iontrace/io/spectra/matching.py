"""The compiled part of the mzML scanner: reading spectra that match a template, without Python and its lock.

A template is a list of steps. Each step is some literal text, and then a field, which is text that may vary.
"""

from enum import IntEnum

import numpy as np
from numba.types import ExternalFunction, intc, uintp
from numpy.typing import NDArray

from iontrace.jit import inlined_kernel, kernel

Bytes = NDArray[np.uint8]
Ints = NDArray[np.int64]


class Field(IntEnum):
    """The first seven are kept, each in the column of ``spans`` that has its number."""

    MZ = 0
    INTENSITY = 1
    MOBILITIES = 2
    TIME = 3
    MOBILITY = 4
    SCAN_NUMBER = 5
    LENGTH = 6
    #: The length of one array, which must be that of the spectrum.
    SAME_LENGTH = 7
    OTHER_DIGITS = 8
    OTHER_VALUE = 9
    OTHER_ARRAY = 10
    #: After the last step.
    NOTHING = 11


N_KEPT = Field.LENGTH + 1
#: What ``numbers`` holds for a decimal that has an exponent, or too many digits to be rounded correctly here.
TOO_LONG = np.inf
_QUOTE, _OPEN, _SPACE, _ZERO, _NINE, _POINT, _PLUS, _MINUS, _SMALL_E, _LARGE_E = b'"< 09.+-eE'
# The C library's searches use the widest vectors that the processor has. They take and give addresses.
_memchr = ExternalFunction("memchr", uintp(uintp, intc, uintp))
_memcmp = ExternalFunction("memcmp", intc(uintp, uintp, uintp))
#: Whole numbers of this many digits, and these powers of ten, are exact as floats. So their quotient is well rounded.
_EXACT_DIGITS = 15
_POWERS_OF_TEN = 10.0 ** np.arange(_EXACT_DIGITS + 1)


@kernel
def match_spectra(
    text: Bytes,
    at: int,
    literals: Bytes,
    steps: Ints,
    first_steps: Ints,
    templates: Ints,
    spans: Ints,
    numbers: NDArray[np.float64],
) -> tuple[int, int]:
    """Read spectra until one matches no template, or the outputs are full. Returns their count, and where they end.

    A row of ``steps`` is where its literal starts and ends, and its field. Each spectrum gets its template, and for
    each kept field its span in the text and its number.
    """
    n_templates = first_steps.size - 1
    template = 0
    for count in range(templates.size):
        start = at
        while start < text.size and text[start] <= _SPACE:
            start += 1
        end = -1
        # Most spectra are like the one before.
        for _ in range(n_templates):
            of_template = steps[first_steps[template] : first_steps[template + 1]]
            end = _match(text, start, literals, of_template, spans[count], numbers[count])
            if end >= 0:
                break
            template = (template + 1) % n_templates
        if end < 0:
            return count, at
        templates[count] = template
        at = end
    return templates.size, at


@inlined_kernel
def _match(text: Bytes, at: int, literals: Bytes, steps: Ints, spans: Ints, numbers: NDArray[np.float64]) -> int:
    """Where the spectrum ends, or -1."""
    for field in range(N_KEPT):
        numbers[field] = np.nan
    for step in range(len(steps)):
        literal = literals[steps[step, 0] : steps[step, 1]]
        if at + literal.size > text.size or _memcmp(text[at:].ctypes.data, literal.ctypes.data, literal.size):
            return -1
        at += literal.size
        field = steps[step, 2]
        if field == Field.NOTHING.value:
            break
        number = 0.0
        if field <= Field.MOBILITIES.value or field == Field.OTHER_ARRAY.value:
            size = _before_tag(text[at:])
        elif field == Field.OTHER_VALUE.value:
            size = _before_quote(text[at:])
        else:
            is_whole = field >= Field.SCAN_NUMBER.value
            size, number = _decimal(text[at:], is_whole)
            if np.isnan(number) or (is_whole and number == TOO_LONG):
                return -1
        if field == Field.SAME_LENGTH.value and number != numbers[Field.LENGTH.value]:
            return -1
        if field < N_KEPT:
            spans[field, 0] = at
            spans[field, 1] = at + size
            numbers[field] = number
        at += size
    return at


@inlined_kernel
def _before_tag(text: Bytes) -> int:
    found = _memchr(text.ctypes.data, _OPEN, text.size)
    return np.int64(found - text.ctypes.data) if found else text.size  # type: ignore[return-value]


@inlined_kernel
def _before_quote(text: Bytes) -> int:
    """A bracket ends it too, and then the next literal does not match."""
    for size in range(text.size):
        if text[size] == _QUOTE or text[size] == _OPEN:
            return size
    return text.size


@inlined_kernel
def _decimal(text: Bytes, is_whole: bool) -> tuple[int, float]:
    """The length and the value of the digits at the start, with at most one point. NaN if there are none."""
    size = n_digits = n_decimals = 0
    has_point = False
    digits = 0.0
    while size < text.size:
        if _ZERO <= text[size] <= _NINE:
            digits = 10 * digits + (text[size] - _ZERO)
            n_digits += 1
            n_decimals += has_point
        elif text[size] == _POINT and not (has_point or is_whole):
            has_point = True
        else:
            break
        size += 1
    if n_digits == 0:
        return size, np.nan
    n_further = 0 if is_whole else _exponent(text[size:])
    if n_further:
        return size + n_further, TOO_LONG
    return size, digits / _POWERS_OF_TEN[n_decimals] if n_digits <= _EXACT_DIGITS else TOO_LONG


@inlined_kernel
def _exponent(text: Bytes) -> int:
    """The length of the exponent at the start, or 0."""
    if text.size < 2 or (text[0] != _SMALL_E and text[0] != _LARGE_E):
        return 0
    size = first_digit = 2 if text[1] == _PLUS or text[1] == _MINUS else 1
    while size < text.size and _ZERO <= text[size] <= _NINE:
        size += 1
    return size if size > first_digit else 0
