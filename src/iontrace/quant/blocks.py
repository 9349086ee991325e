"""Cutting the cube into blocks of samples, or of whole proteins, and scheduling work on them."""

import uuid
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask._task_spec import Alias, Task, TaskRef, convert_legacy_graph
from dask.base import clone_key
from dask.delayed import Delayed
from dask.graph_manipulation import checkpoint
from dask.highlevelgraph import HighLevelGraph
from numpy.typing import DTypeLike

from iontrace.backends.protocol import Backend, Ints, to_device_of

#: Cells in a block of a lazy cube. Each block is a copy, so its size does not follow the backend's batch size.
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
        return tasks_of(array.rechunk(chunks, method="tasks"))
    return [constant(array[:, start:stop] if axis else array[start:stop]) for start, stop in pairwise(bounds)]


def tasks_of(array: da.Array) -> list[Delayed]:
    # An optimised graph does not keep futures alive, so the data would go with the caller's own array.
    return list(array.to_delayed(optimize_graph=not _is_on_cluster(array)).ravel())


def read_after(array: da.Array, earlier: Any) -> da.Array:
    """The same array under new keys, none of which is computed before a Dask collection has been.

    Dask's own ``bind`` does this, but loses the dependencies of a rechunked array.
    """
    if _is_on_cluster(array):
        return array
    gate: Any = checkpoint(earlier)
    graph = convert_legacy_graph(dict(array.__dask_graph__()))
    seed = uuid.uuid4().hex
    # Only tasks get new keys. Data that is in the graph is shared with the original array.
    keys = {key: clone_key(key, seed) for key, node in graph.items() if isinstance(node, Task | Alias)}
    keys = {key: new for key, new in keys.items() if key not in graph[key].dependencies}
    if (array.name, *[0] * array.ndim) not in keys:
        return array
    layer = {key: node for key, node in graph.items() if key not in keys}
    for key, new in keys.items():
        is_first = keys.keys().isdisjoint(graph[key].dependencies)
        node = graph[key].substitute(keys, key=new)
        layer[new] = Task(new, _first, node, TaskRef(gate.key)) if is_first else node
    name = clone_key(array.name, seed)
    return da.Array(HighLevelGraph.from_collections(name, layer, [gate]), name, array.chunks, meta=array._meta)


def _is_on_cluster(array: da.Array) -> bool:
    return any(isinstance(node, TaskRef) for node in array.__dask_graph__().values())


def _first(value: Any, _: Any) -> Any:
    return value


def take_rows(array: Any, rows: Ints, backend: Backend) -> Any:
    return array[rows] if is_lazy(array) else array.take(to_device_of(array, rows, backend), axis=0)


def constant(value: Any) -> Delayed:
    """Put a value into a graph once, and without hashing or searching it."""
    return dask.delayed(value, traverse=False, pure=False)


def compute_now(backend: Backend, *tasks: Any) -> tuple[Any, ...]:
    """Run tasks on data that is in memory. Threads share it; a cluster would be sent a copy.

    A GPU is driven from the caller's thread, as only that has the caller's device and stream.
    """
    return dask.compute(*tasks, scheduler="synchronous" if backend.name == "cuda" else "threads")
