"""Kernels that split delimited text into fields, at a cost that does not depend on the number of columns.

They take what they are sure of, and say so where they are not. Quoting is that of Python's ``csv``: a quote
opens only at the start of a field. A place in the text is unsigned, which spares a test for negative indices.
"""

import numpy as np
from numpy.typing import NDArray

from iontrace.jit import Function, kernel

Bytes = NDArray[np.uint8]
Places = NDArray[np.uint32]
Words = NDArray[np.uint64]

#: Roles of columns. A role from 0 up is a name, and gives its place among the names.
NUMBER, IGNORED, EMPTY = -1, -2, -3

_FEED, _RETURN, _TAB, _SPACE, _QUOTE, _POINT, _PLUS, _MINUS, _ZERO, _A, _E, _N = b'\n\r\t ".+-0aen'
_LOWER_CASE = 32
_ONE, _EIGHT, _TEN = np.uint64(1), np.uint64(8), np.uint64(10)
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_HALF = np.uint64(32)
_POWERS_OF_TEN = np.array([float(10**power) for power in range(64)])
_POWERS_OF_FIVE = np.array([5**power for power in range(23)], np.uint64)
_EXACT_BELOW = 2.0**53
#: Three roundings in double precision stay well within this.
_SLACK = 2.0**-50
_UNSURE = np.float32(-1)
#: A quote that is open for longer was never closed, and must not draw the whole file into one chunk.
_LONGEST_QUOTE = 1 << 20


def overlapping_words(text: Bytes) -> Words:
    """The eight bytes that start at each place, for comparing names in fewer steps."""
    if text.size < 16:  # with a single word, the array would have another layout, and compile again
        text = np.frombuffer(text.tobytes().ljust(16), np.uint8)
    return np.ndarray(text.size - 7, "<u8", text, strides=(1,))


def _inlined(function: Function) -> Function:
    """A kernel that is compiled into its callers. A call costs as much as reading a field."""
    compiled = kernel(function)
    getattr(compiled, "targetoptions", {})["forceinline"] = True
    return compiled


@kernel
def end_of_rows(text: Bytes, separator: int) -> int:
    """Where the last whole row ends, or 0."""
    end = 0
    opened_at = 0
    is_quoted = False
    may_open = True
    for at in range(text.size):
        byte = text[at]
        if is_quoted:
            # A doubled quote closes the field and opens it again.
            is_quoted = byte != _QUOTE
            if byte == _FEED and at - opened_at > _LONGEST_QUOTE:
                return at + 1
        elif byte == _QUOTE and may_open:
            is_quoted = True
            opened_at = at
        else:
            may_open = byte in (separator, _FEED)
            if byte == _FEED:
                end = at + 1
    return end


@kernel
def split_rows(
    text: Bytes,
    separator: int,
    roles: NDArray[np.int8],
    n_needed: int,
    numbers: NDArray[np.float32],
    names: Places,
    unsure: Places,
) -> tuple[int, int]:
    """Fill the flat ``numbers``, and ``names`` (name, row, start and end), from a text that ends with a line feed.

    A number that is not plain is left to the caller, in ``unsure``, as its start, end and cell. Returns the
    counts of rows and of such numbers, or -1 rows if the text is no regular table. A row may end after
    ``n_needed`` fields, which must take in all names and numbers.
    """
    at = np.uint64(0)
    size = np.uint64(text.size)
    last = roles.size - 1
    n_rows = 0
    n_unsure = 0
    cell = np.uint64(0)
    while at < size:
        ahead = at
        while text[ahead] == _SPACE or text[ahead] == _TAB or text[ahead] == _RETURN:
            ahead += _ONE
        if text[ahead] == _FEED:
            at = ahead + _ONE
            continue
        for column in range(roles.size):
            role = roles[column]
            start = at
            closer = _FEED if column == last else separator
            if role == NUMBER:
                value, at = _number(text, at)
                if text[at] != closer or value == _UNSURE:
                    value, at = _padded_number(text, start, closer)
                if value == _UNSURE:
                    at = _end_of_field(text, start, separator)
                    unsure[n_unsure, 0], unsure[n_unsure, 1], unsure[n_unsure, 2] = start, at, cell
                    n_unsure += 1
                numbers[cell] = value
                cell += _ONE
            else:
                at = _end_of_field(text, at, separator)
                if role >= 0:
                    names[role, n_rows, 0], names[role, n_rows, 1] = start, at
                elif role == EMPTY and at - start > np.uint64(text[start] == _RETURN):
                    return -1, 0
            if at == size or text[at] != closer:
                if at == size or text[at] != _FEED or column + 1 < n_needed:
                    return -1, 0
                at += _ONE
                break
            at += _ONE
        n_rows += 1
    return n_rows, n_unsure


@kernel
def number_distinct(
    words: Words, names: Places, n_rows: int, slots: NDArray[np.int32], codes: Places, firsts: Places
) -> int:
    """Give the same code to rows whose names have the same bytes, note each code's first row, and count the codes.

    ``slots`` is a hash table of zeros, whose size is a power of two. Returns -1 if it gets half full.
    """
    n_codes = 0
    mask = np.uint64(slots.size - 1)
    for row in range(n_rows):
        if row and _are_alike(words, names, row, row - 1):
            codes[row] = codes[row - 1]
            continue
        digest = np.uint64(0)
        for name in range(names.shape[0]):
            at, end = np.uint64(names[name, row, 0]), np.uint64(names[name, row, 1])
            while at < end:
                digest = (digest ^ digest >> _HALF ^ _word(words, at, end)) * _MIXER
                at += _EIGHT
        slot = ((digest ^ digest >> _HALF) * _MIXER) >> _HALF & mask
        while slots[slot] and not _are_alike(words, names, row, firsts[slots[slot] - 1]):
            slot = (slot + _ONE) & mask
        if not slots[slot]:
            if 2 * n_codes >= slots.size:
                return -1
            firsts[n_codes] = row
            n_codes += 1
            slots[slot] = n_codes
        codes[row] = slots[slot] - 1
    return n_codes


