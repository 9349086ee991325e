"""The backend, the threads and the memory of a job. Imports nothing numerical."""

import os
import re
from dataclasses import dataclass, replace
from typing import Literal, get_args

from iontrace.allocation import cgroup_cores, slurm_bytes, slurm_cores
from iontrace.declared import check_choice, check_range
from iontrace.errors import InputError

BackendName = Literal["auto", "cuda", "numba", "numpy"]

#: The budget is this much, or 1 GB a thread if that is more and the machine has it.
DEFAULT_BYTES = 2 * 10**9
#: What the interpreter, its libraries and the kernels take before any work.
BASE_BYTES = 500 * 10**6
_LEAST_MEMORY_BYTES = 10**6
#: Of the memory of a machine, a container or a Slurm job, the default budget takes no more.
_SHARE_OF_LIMIT = 0.7
_MOST_REDUCERS = 16
#: The same of a worker process.
PROCESS_BYTES = 350 * 10**6
#: Fewer workers than this lose less to Python's lock than they would to starting up. So does a job of less input.
_LEAST_PROCESSES = 4
_LEAST_INPUT_FOR_PROCESSES = 2 * 10**9
_LEAST_INPUT_PER_PROCESS = 10**8


def available_cores() -> int:
    """Cores this process may use, which in a container or a Slurm job is fewer than the node has."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([allowed, *cgroup_cores(), *slurm_cores()])


def parse_bytes(size: str | int) -> int:
    match = re.fullmatch(r"\s*(\d+\.?\d*)\s*(?:([kmgt])(i?))?b?\s*", str(size).lower())
    if match:
        number, prefix, binary = match.groups()
        base = 1024 if binary else 1000
        power = 1 + "kmgt".index(prefix) if prefix else 0
        n_bytes = int(float(number) * base**power)
        if n_bytes >= _LEAST_MEMORY_BYTES:
            return n_bytes
    raise InputError(f"memory is {size!r}. Give a size of at least 1MB with its unit, such as 2GB.")


@dataclass(frozen=True, kw_only=True)
class Resources:
    """How a job is computed. None of these changes a result."""

    backend: BackendName
    #: The threads of one process, and the memory that they share.
    workers: int
    memory_bytes: int
    is_memory_given: bool
    #: The threads of all processes.
    slots: int
    #: Whether each worker of a local job is a process of its own. They share ``memory_bytes`` even so.
    in_processes: bool = False
    #: What a process keeps to feed its GPUs.
    pinned_bytes: int = 0

    @classmethod
    def resolve(
        cls, backend: BackendName, workers: int | None, memory: str | int | None, scheduler: object = None
    ) -> "Resources":
        check_choice("backend", backend, get_args(BackendName))
        if scheduler is not None and workers is not None:
            raise InputError("With a scheduler, the threads are those of its workers. Drop --workers.")
        workers = available_cores() if workers is None else workers
        check_range("workers", workers, 1)
        n_bytes = _default_bytes(workers) if memory is None else parse_bytes(memory)
        return cls(
            backend=backend, workers=workers, memory_bytes=n_bytes, is_memory_given=memory is not None, slots=workers
        )

    @property
    def could_use_processes(self) -> bool:
        return self._most_processes >= _LEAST_PROCESSES

    def for_input(self, n_bytes: int) -> "Resources":
        """Threads start at once, and need no memory of their own. But Python's lock lets only a few of them work."""
        n_processes = min(self._most_processes, n_bytes // _LEAST_INPUT_PER_PROCESS)
        if n_processes < _LEAST_PROCESSES or n_bytes < _LEAST_INPUT_FOR_PROCESSES:
            return self
        return replace(self, workers=n_processes, slots=n_processes, in_processes=True)

    @property
    def _most_processes(self) -> int:
        """At least half of the memory is left to their tasks."""
        return min(self.workers, (self.memory_bytes - BASE_BYTES) // (2 * PROCESS_BYTES))

    @property
    def base_bytes(self) -> int:
        """What all processes take before any work."""
        return BASE_BYTES + self.pinned_bytes + (self.workers * PROCESS_BYTES if self.in_processes else 0)

    @property
    def reducers(self) -> int:
        """The parts that a reduce over all runs is cut into. Their outcomes are all held at once."""
        return min(self.slots, _MOST_REDUCERS)

    @property
    def working_bytes(self) -> int:
        """What is left for the tasks. A budget too small for the interpreter still gives small tasks."""
        return max(self.memory_bytes - self.base_bytes, self.memory_bytes // 4)


def _default_bytes(workers: int) -> int:
    wanted = max(workers * 10**9, DEFAULT_BYTES)
    if wanted > DEFAULT_BYTES:
        from distributed.system import memory_limit  # knows the limits of containers

        wanted = max(min(wanted, int(_SHARE_OF_LIMIT * memory_limit())), DEFAULT_BYTES)
    return min([wanted, *(int(_SHARE_OF_LIMIT * limit) for limit in slurm_bytes())])
