"""One shard file of zarr v3, as iontrace lays it out: its tiles, and then their index.

zarr defines the format, and is the oracle in the tests. Its own reader passes every tile through one event loop, which
all threads share, and takes an absent tile for missing values.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iontrace.store.codec import Encoder, check, decode_series, is_plain, values_in, with_checksum
from iontrace.store.files import atomic_write, start_writeback

_ABSENT = 2**64 - 1
#: Neighbouring tiles are read together, as far as they stay in the cache.
_READ_BYTES = 1 << 20
#: More than the header and the checksum of a tile.
_FRAMING_BYTES = 64


class TileRoom:
    """The memory that tiles are read and decoded into, again and again."""

    def __init__(self, shape: tuple[int, int], dtype: np.dtype[Any]) -> None:
        self.tile = np.empty(shape, dtype)
        self.data = np.empty(max(_READ_BYTES, self.tile.nbytes + _FRAMING_BYTES), np.uint8)


class ShardReader:
    """``grid`` is the shard's size in tiles. Bytes that are not what was written raise ``ValueError``."""

    def __init__(self, path: Path, grid: tuple[int, int]) -> None:
        self._stream = path.open("rb", buffering=0)
        index = np.empty(16 * grid[0] * grid[1] + 4, np.uint8)
        try:
            self._read(max(self._stream.seek(0, 2) - index.size, 0), index)
            check(index)
        except BaseException:
            self.close()
            raise
        self._index = index[:-4].view("<u8").reshape(*grid, 2)

    def stacks(self, row: int, columns: slice, room: TileRoom) -> Iterator[NDArray[Any]]:
        """Some tiles of a row, as (tile, row, column). A stack lasts until the next.

        Neighbours that are not compressed come together, and stay where they were read to.
        """
        starts, sizes = self._index[row, columns].T.tolist()
        if _ABSENT in starts:
            raise ValueError("a tile is absent")
        first = 0
        while first < len(starts):
            end = first + 1
            n_bytes = sizes[first]
            if n_bytes > room.data.size:
                raise ValueError("a tile has the wrong size")
            while end < len(starts) and starts[end] - starts[first] == n_bytes <= room.data.size - sizes[end]:
                n_bytes += sizes[end]
                end += 1
            self._read(starts[first], room.data[:n_bytes])
            yield from decode_series(room.data, sizes[first:end], room.tile)
            first = end

    def read_frames(self, row: int, columns: slice, room: TileRoom, frames: NDArray[np.uint8]) -> None:
        """Some tiles of a row, each as a plain chunk in a row of ``frames``. Those stored so are not copied."""
        starts, sizes = self._index[row, columns].T
        if (sizes == frames.shape[1]).all() and (np.diff(starts) == frames.shape[1]).all():
            self._read(int(starts[0]), frames.reshape(-1))
            if all(is_plain(frame, room.tile) for frame in frames):
                return
        tiles = (tile for stack in self.stacks(row, columns, room) for tile in stack)
        for values, tile in zip(values_in(frames, room.tile.dtype), tiles, strict=True):
            values[:] = tile.reshape(-1)

    def close(self) -> None:
        self._stream.close()

    def _read(self, start: int, room: NDArray[np.uint8]) -> None:
        self._stream.seek(start)
        if self._stream.readinto(room.data) != room.size:
            raise ValueError("the file is cut short")


def write_shard(path: Path, grid: tuple[int, int], tiles: Iterable[tuple[int, int, NDArray[Any]]]) -> None:
    """Each tile comes with its row and column in the grid, and is contiguous and of full size."""
    encoder = Encoder()
    _write(path, grid, ((row, column, encoder.encode(tile)) for row, column, tile in tiles))


def write_even_shard(path: Path, grid: tuple[int, int], places: Iterable[tuple[int, int]], tile: NDArray[Any]) -> None:
    """The same tile at each of these rows and columns."""
    parts = Encoder().encode(tile)
    _write(path, grid, ((row, column, parts) for row, column in places))


def _write(path: Path, grid: tuple[int, int], tiles: Iterable[tuple[int, int, list[Any]]]) -> None:
    index = np.full((*grid, 2), _ABSENT, "<u8")
    position = 0
    with atomic_write(path) as draft, draft.open("wb", buffering=_READ_BYTES) as stream:
        for row, column, parts in tiles:
            size = sum(map(stream.write, parts))
            index[row, column] = position, size
            position += size
        stream.writelines(with_checksum(index.tobytes()))
        start_writeback(stream)
