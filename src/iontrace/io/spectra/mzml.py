"""A streaming scanner for the MS1 scans of mzML.

An XML parser spends most of its time on fragment spectra and on elements that we never use. The scanner
matches the bytes against templates, and decodes only MS1 arrays.
"""

from pathlib import Path

import numpy as np

from iontrace.io.files import opened
from iontrace.io.spectra.arrays import decode
from iontrace.io.spectra.document import Document
from iontrace.io.spectra.markup import Markup, unreadable
from iontrace.io.spectra.matching import Field
from iontrace.io.spectra.scans import Scans
from iontrace.io.spectra.templates import Matches, Templates


def scan_mzml(path: Path) -> Scans:
    with opened(path) as stream:
        document = Document(stream, path)
        templates = Templates()
        scans = Scans.of(path)
        while True:
            matches = templates.match(document.text, document.position)
            if matches.templates.size:
                _add_matches(matches, templates, document, scans)
                document.pass_over(matches.templates.size, matches.end)
            if span := document.next_in_block():
                try:
                    _add_and_learn(Markup(document.text, *span, document.groups), document.n_read - 1, templates, scans)
                except ValueError as error:
                    raise unreadable(path, document.n_read - 1, error) from None
            elif not document.read_block():
                return scans


def _add_and_learn(spectrum: Markup, position: int, templates: Templates, scans: Scans) -> None:
    if (level := spectrum.level()) is None:
        return
    number = spectrum.scan_number(position)
    seconds = spectrum.seconds()
    volts, mobility = spectrum.separation()
    if level == 1:
        arrays = spectrum.arrays()
        peaks = arrays["mz"], arrays["intensity"]
        by_peak = arrays.get("mobility", mobility)
        scans.add_ms1(number, seconds, *peaks, spectrum.is_profile(), spectrum.acquisition(), volts, by_peak)
    else:
        scans.add_ms2(number, seconds, volts, mobility)
    templates.learn(spectrum, level)


def _add_matches(matches: Matches, templates: Templates, document: Document, scans: Scans) -> None:
    of_templates = np.array([template[:3] for template in templates.known])
    level, seconds_per_unit, volts = of_templates[matches.templates].T
    positions = document.n_read + np.arange(level.size)
    stated_numbers = matches.numbers[:, Field.SCAN_NUMBER]
    numbers = np.where(np.isnan(stated_numbers), positions + 1, stated_numbers).astype(np.int64)
    seconds = matches.numbers[:, Field.TIME] * seconds_per_unit
    mobility = matches.numbers[:, Field.MOBILITY]

    is_ms2 = level != 1
    scans.extend_ms2(numbers[is_ms2], seconds[is_ms2], volts[is_ms2], mobility[is_ms2])

    ms1 = np.flatnonzero(level == 1)
    lengths = matches.numbers[ms1, Field.LENGTH].astype(np.int64)
    columns = positions, matches.templates, numbers, seconds, mobility, matches.spans[:, : Field.MOBILITIES + 1]
    rows = zip(*(column[ms1].tolist() for column in columns), lengths.tolist(), strict=True)
    with memoryview(document.text) as text:
        for position, which, number, rt_seconds, of_scan, spans, length in rows:
            template = templates.known[which]
            try:
                mz, intensity, *of_peaks = [
                    decode(text[start:end], encoding, length)
                    for encoding, (start, end) in zip(template.encodings, spans, strict=False)
                ]
                by_peak = of_peaks[0] if of_peaks else of_scan
                scans.add_ms1(
                    number,
                    rt_seconds,
                    mz,
                    intensity,
                    template.is_profile,
                    template.acquisition,
                    template.faims_volts,
                    by_peak,
                )
            except ValueError as error:
                raise unreadable(document.path, position, error) from None
