"""A streaming scanner for the MS1 scans of mzML.

An XML parser spends most of its time on fragment spectra and on elements that we never use. The scanner
matches the bytes against templates, and decodes only MS1 arrays.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iontrace.io.files import opened
from iontrace.io.spectra.arrays import MAX_ARRAY_LENGTH, decode
from iontrace.io.spectra.batch_decoding import decode_batch
from iontrace.io.spectra.document import Document
from iontrace.io.spectra.markup import Markup, Unrecognised, unreadable
from iontrace.io.spectra.matching import Field
from iontrace.io.spectra.scans import Block, Scans
from iontrace.io.spectra.templates import Matches, Template, Templates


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
    if spectrum.whole().count(b"<binaryDataArrayList") > 1:  # two spectra have run together
        raise Unrecognised("layout of spectra")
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
    templates.learn(spectrum, is_ms1=level == 1)


def _add_matches(matches: Matches, templates: Templates, document: Document, scans: Scans) -> None:
    is_ms1 = np.array([template.is_ms1 for template in templates.known])[matches.templates]
    seconds_per_unit = np.array([template.seconds_per_unit for template in templates.known])[matches.templates]
    volts = np.array([template.faims_volts for template in templates.known])[matches.templates]
    positions = document.n_read + np.arange(is_ms1.size)
    stated_numbers = matches.numbers[:, Field.SCAN_NUMBER]
    numbers = np.where(np.isnan(stated_numbers), positions + 1, stated_numbers).astype(np.int64)
    seconds = matches.numbers[:, Field.TIME] * seconds_per_unit
    mobility = matches.numbers[:, Field.MOBILITY]

    is_ms2 = ~is_ms1
    scans.extend_ms2(numbers[is_ms2], seconds[is_ms2], volts[is_ms2], mobility[is_ms2])

    ms1 = np.flatnonzero(is_ms1)
    if not ms1.size:
        return
    found = _Ms1Matches(
        templates=[templates.known[which] for which in matches.templates[ms1].tolist()],
        positions=positions[ms1].tolist(),
        numbers=numbers[ms1].tolist(),
        rt_seconds=seconds[ms1].tolist(),
        mobility=mobility[ms1],
        lengths=matches.numbers[ms1, Field.LENGTH].astype(np.int64),
        spans=matches.spans[ms1],
    )
    if not _add_at_once(found, document, scans):
        _add_one_by_one(found, document, scans)


class _Ms1Matches(NamedTuple):
    templates: list[Template]
    positions: list[int]
    numbers: list[int]
    rt_seconds: list[float]
    mobility: NDArray[np.float64]
    lengths: NDArray[np.int64]
    spans: NDArray[np.int64]


def _add_at_once(found: _Ms1Matches, document: Document, scans: Scans) -> bool:
    """For sound scans that are all encoded alike, and have no ion mobility. If they are not, none is added."""
    encodings = found.templates[0].encodings
    is_plain = len(encodings) == 2 and all(template.encodings == encodings for template in found.templates)
    is_in_bounds = found.lengths.sum() <= min(scans.room, MAX_ARRAY_LENGTH)
    if not (is_plain and is_in_bounds and np.isnan(found.mobility).all() and np.isfinite(found.rt_seconds).all()):
        return False
    mz = decode_batch(document.text, found.spans[:, Field.MZ], found.lengths, encodings[0])
    intensity = decode_batch(document.text, found.spans[:, Field.INTENSITY], found.lengths, encodings[1])
    if mz is None or intensity is None:
        return False
    scans.extend_ms1(
        Block(mz, intensity, found.lengths),
        numbers=found.numbers,
        rt_seconds=found.rt_seconds,
        is_profile=[template.is_profile for template in found.templates],
        acquisition=[template.acquisition for template in found.templates],
        faims_volts=[template.faims_volts for template in found.templates],
    )
    return True


def _add_one_by_one(found: _Ms1Matches, document: Document, scans: Scans) -> None:
    with memoryview(document.text) as text:
        for at, template in enumerate(found.templates):
            try:
                mz, intensity, *of_peaks = [
                    decode(text[start:end], encoding, int(found.lengths[at]))
                    for encoding, (start, end) in zip(template.encodings, found.spans[at].tolist(), strict=False)
                ]
                scans.add_ms1(
                    number=found.numbers[at],
                    rt_seconds=found.rt_seconds[at],
                    mz=mz,
                    intensity=intensity,
                    is_profile=template.is_profile,
                    acquisition=template.acquisition,
                    faims_volts=template.faims_volts,
                    mobility=of_peaks[0] if of_peaks else float(found.mobility[at]),
                )
            except ValueError as error:
                raise unreadable(document.path, found.positions[at], error) from None
