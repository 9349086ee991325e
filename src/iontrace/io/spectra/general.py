"""Spectra through pyteomics: mzXML, and the mzML that the scanner does not recognise."""

import math
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np
from lxml import etree
from pyteomics.auxiliary import PyteomicsError

from iontrace.errors import InputError
from iontrace.io.files import opened
from iontrace.io.spectra.acquisition import KINDS, Acquisition, acquisition_of, names_negative, stated_energy
from iontrace.io.spectra.arrays import decode, encoding_of
from iontrace.io.spectra.compressions import COMPRESSIONS
from iontrace.io.spectra.scans import ACTIVATIONS, SECONDS_PER_UNIT, Recorded, Scans, scan_number
from iontrace.io.xml import check_xml, malformed

with warnings.catch_warnings(action="ignore"):  # psims warns of a plugin for a format that we do not read
    from pyteomics import mzml, mzxml

Value = TypeVar("Value")

# Indexed iteration is quadratic, and reading the schema would fetch it.
_OPTIONS = {"use_index": False, "read_schema": False, "decode_binary": False, "huge_tree": True}

#: An mzXML scan may have this many whatever count it states.
_UNDECLARED_PEAKS = 1 << 20
_PEAK_ARRAYS = "m/z array", "intensity array"
_MOBILITY_ARRAY = re.compile(r".*(ion mobility|drift time) array")


class _MzML(mzml.MzML):  # type: ignore[misc]
    """It only names an array's compression. Its own decoding has no bound."""

    def _determine_compression(self, info: dict[str, Any]) -> list[str]:
        """pyteomics would take one of several, and an unknown compression for none."""
        terms = [term for name in info for term in (name, getattr(name, "accession", None))]
        return [term for term in terms if term in COMPRESSIONS]

    def _detect_array_name(self, info: dict[str, Any]) -> str:
        """pyteomics would guess the name of any other array, with a warning."""
        return next((name for name in info if name in _PEAK_ARRAYS or _MOBILITY_ARRAY.fullmatch(name)), "unused array")

    def _handle_binary(self, info: dict[str, Any], **options: object) -> dict[str, Any]:
        """Keep an array's own length apart from those of the others, with which it is merged."""
        length = info.pop("arrayLength", None)
        info = super()._handle_binary(info, **options)
        return info if length is None else info | {f"{name} length": length for name in info}


class _MzXML(mzxml.MzXML):  # type: ignore[misc]
    def _decode_peaks(self, info: dict[str, Any]) -> None:
        """pyteomics fails on the empty element of a scan without peaks."""
        if isinstance(info["peaks"], list) and _PEAK_ARRAYS[0] not in info["peaks"][0]:
            del info["peaks"]
        else:
            super()._decode_peaks(info)


def read_mzml(path: Path) -> Scans:
    return _collect(path, _mzml_spectra, _add_mzml)


def read_mzxml(path: Path) -> Scans:
    return _collect(path, _mzxml_scans, _add_mzxml)


def stream_mzml(path: Path) -> Iterator[Recorded]:
    return filter(None, _each(path, _mzml_spectra, _record_mzml))


def stream_mzxml(path: Path) -> Iterator[Recorded]:
    return _each(path, _mzxml_scans, _record_mzxml)


@cache
def vocabulary() -> Any:
    """The copy of PSI-MS that psims ships. Left alone, pyteomics would download one."""
    from psims.controlled_vocabulary import OBOCache

    return OBOCache(enabled=False, use_remote=False).load("http://purl.obolibrary.org/obo/ms/psi-ms.obo")


def _mzml_spectra(stream: IO[bytes]) -> Iterable[dict[str, Any]]:
    return _MzML(stream, cv=vocabulary(), **_OPTIONS)


def _mzxml_scans(stream: IO[bytes]) -> Iterable[dict[str, Any]]:
    # The reader's own iteration reorders scans, and fails on numbers that do not count up by one.
    return _MzXML(stream, **_OPTIONS).iterfind("scan")


def _collect(
    path: Path,
    reader: Callable[[IO[bytes]], Iterable[dict[str, Any]]],
    add: Callable[[dict[str, Any], int, Scans], None],
) -> Scans:
    scans = Scans.of(path)
    for _ in _each(path, reader, lambda spectrum, position: add(spectrum, position, scans)):
        pass
    return scans


def _each(
    path: Path, reader: Callable[[IO[bytes]], Iterable[dict[str, Any]]], take: Callable[[dict[str, Any], int], Value]
) -> Iterator[Value]:
    check_xml(path, "scan" if reader is _mzxml_scans else "spectrum")
    position = 0
    with opened(path) as stream:
        try:
            for spectrum in reader(stream):
                yield take(spectrum, position)
                position += 1
        except etree.XMLSyntaxError as error:
            raise malformed(path, error.msg) from None
        except InputError:
            raise
        except (
            LookupError,
            ValueError,
            TypeError,
            AttributeError,
            OverflowError,
            RecursionError,
            PyteomicsError,
        ) as error:
            cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else error
            raise InputError(
                f"{path}: spectrum {position + 1:,} cannot be read: {cause}. Convert the raw file again."
            ) from None


def _describe(spectrum: dict[str, Any], position: int) -> tuple[dict[str, Any], int, int, float, float, float]:
    """All parameters together; the MS level, or 0 for no mass spectrum; the number, time, voltage and mobility."""
    scan = spectrum.get("scanList", {}).get("scan", [{}])[0]
    precursor = spectrum.get("precursorList", {}).get("precursor", [{}])[0]
    params = precursor.get("isolationWindow", {}) | precursor.get("activation", {})
    params |= precursor.get("selectedIonList", {}).get("selectedIon", [{}])[0] | scan | spectrum
    level = int(spectrum.get("ms level", "MS1 spectrum" in spectrum))
    time = scan.get("scan start time") if level else None
    return (
        params,
        level,
        scan_number(spectrum["id"], position),
        math.nan if time is None else time * SECONDS_PER_UNIT[time.unit_info],
        float(params.get("FAIMS compensation voltage", math.nan)),
        float(params.get("inverse reduced ion mobility", params.get("ion mobility drift time", math.nan))),
    )


