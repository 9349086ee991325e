"""Finding the reader of a run's file, by the table in ``io/run_formats.py``."""

from collections.abc import Callable, Iterator
from importlib import import_module
from pathlib import Path
from typing import Protocol, TypeVar, cast

from iontrace.errors import InputError
from iontrace.io.files import head
from iontrace.io.run_formats import RUN_FORMATS
from iontrace.io.spectra.acquisition import read_analysers
from iontrace.io.spectra.scans import Recorded, Scans

Value = TypeVar("Value")


class SpectraReader(Protocol):
    """The functions of the module that reads one format."""

    def read_scans(self, path: Path) -> Scans:
        """The MS1 scans with their peaks, and the numbers and times of the fragment scans."""

    def with_spectra(self, path: Path, use: Callable[[Iterator[Recorded]], Value], *, with_ms1: bool) -> Value:
        """Give ``use`` the spectra in order. Without ``with_ms1``, MS1 scans may be left out."""


def reader_of(path: Path) -> SpectraReader:
    start = head(path)
    for run_format in reversed(RUN_FORMATS):
        if run_format.signature in start:
            return cast(SpectraReader, import_module(run_format.reader))
    names = " or ".join(run_format.name for run_format in RUN_FORMATS)
    raise InputError(f"{path}: not an {names} file. Convert it to mzML, for example with msconvert.")


def with_analysers(scans: Scans, path: Path) -> Scans:
    """For the XML formats: name each scan's analyser from the header, if the run has used more than one."""
    if len({acquisition.configuration for acquisition in scans.acquisition}) > 1:
        analysers = read_analysers(path)
        scans.acquisition = [
            acquisition._replace(analyser=acquisition.analyser or analysers.get(acquisition.configuration, ""))
            for acquisition in scans.acquisition
        ]
    return scans
