"""A streaming scanner for the MS1 scans of mzML.

An XML parser spends most of its time on fragment spectra and on elements that we never use. The scanner
searches the bytes for the few tags it needs, and decodes only MS1 arrays.
"""

from pathlib import Path

from iontrace.io.files import opened
from iontrace.io.spectra.markup import Document, Markup, unreadable
from iontrace.io.spectra.scans import Scans


def scan_mzml(path: Path) -> Scans:
    with opened(path) as stream:
        document = Document(stream, path)
        scans = Scans.of(path)
        for position, (start, end, number, seconds) in enumerate(document.spectra()):
            if number >= 0 and not document.separates_ions:
                scans.add_ms2(number, seconds)
                continue
            try:
                _add(Markup(document, start, end), position, scans)
            except ValueError as error:
                raise unreadable(path, position, error) from None
    return scans


def _add(spectrum: Markup, position: int, scans: Scans) -> None:
    if (level := spectrum.level()) is None:
        return
    number = spectrum.scan_number(position)
    seconds = spectrum.seconds()
    (volts, mobility) = spectrum.separation()
    if level == 1:
        arrays = spectrum.arrays()
        peaks = arrays["mz"], arrays["intensity"]
        by_peak = arrays.get("mobility", mobility)
        scans.add_ms1(number, seconds, *peaks, spectrum.is_profile(), spectrum.acquisition(), volts, by_peak)
    else:
        scans.add_ms2(number, seconds, volts, mobility)
