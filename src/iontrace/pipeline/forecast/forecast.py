"""What a job will take: tasks, memory, disk and files. Tasks and files follow from the plan; bytes are estimates."""

import os
import shutil
from math import ceil, prod
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from iontrace.errors import InputError, sized
from iontrace.pipeline.engine import plan
from iontrace.pipeline.engine.job import Job
from iontrace.pipeline.engine.plan import MAX_TEXT_CELLS
from iontrace.resources import BASE_BYTES, Resources
from iontrace.store.tiles import Tiling

#: The bytes of a cell on disk. Intensities hardly compress.
_CUBE_CELL = 3.7
_PROTEIN_CELL = 4.7
TEXT_CELL = 9
#: In memory, in the process that leads the job.
_BYTES_PER_RUN = 12_000
_BYTES_PER_SAMPLE = 600
_BYTES_PER_ION = 600
#: The groups, labels and records of a result, and the folders of its steps.
FIXED_FILES = 150


class Size(NamedTuple):
    """Of a job's input."""

    description: str
    n_samples: int
    n_ions: int
    n_proteins: int
    #: Of a table's scratch files.
    scratch_bytes: int = 0
    #: The cube is in a store already.
    is_stored: bool = False
    n_runs: int = 0
    n_psm_files: int = 0
    map_bytes: int = 0
    most_peaks: int = 0
    reading_bytes: int = 0


class Stage(NamedTuple):
    name: str
    tasks: int
    #: Of one process, with all its threads at work.
    memory_bytes: int
    disk_bytes: int
    #: Folders count too, as they do against a quota.
    files: int


def of_cube(size: Size, resources: Resources) -> list[Stage]:
    """From a table, a stored cube or the evidence on."""
    n_samples = size.n_samples
    n_ions = size.n_ions
    n_proteins = size.n_proteins
    cube = plan.cube_tiling(n_samples, n_ions, resources)
    proteins = plan.protein_tiling(n_samples, n_ions, n_proteins, resources)
    n_shards = ceil(n_samples / cube.shard[0])
    n_blocks = ceil(n_proteins / proteins.shard[1])
    n_batches = len(plan.sample_batches(cube, n_samples, n_ions, resources))
    protein_files = 2 * files_of(proteins, n_samples, n_proteins) + n_blocks
    texts = [cells for cells in (n_samples * n_ions, n_samples * n_proteins) if cells <= MAX_TEXT_CELLS]

    def stage(name: str, tasks: int, task_cells: int, disk: float, files: int) -> Stage:
        return stage_of(size, resources, name, tasks, task_cells * plan.BYTES_PER_CELL, disk, files)

    shard_cells = prod(cube.shard)
    stages = [
        stage("cube", tasks=n_shards, task_cells=shard_cells, disk=_CUBE_CELL * n_samples * n_ions, files=3 * n_shards),
        stage("normalisation", tasks=n_batches, task_cells=shard_cells, disk=0, files=n_batches),
        stage(
            "proteins",
            tasks=n_blocks,
            task_cells=plan.task_cells(resources, n_samples * n_ions),
            disk=_PROTEIN_CELL * n_samples * n_proteins,
            files=protein_files,
        ),
        stage(
            "text files",
            tasks=1,
            task_cells=min(max(texts, default=0), 1 << 22),
            disk=TEXT_CELL * sum(texts),
            files=FIXED_FILES,
        ),
    ]
    if size.is_stored:
        stages[0] = stage("cube", tasks=0, task_cells=0, disk=0, files=2 * n_shards)
    if size.scratch_bytes:
        task_bytes = min(resources.working_bytes, 4 * size.scratch_bytes)
        stages.insert(
            0, stage_of(size, resources, "table", tasks=1, task_bytes=task_bytes, disk=size.scratch_bytes, files=10)
        )
    return stages


def as_dataset(stages: list[Stage], description: str, resources: Resources, out: Path) -> xr.Dataset:
    columns = dict(zip(Stage._fields, zip(*stages, strict=True), strict=True))
    names = list(columns.pop("name"))
    attrs = {"input": description, "workers": resources.workers, "memory_bytes": resources.memory_bytes}
    attrs["in_processes"] = resources.in_processes
    attrs |= {"free_bytes": _free(out)[0], "shortage": _shortage(out, stages, [out]) or ""}
    return xr.Dataset({name: ("stage", list(column)) for name, column in columns.items()}, {"stage": names}, attrs)


def has_room(job: Job, stages: list[Stage]) -> bool:
    return not _shortage(job.output.folder, stages, _reusable(job))


def require_room(job: Job, stages: list[Stage]) -> None:
    if shortage := _shortage(job.output.folder, stages, _reusable(job)):
        raise InputError(shortage)


def _reusable(job: Job) -> list[Path]:
    """What is there counts towards what is needed. A result of other inputs stays until the new one is complete."""
    output = job.output
    if output.earlier.get("inputs") == job.fingerprint:
        return [output.folder]
    return [output.steps, output.maps, output.psms]


def _shortage(out: Path, stages: list[Stage], reusable: list[Path]) -> str | None:
    n_bytes, n_files = sum(stage.disk_bytes for stage in stages), sum(stage.files for stage in stages)
    free_bytes, free_files = _free(out)
    if n_bytes > free_bytes or n_files > free_files:
        sizes = [path.lstat().st_size for folder in reusable for path in folder.rglob("*")]
        n_bytes, n_files = n_bytes - sum(sizes), n_files - len(sizes)
    remedy = "Make room, or choose another --out; --dry-run shows what each stage needs."
    if n_bytes > free_bytes:
        return f"{out}: the job needs about {sized(n_bytes)} of disk, and {sized(free_bytes)} is free. {remedy}"
    if n_files > free_files:
        return f"{out}: the job needs about {n_files:,} files, and the disk has room for {free_files:,}. {remedy}"
    return None


def _free(out: Path) -> tuple[int, float]:
    home = next(folder for folder in (out.absolute(), *out.absolute().parents) if folder.exists())
    # Some file systems have no count of files, and give 0 for it.
    status = os.statvfs(home) if hasattr(os, "statvfs") else None
    return shutil.disk_usage(home).free, status.f_favail if status and status.f_files else float("inf")


def stage_of(
    size: Size, resources: Resources, name: str, tasks: int, task_bytes: int, disk: float, files: int
) -> Stage:
    threads = min(resources.workers, tasks, max(resources.working_bytes // max(task_bytes, 1), 1))
    leader = _BYTES_PER_RUN * size.n_runs + _BYTES_PER_SAMPLE * size.n_samples + _BYTES_PER_ION * size.n_ions
    memory = resources.base_bytes + threads * task_bytes + max(leader - BASE_BYTES // 5, 0)
    return Stage(name=name, tasks=tasks, memory_bytes=memory, disk_bytes=int(disk), files=files)


def files_of(tiling: Tiling, n_rows: int, n_columns: int) -> int:
    return ceil(n_rows / tiling.shard[0]) * (1 + ceil(n_columns / tiling.shard[1]))
