"""From a file of spectra to a map."""

from pathlib import Path

import numpy as np
import xarray as xr

from iontrace.errors import InputError
from iontrace.io.files import run_name
from iontrace.io.spectra import read_scans
from iontrace.schema import MAP
from iontrace.settings import PathLike, local_path
from iontrace.signal.centroids import centroid
from iontrace.store.layout import file_fingerprint, fingerprint
from iontrace.store.maps import MAP_SUFFIX, load_map, save_map

#: Raise this when the same file would give another map, so that stored maps are made again.
_READER_REVISION = 1


def read_map(path: PathLike) -> xr.Dataset:
    """Read the MS1 peaks of an mzML or mzXML file, plain or gzipped. Profile scans are centroided.

    Peaks lie end to end along ``peak``; scan ``s`` has ``n_peaks[s]`` from ``first_peak[s]`` on. Scans are in
    order of time, and their peaks in order of m/z. A map may be sliced along ``scan``, but not along ``peak``.
    """
    path = local_path(path)
    scans = read_scans(path)
    order = np.argsort(scans.rt_seconds, kind="stable")
    mz, intensity = [], []
    for scan in order:
        x, y = scans.mz[scan], scans.intensity[scan]
        if not (x[1:] >= x[:-1]).all():
            by_mz = np.argsort(x, kind="stable")
            x, y = x[by_mz], y[by_mz]
        if scans.is_profile[scan]:
            x, y = centroid(x, y)
        mz.append(x)
        intensity.append(y)
    with np.errstate(over="ignore", invalid="ignore"):
        all_mz, all_intensity = (
            np.concatenate(mz, dtype=np.float32),
            np.concatenate(intensity, dtype=np.float32),
        )
    for name, values in (("an m/z", all_mz), ("an intensity", all_intensity)):
        if not 0 <= values.min(initial=0) <= values.max(initial=0) < np.inf:
            raise InputError(f"{path}: a peak has {name} that is negative or no number. Convert the raw file again.")
    sizes = np.array([x.size for x in mz])
    return MAP.build(
        {"run": run_name(path), "centroided_scans": sum(scans.is_profile)},
        rt_seconds=np.take(scans.rt_seconds, order),
        scan_number=np.take(scans.scan_number, order),
        first_peak=np.cumsum(sizes) - sizes,
        n_peaks=sizes,
        faims_volts=np.take(scans.faims_volts, order),
        mz=all_mz,
        intensity=all_intensity,
        ms2_scan_number=scans.ms2_scan_number,
        ms2_rt_seconds=scans.ms2_rt_seconds,
    )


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
