"""From a file of spectra to a map."""

from pathlib import Path

import xarray as xr

from iontrace.errors import InputError
from iontrace.io.files import run_name
from iontrace.io.spectra import read_scans
from iontrace.paths import PathLike, local_path
from iontrace.resources import available_cores
from iontrace.signal.maps import UnusableRun, make_map
from iontrace.store.layout import file_fingerprint, fingerprint
from iontrace.store.maps import MAP_SUFFIX, load_map, save_map

#: Raise this when the same file would give another map, so that stored maps are made again.
_READER_REVISION = 3


def read_map(path: PathLike, *, workers: int | None = None) -> xr.Dataset:
    """Read the MS1 peaks of a run. Profile scans are centroided, and a timsTOF's frames in mobility too.

    Scans that could not have seen a peptide ion, such as negative ones, are set aside, and BoxCar, SIM and segmented
    scans are stitched into whole ones. The map's attributes count them.

    Parameters
    ----------
    path
        An mzML or mzXML file, plain or gzipped; a Thermo .raw file; or a Bruker .d folder. The format is told from the
        contents.
    workers
        The threads that reduce a timsTOF's frames; by default one for each core.

    Returns
    -------
    xarray.Dataset
        The map, in memory. Peaks lie end to end along ``peak``; scan ``s`` has ``n_peaks[s]`` from ``first_peak[s]``
        on. Scans are in order of time, and their peaks in order of m/z. A map may be sliced along ``scan``, but not
        along ``peak``.

    Examples
    --------
    >>> import iontrace as it
    >>> lcms = it.read_map("data/runs/A1.mzML")
    >>> lcms.attrs["run"], int(lcms.n_peaks.sum()) == lcms.sizes["peak"]
    ('A1', True)
    """
    path = local_path(path)
    try:
        return make_map(read_scans(path, workers or available_cores()), run_name(path))
    except UnusableRun as fault:
        raise InputError(f"{path}: {fault}.") from None


def map_file_name(source: Path, revision: int = _READER_REVISION) -> str:
    """Named by fingerprint, so a run's name never becomes a path, and a changed file is read again."""
    return fingerprint(file_fingerprint(source), run_name(source), revision) + MAP_SUFFIX


def is_map_of(map_name: str, source: Path) -> bool:
    """Whether this or an earlier version made the map from the file as it is now."""
    return any(map_name == map_file_name(source, revision) for revision in range(_READER_REVISION, 0, -1))


def stored_map(source: Path, stored: Path, threads: int = 1) -> xr.Dataset:
    """Load the run's map from the store, putting it there first if it is absent or damaged."""
    if stored.exists():
        try:
            return load_map(stored)
        except InputError:
            stored.unlink()
    lcms = read_map(source, workers=threads)
    save_map(stored, lcms)
    return lcms
