"""How a scan was acquired: its polarity, kind, analyser and scan windows. They say which ions it could have seen."""

import re
from collections.abc import Collection, Iterable
from functools import lru_cache
from pathlib import Path
from typing import Literal, NamedTuple

from lxml import etree

from iontrace.io.files import opened
from iontrace.io.xml import malformed

Kind = Literal["full", "sim", "zoom", "calibration", "fragments"]
#: Ranges of m/z, ascending and apart.
Windows = tuple[tuple[float, float], ...]

#: By accession, with the name. Scans for precursors, neutral losses or reactions detect fragments at any MS level.
KINDS: dict[str, tuple[str, Kind]] = {
    "MS:1000928": ("calibration spectrum", "calibration"),
    "MS:1000497": ("zoom scan", "zoom"),
    "MS:1000341": ("precursor ion spectrum", "fragments"),
    "MS:1000325": ("constant neutral gain spectrum", "fragments"),
    "MS:1000326": ("constant neutral loss spectrum", "fragments"),
    "MS:1000583": ("SRM spectrum", "fragments"),
    "MS:1000582": ("SIM spectrum", "sim"),
}
#: As mzXML's ``scanType`` and Thermo's filter strings name them, in lower case.
_KIND_WORDS: dict[str, Kind] = {
    "calibration": "calibration",
    "zoom": "zoom",
    "z": "zoom",
    "srm": "fragments",
    "mrm": "fragments",
    "sim": "sim",
}
#: Each analyser goes by the first word of Thermo's filter strings. With it is a pattern for its names in a header.
_ANALYSERS = {
    "ASTMS": r"astral|asymmetric track",
    "FTMS": r"orbitrap|cyclotron|ftms|ft-?icr",
    "TOFMS": r"time-of-flight|tof",
    "ITMS": r"ion ?trap|itms",
    "SQMS": r"quadrupole",
}
LOW_RESOLUTION = ("ITMS", "SQMS", "TQMS")
HIGH_RESOLUTION = ("FTMS", "ASTMS", "TOFMS")
_RANGE = re.compile(r"(\d{1,9}(?:\.\d{0,20})?)\s?-\s?(\d{1,9}(?:\.\d{0,20})?)")
_FUNCTION = re.compile(r"(?:^|\s)(?:function|experiment)=(\d{1,9})\b")
_FILTER_SETTING = re.compile(r"(cv|sid)=([-+]?\d{1,9}(?:\.\d{0,20})?)")


class Acquisition(NamedTuple):
    """What a file does not say is empty, or as in a plain full scan."""

    is_negative: bool = False
    kind: Kind = "full"
    #: Such as FTMS or ITMS.
    analyser: str = ""
    #: The id of the instrument's configuration, which the file's header describes.
    configuration: str = ""
    #: Waters numbers its scan functions, and SCIEX its experiments. The survey scans come first.
    function: int = 0
    windows: Windows = ()
    #: In the source or the collision cell.
    energy_ev: float = 0
    #: As the filter string has it.
    faims_volts: float | None = None


def acquisition_of(
    *,
    native_id: str = "",
    is_negative: bool = False,
    kinds: Collection[Kind] = (),
    scan_type: str = "",
    filter_string: str = "",
    configuration: str = "",
    windows: Iterable[tuple[float, float]] = (),
    energy_ev: float = 0,
) -> Acquisition:
    """Join what a scan's parameters say with what its filter string does."""
    function = _FUNCTION.search(native_id) if "function=" in native_id or "experiment=" in native_id else None
    number = int(function[1]) if function else 0
    return _joined(
        is_negative, tuple(kinds), scan_type, filter_string, configuration, number, tuple(windows), energy_ev
    )


@lru_cache(maxsize=256)
def _joined(
    is_negative: bool,
    kinds: tuple[Kind, ...],
    scan_type: str,
    filter_string: str,
    configuration: str,
    function: int,
    windows: Windows,
    energy_ev: float,
) -> Acquisition:
    # A filter string reads like "FTMS + p NSI SIM msx ms [400.0-423.2, 441.2-459.9]".
    before_ranges, _, ranges = filter_string.partition("[")
    words = before_ranges.split()
    named = [_KIND_WORDS[word] for word in map(str.lower, [scan_type, *words]) if word in _KIND_WORDS]
    stated_kinds = {*kinds, *named}
    settings = {name: float(value) for name, value in _FILTER_SETTING.findall(before_ranges)}
    boxes = [(float(low), float(high)) for low, high in _RANGE.findall(ranges)]
    # Some converters give all the boxes of a scan as one window.
    uses_boxes = len(boxes) > len(windows)
    return Acquisition(
        is_negative=is_negative or "-" in words,
        kind=next((kind for _, kind in KINDS.values() if kind in stated_kinds), "full"),
        analyser=words[0] if words and words[0] in (*_ANALYSERS, *LOW_RESOLUTION) else "",
        configuration=configuration,
        function=function,
        windows=join_windows(boxes if uses_boxes else windows),
        energy_ev=max(0.0, abs(energy_ev), settings.get("sid", 0)),
        faims_volts=settings.get("cv"),
    )


def names_negative(polarity: object) -> bool:
    """For the value of the obsolete term ``scan polarity``."""
    return str(polarity).lower().startswith(("neg", "-"))


def stated_energy(value: object) -> float:
    """0 for a collision energy that is absent or no single number."""
    try:
        return float(str(value))
    except ValueError:
        return 0


def join_windows(windows: Iterable[tuple[float, float]]) -> Windows:
    """The ranges that any of them covers. A window without width, as converters write for "unknown", covers none."""
    joined: list[tuple[float, float]] = []
    for low, high in sorted((low, high) for low, high in windows if 0 <= low < high < float("inf")):
        if joined and low <= joined[-1][1]:
            joined[-1] = (joined[-1][0], max(joined[-1][1], high))
        else:
            joined.append((low, high))
    return tuple(joined)


def read_analysers(path: Path) -> dict[str, str]:
    """The analyser of each configuration in an mzML or mzXML header. The default one is under "" too."""
    analysers = {}
    default = None
    groups: dict[str, list[str]] = {}
    with opened(path) as stream:
        try:
            for event, element in etree.iterparse(stream, ("start", "end"), resolve_entities=False, huge_tree=True):
                tag = element.tag.rpartition("}")[2]
                if tag in ("run", "scan"):
                    default = element.get("defaultInstrumentConfigurationRef")
                    break
                if event == "end" and tag == "referenceableParamGroup":
                    groups[element.get("id", "")] = [param.get("name", "") for param in element.iterfind("{*}cvParam")]
                if event == "end" and tag in ("instrumentConfiguration", "msInstrument"):
                    analysers[element.get("id") or element.get("msInstrumentID")] = _best_analyser(element, groups)
        except etree.XMLSyntaxError as error:
            raise malformed(path, error.msg) from None
    return analysers | {"": analysers.get(default, "")}


def _best_analyser(configuration: etree._Element, groups: dict[str, list[str]]) -> str:
    """A hybrid lists the quadrupole or trap that the ions pass through as well."""
    names = [param.get("name", "") for param in configuration.iterfind(".//{*}analyzer/{*}cvParam")]
    for reference in configuration.iterfind(".//{*}analyzer/{*}referenceableParamGroupRef"):
        names += groups.get(reference.get("ref", ""), [])
    names += [analyser.get("value", "") for analyser in configuration.iterfind("{*}msMassAnalyzer")]
    described = " ".join(names).lower()
    return next((analyser for analyser, pattern in _ANALYSERS.items() if re.search(pattern, described)), "")
