"""A user's matrix as scratch files, one for each of its chunks.

A Dask array may be chunked in any way, and may be costly to compute. Cutting it into other blocks within Dask can
hold all of it in memory. So each chunk is computed once and written as it is, and blocks are read from the files.
"""

import hashlib
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
from numpy.typing import NDArray

from iontrace.io.scratch import writing_in
from iontrace.store.layout import fingerprint
from iontrace.store.tiles import ALL, Region, Tiling

#: Checks or converts a block that is in the host's memory.
Cleaner = Callable[[NDArray[Any]], NDArray[Any]]

_CHUNK_CELLS = 1 << 22


class ChunkFiles:
    """Reads as a matrix. It holds only a path and sizes, so it is cheap to pass to a task."""

    ndim = 2

    def __init__(self, folder: Path, chunks: tuple[tuple[int, ...], ...], dtype: np.dtype[Any], digest: str) -> None:
        self._folder = folder
        self._edges = [np.cumsum([0, *sizes]) for sizes in chunks]
        self.shape = (sum(chunks[0]), sum(chunks[1]))
        self.dtype = dtype
        #: Changes if any value does.
        self.digest = digest

    def __getitem__(self, region: Region) -> NDArray[Any]:
        rows, columns = (range(size)[part] for part, size in zip(region, self.shape, strict=True))
        block = np.empty((len(rows), len(columns)), self.dtype)
        overlaps = product(_overlaps(self._edges[0], rows), _overlaps(self._edges[1], columns))
        for (row, block_rows, chunk_rows), (column, block_columns, chunk_columns) in overlaps:
            chunk = np.load(_file(self._folder, row, column), mmap_mode="r")
            block[block_rows, block_columns] = chunk[chunk_rows, chunk_columns]
        return block


class HeldMatrix:
    """Gives an array in memory, or chunk files, the means of reading that a stored ``Matrix`` has."""

    ndim = 2

    def __init__(self, source: Any, clean: Cleaner = np.asarray) -> None:
        self._source = source
        self._clean = clean
        self.shape: tuple[int, int] = source.shape
        self.dtype = clean(np.empty((0, 0), source.dtype)).dtype
        self.tiling = Tiling(tile=(1, self.shape[1]), shard=self.shape)

    def __getitem__(self, region: Region) -> NDArray[Any]:
        return self._clean(on_host(self._source[region]))

    def rows(self, rows: NDArray[np.int64]) -> NDArray[Any]:
        return np.concatenate([self[slice(row, row + 1), ALL] for row in rows.tolist()])


def write_chunks(array: Any, folder: Path, clean: Cleaner, client: Any = None) -> ChunkFiles:
    """Write an array of NumPy, CuPy or Dask into a new folder. A lazy one is computed by the ``client``, if any."""
    folder = folder.absolute()
    with writing_in(folder.parent):
        folder.mkdir()
        if isinstance(array, da.Array):
            chunks = array.chunks
            blocks = np.ndenumerate(array.to_delayed())
            tasks = [dask.delayed(_write)(block, _file(folder, *place), clean) for place, block in blocks]
            digests = list(dask.compute(*tasks, scheduler=client))
        else:
            height = max(1, _CHUNK_CELLS // array.shape[1])
            parts = [array[start : start + height] for start in range(0, array.shape[0], height)]
            chunks = (tuple(len(part) for part in parts), (array.shape[1],))
            digests = [_write(part, _file(folder, row, 0), clean) for row, part in enumerate(parts)]
    dtype = clean(np.empty((0, 0), array.dtype)).dtype
    return ChunkFiles(folder, chunks, dtype, fingerprint(chunks, digests))


@contextmanager
def readable(array: Any, clean: Cleaner = np.asarray) -> Iterator[HeldMatrix]:
    """For reading an array in blocks of any shape, any number of times. A lazy one goes to a temporary folder."""
    if not isinstance(array, da.Array):
        yield HeldMatrix(array, clean)
        return
    with tempfile.TemporaryDirectory(prefix="iontrace-", ignore_cleanup_errors=True) as scratch:
        yield HeldMatrix(write_chunks(array, Path(scratch, "chunks"), clean))


def on_host(array: Any) -> NDArray[Any]:
    """CuPy leaves its device only when it is told to."""
    return np.asarray(array.get() if hasattr(array, "get") else array)


def _file(folder: Path, row: int, column: int) -> Path:
    return folder / f"{row}.{column}.npy"


def _write(block: Any, file: Path, clean: Cleaner) -> str:
    values = np.ascontiguousarray(clean(on_host(block)))
    np.save(file, values)
    return hashlib.sha256(values.reshape(-1).view(np.uint8).data).hexdigest()


def _overlaps(edges: NDArray[np.int64], span: range) -> list[tuple[int, slice, slice]]:
    """Each chunk that a span touches along one axis, with what they share: as a part of the span, and of the chunk."""
    starts = np.maximum(edges[:-1], span.start)
    stops = np.minimum(edges[1:], span.stop)
    return [
        (
            at,
            slice(starts[at] - span.start, stops[at] - span.start),
            slice(starts[at] - edges[at], stops[at] - edges[at]),
        )
        for at in np.flatnonzero(starts < stops).tolist()
    ]
