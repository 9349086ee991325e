"""The formats that runs are read from. A new format is one entry here, and the module that reads it."""

from typing import NamedTuple


class RunFormat(NamedTuple):
    name: str
    #: In lower case, without ``.gz``. They find the runs in a folder, and are left off a run's name.
    suffixes: tuple[str, ...]
    #: Bytes near the start of every such file. These, and not the suffix, decide how a file is read.
    signature: bytes
    #: A module with the functions of ``io.spectra.formats.SpectraReader``. It is imported on first use, so that
    #: only those who read the format need its libraries.
    reader: str


#: If a file has the signatures of several, the last counts. An mzXML file may name the mzML that it was made from.
RUN_FORMATS = (
    RunFormat("mzML", (".mzml",), b"mzML", "iontrace.io.spectra.mzml_reader"),
    RunFormat("mzXML", (".mzxml",), b"<mzXML", "iontrace.io.spectra.mzxml_reader"),
)
