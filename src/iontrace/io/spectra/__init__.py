"""Reading the MS1 scans of a run, as the file has them."""

from pathlib import Path

from iontrace.errors import InputError
from iontrace.io.spectra.formats import format_of, reader_of
from iontrace.io.spectra.scans import Scans


def read_scans(path: Path, threads: int = 1) -> Scans:
    options = {"threads": threads} if format_of(path).is_threaded else {}
    scans = reader_of(path).read_scans(path, **options)
    if not scans.rt_seconds:
        raise InputError(
            f"{path}: the file has no MS1 scans ({len(scans.ms2_rt_seconds):,} fragment scans). "
            "Give a run that has them, or convert the raw file again and keep MS level 1."
        )
    return scans
