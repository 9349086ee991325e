"""``open_maps``: the maps of run files, or of a finished result, by run name."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from iontrace.io.run_files import find_runs, run_names
from iontrace.paths import PathLike, local_path
from iontrace.pipeline.runs.map_files import read_map
from iontrace.schema import RUNS
from iontrace.signal.lazy_maps import LazyMaps, MapSource
from iontrace.signal.xic_targets import FIT_VARIABLES
from iontrace.store.layout import LOCK, MAPS, ROOT, STORE, finished_store
from iontrace.store.maps import load_map, load_scan_times, open_map
from iontrace.store.results import open_datasets


def open_maps(source: PathLike | Iterable[PathLike]) -> LazyMaps:
    """Open the MS1 maps of some runs, or those that a result has stored, by run name.

    No map is read until it is asked for, and none is kept, so a loop over the maps holds one at a time.

    Parameters
    ----------
    source
        Runs as ``run`` takes them: files, folders, globs or ``@list.txt``. Or the folder of a result of ``run``,
        which needs the run files no more. A folder that holds both a result and run files counts as the result.

    Returns
    -------
    Mapping of str to xarray.Dataset
        A read-only mapping from run name to map, in order of name. The map of a file is what ``read_map`` gives,
        and each look-up reads the file. A stored map has its peaks on Dask. It also carries the run's time warp,
        mass calibration and ``mobility_factor``, which ``extract_xics`` uses. A result's library runs are included.

    Examples
    --------
    >>> import iontrace as it
    >>> maps = it.open_maps("data/runs/*.mzML")
    >>> list(maps)
    ['A1', 'A2', 'B1', 'B2']
    >>> stored = it.open_maps("result")["A1"]
    >>> stored.mz.chunks is not None
    True
    >>> stored.mz.equals(maps["A1"].mz)
    True
    """
    if isinstance(source, str | os.PathLike) and _is_result(local_path(source)):
        return LazyMaps(_stored_maps(source))
    files = find_runs(source)
    # Absolute, since a worker has another working directory.
    return LazyMaps({run: _RunFile(file.absolute()) for run, file in zip(run_names(files), files, strict=True)})


def _is_result(folder: Path) -> bool:
    """Also true of an unfinished or damaged one, so that its fault is what the user is told."""
    # Path.exists raises for a name that is too long.
    return any(os.path.exists(folder / name) for name in (STORE, ROOT, LOCK))  # noqa: PTH110


def _stored_maps(result: PathLike) -> dict[str, MapSource]:
    store, _ = finished_store(result)
    (runs,) = open_datasets(result, RUNS)
    folder = store.absolute() / MAPS
    fits = {name: runs[name].values for name in FIT_VARIABLES}
    return {
        run: _StoredMap(folder / map_file, {name: values[row] for name, values in fits.items()})
        for row, (run, map_file) in enumerate(zip(runs["run"].values, runs["map_file"].values, strict=True))
    }


@dataclass(frozen=True)
class _RunFile:
    path: Path

    def open(self) -> xr.Dataset:
        return self.load()

    def load(self) -> xr.Dataset:
        return read_map(self.path)

    def scan_times(self) -> xr.Dataset:
        # Which scans are set aside or stitched depends on their peaks, so the whole file is read.
        return self.load()[["rt_seconds", "faims_volts"]]

    def fit(self) -> xr.Dataset:
        return xr.Dataset()


@dataclass(frozen=True)
class _StoredMap:
    path: Path
    #: The run's row of each of ``FIT_VARIABLES``.
    fit_values: dict[str, Any]

    def open(self) -> xr.Dataset:
        return open_map(self.path).assign(self.fit().variables)

    def load(self) -> xr.Dataset:
        return load_map(self.path).assign(self.fit().variables)

    def scan_times(self) -> xr.Dataset:
        return load_scan_times(self.path)

    def fit(self) -> xr.Dataset:
        return xr.Dataset(
            {name: (RUNS[name].dims[1:], values, RUNS[name].attrs) for name, values in self.fit_values.items()}
        )
