"""From a file of spectra to a map."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from iontrace.backends.protocol import Ints
from iontrace.errors import InputError
from iontrace.io.files import run_name
from iontrace.io.spectra import read_scans
from iontrace.io.spectra.scans import Scans
from iontrace.schema import MAP
from iontrace.settings import PathLike, local_path
from iontrace.signal.centroids import centroid
from iontrace.store.layout import file_fingerprint, fingerprint
from iontrace.store.maps import MAP_SUFFIX, load_map, save_map

#: Raise this when the same file would give another map, so that stored maps are made again.
_READER_REVISION = 2


def read_map(path: PathLike) -> xr.Dataset:
    """Read the MS1 peaks of an mzML or mzXML file, plain or gzipped. Profile scans are centroided.

    Peaks lie end to end along ``peak``; scan ``s`` has ``n_peaks[s]`` from ``first_peak[s]`` on. Scans are in
    order of time, and their peaks in order of m/z. A map may be sliced along ``scan``, but not along ``peak``.
    """
    path = local_path(path)
    scans = read_scans(path)
    order = np.argsort(scans.rt_seconds, kind="stable")
    has_mobility = any(mobility is not None for mobility in scans.mobility)
    # A file may give each step of mobility as a spectrum of its own. Those of one time are one scan.
    starts = np.flatnonzero(np.r_[True, (np.diff(np.take(scans.rt_seconds, order)) > 0) | (not has_mobility)])
    parts = [_peaks(scans, spectra, has_mobility) for spectra in np.split(order, starts[1:])]
    with np.errstate(over="ignore", invalid="ignore"):
        columns = [np.concatenate(column, dtype=np.float32) for column in zip(*parts, strict=True)]
    for name, values in zip(("an m/z", "an intensity", "an ion mobility"), columns, strict=False):
        if not 0 <= values.min(initial=0) <= values.max(initial=0) < np.inf:
            raise InputError(f"{path}: a peak has {name} that is negative or no number. Convert the raw file again.")
    sizes, first = np.array([part[0].size for part in parts]), order[starts]
    optional = {"ms2_faims_volts": scans.ms2_faims_volts, "ms2_mobility": scans.ms2_mobility}
    return MAP.build(
        {"run": run_name(path), "centroided_scans": 0 if has_mobility else sum(scans.is_profile)},
        rt_seconds=np.take(scans.rt_seconds, first),
        scan_number=np.take(scans.scan_number, first),
        first_peak=np.cumsum(sizes) - sizes,
        n_peaks=sizes,
        faims_volts=np.take(scans.faims_volts, first),
        **dict(zip(("mz", "intensity", "mobility"), columns, strict=False)),
        ms2_scan_number=scans.ms2_scan_number,
        ms2_rt_seconds=scans.ms2_rt_seconds,
        **{name: values for name, values in optional.items() if not np.isnan(values).all()},
    )


def _peaks(scans: Scans, spectra: Ints, has_mobility: bool) -> Sequence[NDArray[Any]]:
    """One scan's m/z, intensity and perhaps mobility. Peaks that differ in mobility are not merged by centroiding."""
    columns = [scans.mz[spectra[0]], scans.intensity[spectra[0]]]
    if has_mobility:
        mobility = [np.full(scans.mz[s].size, np.nan) if (own := scans.mobility[s]) is None else own for s in spectra]
        pieces = [scans.mz[s] for s in spectra], [scans.intensity[s] for s in spectra], mobility
        columns = list(map(np.concatenate, pieces))
    if not (columns[0][1:] >= columns[0][:-1]).all():
        by_mz = np.argsort(columns[0], kind="stable")
        columns = [column[by_mz] for column in columns]
    return centroid(columns[0], columns[1]) if scans.is_profile[spectra[0]] and not has_mobility else columns


def map_file_name(source: Path) -> str:
    """Named by fingerprint, so a run's name never becomes a path, and a changed file is read again."""
    return fingerprint(file_fingerprint(source), run_name(source), _READER_REVISION) + MAP_SUFFIX


def stored_map(source: Path, stored: Path) -> xr.Dataset:
    """Load the run's map from the store, putting it there first if it is absent or damaged."""
    if stored.exists():
        try:
            return load_map(stored)
        except InputError:
            stored.unlink()
    lcms = read_map(source)
    save_map(stored, lcms)
    return lcms
