"""mzML as bytes: cutting a stream into spectra, and finding their parameters and arrays.

It checks the count of spectra, every array's length and the document's end. XML in a form that it was not made for
raises ``Unrecognised``, and is left to the general parser.
"""

import math
import re
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import NDArray

from iontrace.errors import InputError
from iontrace.io.spectra.acquisition import KINDS, Acquisition, acquisition_of, names_negative, stated_energy
from iontrace.io.spectra.arrays import MOBILITY_ARRAYS, Encoding, decode, parse_encoding
from iontrace.io.spectra.outline import is_plain, outline
from iontrace.io.spectra.scans import SECONDS_PER_UNIT, scan_number
from iontrace.io.xml import MAX_ELEMENT_BYTES, check_xml, past_limit

BLOCK_BYTES = 1 << 20
#: Of the header, and of a spectrum's parameters with their groups written out.
MAX_PARAMS_BYTES = 1 << 24
_LONG_PARAMS = f"its parameters are over the limit of {MAX_PARAMS_BYTES >> 20} MiB"
_CACHED_BYTES = 1 << 16
#: The first spectra tell whether a run has FAIMS or ion mobility.
_TELLING_SPECTRA = 50

_MS_LEVEL = b'"MS:1000511"'
_MS1_SPECTRUM = b'"MS:1000579"'
_MZ_ARRAY = b'"MS:1000514"'
_START_TIME = b'"MS:1000016"'
_PROFILE = b'"MS:1000128"'
_FAIMS = b'"MS:1001581"'
_INVERSE_MOBILITY = b'"MS:1002815"'
_DRIFT_TIME = b'"MS:1002476"'
_NEGATIVE = b'"MS:1000129"'
_FILTER_STRING = b'"MS:1000512"'
_LOWER_LIMIT, _UPPER_LIMIT = b'"MS:1000501"', b'"MS:1000500"'
_POLARITY = b'"MS:1000465"'
_ENERGY = b'"MS:1000045"'
_KINDS = {f'"{accession}"'.encode(): kind for accession, (_, kind) in KINDS.items()}
_ACQUISITION = re.compile(b"|".join([_FILTER_STRING, _LOWER_LIMIT, _UPPER_LIMIT, _POLARITY, _ENERGY, *_KINDS]))
#: The selected ion's m/z and charge; the isolation window's target, and its lower and upper offset.
_PRECURSOR = [b'"MS:%d"' % code for code in (1000744, 1000041, 1000827, 1000828, 1000829)]
_ANY_PRECURSOR = re.compile(b"|".join(_PRECURSOR))
#: The general parser goes by names, so a spectrum with one of these but not its accession is left to it.
_NAMES = {
    _MS_LEVEL: b'"ms level"',
    _PROFILE: b'"profile spectrum"',
    _NEGATIVE: b'"negative scan"',
    _FAIMS: b'"FAIMS compensation voltage"',
    _PRECURSOR[0]: b'"selected ion m/z"',
    _PRECURSOR[1]: b'"charge state"',
    _PRECURSOR[2]: b'"isolation window target m/z"',
    _PRECURSOR[3]: b'"isolation window lower offset"',
    _PRECURSOR[4]: b'"isolation window upper offset"',
}
# All start alike, which makes the search many times as fast.
_SEPARATION = re.compile(
    b"|".join([_FAIMS, _INVERSE_MOBILITY, _DRIFT_TIME, *(f'"{term}"'.encode() for term in MOBILITY_ARRAYS)])
)


def _attribute(name: bytes) -> re.Pattern[bytes]:
    # The name leads the pattern, because a literal start is searched for much faster.
    return re.compile(name + rb"(?<=\s" + name + rb')="([^"]*)"')


