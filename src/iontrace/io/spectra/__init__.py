"""Reading the MS1 scans of a run, as the file has them."""

import logging
from pathlib import Path

from iontrace.errors import InputError
from iontrace.io.files import head
from iontrace.io.spectra.acquisition import read_analysers
from iontrace.io.spectra.markup import Unrecognised
from iontrace.io.spectra.mzml import scan_mzml
from iontrace.io.spectra.scans import Scans


def read_scans(path: Path) -> Scans:
    if is_mzxml(path):
        from iontrace.io.spectra.general import read_mzxml

        scans = read_mzxml(path)
    else:
        try:
            scans = scan_mzml(path)
        except Unrecognised as reason:
            from iontrace.io.spectra.general import read_mzml

            scans = read_mzml(path)
            note_general_parser(path, reason)
    if not scans.rt_seconds:
        raise InputError(
            f"{path}: the file has no MS1 scans ({len(scans.ms2_rt_seconds):,} fragment scans). "
            "Convert the raw file again, keeping MS level 1."
        )
    if len({acquisition.configuration for acquisition in scans.acquisition}) > 1:
        analysers = read_analysers(path)
        scans.acquisition = [
            acquisition._replace(analyser=acquisition.analyser or analysers.get(acquisition.configuration, ""))
            for acquisition in scans.acquisition
        ]
    return scans


def is_mzxml(path: Path) -> bool:
    """Or else it is mzML."""
    start = head(path)
    if b"<mzXML" not in start and b"mzML" not in start:
        raise InputError(f"{path}: not an mzML or mzXML file. Convert it to mzML, for example with msconvert.")
    return b"<mzXML" in start


def note_general_parser(path: Path, reason: Unrecognised) -> None:
    logging.getLogger("iontrace").info(f"{path}: read with the slower general parser, for its {reason}.")