@kernel
def join_fields(text: Bytes, spans: Places, joined: Bytes) -> int:
    """Copy fields without their quoting, each followed by a zero byte. Returns the bytes written."""
    n_bytes = 0
    for field in range(spans.shape[0]):
        at, end = np.uint64(spans[field, 0]), np.uint64(spans[field, 1])
        is_quoted = text[at] == _QUOTE
        while at < end:
            if is_quoted and text[at] == _QUOTE:
                at += _ONE
                if at == end:
                    break
                if at == spans[field, 0] + _ONE:
                    continue
            joined[n_bytes] = text[at]
            n_bytes += 1
            at += _ONE
        joined[n_bytes] = 0
        n_bytes += 1
    return n_bytes


@_inlined
def _are_alike(words: Words, names: Places, row: int, other: int) -> bool:
    for name in range(names.shape[0]):
        at, end = np.uint64(names[name, row, 0]), np.uint64(names[name, row, 1])
        other_at, other_end = np.uint64(names[name, other, 0]), np.uint64(names[name, other, 1])
        if end - at != other_end - other_at:
            return False
        while at < end:
            if _word(words, at, end) != _word(words, other_at, other_end):
                return False
            at, other_at = at + _EIGHT, other_at + _EIGHT
    return True


@_inlined
def _word(words: Words, at: np.uint64, end: np.uint64) -> np.uint64:
    """Up to eight bytes, and none from ``end`` on."""
    start = min(at, np.uint64(words.size - 1))
    return words[start] >> _EIGHT * (at - start) << _EIGHT * (_EIGHT - min(_EIGHT, end - at))


@_inlined
def _end_of_field(text: Bytes, at: np.uint64, separator: int) -> np.uint64:
    """The place after a field, or the size of the text if its quote is not closed."""
    if text[at] != _QUOTE:
        while text[at] != separator and text[at] != _FEED:
            at += _ONE
        return at
    size = np.uint64(text.size)
    while text[at] == _QUOTE:
        at += _ONE
        while at < size and text[at] != _QUOTE:
            at += _ONE
        if at == size:
            return size
        at += _ONE
    return at + _ONE if text[at] == _RETURN and text[at + _ONE] == _FEED else at


@_inlined
def _padded_number(text: Bytes, at: np.uint64, closer: int) -> tuple[np.float32, np.uint64]:
    """A whole field that holds a number, ``NA`` or ``NaN``, maybe in spaces or quotes."""
    is_quoted = text[at] == _QUOTE
    at += np.uint64(is_quoted)
    while text[at] == _SPACE:
        at += _ONE
    if text[at] | _LOWER_CASE == _N and text[at + _ONE] | _LOWER_CASE == _A:
        value = np.float32(np.nan)
        at = at + _ONE + _ONE
        at += np.uint64(text[at] | _LOWER_CASE == _N)
    else:
        value, at = _number(text, at)
    while text[at] == _SPACE:
        at += _ONE
    if is_quoted:
        if text[at] != _QUOTE:
            return _UNSURE, at
        at += _ONE
    at += np.uint64(text[at] == _RETURN and closer == _FEED)
    return (value if text[at] == closer else _UNSURE), at


@_inlined
def _number(text: Bytes, at: np.uint64) -> tuple[np.float32, np.uint64]:
    """The float32 nearest to an unsigned decimal, or NaN for no text at all; and where it ends."""
    start = at
    power = np.int64(0)
    digits, at = _digits(text, at, np.uint64(0))
    n_digits = np.int64(at - start)
    if text[at] == _POINT:
        point = at + _ONE
        digits, at = _digits(text, point, digits)
        power = -np.int64(at - point)
        n_digits -= power
    if n_digits == 0:
        return (np.float32(np.nan) if at == start else _UNSURE), at
    if text[at] | _LOWER_CASE == _E:
        sign = text[at + _ONE]
        first = at + _ONE + np.uint64(sign in (_PLUS, _MINUS))
        exponent, at = _digits(text, first, np.uint64(0))
        if at == first or at - first > np.uint64(3):
            return _UNSURE, at
        power += -np.int64(exponent) if sign == _MINUS else np.int64(exponent)
    if n_digits > 19 or abs(power) >= _POWERS_OF_TEN.size:
        return _UNSURE, at

    whole = np.float64(digits)
    scale = _POWERS_OF_TEN[np.uint64(abs(power))]
    value = whole / scale if power < 0 else whole * scale
    if np.float32(value * (1 - _SLACK)) == np.float32(value * (1 + _SLACK)):
        return np.float32(value), at
    # So near the middle of two float32 values, a second rounding is safe only if the first was exact.
    is_exact = max(whole, value) < _EXACT_BELOW and (
        power >= 0 or (-power < _POWERS_OF_FIVE.size and digits % _POWERS_OF_FIVE[-power] == 0)
    )
    return (np.float32(value) if is_exact else _UNSURE), at


@_inlined
def _digits(text: Bytes, at: np.uint64, value: np.uint64) -> tuple[np.uint64, np.uint64]:
    while _ZERO <= text[at] <= _ZERO + 9:
        value = value * _TEN + np.uint64(text[at] - _ZERO)
        at += _ONE
    return value, at