_ID = _attribute(b"id")
_COUNT = _attribute(b"count")
_VALUE = _attribute(b"value")
_UNIT_ACCESSION = _attribute(b"unitAccession")
_UNIT_NAME = _attribute(b"unitName")
_CONFIGURATION = _attribute(b"instrumentConfigurationRef")
_DEFAULT_LENGTH = _attribute(b"defaultArrayLength")
_OWN_LENGTH = _attribute(b"arrayLength")
# Each of these ends at the next tag or at the end of the text, so that none takes quadratic time on unclosed ones.
_GROUP = re.compile(rb"<referenceableParamGroup(\s[^<>]*?)(?:/>|>(.*?)(?:</referenceableParamGroup>|\Z))", re.DOTALL)
_GROUP_REFERENCE = re.compile(rb'<referenceableParamGroupRef\s+ref="([^<"]*)"[^<>]*>')
_LIST_START = re.compile(rb"<spectrumList(\s[^<>]*)?>")
_COMMENT = re.compile(rb"<!--.*?(-->|\Z)", re.DOTALL)
_SCAN = re.compile(rb"<scan[\s>]")
_REFERENCE = re.compile(rb"&(?!(amp|lt|gt|quot|apos);)")
_ROOT = re.compile(rb"<mzML[\s>]")


class Unrecognised(Exception):
    """The file may be sound, but only an XML parser can tell. The message names the construct."""


class Document:
    """Cuts a stream into spectra, holding only one block at a time."""

    def __init__(self, stream: IO[bytes], path: Path) -> None:
        self._stream = stream
        self._path = path
        self.text = bytearray()
        self.groups: dict[bytes, bytes] = {}
        #: By FAIMS or ion mobility. The outline of a fragment scan has neither, so each is then read in full.
        self.separates_ions = False

    def spectra(self) -> Iterator[tuple[int, int, int, float]]:
        """Yield each spectrum's outline. Its place refers to ``text`` as it is at that moment."""
        declared = self._read_header()
        text = self.text
        count = 0
        # The outline does not look into groups.
        has_shared_levels = any(_MS_LEVEL in params for params in self.groups.values())
        while True:
            if b"!" in text and b"<!" in text:
                raise Unrecognised("comments or CDATA")
            if count < _TELLING_SPECTRA and not self.separates_ions:
                self.separates_ions = bool(
                    _SEPARATION.search(text) or _SEPARATION.search(b"".join(self.groups.values()))
                )
            position = 0
            for spectrum in outline(text):
                if spectrum[0] < 0:
                    raise Unrecognised("layout of spectra")
                yield (*spectrum[:2], -1, 0.0) if has_shared_levels else spectrum
                position = spectrum[1] + len(b"</spectrum>")
                count = count + 1
            del text[:position]
            if b"</spectrumList" in text or b"</run" in text:
                break
            self._read_more(f"after {count:,} of {declared:,} spectra")
        while b"</mzML" not in text:
            del text[:-16]
            self._read_more("after its spectra")
        while self._stream.read(BLOCK_BYTES):  # gzip checks its checksum at the end
            pass
        # A slice of a run often keeps the whole run's count. What matters is that no spectrum was passed over.
        if count > declared > 0 or (count != declared and count != check_xml(self._path, "spectrum")):
            raise Unrecognised("layout of spectra")

    def _read_header(self) -> int:
        self._read_more("in its header")
        if not _ROOT.search(self.text) and len(self.text) > 1000:
            raise Unrecognised("encoding or namespace prefix")
        while not (start := _LIST_START.search(self.text)):
            if b"</mzML" in self.text:
                raise Unrecognised("lack of a spectrum list")
            if len(self.text) > MAX_PARAMS_BYTES:
                raise Unrecognised("long header")
            self._read_more("in its header")
        header = _COMMENT.sub(lambda comment: b"" if comment[1] else b"<!", self.text[: start.start()])
        count = _COUNT.search(start[0])
        if b"<!" in header or count is None or not count[1].isdigit():
            raise Unrecognised("style of XML")
        for attributes, params in _GROUP.findall(header):
            self.groups[_required(_ID, attributes)] = params
        declared = int(count[1])
        del self.text[: start.end()]
        return declared

    def _read_more(self, place: str) -> None:
        if len(self.text) >= MAX_ELEMENT_BYTES:
            raise past_limit(self._path, f"an element {place} is over the limit of {MAX_ELEMENT_BYTES >> 20} MiB")
        # Doubling keeps the searches of a long element linear.
        block = self._stream.read(min(max(BLOCK_BYTES, len(self.text)), MAX_ELEMENT_BYTES - len(self.text)))
        if not block:
            raise InputError(f"{self._path}: the file is truncated: it ends {place}. Copy or convert it again.")
        self.text += block


