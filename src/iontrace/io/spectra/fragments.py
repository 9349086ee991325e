"""Streaming a run's spectra with their precursors, for the work on fragment scans."""

import math
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

from iontrace.io.files import opened
from iontrace.io.spectra import is_mzxml, note_general_parser
from iontrace.io.spectra.acquisition import Acquisition
from iontrace.io.spectra.markup import Document, Markup, Unrecognised, unreadable
from iontrace.io.spectra.scans import ACTIVATIONS, Recorded

Value = TypeVar("Value")

_ACTIVATIONS = [(code, b'"MS:%d"' % code) for code in ACTIVATIONS]
_ANALYSER = re.compile(rb'value="(FTMS|ITMS|ASTMS) ')


def with_spectra(path: Path, use: Callable[[Iterator[Recorded]], Value], *, with_ms1: bool) -> Value:
    """Give ``use`` a run's spectra in order. It starts anew if the general parser has to take over.

    Without ``with_ms1``, MS1 scans may be left out.
    """
    if is_mzxml(path):
        from iontrace.io.spectra.general import stream_mzxml

        return use(stream_mzxml(path))
    try:
        return use(_scan(path, with_ms1))
    except Unrecognised as reason:
        from iontrace.io.spectra.general import stream_mzml

        note_general_parser(path, reason)
        return use(stream_mzml(path))


def _fragment_acquisition(params: bytes) -> Acquisition:
    """Only the analyser, as fragment scans are many and no more is asked of them."""
    analyser = _ANALYSER.search(params)
    return Acquisition(analyser=analyser[1].decode() if analyser else "")


def _scan(path: Path, with_ms1: bool) -> Iterator[Recorded]:
    with opened(path) as stream:
        document = Document(stream, path)
        for position, (start, end, number, seconds) in enumerate(document.spectra()):
            try:
                spectrum = Markup(document, start, end)
                if (level := spectrum.level()) is None or (level == 1 and not with_ms1):
                    continue
                if number < 0:
                    number, seconds = spectrum.scan_number(position), spectrum.seconds()
                params, arrays = spectrum.params, spectrum.arrays()
                activation = params[params.rfind(b"<activation") :]
                fields = (
                    *(level, number, seconds),
                    *(spectrum.separation() if document.separates_ions else (math.nan, math.nan)),
                    *(arrays["mz"], arrays["intensity"], spectrum.is_profile()),
                    *spectrum.precursor(),
                    next((code for code, accession in _ACTIVATIONS if accession in activation), 0),
                    spectrum.acquisition() if level == 1 else _fragment_acquisition(params),
                )
            except ValueError as error:
                raise unreadable(path, position, error) from None
            yield Recorded._make(fields)
