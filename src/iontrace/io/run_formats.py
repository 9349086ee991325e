"""The formats that runs are read from. A new format is one entry here, and the module that reads it."""

from pathlib import Path
from typing import NamedTuple


class RunFormat(NamedTuple):
    name: str
    #: In lower case, without ``.gz``. They find the runs in a folder, and are left off a run's name.
    suffixes: tuple[str, ...]
    #: Bytes near the start of every such file, less zero bytes. These, and not the suffix, decide how a file is read.
    signature: bytes
    #: A module with the functions of ``io.spectra.formats.SpectraReader``. It is imported on first use, so that
    #: only those who read the format need its libraries.
    reader: str
    #: The instrument writes it. Its reader then has ``estimate_ms1(path)`` too.
    is_vendor: bool = False
    #: The extra that its reader needs, from ``extras.py``.
    extra: str = ""
    #: Where a run is a folder, the files in it that are read. They take the place of a signature.
    parts: tuple[str, ...] = ()
    #: Its ``read_scans`` also takes ``threads``.
    is_threaded: bool = False


#: If a file has the signatures of several, the last counts. An mzXML file may name the mzML that it was made from.
RUN_FORMATS = (
    RunFormat("mzML", (".mzml",), b"mzML", "iontrace.io.spectra.mzml_reader"),
    RunFormat("mzXML", (".mzxml",), b"<mzXML", "iontrace.io.spectra.mzxml_reader"),
    RunFormat(
        "Thermo .raw",
        (".raw",),
        b"\x01\xa1Finnigan",
        "iontrace.io.spectra.thermo_reader",
        is_vendor=True,
        extra="thermo",
    ),
    RunFormat(
        "Bruker .d",
        (".d",),
        b"",
        "iontrace.io.spectra.bruker.reader",
        is_vendor=True,
        parts=("analysis.tdf", "analysis.tdf_bin"),
        is_threaded=True,
    ),
)


def format_names() -> str:
    *others, last = (run_format.name for run_format in RUN_FORMATS)
    return f"{', '.join(others)} or {last}"


def parts_of(folder: Path) -> list[Path]:
    """The files that make a folder a run. Anything else has none."""
    parts = (folder / name for run_format in RUN_FORMATS for name in run_format.parts)
    return [part for part in parts if part.is_file()]
