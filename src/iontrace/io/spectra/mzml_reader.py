"""The reader of mzML: the fast scanner, or the general parser for a file that the scanner does not recognise."""

import logging
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from iontrace.io.files import opened
from iontrace.io.spectra.acquisition import Acquisition
from iontrace.io.spectra.document import Document
from iontrace.io.spectra.formats import Value, with_analysers
from iontrace.io.spectra.markup import Markup, Unrecognised, unreadable
from iontrace.io.spectra.mzml import scan_mzml
from iontrace.io.spectra.scans import ACTIVATIONS, Recorded, Scans

_ACTIVATIONS = [(code, b'"MS:%d"' % code) for code in ACTIVATIONS]
_ANALYSER = re.compile(rb'value="(FTMS|ITMS|ASTMS) ')


def read_scans(path: Path) -> Scans:
    try:
        scans = scan_mzml(path)
    except Unrecognised as reason:
        from iontrace.io.spectra.general import read_mzml  # slow to import, and seldom needed

        scans = read_mzml(path)
        _note_general_parser(path, reason)
    return with_analysers(scans, path)


def with_spectra(path: Path, use: Callable[[Iterator[Recorded]], Value], *, with_ms1: bool) -> Value:
    """``use`` starts anew if the general parser has to take over."""
    try:
        return use(_scan_spectra(path, with_ms1))
    except Unrecognised as reason:
        from iontrace.io.spectra.general import stream_mzml

        _note_general_parser(path, reason)
        return use(stream_mzml(path))


def _note_general_parser(path: Path, reason: Unrecognised) -> None:
    logging.getLogger("iontrace").info(f"{path}: read with the slower general parser, for its {reason}.")


def _fragment_acquisition(params: bytes) -> Acquisition:
    """Only the analyser, as fragment scans are many and no more is asked of them."""
    analyser = _ANALYSER.search(params)
    return Acquisition(analyser=analyser[1].decode() if analyser else "")


def _scan_spectra(path: Path, with_ms1: bool) -> Iterator[Recorded]:
    with opened(path) as stream:
        document = Document(stream, path)
        for position, (start, end) in enumerate(document.spectra()):
            try:
                spectrum = Markup(document.text, start, end, document.groups)
                level = spectrum.level()
                if level is None or (level == 1 and not with_ms1):
                    continue
                number = spectrum.scan_number(position)
                seconds = spectrum.seconds()
                arrays = spectrum.arrays()
                faims_volts, mobility = spectrum.separation()
                activation = spectrum.params[spectrum.params.rfind(b"<activation") :]
                precursor_mz, charge, target_mz, below_th, above_th = spectrum.precursor()
                recorded = Recorded(
                    level=level,
                    scan_number=number,
                    rt_seconds=seconds,
                    faims_volts=faims_volts,
                    mobility=mobility,
                    mz=arrays["mz"],
                    intensity=arrays["intensity"],
                    is_profile=spectrum.is_profile(),
                    precursor_mz=precursor_mz,
                    charge=charge,
                    target_mz=target_mz,
                    below_th=below_th,
                    above_th=above_th,
                    activation=next((code for code, accession in _ACTIVATIONS if accession in activation), 0),
                    acquisition=spectrum.acquisition() if level == 1 else _fragment_acquisition(spectrum.params),
                )
            except ValueError as error:
                raise unreadable(path, position, error) from None
            yield recorded
