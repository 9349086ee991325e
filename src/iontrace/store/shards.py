"""One shard file of zarr v3, as iontrace lays it out: tiles in Blosc, each with a CRC-32C, and then their index.

zarr defines the format, and is the oracle in the tests. Its own reader passes every tile through one event loop, which
all threads share, and takes an absent tile for missing values.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Final

import google_crc32c
import numpy as np
from numcodecs import blosc
from numpy.typing import NDArray

from iontrace.store.files import atomic_write

COMPRESSOR: Final = "lz4"
LEVEL = 5
_ABSENT = 2**64 - 1
#: The CRC-32C of any bytes that end in their own.
_RESIDUE = 0x48674BC7
#: Each system call hands the GIL to another thread, and waits to get it back.
_READ_TILES = 4


class ShardReader:
    """``grid`` is the shard's size in tiles. Bytes that are not what was written raise ``ValueError``."""

    def __init__(self, path: Path, grid: tuple[int, int]) -> None:
        self._stream = path.open("rb", buffering=0)
        size = 16 * grid[0] * grid[1] + 4
        try:
            index = _checked(self._read(max(self._stream.seek(0, 2) - size, 0), size))
        except BaseException:
            self.close()
            raise
        self._index = np.frombuffer(index, "<u8", size // 8).reshape(*grid, 2)

    def decode(self, row: int, columns: slice, tile: NDArray[Any]) -> Iterator[None]:
        """Decode some tiles of a row into ``tile``, one at each step. Neighbours are read from the file together."""
        spans = self._index[row, columns].tolist()
        n_bytes = tile.nbytes
        first = 0
        data = np.empty(0, np.uint8)
        last = sum(spans[-1])
        for start, size in spans:
            if start == _ABSENT:
                raise ValueError("a tile is absent")
            if start < first or start + size > first + data.size:
                first = start
                data = self._read(start, max(size, min(last - start, _READ_TILES * size)), size)
            compressed = _checked(data[start - first : start - first + size])
            if int.from_bytes(compressed[4:8], "little") != n_bytes:  # Blosc's header has the plain size there
                raise ValueError("a tile has the wrong size")
            blosc.decompress(compressed, tile)
            yield

    def close(self) -> None:
        self._stream.close()

    def _read(self, start: int, size: int, least: int = 0) -> NDArray[np.uint8]:
        self._stream.seek(start)
        if len(data := self._stream.read(size)) < (least or size):
            raise ValueError("the file is cut short")
        return np.frombuffer(data, np.uint8)


def _checked(data: NDArray[np.uint8]) -> NDArray[np.uint8]:
    if google_crc32c.value(data) != _RESIDUE:
        raise ValueError("a checksum is wrong")
    return data


def write_shard(path: Path, grid: tuple[int, int], tiles: Iterable[tuple[int, int, NDArray[Any]]]) -> None:
    """Each tile comes with its row and column in the grid, and is contiguous and of full size."""
    index = np.full((*grid, 2), _ABSENT, "<u8")
    with atomic_write(path) as draft, draft.open("wb") as stream:
        for row, column, tile in tiles:
            data = blosc.compress(tile, COMPRESSOR.encode(), LEVEL, blosc.SHUFFLE)
            index[row, column] = stream.tell(), len(data) + 4
            stream.writelines([data, _crc(data)])
        stream.writelines([index.tobytes(), _crc(index.tobytes())])


def _crc(data: bytes) -> bytes:
    return google_crc32c.value(data).to_bytes(4, "little")
