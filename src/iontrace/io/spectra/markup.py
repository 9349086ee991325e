"""One spectrum of mzML as bytes: finding its parameters and arrays.

XML in a form that this was not made for raises ``Unrecognised``, and is left to the general parser.
"""

import math
import re
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iontrace.errors import InputError
from iontrace.io.spectra.acquisition import KINDS, Acquisition, acquisition_of, names_negative, stated_energy
from iontrace.io.spectra.arrays import Encoding, decode, parse_encoding
from iontrace.io.spectra.plain_markup import is_plain
from iontrace.io.spectra.scans import SECONDS_PER_UNIT, scan_number

END_TAG = b"</spectrum>"
#: Of the header, and of a spectrum's parameters with their groups written out.
MAX_PARAMS_BYTES = 1 << 24
_LONG_PARAMS = f"its parameters are over the limit of {MAX_PARAMS_BYTES >> 20} MiB"
_CACHED_BYTES = 1 << 16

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
#: The parameters whose values are read, beside the time and the ion mobility.
TERMS_OF_ANY_SCAN = {_MS_LEVEL, _FAIMS}
TERMS_OF_MS1 = {*TERMS_OF_ANY_SCAN, _FILTER_STRING, _LOWER_LIMIT, _UPPER_LIMIT, _POLARITY, _ENERGY}


def attribute(name: bytes) -> re.Pattern[bytes]:
    # The name leads the pattern, because a literal start is searched for much faster.
    return re.compile(name + rb"(?<=\s" + name + rb')="([^"]*)"')


ID = attribute(b"id")
_VALUE = attribute(b"value")
_UNIT_ACCESSION = attribute(b"unitAccession")
_UNIT_NAME = attribute(b"unitName")
_CONFIGURATION = attribute(b"instrumentConfigurationRef")
_DEFAULT_LENGTH = attribute(b"defaultArrayLength")
_OWN_LENGTH = attribute(b"arrayLength")
_GROUP_REFERENCE = re.compile(rb'<referenceableParamGroupRef\s+ref="([^<"]*)"[^<>]*>')
_SCAN = re.compile(rb"<scan[\s>]")
_REFERENCE = re.compile(rb"&(?!(amp|lt|gt|quot|apos);)")


class Unrecognised(Exception):
    """The file may be sound, but only an XML parser can tell. The message names the construct."""


class EncodedArray(NamedTuple):
    encoding: Encoding
    #: Of its base64 in the text.
    start: int
    end: int
    #: If it states one of its own.
    length: int | None


