"""A run's map on disk: one zip file of compressed chunks, so that a run costs one inode."""

import zipfile
from pathlib import Path

import xarray as xr
from zarr.storage import ZipStore

from iontrace.schema import MAP
from iontrace.store.datasets import read_dataset, write_dataset
from iontrace.store.files import atomic_write
from iontrace.store.tiles import damaged

MAP_SUFFIX = ".zarr.zip"


def save_map(path: Path, lcms: xr.Dataset) -> None:
    """Commit by rename: a map that exists is complete."""
    with atomic_write(path) as draft, ZipStore(draft, mode="w") as store:
        write_dataset(store, MAP, lcms)


def load_map(path: Path) -> xr.Dataset:
    try:
        with zipfile.ZipFile(path):  # a ZipStore that fails to open cannot be closed
            pass
        with ZipStore(path, mode="r") as store:
            return read_dataset(store, MAP, path)
    except (OSError, zipfile.BadZipFile) as error:
        raise damaged(path, error) from None
