"""Finding the reader of a run's file, by the table in ``io/run_formats.py``."""

from collections.abc import Callable, Iterator
from importlib import import_module
from pathlib import Path
from typing import NamedTuple, Protocol, TypeVar, cast

from iontrace.errors import InputError
from iontrace.io.files import has_suffix, head
from iontrace.io.run_formats import RUN_FORMATS, RunFormat, format_names
from iontrace.io.spectra.acquisition import read_analysers
from iontrace.io.spectra.scans import Recorded, Scans

Value = TypeVar("Value")


class SpectraReader(Protocol):
    """The functions of the module that reads one format."""

    def read_scans(self, path: Path) -> Scans:
        """The MS1 scans with their peaks, and the numbers and times of the fragment scans."""

    def with_spectra(self, path: Path, use: Callable[[Iterator[Recorded]], Value], *, with_ms1: bool) -> Value:
        """Give ``use`` the spectra in order. Without ``with_ms1``, MS1 scans may be left out."""


class Ms1Size(NamedTuple):
    #: Centroids, or the points of profiles.
    n_points: int
    has_mobility: bool
    #: The reader gives the arrays as a map holds them.
    is_compact: bool = False


def format_of(path: Path) -> RunFormat:
    if path.is_dir():
        return next(run_format for run_format in RUN_FORMATS if run_format.parts)
    if any(path.name in run_format.parts for run_format in RUN_FORMATS):
        raise InputError(f"{path}: this is one part of a run. Name the .d folder that holds it.")
    start = head(path)
    for run_format in reversed(RUN_FORMATS):
        if run_format.signature and run_format.signature in start:
            return run_format
    if start.startswith(b"PK\x03\x04"):
        raise InputError(f"{path}: this is a zip archive. Unpack it, and name the run that is in it.")
    for run_format in RUN_FORMATS:
        if run_format.is_vendor and has_suffix(path, run_format.suffixes):
            cause = "is a file, and such a run is a folder" if run_format.parts else "does not begin as one does"
            raise InputError(f"{path}: this is named like a {run_format.name} run, but {cause}. Copy the run again.")
    raise InputError(f"{path}: not an {format_names()} file. Convert it to mzML, for example with msconvert.")


def reader_of(path: Path) -> SpectraReader:
    return cast(SpectraReader, import_module(format_of(path).reader))


def dia_refusal(path: Path, sign: str) -> InputError:
    return InputError(
        f"{path}: this is a DIA run: {sign}. Its spectra have no single precursor. Search it with DIA-NN, and give "
        "that report to `iontrace lfq`."
    )


def with_analysers(scans: Scans, path: Path) -> Scans:
    """For the XML formats: name each scan's analyser from the header, if the run has used more than one."""
    if len({acquisition.configuration for acquisition in scans.acquisition}) > 1:
        analysers = read_analysers(path)
        scans.acquisition = [
            acquisition._replace(analyser=acquisition.analyser or analysers.get(acquisition.configuration, ""))
            for acquisition in scans.acquisition
        ]
    return scans
