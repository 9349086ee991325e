"""What wide and long tables have in common: after one pass, they give the cube in strips of whole samples."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

#: How the rows of one cell compare: all alike, some without a value, or of different values. 0 is for a single row.
EQUAL, PARTLY_MISSING, UNEQUAL = 1, 2, 3
#: Values that differ by less than this share are equal. Tools round what they write.
EQUAL_WITHIN = 1e-5


class Budget(NamedTuple):
    workers: int
    #: Of text. Reading a piece takes several times its size.
    piece_bytes: int
    #: What is collected before it goes to the scratch file. Larger blocks make for fewer, longer reads.
    block_bytes: int
    strip_bytes: int

    @classmethod
    def of(cls, memory_bytes: int, workers: int) -> "Budget":
        workers = max(1, min(workers, memory_bytes >> 23))
        # Beside the piece that each worker has, one waits and one is being stored.
        bytes_each = memory_bytes // (workers + 2) if workers > 1 else memory_bytes
        return cls(
            workers,
            piece_bytes=max(1 << 10, min(bytes_each // 20, 1 << 24)),
            block_bytes=min(memory_bytes // 5, 1 << 28),
            strip_bytes=min(bytes_each // 6, 1 << 26),
        )


class Strip(NamedTuple):
    #: The place of each row in the cube.
    samples: NDArray[np.int64]
    #: By sample and ion. Anything but a positive number is missing.
    intensity: NDArray[np.float32]
    #: Rows that only reading the strip shows to be repeats, or to lack a protein. They add to those of ``Contents``.
    n_merged: int = 0
    n_without_protein: int = 0
    #: If rows were merged: how those of each cell compare. A wide table has one row of these for the whole strip.
    agreement: NDArray[np.uint8] | None = None


class Contents(NamedTuple):
    samples: list[str]
    #: ``protein`` and ``ion``, sorted.
    ions: pl.DataFrame
    n_rows: int
    n_without_protein: int
    n_merged: int
    #: Takes a start and a stop in the reader's own order of samples. Each sample must be asked for exactly once.
    read_strip: Callable[[int, int], Strip]
    #: Of a long table: the samples as its rows name them.
    written_samples: Sequence[str] = ()


def sort_keys(keys: pl.DataFrame) -> tuple[pl.DataFrame, NDArray[np.int64]]:
    """The distinct proteins and ions in order, and each row's place among them; -1 if it has no protein."""
    ordered = keys.with_row_index("row").drop_nulls("protein").sort("protein", "ion")
    is_first = ordered.select(pl.struct("protein", "ion").is_first_distinct()).to_series()
    places = np.full(keys.height, -1, np.int64)
    places[ordered["row"].to_numpy()] = np.cumsum(is_first.to_numpy()) - 1
    return ordered.filter(is_first).drop("row"), places
