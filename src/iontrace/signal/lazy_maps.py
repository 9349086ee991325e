"""Maps by run name that are read only when they are needed."""

from collections.abc import Iterator, Mapping
from typing import Protocol

import xarray as xr

from iontrace.errors import counted, listing


class MapSource(Protocol):
    """Where one run's map comes from. It holds no peaks, so it is cheap to send to a worker."""

    def open(self) -> xr.Dataset:
        """The map, with its peaks on Dask if they can be read apart from the rest."""

    def load(self) -> xr.Dataset:
        """The whole map in memory, read without Dask, as a task needs it."""

    def scan_times(self) -> xr.Dataset:
        """The map's ``rt_seconds`` and ``faims_volts``."""

    def fit(self) -> xr.Dataset:
        """The run's time warp and calibration, as variables of the ``runs`` dataset. Empty if none was fitted."""


class LazyMaps(Mapping[str, xr.Dataset]):
    """A read-only mapping from run name to map, in order of name. It keeps no map that it has read."""

    def __init__(self, sources: Mapping[str, MapSource]) -> None:
        self._sources = {run: sources[run] for run in sorted(sources)}

    def source(self, run: str) -> MapSource:
        if run not in self._sources:
            raise KeyError(f"There is no run {run!r}. Choose among {listing(self)}.")
        return self._sources[run]

    def __getitem__(self, run: str) -> xr.Dataset:
        return self.source(run).open()

    def __contains__(self, run: object) -> bool:
        # Mapping's own test would read the map.
        return run in self._sources

    def __iter__(self) -> Iterator[str]:
        return iter(self._sources)

    def __len__(self) -> int:
        return len(self._sources)

    def __repr__(self) -> str:
        return f"<maps of {counted(len(self), 'run')}: {listing(self)}>"
