"""One shard file of zarr v3, as iontrace lays it out: tiles in Blosc, each with a CRC-32C, and then their index.

zarr defines the format, and is the oracle in the tests. Its own reader passes every tile through one event loop, which
all threads share, and takes an absent tile for missing values.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, Final

import google_crc32c
import numpy as np
from numcodecs import blosc
from numpy.typing import NDArray

from iontrace.store.files import drafted

COMPRESSOR: Final = "lz4"
LEVEL = 5
_ABSENT = 2**64 - 1
#: The CRC-32C of any bytes that end in their own.
_RESIDUE = 0x48674BC7


class ShardReader:
    """``grid`` is the shard's size in tiles. Bytes that are not what was written raise ``ValueError``."""

    def __init__(self, path: Path, grid: tuple[int, int]) -> None:
        self._stream, size = path.open("rb", buffering=0), 16 * grid[0] * grid[1] + 4
        try:
            index = self._checked(max(self._stream.seek(0, 2) - size, 0), size)
        except BaseException:
            self.close()
            raise
        self._index = np.frombuffer(index, "<u8", size // 8).reshape(*grid, 2)

    def decode(self, row: int, column: int, tile: NDArray[Any]) -> None:
        start, size = self._index[row, column].tolist()
        if start == _ABSENT:
            raise ValueError("a tile is absent")
        data = self._checked(start, size)
        if int.from_bytes(data[4:8], "little") != tile.nbytes:
            raise ValueError("a tile has the wrong size")
        blosc.decompress(data, tile)

    def close(self) -> None:
        self._stream.close()

    def _checked(self, start: int, size: int) -> bytes:
        self._stream.seek(start)
        data = self._stream.read(size)
        if len(data) != size or google_crc32c.value(data) != _RESIDUE:
            raise ValueError("a checksum is wrong")
        return data


def write_shard(path: Path, grid: tuple[int, int], tiles: Iterable[tuple[int, int, NDArray[Any]]]) -> None:
    """Each tile comes with its row and column in the grid, and is contiguous and of full size."""
    index = np.full((*grid, 2), _ABSENT, "<u8")
    with drafted(path) as draft, draft.open("wb") as stream:
        for row, column, tile in tiles:
            data = blosc.compress(tile, COMPRESSOR.encode(), LEVEL, blosc.SHUFFLE)
            index[row, column] = stream.tell(), len(data) + 4
            stream.writelines([data, _crc(data)])
        stream.writelines([index.tobytes(), _crc(index.tobytes())])


def _crc(data: bytes) -> bytes:
    return google_crc32c.value(data).to_bytes(4, "little")
