"""Cutting the cube into blocks of samples, or of whole proteins, and scheduling work on them."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed

from iontrace.backends.protocol import Ints

#: Cells per task: small blocks balance the threads; a lazy cube's are larger, as each is a copy.
MEMORY_BLOCK_CELLS = 1 << 20
LAZY_BLOCK_CELLS = 1 << 25


def even_slices(n_rows: int, row_cells: int, *, cells: int) -> list[slice]:
    """Cut rows into slices of about ``cells`` cells."""
    step = max(1, cells // max(row_cells, 1))
    return [slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step)]


def protein_bounds(offsets: Ints, max_ions: int) -> list[int]:
    """Cut proteins into runs of at most ``max_ions`` ions. A larger protein stands alone."""
    bounds = [0]
    while bounds[-1] < offsets.size - 1:
        fitting = int(np.searchsorted(offsets, offsets[bounds[-1]] + max_ions, side="right")) - 1
        bounds.append(max(fitting, bounds[-1] + 1))
    return bounds


def is_lazy(array: Any) -> bool:
    return isinstance(array, da.Array)


def block_cells(array: Any) -> int:
    return LAZY_BLOCK_CELLS if is_lazy(array) else MEMORY_BLOCK_CELLS


def split(array: Any, axis: int, bounds: Sequence[int]) -> list[Delayed]:
    """Cut a matrix along one axis into blocks that are whole along the other."""
    if is_lazy(array):
        chunks = {axis: tuple(int(size) for size in np.diff(bounds)), 1 - axis: -1}
        return list(array.rechunk(chunks, method="tasks").to_delayed().ravel())
    return [constant(array[:, a:b] if axis else array[a:b]) for a, b in pairwise(bounds)]


def constant(value: Any) -> Delayed:
    """Put a value into a graph once, and without hashing or searching it."""
    return dask.delayed(value, traverse=False, pure=False)


def compute_now(*tasks: Any) -> tuple[Any, ...]:
    """Run tasks on data that is in memory. Threads share it; a cluster would be sent a copy."""
    return dask.compute(*tasks, scheduler="threads")