class Markup:
    """One spectrum of a document, for as long as the document has not moved on. Faults raise ``ValueError``."""

    def __init__(self, text: bytearray, start: int, end: int, groups: dict[bytes, bytes]) -> None:
        """``end`` is where its end tag starts."""
        self._text = text
        self.start = start
        self._end = end
        self._groups = groups
        self._arrays_start = text.find(b"<binaryDataArrayList", start, end)
        self._head = bytes(text[start : end if self._arrays_start < 0 else self._arrays_start])
        self.params = _with_groups(self._head, groups)
        if not is_plain(self.params):
            raise Unrecognised("style of XML")

    def level(self) -> int | None:
        """None for what is not a mass spectrum, such as a UV one."""
        if level := self._param(_MS_LEVEL):
            again = self._param(_MS_LEVEL, self.params.rfind(_MS_LEVEL)) or level
            if required(_VALUE, again) != required(_VALUE, level):
                raise ValueError("it has two MS levels")
            return int(required(_VALUE, level)) or None
        if _MS1_SPECTRUM in self.params:
            return 1
        if b'accession="' not in self.params or self._text.find(_MZ_ARRAY, self._arrays_start, self._end) >= 0:
            raise Unrecognised("lack of an MS level")
        return None

    def scan_number(self, position: int) -> int:
        if _REFERENCE.search(native_id := self._attribute(ID)):
            raise Unrecognised("character references")
        return scan_number(native_id.decode("latin-1"), position)

    def number(self, accession: bytes) -> float:
        """NaN if the parameter is absent."""
        tag = self._param(accession)
        return math.nan if tag is None else float(required(_VALUE, tag))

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
        factor = self.seconds_per_unit()
        return float(required(_VALUE, self._time_tag())) * factor

    def seconds_per_unit(self) -> float:
        tag = self._time_tag()
        unit = _UNIT_ACCESSION.search(tag) or _UNIT_NAME.search(tag)
        factor = SECONDS_PER_UNIT.get(unit[1].decode("latin-1")) if unit else None
        if factor is None:
            raise ValueError("its scan start time has no known unit")
        return factor

    def separation(self) -> tuple[float, float]:
        """The FAIMS voltage and the ion mobility."""
        return self.number(_FAIMS), self.number(self._mobility_term())

    def whole(self) -> bytes:
        """As the file has it, with its end tag."""
        return bytes(self._text[self.start : self._end + len(END_TAG)])

    def time_and_mobility_tags(self) -> tuple[bytes, bytes | None]:
        """The tags that those are read from, each with the space after it."""
        return self._time_tag(), self._param(self._mobility_term())

    def shares_varying_terms(self) -> bool:
        """Whether the time or the ion mobility could be mistaken for another tag, or comes from a group."""
        first_scan = scan.start() if (scan := _SCAN.search(self.params)) else 0
        terms = _START_TIME, self._mobility_term()
        is_in_group = any(self.params.count(term) != self._head.count(term) for term in terms)
        return is_in_group or self.params.find(_START_TIME) < first_scan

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
            native_id=self._attribute(ID).decode("latin-1"),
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
        arrays = {}
        for encoding, start, end, stated_length in self.encoded_arrays():
            if encoding.role in arrays:
                raise Unrecognised("layout of spectra")
            with memoryview(self._text)[start:end] as data:
                arrays[encoding.role] = decode(data, encoding, length if stated_length is None else stated_length)
        if not arrays.keys() >= {"mz", "intensity"}:
            if length:
                raise ValueError("it lacks an m/z or intensity array")
            return {"mz": np.empty(0), "intensity": np.empty(0)} | arrays
        return arrays

    def encoded_arrays(self) -> Iterator[EncodedArray]:
        """Those of m/z, intensity and ion mobility."""
        text, end = self._text, self._end
        position = self._arrays_start + 1 if self._arrays_start >= 0 else end
        while (start := text.find(b"<binaryDataArray", position, end)) >= 0:
            params_start = text.index(b">", start, end)
            params_end = text.index(b"<binary", params_start, end)
            data_start = text.index(b">", params_end, end) + 1
            position = data_start if text[data_start - 2] == ord("/") else text.index(b"<", data_start, end)
            params = _with_groups(bytes(text[params_start:params_end]), self._groups)
            if len(params) > _CACHED_BYTES:
                raise Unrecognised("long parameters of an array")
            if encoding := _encoding(params):
                length = _OWN_LENGTH.search(text, start, params_start)
                yield EncodedArray(encoding, data_start, position, int(length[1]) if length else None)

    def _time_tag(self) -> bytes:
        tag = self._param(_START_TIME, scan.start() if (scan := _SCAN.search(self.params)) else 0)
        if tag is None:
            raise Unrecognised("lack of a scan start time")
        return tag

    def _mobility_term(self) -> bytes:
        return _INVERSE_MOBILITY if _INVERSE_MOBILITY in self.params else _DRIFT_TIME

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
        return required(name, self.params[: self.params.find(b">")])


def unreadable(path: Path, position: int, error: ValueError) -> InputError:
    return InputError(
        f"{path}: spectrum {position + 1:,} cannot be read: {error}. Convert the raw file again, with zlib compression."
    )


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


def required(name: re.Pattern[bytes], tag: bytes) -> bytes:
    match = name.search(tag)
    if match is None:
        raise Unrecognised("style of attributes")
    return match[1]
