"""Bringing a block of a stored matrix to where the backend computes."""

from collections.abc import Callable
from functools import cache
from typing import Literal, TypeVar

from iontrace.backends.cuda.resident import Resident
from iontrace.backends.cuda.transfers import borrow_pinned
from iontrace.backends.protocol import Backend, Bulk
from iontrace.pipeline.engine.job import Job
from iontrace.quant.estimators import takes_any_backend
from iontrace.settings import Estimator
from iontrace.store.tiles import ALL, Matrix, Region, borrow_memory

Result = TypeVar("Result")

#: Whole tiles go to the device, unless they have more than this many times the cells that are wanted.
_MOST_WASTE = 1.5


def resident_for(job: Job, cube: Matrix, estimator: Estimator) -> Resident | None:
    """Only where all tasks share one device, and the second pass is on it too."""
    has_one_device = len(job.engine.devices) == 1 and not job.executor.is_remote
    return Resident(cube.shape) if has_one_device and takes_any_backend(estimator) else None


def work_on_block(
    matrix: Matrix,
    region: Region,
    work: Callable[[Bulk], Result],
    backend: Backend,
    resident: Resident | None,
    cpu_order: Literal["C", "F"] = "C",
) -> Result:
    """``work`` may change the block, and must return nothing of the device. A ``resident`` keeps whole rows."""
    if backend.name != "cuda":
        block = matrix.read(region, cpu_order, borrow=borrow_memory)
        return backend.feed(lambda: work(block))

    in_tiles = matrix.waste(region) <= _MOST_WASTE

    @cache
    def in_pinned_memory() -> Bulk:
        return matrix.read_frames(region, borrow_pinned) if in_tiles else matrix.read(region, borrow=borrow_pinned)

    def on_device() -> Result:
        if resident and resident.is_whole:
            return work(resident.copy_of(region))
        block = backend.to_device(in_pinned_memory())
        if in_tiles:
            block = matrix.from_frames(block, region)
        if resident and region[1] == ALL:
            resident.keep(region[0], block)
        return work(block)

    # Reading needs no turn at the device.
    if not (resident and resident.is_whole):
        in_pinned_memory()
    return backend.feed(on_device)
