"""Templates of spectra. A converter writes a run's spectra in a few forms, which differ only in some values.

The first spectrum of each form is read in Python, with every check. It then becomes a template: its markup, with a
field for each value that may vary. A later spectrum that matches it letter for letter has the same level, encodings
and acquisition, so only its fields need to be read.
"""

import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iontrace.io.spectra.acquisition import Acquisition
from iontrace.io.spectra.arrays import Encoding
from iontrace.io.spectra.markup import TERMS_OF_ANY_SCAN, TERMS_OF_MS1, Markup
from iontrace.io.spectra.matching import N_KEPT, TOO_LONG, Field, match_spectra
from iontrace.io.spectra.scans import scan_number_match
from iontrace.jit import frozen

#: A file may give every scan a window of its own. After this many tries for MS1 or for other scans, no more is learned.
_MOST_TRIES = 128
_MOST_TEMPLATE_BYTES = 1 << 16
_BATCH_SPECTRA = 4096
ARRAY_FIELDS = {"mz": Field.MZ, "intensity": Field.INTENSITY, "mobility": Field.MOBILITIES}
_FIELD_OF_ATTRIBUTE = {
    b"defaultArrayLength": Field.LENGTH,
    b"arrayLength": Field.SAME_LENGTH,
    **dict.fromkeys(
        (b"index", b"encodedLength", b"value", b"spectrumRef", b"spotID", b"externalSpectrumID"), Field.OTHER_VALUE
    ),
}
_TAG = re.compile(rb"<(\w+)[^<]*")
_ATTRIBUTE = re.compile(rb'\s(\w+)="([^"]*)"')
_ID_DIGITS = re.compile(r"(?<!\d)\d{1,18}(?!\d)")

Place = tuple[int, int, Field]


class Template(NamedTuple):
    """What all spectra of one form share."""

    is_ms1: bool
    seconds_per_unit: float
    faims_volts: float
    #: The rest is only of MS1 scans.
    is_profile: bool
    acquisition: Acquisition
    encodings: tuple[Encoding, ...]


class Matches(NamedTuple):
    """Consecutive spectra, a row each. The arrays last until the next are matched."""

    templates: NDArray[np.int64]
    #: (spectrum, field, 2): where it starts and ends in the text.
    spans: NDArray[np.int64]
    #: (spectrum, field). NaN for a field that the template lacks.
    numbers: NDArray[np.float64]
    #: In the text.
    end: int


class Templates:
    """Those of one file."""

    def __init__(self) -> None:
        self.known: list[Template] = []
        self._n_tries = Counter[bool]()
        self._forms: set[tuple[tuple[bytes, Field], ...]] = set()
        self._literals = frozen([], np.uint8)
        self._steps = np.empty((0, 3), np.int64)
        self._first_steps = np.zeros(1, np.int64)
        self._matched = np.empty(_BATCH_SPECTRA, np.int64)
        self._spans = np.empty((_BATCH_SPECTRA, N_KEPT, 2), np.int64)
        self._numbers = np.empty((_BATCH_SPECTRA, N_KEPT))

    def match(self, text: bytearray, start: int) -> Matches:
        """The spectra from ``start`` on, up to the first that matches no template."""
        count, end = match_spectra(
            np.frombuffer(text, np.uint8),
            start,
            self._literals,
            self._steps,
            self._first_steps,
            self._matched,
            self._spans,
            self._numbers,
        )
        spans, numbers = self._spans[:count], self._numbers[:count]
        if (is_long := numbers == TOO_LONG).any():
            numbers[is_long] = [float(text[first:last]) for first, last in spans[is_long].tolist()]
        return Matches(self._matched[:count], spans, numbers, end)

    def learn(self, spectrum: Markup, is_ms1: bool) -> None:
        """From a spectrum that has been read without fault."""
        self._n_tries[is_ms1] += 1
        if self._n_tries[is_ms1] > _MOST_TRIES:
            return
        arrays = list(spectrum.encoded_arrays()) if is_ms1 else []
        if is_ms1 and not {array.encoding.role for array in arrays} >= {"mz", "intensity"}:
            return
        markup = spectrum.whole()
        array_fields = {array.start - spectrum.start: ARRAY_FIELDS[array.encoding.role] for array in arrays}
        places = list(_places(markup, spectrum, array_fields, is_ms1))
        needed = {Field.TIME, *array_fields.values()} | ({Field.LENGTH} if is_ms1 else set())
        if spectrum.shares_varying_terms() or not needed <= {field for _, _, field in places}:
            return
        template = Template(
            is_ms1=is_ms1,
            seconds_per_unit=spectrum.seconds_per_unit(),
            faims_volts=spectrum.separation()[0],
            is_profile=is_ms1 and spectrum.is_profile(),
            acquisition=spectrum.acquisition() if is_ms1 else Acquisition(),
            encodings=tuple(sorted((array.encoding for array in arrays), key=lambda of: ARRAY_FIELDS[of.role])),
        )
        self._add(template, _as_steps(markup, places))

    def _add(self, template: Template, form: tuple[tuple[bytes, Field], ...]) -> None:
        literals = b"".join(literal for literal, _ in form)
        # A spectrum fails to match its own form if, say, its time has a sign.
        if form in self._forms or len(literals) > _MOST_TEMPLATE_BYTES:
            return
        bounds = self._literals.size + np.cumsum([0, *(len(literal) for literal, _ in form)])
        steps = np.column_stack([bounds[:-1], bounds[1:], [field for _, field in form]])
        self._forms.add(form)
        self.known.append(template)
        self._literals = frozen(np.r_[self._literals, np.frombuffer(literals, np.uint8)], np.uint8)
        self._steps = np.concatenate([self._steps, steps])
        self._first_steps = np.r_[self._first_steps, len(self._steps)]