class Markup:
    """One spectrum of a document, for as long as the document has not moved on. Faults raise ``ValueError``."""

    def __init__(self, document: Document, start: int, end: int) -> None:
        self._document = document
        self._end = end
        self._arrays_start = document.text.find(b"<binaryDataArrayList", start, end)
        head = document.text[start : end if self._arrays_start < 0 else self._arrays_start]
        self.params = _with_groups(bytes(head), document.groups)
        if not is_plain(self.params):
            raise Unrecognised("style of XML")

    def level(self) -> int | None:
        """None for what is not a mass spectrum, such as a UV one."""
        if level := self._param(_MS_LEVEL):
            again = self._param(_MS_LEVEL, self.params.rfind(_MS_LEVEL)) or level
            if _required(_VALUE, again) != _required(_VALUE, level):
                raise ValueError("it has two MS levels")
            return int(_required(_VALUE, level)) or None
        if _MS1_SPECTRUM in self.params:
            return 1
        if b'accession="' not in self.params or self._document.text.find(_MZ_ARRAY, self._arrays_start, self._end) >= 0:
            raise Unrecognised("lack of an MS level")
        return None

    def scan_number(self, position: int) -> int:
        if _REFERENCE.search(native_id := self._attribute(_ID)):
            raise Unrecognised("character references")
        return scan_number(native_id.decode("latin-1"), position)

    def number(self, accession: bytes) -> float:
        """NaN if the parameter is absent."""
        tag = self._param(accession)
        return math.nan if tag is None else float(_required(_VALUE, tag))

    def precursor(self) -> list[float]:
        """The first one's ``_PRECURSOR``."""
        values = [self.number(accession) for accession in _PRECURSOR]
        before, _, rest = self.params.partition(b"<precursor")
        found = _ANY_PRECURSOR.findall(rest, 0, max(rest.find(b"</selectedIon>"), 0))
        if len(set(found)) < len(found) or _ANY_PRECURSOR.search(before):
            raise Unrecognised("repeated or misplaced parameters")
        if values[1] % 1 > 0:
            raise ValueError(f"its precursor has the charge {values[1]}")
        return values

    def seconds(self) -> float:
        tag = self._param(_START_TIME, scan.start() if (scan := _SCAN.search(self.params)) else 0)
        if tag is None:
            raise Unrecognised("lack of a scan start time")
        unit = _UNIT_ACCESSION.search(tag) or _UNIT_NAME.search(tag)
        factor = SECONDS_PER_UNIT.get(unit[1].decode("latin-1")) if unit else None
        if factor is None:
            raise ValueError("its scan start time has no known unit")
        return float(_required(_VALUE, tag)) * factor

    def separation(self) -> tuple[float, float]:
        """The FAIMS voltage and the ion mobility."""
        return self.number(_FAIMS), self.number(_INVERSE_MOBILITY if _INVERSE_MOBILITY in self.params else _DRIFT_TIME)

    def is_profile(self) -> bool:
        return self._param(_PROFILE) is not None

    def acquisition(self) -> Acquisition:
        values: dict[bytes, list[bytes]] = {}
        for term in _ACQUISITION.finditer(self.params):
            value = _VALUE.search(self._param(term[0], term.start()) or b"")
            values.setdefault(term[0], []).append(value[1] if value else b"")
        lows, highs = ([float(text or 0) for text in values.get(limit, ())] for limit in (_LOWER_LIMIT, _UPPER_LIMIT))
        filter_string = values.get(_FILTER_STRING, [b""])[0]
        if len(lows) != len(highs) or _REFERENCE.search(filter_string):
            raise Unrecognised("style of scan windows or filter strings")
        configuration = _CONFIGURATION.search(self.params)
        polarity, energy = (values.get(term, [b""])[0].decode("latin-1") for term in (_POLARITY, _ENERGY))
        return acquisition_of(
            native_id=self._attribute(_ID).decode("latin-1"),
            is_negative=self._param(_NEGATIVE) is not None or names_negative(polarity),
            kinds=[_KINDS[term] for term in values if term in _KINDS],
            filter_string=filter_string.decode("latin-1"),
            configuration=configuration[1].decode(errors="replace") if configuration else "",
            windows=zip(lows, highs, strict=True),
            energy_ev=stated_energy(energy),
        )

    def arrays(self) -> dict[str, NDArray[np.generic]]:
        """``mz``, ``intensity``, and perhaps ``mobility``."""
        length = int(self._attribute(_DEFAULT_LENGTH))
        text = self._document.text
        start = self._arrays_start
        arrays = {} if start < 0 else _read_arrays(text, start + 1, self._end, length, self._document.groups)
        if not arrays.keys() >= {"mz", "intensity"}:
            if length:
                raise ValueError("it lacks an m/z or intensity array")
            return {"mz": np.empty(0), "intensity": np.empty(0)} | arrays
        return arrays

    def _param(self, accession: bytes, start: int = 0) -> bytes | None:
        """The first tag with this accession, and the space after it."""
        params = self.params
        at = params.find(accession, start)
        if at < 0:
            if accession in _NAMES and _NAMES[accession] in params:
                raise Unrecognised("parameters without their accession")
            return None
        if not params.endswith(b"accession=", 0, at):
            raise Unrecognised("style of attributes")
        end = params.find(b"<", at)
        return params[params.rfind(b"<", 0, at) : end if end >= 0 else None]

    def _attribute(self, name: re.Pattern[bytes]) -> bytes:
        return _required(name, self.params[: self.params.find(b">")])


