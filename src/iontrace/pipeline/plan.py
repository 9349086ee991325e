"""Tile sizes, from the cohort's shape and the memory budget. They never change a result."""

from iontrace.settings import Resources
from iontrace.store.tiles import Tiling

#: A task holds its float32 block, the compressed and decoded tiles it came from, and its results.
_BYTES_PER_CELL = 24
#: The evidence has eight variables.
_EVIDENCE_COPIES = 4
#: Large enough that zarr's cost per tile is small against decoding it.
_TILE_CELLS = 1 << 18
#: Fewer cells are not worth a task.
_LEAST_TASK_CELLS = 1 << 21
_TASKS_PER_WORKER = 4
#: Runs go one to a task up to this many, and in batches beyond, which bounds the number of files.
_RUN_BATCHES = 256


def task_cells(resources: Resources, total_cells: int) -> int:
    """The cells of the cube that one task may hold."""
    budget = resources.memory_bytes // (resources.workers * _BYTES_PER_CELL)
    return min(budget, max(total_cells // (resources.workers * _TASKS_PER_WORKER), _LEAST_TASK_CELLS))


def cube_tiling(n_samples: int, n_ions: int, resources: Resources) -> Tiling:
    """A shard is a batch of samples. Tiles are narrow, so a block of proteins wastes little at its edges."""
    cells = task_cells(resources, n_samples * n_ions)
    return _row_shards(_within(cells // n_ions, n_samples), n_ions, max_width=cells // n_samples // 4)


def evidence_tiling(n_runs: int, n_ions: int, resources: Resources) -> Tiling:
    cells = task_cells(resources, 1 << 62) // _EVIDENCE_COPIES
    return _row_shards(_within(min(_ceil(n_runs, _RUN_BATCHES), cells // n_ions), n_runs), n_ions, max_width=n_ions)


def protein_tiling(cube: Tiling, n_samples: int, n_ions: int, n_proteins: int, resources: Resources) -> Tiling:
    """A shard is a block of proteins in all samples."""
    ions_per_task = task_cells(resources, n_samples * n_ions) // n_samples
    width, height = _within(ions_per_task * n_proteins // n_ions, n_proteins), cube.tile[0]
    return Tiling((height, width), (_ceil(n_samples, height) * height, width))


def _row_shards(height: int, n_columns: int, max_width: int) -> Tiling:
    width = _within(min(_TILE_CELLS // height, max(max_width, 16)), n_columns)
    return Tiling((height, width), (height, _ceil(n_columns, width) * width))


def _within(size: int, most: int) -> int:
    """Clamp a part's size, and even it out so that the last part is no sliver."""
    return _ceil(most, _ceil(most, max(size, 1)))


def _ceil(total: int, step: int) -> int:
    return -(-total // step)