def _as_steps(markup: bytes, places: list[Place]) -> tuple[tuple[bytes, Field], ...]:
    steps = []
    position = 0
    for start, end, field in places:
        steps.append((markup[position:start], field))
        position = end
    return (*steps, (markup[position:], Field.NOTHING))


def _places(markup: bytes, spectrum: Markup, array_fields: dict[int, Field], is_ms1: bool) -> Iterator[Place]:
    """The fields of a spectrum's markup, in order."""
    literal_terms = TERMS_OF_MS1 if is_ms1 else TERMS_OF_ANY_SCAN
    # Each of these is read from its first tag.
    unread_tags = dict(zip(spectrum.time_and_mobility_tags(), (Field.TIME, Field.MOBILITY), strict=True))
    for tag in _TAG.finditer(markup):
        if tag[1] == b"binary":
            start = tag.start() + tag[0].find(b">") + 1
            if not markup.endswith(b"/>", 0, start):
                yield start, tag.end(), array_fields.get(start, Field.OTHER_ARRAY)
            continue
        attributes = {attribute[1]: attribute for attribute in _ATTRIBUTE.finditer(markup, *tag.span())}
        term = b'"%b"' % attributes[b"accession"][2] if b"accession" in attributes else b""
        for name, attribute in sorted(attributes.items(), key=lambda item: item[1].start()):
            if name == b"id" and tag.start() == 0:
                yield from _places_in_id(attribute[2].decode("latin-1"), attribute.start(2), is_ms1)
            elif name == b"value" and tag[0] in unread_tags:
                yield *attribute.span(2), unread_tags.pop(tag[0])
            elif name == b"value" and (term in literal_terms or not attribute[2]):
                continue
            elif name == b"arrayLength" and not is_ms1:
                yield *attribute.span(2), Field.OTHER_VALUE
            elif name in _FIELD_OF_ATTRIBUTE and (name != b"defaultArrayLength" or tag.start() == 0):
                yield *attribute.span(2), _FIELD_OF_ATTRIBUTE[name]


def _places_in_id(native_id: str, start: int, is_ms1: bool) -> Iterator[Place]:
    number = scan_number_match(native_id)
    for digits in _ID_DIGITS.finditer(native_id):
        if is_ms1 and native_id.endswith(("function=", "experiment="), 0, digits.start()):
            continue  # that is part of how the scan was acquired
        is_number = number is not None and digits.end() == number.end()
        yield start + digits.start(), start + digits.end(), Field.SCAN_NUMBER if is_number else Field.OTHER_DIGITS
