"""Matrices on disk: tiled in both dimensions, and written a whole shard at a time."""

import json
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from itertools import groupby, product, starmap
from math import prod
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.codecs import BloscCodec, Crc32cCodec

from iontrace.errors import InputError
from iontrace.schema import Variable
from iontrace.store.codec import COMPRESSOR, LEVEL, plain_bytes, values_in
from iontrace.store.files import share
from iontrace.store.shards import ShardReader, TileRoom, write_even_shard, write_shard

ALL = slice(None)
Region = tuple[slice, slice]
Borrow = Callable[[int], NDArray[np.uint8]]

#: What zarr and its codecs raise for bytes that are not what they wrote.
DAMAGE = (OSError, ValueError, RuntimeError, KeyError, TypeError, AssertionError)

MEND = "Restore it, or run the command that made it again; after `iontrace add`, that is `iontrace add --refit`."

#: Every chunk is written, even if all missing, so that an absent one is known to be lost.
_CONFIG: Any = {"write_empty_chunks": True}


_thread = threading.local()


class Tiling(NamedTuple):
    """A shard is one file, which one task writes. A tile is the least that can be read."""

    tile: tuple[int, int]
    shard: tuple[int, int]


def damaged(path: Path, cause: object) -> InputError:
    return InputError(f"{path}: the store is damaged ({cause}). {MEND}")


def create_array(where: Any, variable: Variable, shape: tuple[int, ...], **layout: Any) -> Any:
    return zarr.create_array(
        where,
        name=variable.name,
        shape=shape,
        dtype=str if variable.is_label else variable.dtype,
        fill_value=variable.fill,
        compressors=[BloscCodec(cname=COMPRESSOR, clevel=LEVEL, shuffle="shuffle"), Crc32cCodec()],
        dimension_names=variable.dims,
        attributes=variable.attrs,
        config=_CONFIG,
        **layout,
    )


def borrow_memory(n_bytes: int) -> NDArray[np.uint8]:
    """The calling thread's own buffer, until it borrows it again. Fresh memory takes as long to map as to fill."""
    if not hasattr(_thread, "buffer") or _thread.buffer.size < n_bytes:
        _thread.buffer = None
        # With room to spare, which costs nothing until it is touched.
        _thread.buffer = np.empty(2 * n_bytes, np.uint8)
    return _thread.buffer


def _overlap(first: int, size: int, span: range) -> tuple[slice, slice]:
    """What a tile shares with a span: as a part of the span, and of the tile."""
    start, stop = max(first, span.start), min(first + size, span.stop)
    return slice(start - span.start, stop - span.start), slice(start - first, stop - first)


