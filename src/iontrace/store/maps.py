"""A run's map on disk: one zip file of compressed chunks, so that a run costs one inode."""

import struct
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from numpy.typing import NDArray
from zarr.storage import ZipStore

from iontrace.schema import MAP, Variable
from iontrace.store.datasets import read_dataset
from iontrace.store.files import atomic_write
from iontrace.store.layout import file_fingerprint
from iontrace.store.map_archive import read_archive, write_archive
from iontrace.store.tiles import DAMAGE, damaged

MAP_SUFFIX = ".zarr.zip"
#: Stored chunks in a Dask block of peaks.
_CHUNKS_PER_BLOCK = 32


def save_map(path: Path, lcms: xr.Dataset) -> None:
    """Commit by rename: a map that exists is complete."""
    with atomic_write(path) as draft:
        write_archive(draft, lcms)


def load_map(path: Path) -> xr.Dataset:
    """The whole map, in memory."""
    return _load(path, list(MAP))


def open_map(path: Path) -> xr.Dataset:
    """The map with its scans in memory and its peaks on Dask. No file stays open."""
    open_peaks = partial(_lazy_peaks, path.absolute())
    openers = {variable.name: open_peaks for variable in MAP if variable.dims == ("peak",)}
    with _zip_store(path) as store:
        return read_dataset(store, MAP, path, openers)


def load_scan_times(path: Path) -> xr.Dataset:
    """Only the time and the FAIMS voltage of each scan."""
    return _load(path, [MAP["rt_seconds"], MAP["faims_volts"]])


def _load(path: Path, variables: list[Variable]) -> xr.Dataset:
    try:
        attrs, arrays = read_archive(path, variables)
    except (*DAMAGE, zipfile.BadZipFile, struct.error) as error:
        raise damaged(path, error) from None
    return MAP.build(attrs, **arrays)


@contextmanager
def _zip_store(path: Path) -> Iterator[ZipStore]:
    try:
        with zipfile.ZipFile(path):  # a ZipStore that fails to open cannot be closed
            pass
        with ZipStore(path, mode="r") as store:
            yield store
    except (OSError, zipfile.BadZipFile) as error:
        raise damaged(path, error) from None


def _lazy_peaks(path: Path, array: Any) -> da.Array:
    return da.from_array(
        _PeakColumn(path, array.basename, array.shape, array.dtype),
        chunks=array.chunks[0] * _CHUNKS_PER_BLOCK,
        name=f"{array.basename}-{file_fingerprint(path)}",
        fancy=False,
        meta=np.empty(0, array.dtype),
        inline_array=True,
    )


class _PeakColumn:
    """One variable along ``peak`` of a stored map. It holds only a path, so any worker can read it."""

    ndim = 1

    def __init__(self, path: Path, name: str, shape: tuple[int], dtype: np.dtype[Any]) -> None:
        self.path = path
        self.name = name
        self.shape = shape
        self.dtype = dtype

    def __getitem__(self, peaks: Any) -> NDArray[Any]:
        with _zip_store(self.path) as store:
            try:
                return np.asarray(zarr.open_array(store, path=self.name, mode="r", zarr_format=3)[peaks])
            except DAMAGE as error:
                raise damaged(self.path, error) from None