def unreadable(path: Path, position: int, error: ValueError) -> InputError:
    return InputError(
        f"{path}: spectrum {position + 1:,} cannot be read: {error}. Convert the raw file again, with zlib compression."
    )


def _read_arrays(
    text: bytearray, position: int, end: int, length: int, groups: dict[bytes, bytes]
) -> dict[str, np.ndarray]:
    arrays = {}
    while (start := text.find(b"<binaryDataArray", position, end)) >= 0:
        params_start = text.index(b">", start, end)
        params_end = text.index(b"<binary", params_start, end)
        data_start = text.index(b">", params_end, end) + 1
        position = data_start if text[data_start - 2] == ord("/") else text.index(b"<", data_start, end)
        params = _with_groups(bytes(text[params_start:params_end]), groups)
        if len(params) > _CACHED_BYTES:
            raise Unrecognised("long parameters of an array")
        if encoding := _encoding(params):
            if encoding.role in arrays:
                raise Unrecognised("layout of spectra")
            own_length = _OWN_LENGTH.search(text, start, params_start)
            with memoryview(text)[data_start:position] as data:
                arrays[encoding.role] = decode(data, encoding, int(own_length[1]) if own_length else length)
    return arrays


@lru_cache(maxsize=256)
def _encoding(params: bytes) -> Encoding | None:
    if not is_plain(b"<binaryDataArray" + params):
        raise Unrecognised("style of XML")
    return parse_encoding(params)


def _with_groups(params: bytes, groups: dict[bytes, bytes]) -> bytes:
    if len(params) > MAX_PARAMS_BYTES:
        raise ValueError(_LONG_PARAMS)
    if b"<referenceableParamGroupRef" not in params:
        return params
    try:
        if len(params) + sum(len(groups[name]) for name in _GROUP_REFERENCE.findall(params)) > MAX_PARAMS_BYTES:
            raise ValueError(_LONG_PARAMS)
        return _GROUP_REFERENCE.sub(lambda reference: groups[reference[1]], params)
    except KeyError as error:
        raise ValueError(f"its parameter group {error.args[0].decode('latin-1')!r} is not defined") from None


def _required(attribute: re.Pattern[bytes], tag: bytes) -> bytes:
    match = attribute.search(tag)
    if match is None:
        raise Unrecognised("style of attributes")
    return match[1]