def _copy_stack(stack: NDArray[Any], start: int, out: NDArray[Any]) -> None:
    """Lay tiles side by side from the column ``start``. The first and the last may reach beyond ``out``."""
    _, height, width = stack.shape
    if start < 0:
        out[:, : start + width] = stack[0, :, -start : out.shape[1] - start]
        stack = stack[1:]
        start += width
    n_whole = max(min(len(stack), (out.shape[1] - start) // width), 0)
    end = start + n_whole * width
    if n_whole:
        out[:, start:end].reshape(height, n_whole, width)[...] = stack[:n_whole].swapaxes(0, 1)
    if n_whole < len(stack):
        out[:, end:] = stack[n_whole, :, : out.shape[1] - end]


class Matrix:
    """A stored two-dimensional variable. It holds only a path, so it is cheap to pass to a task."""

    ndim = 2

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        #: Tells this matrix from a later job's at the same path.
        self.stamp = self._current_stamp()
        try:
            metadata = json.loads((self.path / "zarr.json").read_bytes())
            tile = metadata["codecs"][0]["configuration"]["chunk_shape"]
            self.tiling = Tiling(tuple(tile), tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"]))
            self.shape: tuple[int, int] = tuple(metadata["shape"])
            self.dtype: np.dtype[Any] = np.dtype(metadata["data_type"])
        except DAMAGE as error:
            raise damaged(self.path, error) from None
        self._grid = self.tiling.shard[0] // tile[0], self.tiling.shard[1] // tile[1]

    @classmethod
    def create(cls, group: Path, variable: Variable, shape: tuple[int, int], tiling: Tiling) -> "Matrix":
        """Shards that are there already stay."""
        (group / variable.name / "zarr.json").unlink(missing_ok=True)
        create_array(group, variable, shape, chunks=tiling.tile, shards=tiling.shard)
        return cls(group / variable.name)

    def __getitem__(self, region: Region) -> NDArray[Any]:
        return self.read(region)

    def read(self, region: Region, order: Literal["C", "F"] = "C", *, borrow: Borrow | None = None) -> NDArray[Any]:
        """In order F, each column is contiguous. Tiles are turned while they are in cache.

        ``borrow`` gives the memory for the block.
        """
        rows, columns = self._spans(region)
        buffer = borrow(len(rows) * len(columns) * self.dtype.itemsize) if borrow else None
        block: NDArray[Any] = np.ndarray((len(rows), len(columns)), self.dtype, buffer, order=order)
        height, width = self.tiling.tile
        for row, column, stack in self.stacks(region):
            down, tile_rows = _overlap(row * height, height, rows)
            _copy_stack(stack[:, tile_rows], column * width - columns.start, block[down])
        return block

    def rows(self, rows: NDArray[np.int64]) -> NDArray[Any]:
        """Read some rows, in the order given."""
        block = np.empty((rows.size, self.shape[1]), self.dtype)
        height, width = self.tiling.tile
        for first in np.unique(rows - rows % height).tolist():
            places = np.flatnonzero((rows >= first) & (rows < first + height))
            picked = np.empty((places.size, self.shape[1]), self.dtype)
            for _, column, stack in self.stacks((slice(first, first + 1), ALL)):
                _copy_stack(stack[:, rows[places] - first], column * width, picked)
            block[places] = picked
        return block

    def stacks(self, region: Region) -> Iterator[tuple[int, int, NDArray[Any]]]:
        """The tiles that a region touches, as in ``ShardReader.stacks``; each stack after its first row and column."""
        self.require_current()
        room = TileRoom(self.tiling.tile, self.dtype)
        down, across = self._grid
        for shard, rows, columns in self._by_shard(region):
            with self._reading(shard) as reader:
                for row in rows:
                    column = columns[0]
                    for stack in reader.stacks(row % down, slice(column % across, columns[-1] % across + 1), room):
                        yield row, column, stack
                        column += len(stack)

    def waste(self, region: Region) -> float:
        """The cells of the tiles that a region touches, for each of its own."""
        n_tiles = prod(map(len, self._touched(region, self.tiling.tile)))
        return n_tiles * prod(self.tiling.tile) / prod(map(len, self._spans(region)))

    def read_frames(self, region: Region, borrow: Borrow) -> NDArray[np.uint8]:
        """The tiles that a region touches, as (row, column, byte). A device joins them with ``from_frames``."""
        self.require_current()
        room = TileRoom(self.tiling.tile, self.dtype)
        all_rows, all_columns = self._touched(region, self.tiling.tile)
        shape = len(all_rows), len(all_columns), plain_bytes(room.tile)
        frames = borrow(prod(shape))[: prod(shape)].reshape(shape)
        down, across = self._grid
        for shard, rows, columns in self._by_shard(region):
            within = slice(columns[0] % across, columns[-1] % across + 1)
            places = slice(columns[0] - all_columns.start, columns[-1] - all_columns.start + 1)
            with self._reading(shard) as reader:
                for row in rows:
                    reader.read_frames(row % down, within, room, frames[row - all_rows.start, places])
        return frames

    def from_frames(self, frames: Any, region: Region) -> Any:
        """In any library of arrays."""
        height, width = self.tiling.tile
        n_down, n_across, _ = frames.shape
        tiles = values_in(frames, self.dtype).reshape(n_down, n_across, height, width)
        whole = tiles.transpose(0, 2, 1, 3).reshape(n_down * height, n_across * width)
        rows, columns = self._spans(region)
        return whole[rows.start % height :, columns.start % width :][: len(rows), : len(columns)]

    @contextmanager
    def _reading(self, shard: Path) -> Iterator[ShardReader]:
        try:
            with closing(ShardReader(shard, self._grid)) as reader:
                yield reader
        except FileNotFoundError:
            raise self._absent(shard) from None
        except DAMAGE as error:
            raise damaged(shard, error) from None

    def __setitem__(self, region: Region, values: NDArray[Any]) -> None:
        spans = self._spans(region)
        rows, columns = spans
        for span, size, step in zip(spans, self.shape, self.tiling.shard, strict=True):
            if span.start % step or (span.stop % step and span.stop != size):
                raise ValueError(f"{region} is not made of whole shards, and two writers of a shard lose data")
        self.require_current()
        tile = np.empty(self.tiling.tile, self.dtype)
        values = np.broadcast_to(values, (len(rows), len(columns)))
        if self.dtype.kind != "f" and not values.any():  # as the sample groups of most proteins are
            for shard, *places in self._by_shard(region):
                within = ((row % self._grid[0], column % self._grid[1]) for row, column in product(*places))
                write_even_shard(shard, self._grid, within, np.zeros_like(tile))
            return
        by_row, by_column = self._overlaps(region)

        def cut(row: int, column: int) -> tuple[int, int, NDArray[Any]]:
            down, tile_rows = by_row[row]
            across, tile_columns = by_column[column]
            if (tile_rows.stop, tile_columns.stop) != tile.shape:
                tile[...] = np.nan if self.dtype.kind == "f" else 0
            tile[tile_rows, tile_columns] = values[down, across]
            return row % self._grid[0], column % self._grid[1], tile

        for shard, *places in self._by_shard(region):
            write_shard(shard, self._grid, starmap(cut, product(*places)))

    def shards(self, region: Region = (ALL, ALL)) -> list[Path]:
        """The files that hold a region."""
        return [self.path / f"c/{row}/{column}" for row, column in product(*self._touched(region, self.tiling.shard))]

    def require_written(self) -> None:
        """Zarr reads an absent shard as missing values, which would pass for "not detected"."""
        for shard in self.shards():
            if not shard.is_file() or not shard.stat().st_size:
                raise self._absent(shard)

    def take_shards(self, other: Path, region: Region = (ALL, ALL)) -> None:
        """Share the shards that this lacks with a matrix of the same tiling and values, as far as that has them."""
        for shard in self.shards(region):
            if not shard.exists() and (theirs := other / shard.relative_to(self.path)).exists():
                share(theirs, shard)

    def _by_shard(self, region: Region) -> Iterator[tuple[Path, list[int], list[int]]]:
        """Each shard that a region touches, with the rows and columns of the touched tiles in it."""
        rows, columns = (
            [(shard, list(tiles)) for shard, tiles in groupby(span, step.__rfloordiv__)]  # by tile // step
            for span, step in zip(self._touched(region, self.tiling.tile), self._grid, strict=True)
        )
        for (row, down), (column, across) in product(rows, columns):
            yield self.path / f"c/{row}/{column}", down, across

    def _spans(self, region: Region) -> list[range]:
        return [range(size)[part] for part, size in zip(region, self.shape, strict=True)]

    def _touched(self, region: Region, unit: tuple[int, int]) -> list[range]:
        spans = zip(self._spans(region), unit, strict=True)
        return [range(span[0] // step, span[-1] // step + 1) if span else span for span, step in spans]

    def _overlaps(self, region: Region) -> list[dict[int, tuple[slice, slice]]]:
        """Along each axis, the ``_overlap`` of each tile with a region."""
        axes = zip(self._touched(region, self.tiling.tile), self.tiling.tile, self._spans(region), strict=True)
        return [{tile: _overlap(tile * size, size, span) for tile in tiles} for tiles, size, span in axes]

    def _absent(self, shard: Path) -> InputError:
        return damaged(self.path, f"shard {shard.parent.name}/{shard.name} is absent")

    def require_current(self) -> None:
        if self._current_stamp() != self.stamp:
            raise InputError(f"{self.path}: the result has been replaced since it was opened. Open it again.")

    def _current_stamp(self) -> int:
        try:
            return (self.path / "zarr.json").stat().st_mtime_ns
        except OSError as error:
            raise damaged(self.path, error) from None
