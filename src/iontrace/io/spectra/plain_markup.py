"""A compiled check that a spectrum's markup is written in the plain way that the scanner's searches rely on."""

import numpy as np
from numpy.typing import NDArray

from iontrace.jit import kernel

Bytes = NDArray[np.uint8]

_MOST_ATTRIBUTES = 32
_CV_PARAM, _NAME_WORD = (np.frombuffer(text, np.uint8) for text in (b"cvParam ", b"name="))
_QUOTE, _OPEN, _CLOSE, _SLASH, _EQUALS, _SPACE, _NINE, _POINT, _LETTER_A = b'"<>/= 9.A'


def is_plain(markup: bytes) -> bool:
    """Whether tags are whole and, but for the first, closed, with distinct attributes written as ``name="value"``."""
    return _is_plain(np.frombuffer(markup + b"<<", np.uint8), np.empty(_MOST_ATTRIBUTES, np.int64))


@kernel
def _is_plain(text: Bytes, attributes: NDArray[np.int64]) -> bool:
    """The text ends with two brackets, at which every loop stops. ``attributes`` is room for those of one tag."""
    cv_param = _name(_CV_PARAM, 0)[1]
    name_word = _name(_NAME_WORD, 0)[1]
    at = depth = open_names = 0
    while True:
        while text[at] <= _SPACE:
            at += 1
        if at == text.size - 2 or text[at] != _OPEN:
            return at == text.size - 2 and depth == 1 and open_names == 0
        is_end = text[at + 1] == _SLASH
        at, name = _name(text, at + 1 + is_end)
        n_names = n_attributes = 0
        while text[at] <= _SPACE:
            at, attribute = _name(text, at + 1)
            n_names += attribute == name_word
            if attribute:
                if n_attributes == attributes.size:
                    return False
                for earlier in attributes[:n_attributes]:
                    if earlier == attribute:
                        return False
                attributes[n_attributes] = attribute
                n_attributes += 1
                if text[at] != _EQUALS or text[at + 1] != _QUOTE:
                    return False
                at += 2
                while text[at] != _QUOTE:
                    if text[at] == _OPEN:
                        return False
                    at += 1
                at += 1
        is_empty = text[at] == _SLASH
        if text[at + is_empty] != _CLOSE or (name == cv_param and not is_end and n_names != 1):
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
