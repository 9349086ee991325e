"""The compiled first pass of the mzML scanner: where spectra are, and the number and time of fragment scans.

Most spectra of a run are fragment scans, of which only two numbers are needed. This pass takes them from
those that are written in the commonest way, and leaves every other spectrum to be read in Python.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from iontrace.jit import frozen, kernel

Bytes = NDArray[np.uint8]

_START, _END, _SCAN_TAG, _SPECTRUM_ID, _SCAN, _VALUE, _LEVEL, _TIME, _SECOND, _MINUTE = (
    np.frombuffer(text, np.uint8)
    for text in (
        *(b"<spectrum", b"</spectrum>", b"<scan", b' id="', b"scan=", b' value="'),
        *(b'"MS:1000511"', b'"MS:1000016"', b'"UO:0000010"', b'"UO:0000031"'),
    )
)
_CV_PARAM, _NAME_WORD, _VALUE_WORD = (np.frombuffer(text, np.uint8) for text in (b"cvParam ", b"name=", b"value="))
_QUOTE, _OPEN, _CLOSE, _SLASH, _EQUALS, _SPACE, _ZERO, _NINE, _POINT, _LETTER_A, _LETTER_F = b'"<>/= 09.Af'
_STRIDE = 128
_COUNTDOWN = np.arange(_STRIDE, 0, -1, dtype=np.uint8)
_TIME_DIGITS = 24


def outline(text: bytearray) -> Iterator[tuple[int, int, int, float]]:
    """List each complete spectrum's start and end, then its scan number and seconds, or -1 if not taken."""
    capacity = len(text) // _END.size
    rows = np.empty((capacity, 4), np.int64)
    times = np.empty((capacity, _TIME_DIGITS), np.uint8)
    count = _outline(frozen(np.frombuffer(text, np.uint8), np.uint8), rows, times)
    starts, ends, numbers, units = rows[:count].T
    seconds = np.fromiter(map(float, times[:count].view(f"S{_TIME_DIGITS}")[:, 0].tolist()), float) * units
    return zip(starts.tolist(), ends.tolist(), numbers.tolist(), seconds.tolist(), strict=True)


def is_plain(markup: bytes) -> bool:
    """Whether tags are whole and, but for the first, closed, with attributes written as ``name="value"``."""
    return _is_plain(np.frombuffer(markup + b"<<", np.uint8))


@kernel
def _is_plain(text: Bytes) -> bool:
    """The text ends with two brackets, at which every loop stops."""
    cv_param = _name(_CV_PARAM, 0)[1]
    name_word = _name(_NAME_WORD, 0)[1]
    value_word = _name(_VALUE_WORD, 0)[1]
    at = depth = open_names = 0
    while True:
        while text[at] <= _SPACE:
            at += 1
        if at == text.size - 2 or text[at] != _OPEN:
            return at == text.size - 2 and depth == 1 and open_names == 0
        is_end = text[at + 1] == _SLASH
        at, name = _name(text, at + 1 + is_end)
        n_names = n_values = 0
        while text[at] <= _SPACE:
            at, attribute = _name(text, at + 1)
            n_names = n_names + (attribute == name_word)
            n_values = n_values + (attribute == value_word)
            if attribute:
                if text[at] != _EQUALS or text[at + 1] != _QUOTE:
                    return False
                at += 2
                while text[at] != _QUOTE:
                    if text[at] == _OPEN:
                        return False
                    at += 1
                at += 1
        is_empty = text[at] == _SLASH
        if text[at + is_empty] != _CLOSE or n_values > 1 or (name == cv_param and not is_end and n_names != 1):
            return False
        at += is_empty + 1
        if is_end:
            depth -= 1
            open_names -= depth * name
        elif not is_empty:
            open_names += depth * name
            depth += 1


@kernel
def _name(text: Bytes, at: int) -> tuple[int, int]:
    """Where the name of a tag or an attribute ends, and a hash of it, which is 0 for none."""
    code = 0
    while text[at] >= _LETTER_A or (_POINT - 1 <= text[at] <= _NINE + 1 and text[at] != _SLASH):
        at, code = at + 1, (31 * code + text[at]) & 0xFFFFFFFF | 1 << 32
    return at, code


