"""Tile sizes, from the cohort's shape and the memory budget. They never change a result."""

from collections.abc import Sequence
from typing import TypeVar

from iontrace.resources import Resources
from iontrace.store.tiles import Tiling

Item = TypeVar("Item")

#: A task holds its float32 block, perhaps a scaled copy, and its results.
BYTES_PER_CELL = 24
#: The evidence has eight variables.
_EVIDENCE_COPIES = 4
#: A tile is decoded and turned within a core's own cache, and its fixed costs are still small.
_TILE_CELLS = 1 << 15
#: Fewer cells are not worth a task.
_LEAST_TASK_CELLS = 1 << 21
#: More cells only make a killed job lose more.
_MOST_TASK_CELLS = 1 << 26
#: A larger block of proteins is hardly faster to work on.
_MOST_PROTEIN_TASK_CELLS = 20_000_000
_TASKS_PER_SLOT = 8
#: The 50 linked samples are picked out of whole rows of tiles, so there should be several times as many rows.
_CUBE_SHARDS = 256
#: Runs, and files of PSMs, go one to a task up to this many, and in batches beyond, which bounds the number of files.
MOST_BATCHES = 1024
#: A text file with more cells than this is not written.
MAX_TEXT_CELLS = 25_000_000
#: `add` rewrites the last shards of the proteins, so they are cut along the samples too.
_PROTEIN_SHARD_SAMPLES = 4096
_MOST_PROTEIN_SHARDS = 8
#: Blosc shuffles the bits of the counts of ions only in a tile of a multiple of this many, and else hardly packs them.
_SHUFFLED_TOGETHER = 8


def most_cells(resources: Resources) -> int:
    """The cells of the cube that the budget allows one task."""
    return resources.working_bytes // (resources.workers * BYTES_PER_CELL)


def task_cells(resources: Resources, total_cells: int) -> int:
    share = total_cells // (resources.slots * _TASKS_PER_SLOT)
    return min(most_cells(resources), max(share, _LEAST_TASK_CELLS), _MOST_TASK_CELLS)


def protein_task_cells(resources: Resources, total_cells: int) -> int:
    """A task of proteins reads twice as many on average, and holds at most three times as many."""
    return min(task_cells(resources, total_cells), _MOST_PROTEIN_TASK_CELLS)


def cube_tiling(n_samples: int, n_ions: int, resources: Resources) -> Tiling:
    """A shard is a batch of samples. Tiles are narrow, so a block of proteins wastes little at its edges."""
    cells = task_cells(resources, n_samples * n_ions)
    height = min(cells // n_ions, max(_ceil(n_samples, _CUBE_SHARDS), _ceil(_LEAST_TASK_CELLS, n_ions)))
    return _row_shards(_within(height, n_samples), n_ions, max_width=cells // n_samples // 4)


def sample_batches(tiling: Tiling, n_samples: int, n_columns: int, resources: Resources) -> list[slice]:
    """For a pass over a stored matrix, which may have been tiled for another budget."""
    height = tiling.tile[0]
    cells = task_cells(resources, n_samples * n_columns)
    n_tiles = min(cells, _LEAST_TASK_CELLS) // (height * n_columns)
    return slices(n_samples, n_tiles * height or _within(most_cells(resources) // n_columns, height))


def evidence_cells(resources: Resources) -> int:
    return most_cells(resources) // _EVIDENCE_COPIES


def evidence_tiling(n_runs: int, n_ions: int, n_features: int, resources: Resources) -> Tiling:
    height = min(_ceil(n_runs, MOST_BATCHES), evidence_cells(resources) // (n_ions + n_features // 3))
    return _row_shards(_within(height, n_runs), n_ions, max_width=n_ions)


def protein_tiling(n_samples: int, n_ions: int, n_proteins: int, resources: Resources) -> Tiling:
    """A task has a column of shards: a block of proteins in all samples."""
    ions_per_task = 2 * protein_task_cells(resources, n_samples * n_ions) // n_samples
    width = _within(min(ions_per_task * n_proteins // n_ions, ions_per_task // 4), n_proteins)
    height = _within(_TILE_CELLS // width, n_samples)
    if height < n_samples:
        height += -height % _SHUFFLED_TOGETHER
    n_shards = min(_ceil(n_samples, _PROTEIN_SHARD_SAMPLES), _MOST_PROTEIN_SHARDS)
    # Rounded down, so that what is left for the last shard is little.
    n_tiles = _ceil(n_samples, height) if n_shards == 1 else max(n_samples // n_shards // height, 1)
    return Tiling((height, width), (n_tiles * height, width))


def with_width(tiling: Tiling, n_columns: int) -> Tiling:
    """For another matrix of the same rows."""
    return _row_shards(tiling.tile[0], n_columns, max_width=n_columns)


def batches(items: Sequence[Item], most: int | None = None) -> list[Sequence[Item]]:
    return [items[part] for part in slices(len(items), _ceil(len(items), most or MOST_BATCHES))]


def slices(size: int, step: int, start: int = 0) -> list[slice]:
    return [slice(at, min(at + step, size)) for at in range(start, size, max(step, 1))]


def _row_shards(height: int, n_columns: int, max_width: int) -> Tiling:
    width = _within(min(_TILE_CELLS // height, max(max_width, 16)), n_columns)
    return Tiling((height, width), (height, _ceil(n_columns, width) * width))


def _within(size: int, most: int) -> int:
    """Clamp a part's size, and even it out so that the last part is no sliver."""
    return _ceil(most, _ceil(most, max(size, 1)))


def _ceil(total: int, step: int) -> int:
    return -(-total // step)
