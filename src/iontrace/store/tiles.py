"""Matrices on disk: tiled in both dimensions, and written a whole shard at a time."""

import os
import shutil
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.codecs import BloscCodec, Crc32cCodec

from iontrace.errors import InputError
from iontrace.schema import Variable

#: What zarr and its codecs raise for bytes that are not what they wrote.
DAMAGE = (OSError, ValueError, RuntimeError, KeyError, TypeError, AssertionError)

#: Every chunk is written, even if all missing, so that an absent one is known to be lost.
_CONFIG: Any = {"write_empty_chunks": True}


class Tiling(NamedTuple):
    """A shard is one file, which one task writes. A tile is the least that can be read."""

    tile: tuple[int, int]
    shard: tuple[int, int]


def damaged(path: Path, cause: object) -> InputError:
    return InputError(f"{path}: the store is damaged ({cause}). Restore it, or run the command that made it again.")


def create_array(where: Any, variable: Variable, shape: tuple[int, ...], **layout: Any) -> Any:
    return zarr.create_array(
        where,
        name=variable.name,
        shape=shape,
        dtype=str if variable.is_label else variable.dtype,
        fill_value=variable.fill,
        compressors=[BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"), Crc32cCodec()],
        dimension_names=variable.dims,
        attributes=variable.attrs,
        config=_CONFIG,
        **layout,
    )


class Matrix:
    """A stored two-dimensional variable. It holds only a path, so it is cheap to pass to a task."""

    ndim = 2

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        #: Tells this matrix from a later job's at the same path.
        self.stamp = self._current_stamp()
        array = self._open("r")
        self.shape: tuple[int, int] = array.shape
        self.dtype: np.dtype[Any] = array.dtype
        self.tiling = Tiling(array.chunks, array.shards or array.chunks)

    @classmethod
    def create(cls, group: Path, variable: Variable, shape: tuple[int, int], tiling: Tiling) -> "Matrix":
        create_array(group, variable, shape, chunks=tiling.tile, shards=tiling.shard)
        return cls(group / variable.name)

    def __getitem__(self, key: tuple[slice, slice]) -> NDArray[Any]:
        if self._current_stamp() != self.stamp:
            raise InputError(f"{self.path}: the result has been replaced since it was opened. Open it again.")
        self.require_written(key)
        try:
            return self._open("r")[key]
        except DAMAGE as error:
            raise damaged(self.path, error) from None

    def __setitem__(self, key: tuple[slice, slice], values: NDArray[Any]) -> None:
        for part, size, step in zip(key, self.shape, self.tiling.shard, strict=True):
            start, stop, _ = part.indices(size)
            if start % step or (stop % step and stop != size):
                raise ValueError(f"{key} is not made of whole shards, and two writers of a shard lose data")
        self._open("r+").with_config(_CONFIG)[key] = values

    def rows(self, rows: NDArray[np.int64]) -> NDArray[Any]:
        """Read a few rows, in the order given."""
        try:
            return self._open("r").oindex[rows]
        except DAMAGE as error:
            raise damaged(self.path, error) from None

    def require_written(self, key: tuple[slice, slice] = (slice(None), slice(None))) -> None:
        """Zarr reads an absent shard as missing values, which would pass for "not detected"."""
        spans = [range(size)[part] for part, size in zip(key, self.shape, strict=True)]
        if all(spans):
            shards = [range(s[0] // step, s[-1] // step + 1) for s, step in zip(spans, self.tiling.shard, strict=True)]
            for row, column in product(*shards):
                shard = self.path / "c" / str(row) / str(column)
                if not shard.is_file() or not shard.stat().st_size:
                    raise damaged(self.path, f"shard {row}/{column} is absent")

    def link_into(self, group: Path) -> "Matrix":
        """Share the shards with another store. They are never changed in place, so hard links are safe."""
        shutil.copytree(self.path, group / self.path.name, copy_function=_link_or_copy)
        return Matrix(group / self.path.name)

    def _current_stamp(self) -> int:
        try:
            return (self.path / "zarr.json").stat().st_mtime_ns
        except OSError as error:
            raise damaged(self.path, error) from None

    def _open(self, mode: Any) -> Any:
        try:
            return zarr.open_array(self.path, mode=mode, zarr_format=3)
        except DAMAGE as error:
            raise damaged(self.path, error) from None


def _link_or_copy(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)