@kernel
def _outline(text: Bytes, rows: NDArray[np.int64], times: Bytes) -> int:
    position = count = 0
    while True:
        end = _find(text, _END, position, text.size)
        if end < 0:
            return count
        start = _find(text, _START, position, end)
        number = unit = -1
        scan_list = _find(text, _SCAN_TAG, start, end) if start >= 0 else -1
        if scan_list >= 0 and _is_fragment_scan(text, start, scan_list):
            scan = _find(text, _SCAN_TAG, scan_list + 1, end)
            unit = _copy_time(text, scan, end, times[count]) if scan >= 0 else -1
        if unit > 0:
            number = _scan_number(text, start, end)
        else:
            times[count, 0] = _ZERO
            for i in range(1, _TIME_DIGITS):
                times[count, i] = 0
        rows[count, 0] = start
        rows[count, 1] = end
        rows[count, 2] = number
        rows[count, 3] = unit
        position = end + _END.size
        count = count + 1


@kernel
def _find(text: Bytes, word: Bytes, start: int, end: int) -> int:
    """Test three letters of the word over a stride of places at once, and look closer only at the first hit."""
    last = word.size - 1
    a, b, c = word[0], word[last - 2], word[last - 1]  # accessions differ in their last digits
    at = start
    while at < end - last:
        # Looking past the end, where the text allows it, keeps the stride whole.
        width = min(_STRIDE, text.size - last - at)
        heads = text[at:]
        middles = text[at + last - 2 :]
        tails = text[at + last - 1 :]
        nearest = np.uint8(0)
        for i in range(width):
            hit = (heads[i] == a) & (middles[i] == b) & (tails[i] == c)
            nearest = max(nearest, np.uint8(_COUNTDOWN[i] * hit))
        at += _STRIDE - nearest  # type: ignore[assignment]
        if nearest:
            if at < end - last and _is_at(text, word, at):
                return at
            at += 1
    return -1


@kernel
def _is_at(text: Bytes, word: Bytes, at: int) -> bool:
    i = 0
    while i < word.size and text[at + i] == word[i]:
        i += 1
    return i == word.size


@kernel
def _tag_around(text: Bytes, word: Bytes, start: int, end: int) -> tuple[int, int]:
    """The first tag that holds the word; an empty range if there is none."""
    first = at = _find(text, word, start, end)
    if at < 0:
        return start, start
    while text[first] != _OPEN:
        first -= 1
    return first, min(_tag_end(text, at), end)


@kernel
def _tag_end(text: Bytes, at: int) -> int:
    rest = text[at:]
    i = np.uint64(0)
    while rest[i] != _CLOSE:  # at the latest, that of the spectrum's end tag
        i += np.uint64(1)
    return at + np.int64(i)  # type: ignore[return-value]


@kernel
def _is_fragment_scan(text: Bytes, start: int, end: int) -> bool:
    first, last = _tag_around(text, _LEVEL, start, end)
    at = _find(text, _VALUE, first, last) if _find(text, _LEVEL, last, end) < 0 else -1
    return at >= 0 and _ZERO + 2 <= text[at + _VALUE.size] <= _NINE and text[at + _VALUE.size + 1] == _QUOTE


@kernel
def _copy_time(text: Bytes, start: int, end: int, out: Bytes) -> int:
    """Copy a plain decimal start time. Returns the seconds in its unit, or -1."""
    first, last = _tag_around(text, _TIME, start, end)
    at = _find(text, _VALUE, first, last)
    if at < 0:
        return -1
    digits = text[at + _VALUE.size : last]
    size = 0
    n_points = 0
    while size < min(digits.size - 1, out.size) and (_ZERO <= digits[size] <= _NINE or digits[size] == _POINT):
        n_points += digits[size] == _POINT
        size += 1
    if n_points > 1 or size == n_points or digits[size] != _QUOTE:
        return -1
    for i in range(out.size):
        out[i] = digits[i] if i < size else 0
    return 60 if _find(text, _MINUTE, first, last) >= 0 else 1 if _find(text, _SECOND, first, last) >= 0 else -1


@kernel
def _scan_number(text: Bytes, start: int, end: int) -> int:
    """The number in an id of Thermo's kind, ``controllerType=0 controllerNumber=1 scan=7``, or ``scan=7``."""
    first = _find(text, _SPECTRUM_ID, start, _tag_end(text, start))
    if first < 0:
        return -1
    first = at = first + _SPECTRUM_ID.size
    while at < end - _SCAN.size and text[at] != _QUOTE and not _is_at(text, _SCAN, at):
        if text[at] == _LETTER_F:  # `frame=` and `function=` count their scans anew
            return -1
        at += 1
    if not _is_at(text, _SCAN, at) or (at > first and text[at - 1] != _SPACE):
        return -1
    first = at = at + _SCAN.size
    number = 0
    while _ZERO <= text[at] <= _NINE and at - first < 18:
        number = 10 * number + text[at] - _ZERO
        at = at + 1
    return number if at > first and text[at] == _QUOTE else -1
