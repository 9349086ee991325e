"""Cutting the cube into blocks of samples, or of whole proteins, and scheduling work on them."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed
from numpy.typing import DTypeLike

from iontrace.backends.protocol import Backend, Ints, beside

#: Cells in a block of a lazy cube. Each is a copy, so the backend's batch size is no guide.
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


def block_cells(array: Any, backend: Backend) -> int:
    return LAZY_BLOCK_CELLS if is_lazy(array) else 2 * backend.batch_cells


def gather(array: Any, task: Delayed, shape: tuple[int, ...], dtype: DTypeLike) -> da.Array:
    """A task's result as a lazy array of the same kind as ``array``: NumPy or CuPy."""
    return da.from_delayed(task, shape, dtype, meta=da.utils.meta_from_array(array, len(shape), dtype))


def split(array: Any, axis: int, bounds: Sequence[int]) -> list[Delayed]:
    """Cut a matrix along one axis into blocks that are whole along the other."""
    if is_lazy(array):
        chunks = {axis: tuple(int(size) for size in np.diff(bounds)), 1 - axis: -1}
        return list(array.rechunk(chunks, method="tasks").to_delayed().ravel())
    return [constant(array[:, a:b] if axis else array[a:b]) for a, b in pairwise(bounds)]


def take_rows(array: Any, rows: Ints, backend: Backend) -> Any:
    return array[rows] if is_lazy(array) else array.take(beside(array, rows, backend), axis=0)


def constant(value: Any) -> Delayed:
    """Put a value into a graph once, and without hashing or searching it."""
    return dask.delayed(value, traverse=False, pure=False)


def compute_now(backend: Backend, *tasks: Any) -> tuple[Any, ...]:
    """Run tasks on data that is in memory. Threads share it; a cluster would be sent a copy.

    A GPU is driven from the caller's thread, as only that has the caller's device and stream.
    """
    return dask.compute(*tasks, scheduler="synchronous" if backend.name == "cuda" else "threads")
