"""The reader of mzXML, which always uses the general parser."""

from collections.abc import Callable, Iterator
from pathlib import Path

from iontrace.io.spectra.formats import Value, with_analysers
from iontrace.io.spectra.general import read_mzxml, stream_mzxml
from iontrace.io.spectra.scans import Recorded, Scans


def read_scans(path: Path) -> Scans:
    return with_analysers(read_mzxml(path), path)


def with_spectra(path: Path, use: Callable[[Iterator[Recorded]], Value], *, with_ms1: bool) -> Value:
    return use(stream_mzxml(path))
