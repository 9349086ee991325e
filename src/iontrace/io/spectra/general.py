"""Spectra through pyteomics: mzXML, and the mzML that the scanner does not recognise."""

import math
import re
import zlib
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from typing import IO, Any

import numpy as np
from lxml import etree
from pyteomics import mzml, mzxml
from pyteomics.auxiliary import PyteomicsError

from iontrace.errors import InputError
from iontrace.io.files import opened
from iontrace.io.spectra.numpress import decode_numpress
from iontrace.io.spectra.scans import SECONDS_PER_UNIT, Scans, scan_number
from iontrace.io.xml import malformed, refuse_entities

# Indexed iteration is quadratic, and reading the schema would fetch it.
_OPTIONS = {"use_index": False, "read_schema": False, "decode_binary": False, "huge_tree": True}

_MOBILITY_ARRAY = re.compile(r".*(ion mobility|drift time) array")
_NUMPRESS = {"linear prediction": "linear", "positive integer": "pic", "short logged float": "slof"}


def _numpress(scheme: str, is_deflated: bool) -> Callable[[bytes], np.ndarray]:
    return lambda data: decode_numpress(zlib.decompress(data) if is_deflated else data, scheme)


class _MzML(mzml.MzML):  # type: ignore[misc]
    compression_type_map = mzml.MzML.compression_type_map | {
        f"MS-Numpress {name} compression{ending}": _numpress(scheme, bool(ending))
        for name, scheme in _NUMPRESS.items()
        for ending in ("", " followed by zlib compression")
    }


def read_mzml(path: Path) -> Scans:
    return _read(path, lambda stream: _MzML(stream, cv=vocabulary(), **_OPTIONS), _add_mzml)


def read_mzxml(path: Path) -> Scans:
    # The reader's own iteration reorders scans, and fails on numbers that do not count up by one.
    return _read(path, lambda stream: mzxml.MzXML(stream, **_OPTIONS).iterfind("scan"), _add_mzxml)


@cache
def vocabulary() -> Any:
    """The copy of PSI-MS that psims ships. Left alone, pyteomics would download one."""
    from psims.controlled_vocabulary import OBOCache

    return OBOCache(enabled=False, use_remote=False).load("http://purl.obolibrary.org/obo/ms/psi-ms.obo")


def _read(
    path: Path,
    reader: Callable[[IO[bytes]], Iterable[dict[str, Any]]],
    add: Callable[[dict[str, Any], int, Scans], None],
) -> Scans:
    refuse_entities(path)
    scans, position = Scans(), 0
    with opened(path) as stream:
        try:
            for spectrum in reader(stream):
                add(spectrum, position, scans)
                position += 1
        except etree.XMLSyntaxError as error:
            raise malformed(path, error.msg) from None
        except (KeyError, ValueError, TypeError, AttributeError, PyteomicsError, zlib.error) as error:
            cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else error
            raise InputError(
                f"{path}: spectrum {position + 1:,} cannot be read: {cause}. Convert the raw file again."
            ) from None
    return scans


def _add_mzml(spectrum: dict[str, Any], position: int, scans: Scans) -> None:
    level = spectrum.get("ms level", 1 if "MS1 spectrum" in spectrum else None)
    if level is None:
        return
    scan = spectrum.get("scanList", {}).get("scan", [{}])[0]
    time = scan.get("scan start time")
    seconds = math.nan if time is None else time * SECONDS_PER_UNIT[time.unit_info]
    number = scan_number(spectrum["id"], position)
    precursor = spectrum.get("precursorList", {}).get("precursor", [{}])[0]
    params = precursor.get("selectedIonList", {}).get("selectedIon", [{}])[0] | scan | spectrum
    volts = float(params.get("FAIMS compensation voltage", math.nan))
    mobility = float(params.get("inverse reduced ion mobility", params.get("ion mobility drift time", math.nan)))
    if int(level) == 1:
        name = next((key for key in spectrum if _MOBILITY_ARRAY.fullmatch(key)), None)
        by_peak = mobility if name is None else _array(spectrum, name)
        scans.add_ms1(number, seconds, *_arrays(spectrum), "profile spectrum" in spectrum, volts, by_peak)
    else:
        scans.add_ms2(number, seconds, volts, mobility)


def _add_mzxml(scan: dict[str, Any], position: int, scans: Scans) -> None:
    number, seconds = int(scan["num"]), 60.0 * scan.get("retentionTime", math.nan)
    volts = float(scan.get("compensationVoltage", math.nan))
    if scan["msLevel"] == 1:
        scans.add_ms1(number, seconds, *_arrays(scan), not scan.get("centroided", True), volts)
    else:
        scans.add_ms2(number, seconds, volts)


def _arrays(spectrum: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    return _array(spectrum, "m/z array"), _array(spectrum, "intensity array")


def _array(spectrum: dict[str, Any], name: str) -> np.ndarray:
    record = spectrum.get(name)
    if record is None and spectrum.get("defaultArrayLength", spectrum.get("peaksCount")):
        raise KeyError(name)
    if record is None or isinstance(record, np.ndarray):
        return np.empty(0) if record is None else record
    return record.decode() if record.data else np.empty(0)
