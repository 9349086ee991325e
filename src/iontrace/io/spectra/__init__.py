"""Reading the MS1 scans of a run, as the file has them."""

from pathlib import Path

from iontrace.errors import InputError
from iontrace.io.spectra.formats import reader_of
from iontrace.io.spectra.scans import Scans


def read_scans(path: Path) -> Scans:
    scans = reader_of(path).read_scans(path)
    if not scans.rt_seconds:
        raise InputError(
            f"{path}: the file has no MS1 scans ({len(scans.ms2_rt_seconds):,} fragment scans). "
            "Give a run that has them, or convert the raw file again and keep MS level 1."
        )
    return scans