def _add_mzml(spectrum: dict[str, Any], position: int, scans: Scans) -> None:
    _, level, number, seconds, volts, mobility = _describe(spectrum, position)
    if level == 1:
        name = next((key for key in spectrum if _MOBILITY_ARRAY.fullmatch(key)), None)
        by_peak = mobility if name is None else _array(spectrum, name)
        is_profile = "profile spectrum" in spectrum
        scans.add_ms1(number, seconds, *_arrays(spectrum), is_profile, _mzml_acquisition(spectrum), volts, by_peak)
    elif level:
        scans.add_ms2(number, seconds, volts, mobility)


def _add_mzxml(scan: dict[str, Any], position: int, scans: Scans) -> None:
    number = int(scan["num"])
    seconds = 60.0 * scan.get("retentionTime", math.nan)
    volts = float(scan.get("compensationVoltage", math.nan))
    if scan["msLevel"] == 1:
        scans.add_ms1(
            number, seconds, *_arrays(scan), not scan.get("centroided", True), _mzxml_acquisition(scan), volts
        )
    else:
        scans.add_ms2(number, seconds, volts)


def _record_mzml(spectrum: dict[str, Any], position: int) -> Recorded | None:
    params, level, *place = _describe(spectrum, position)
    if not level:
        return None
    names = (f"isolation window {part}" for part in ("target m/z", "lower offset", "upper offset"))
    precursor = (float(params.get(name) or math.nan) for name in ("selected ion m/z", "charge state", *names))
    accessions = {getattr(name, "accession", None) for name in params}
    activation = next((code for code in ACTIVATIONS if f"MS:{code}" in accessions), 0)
    acquisition = _mzml_acquisition(spectrum)
    if level > 1:
        acquisition = Acquisition(analyser=acquisition.analyser)
    fields = *place, *_arrays(spectrum), "profile spectrum" in spectrum, *precursor, activation, acquisition
    return Recorded._make((level, *fields))


def _record_mzxml(scan: dict[str, Any], position: int) -> Recorded:
    precursor = scan.get("precursorMz", [{}])[0]
    mz, charge, width = (
        float(precursor.get(name) or math.nan) for name in ("precursorMz", "precursorCharge", "windowWideness")
    )
    codes = {short: code for code, (short, _) in ACTIVATIONS.items()}
    return Recorded(
        int(scan["msLevel"]),
        int(scan["num"]),
        60.0 * scan.get("retentionTime", math.nan),
        float(scan.get("compensationVoltage", math.nan)),
        math.nan,
        *_arrays(scan),
        not scan.get("centroided", True),
        *(mz, charge, mz, width / 2, width / 2),
        codes.get(str(precursor.get("activationMethod")).partition("+")[0], 0),
        _mzxml_acquisition(scan),
    )


def _mzml_acquisition(spectrum: dict[str, Any]) -> Acquisition:
    scans = spectrum.get("scanList", {}).get("scan", [{}])
    params = scans[0] | spectrum
    activation = spectrum.get("precursorList", {}).get("precursor", [{}])[0].get("activation", {})
    windows = [window for scan in scans for window in scan.get("scanWindowList", {}).get("scanWindow", [])]
    limits = [(window.get("scan window lower limit"), window.get("scan window upper limit")) for window in windows]
    return acquisition_of(
        native_id=spectrum["id"],
        is_negative="negative scan" in params or names_negative(params.get("scan polarity")),
        kinds=[kind for name, kind in KINDS.values() if name in params],
        filter_string=str(params.get("filter string", "")),
        configuration=str(params.get("instrumentConfigurationRef", "")),
        windows=[(float(low or 0), float(high or 0)) for low, high in limits],
        energy_ev=stated_energy((activation | params).get("collision energy")),
    )


def _mzxml_acquisition(scan: dict[str, Any]) -> Acquisition:
    return acquisition_of(
        is_negative=scan.get("polarity") == "-",
        scan_type=str(scan.get("scanType", "")),
        filter_string=str(scan.get("filterLine", "")),
        configuration=str(scan.get("msInstrumentID", "")),
        # Not lowMz and highMz, which are those of the peaks that were seen.
        windows=[(float(scan.get("startMz") or 0), float(scan["endMz"]))] if scan.get("endMz") else [],
        energy_ev=stated_energy(scan.get("collisionEnergy")),
    )


def _arrays(spectrum: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    return _array(spectrum, "m/z array"), _array(spectrum, "intensity array")


def _array(spectrum: dict[str, Any], name: str) -> np.ndarray:
    record = spectrum.get(name)
    length = spectrum.get("defaultArrayLength", spectrum.get("peaksCount"))
    if record is None and int(length or 0):
        raise KeyError(name)
    if record is None or isinstance(record, np.ndarray):
        return np.empty(0) if record is None else record
    terms = [record.compression] if isinstance(record.compression, str) else record.compression
    encoding = encoding_of(name.removesuffix(" array"), record.dtype, terms)
    text = (record.data or "").encode()
    if np.dtype(record.dtype).names:  # mzXML has one array of pairs
        values = decode(text, encoding, max(int(length or 0), _UNDECLARED_PEAKS), is_exact=False)[name]
        return values.astype(values.dtype.newbyteorder("="))
    return decode(text, encoding, int(spectrum.get(f"{name} length", spectrum["defaultArrayLength"])))
