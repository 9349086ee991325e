"""Streaming a run's spectra with their precursors, for the work on fragment scans."""

from collections.abc import Callable, Iterator
from pathlib import Path

from iontrace.io.spectra.formats import Value, reader_of
from iontrace.io.spectra.scans import Recorded


def with_spectra(path: Path, use: Callable[[Iterator[Recorded]], Value], *, with_ms1: bool) -> Value:
    """Give ``use`` a run's spectra in order. It may be called again, if a reader has to start anew.

    Without ``with_ms1``, MS1 scans may be left out.
    """
    return reader_of(path).with_spectra(path, use, with_ms1=with_ms1)
