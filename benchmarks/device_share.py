"""The share of a job's CPU time, under ``numba``, that goes to work which ``cuda`` does on the device.

No GPU takes part. Jobs run in this process, warm and with one worker, and the bounds that follow are estimates.
"""

import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import iontrace as it
from benchmarks.cubes import SimulatedCube
from benchmarks.harness import Bench, Finding
from benchmarks.linked_cohort import linked_cohort, standard_runs
from benchmarks.stored_cube import write_cube
from iontrace.allocator import reuse_freed_memory
from iontrace.backends import get_backend
from iontrace.backends.cuda.feeders import STAGING_BYTES
from iontrace.store import tiles

_NUMBA = get_backend("numba")
_OF_RUNS = [(_NUMBA, name) for name in ("index_peaks", "extract_xics", "follow_peaks", "find_candidates")]
#: Putting a block together from its tiles, and all that it then goes through, with a few vectors that stay on the host.
_OF_CUBES = [(tiles, "_copy_stack"), (_NUMBA, "feed")]
#: The steps that a job keeps when it is run again with another tolerance, or another way of transfer.
_KEPT_STEPS = "PSMs", "library", "maps"


@dataclass
class Stopwatch:
    """CPU seconds in the outermost of some calls, and in copying their inputs as if to pinned memory."""

    copies: bool
    on_device: float = 0
    copying: float = 0
    _is_within: bool = False

    def __post_init__(self) -> None:
        self._staging = np.zeros(STAGING_BYTES, np.uint8)

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if self._is_within:
            return function(*arguments)
        started = time.thread_time()
        if self.copies:
            self._copy(arguments)
        copied = time.thread_time()
        self._is_within = True
        try:
            return function(*arguments)
        finally:
            self._is_within = False
            self.copying += copied - started
            self.on_device += time.thread_time() - copied

    def _copy(self, value: Any) -> None:
        if isinstance(value, np.ndarray):
            data = np.ascontiguousarray(value).reshape(-1).view(np.uint8)
            for start in range(0, data.size, STAGING_BYTES):
                piece = data[start : start + STAGING_BYTES]
                self._staging[: piece.size] = piece
        elif isinstance(value, tuple) and not hasattr(value, "bin_offsets"):  # an index is on the device already
            for each in value:
                self._copy(each)


def run(bench: Bench) -> Iterator[Finding]:
    reuse_freed_memory()
    with linked_cohort(bench, standard_runs(bench), 1 if bench.quick else 4) as cohort:

        def from_stored_maps() -> None:
            for step in cohort.out.glob("store.zarr/steps/*"):
                if not step.name.startswith(_KEPT_STEPS):
                    shutil.rmtree(step)
            it.run(cohort.folder / "runs", ids=cohort.folder / "psms.tsv", out=cohort.out, backend="numba", workers=1)

        from_stored_maps()
        yield _share(f"`run` from the stored maps of {cohort.description}", from_stored_maps, _OF_RUNS)

    shape = (5000, 400) if bench.quick else (100_000, 20_000)
    with bench.scratch() as folder:
        small, cube = (
            write_cube(folder / name, SimulatedCube(*size))
            for name, size in (("small", (5000, 5000)), ("large", shape))
        )
        for method in ("directlfq", "weighted"):
            _quantify(small, method)
            work = f"`lfq --method {method}` of a stored cube of {shape[0]:,} samples × {shape[1]:,} ions"
            yield _share(work, partial(_quantify, cube, method), _OF_CUBES)
            shutil.rmtree(cube.with_name(method))


def _quantify(cube: Path, method: Any) -> None:
    it.lfq(cube, out=cube.with_name(method), method=method, backend="numba", workers=1)


def _share(work: str, job: Callable[[], None], calls: list[tuple[Any, str]]) -> Finding:
    """A cube's tiles are read straight into pinned memory, and that reading is among the host's time as it is."""
    watch = Stopwatch(copies=calls == _OF_RUNS)
    with ExitStack() as patches:
        for owner, name in calls:
            patches.enter_context(mock.patch.object(owner, name, partial(watch.call, getattr(owner, name))))
        started = time.process_time()
        job()
        seconds = time.process_time() - started - watch.copying
    share = watch.on_device / seconds
    bound = seconds / (seconds - watch.on_device + watch.copying)
    return Finding(
        work,
        f"{share:.0%} of {seconds:.1f} s is the device's work, and copies into pinned memory would add "
        f"{watch.copying:.2f} s. As an estimate, no GPU could make it more than {bound:.1f} times as fast",
        {"seconds": seconds, "share": share, "copying_seconds": watch.copying, "estimated_bound": bound},
    )
