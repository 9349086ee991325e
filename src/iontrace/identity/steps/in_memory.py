"""A cohort in memory: its runs, their reader, and a workspace that simply does the work."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import dask
import numpy as np
import polars as pl
import xarray as xr

from iontrace.backends import get_backend
from iontrace.errors import InputError, listing
from iontrace.identity.cohort import RunReader, Tables
from iontrace.identity.donors import EVERY_FRACTION, RunFit
from iontrace.resources import available_cores
from iontrace.schema import MAP
from iontrace.thread_limits import bounded_threads

Item = TypeVar("Item")
Value = TypeVar("Value")
Maps = Mapping[str, xr.Dataset]


class NamedRun(NamedTuple):
    number: int
    name: str
    fraction: int
    faims_volts: tuple[float, ...]
    fit: RunFit
    group: str = ""

    @property
    def is_library(self) -> bool:
        return self.fraction == EVERY_FRACTION

    def with_fit(self, fit: RunFit) -> "NamedRun":
        return self._replace(fit=fit)


@dataclass(frozen=True)
class MemoryReader(RunReader):
    maps: Maps
    peaks_by_run: Mapping[str, pl.DataFrame]

    def load(self, run: NamedRun) -> xr.Dataset:
        return load_map(self.maps, run.name)

    def peaks(self, run: NamedRun) -> pl.DataFrame:
        return self.peaks_by_run[run.name]


class MemoryTables:
    def __init__(self, tables: dict[int, dict[str, pl.DataFrame]]) -> None:
        self._tables = tables

    def __contains__(self, key: object) -> bool:
        return key in self._tables

    def read(self, key: int, name: str) -> pl.DataFrame:
        return self._tables[key][name]

    def count_rows(self, name: str) -> int:
        return sum(tables[name].height for tables in self._tables.values())


class MemoryWorkspace:
    """Tasks share their data on Dask's threads. A GPU is driven from the caller's thread, which has its device."""

    def __init__(self, backend: str) -> None:
        self._scheduler = "synchronous" if get_backend(backend).name == "cuda" else "threads"
        self.threads = 1

    def once(self, label: str, work: Callable[[], Value]) -> Value:
        # As in a job. The number of BLAS's threads could change the last digits.
        with bounded_threads(available_cores()):
            return work()

    def each(
        self, label: str, task: Callable[[Item], Value], items: Sequence[Item], keys: Sequence[object] = ()
    ) -> list[Value]:
        # Bound in advance, or Dask would search the items and the task for keys.
        calls = [dask.delayed(lambda item=item: task(item), pure=False)() for item in items]
        return self.once(label, lambda: list(dask.compute(*calls, scheduler=self._scheduler)))

    def tables(
        self, label: str, task: Callable[[Item], dict[str, pl.DataFrame]], items: Sequence[Item], keys: Sequence[Any]
    ) -> Tables:
        numbers = [key if isinstance(key, int) else key[0] for key in keys]
        return MemoryTables(dict(zip(numbers, self.each(label, task, items), strict=True)))


def require_maps(maps: Maps, names: Sequence[str] = ()) -> None:
    if isinstance(maps, xr.Dataset) or not isinstance(maps, Mapping) or not maps:
        raise InputError("The maps must be one or more datasets by run name. Make them with iontrace.open_maps.")
    if absent := sorted(set(names) - set(maps)):
        raise InputError(f"There is no map of {listing(absent)}. Pass the maps that the peaks were measured in.")


def load_map(maps: Maps, name: str) -> xr.Dataset:
    lcms = maps[name]
    MAP.validate(lcms)
    lcms = lcms.compute(scheduler="synchronous")
    # A peak that a user has masked is no signal.
    is_masked = np.isnan(lcms["intensity"].data).any()
    return lcms.assign(intensity=lcms["intensity"].fillna(0)) if is_masked else lcms
