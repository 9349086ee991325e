"""Running a stage's tasks on Dask's threads, and showing how far they are.

A task reads its own input and writes its own shards. It is given paths and returns a small receipt, and
running it twice does no harm.
"""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from itertools import count, cycle
from threading import Semaphore
from typing import Any, TypeVar

import dask.threaded
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from iontrace.allocator import return_freed_memory
from iontrace.backends import get_backend
from iontrace.thread_limits import bounded_threads

Item = TypeVar("Item")
Receipt = TypeVar("Receipt")

#: Where there is no terminal for a bar, as in a batch job's log, a long stage gets a line this often.
_REPORT_SECONDS = 60


class Executor:
    """Runs tasks somewhere. ``seconds`` keeps the wall time of each stage."""

    is_remote = False

    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self.seconds: dict[str, float] = {}

    def map(
        self, label: str, task: Callable[[Item], Receipt], items: Sequence[Item], threads: int | None = None
    ) -> list[Receipt]:
        """No process runs more than ``threads`` of these tasks at once."""
        if not items:
            return []
        with self.step(label, len(items)) as advance:
            return self._run(label, task, items, threads, advance)

    def in_one_process(self) -> "Executor":
        """For tasks that share much memory. Each worker of a cluster still has its own."""
        return self

    @contextmanager
    def step(self, label: str, size: int = 1) -> Iterator[Callable[[], None]]:
        """Show a stage. It yields the function to call for each part that is done."""
        bar = self._progress.add_task(label, total=size)
        done = count(1)
        started = reported = time.perf_counter()

        def advance() -> None:
            nonlocal reported
            n_done = next(done)
            self._progress.update(bar, completed=n_done)
            if self._progress.disable and time.perf_counter() - reported > _REPORT_SECONDS:
                reported = time.perf_counter()
                logging.getLogger("iontrace").info(f"{label}: {n_done:,} of {size:,}")

        yield advance
        self._progress.update(bar, completed=size)
        self.seconds[label] = self.seconds.get(label, 0) + time.perf_counter() - started

    def _run(
        self,
        label: str,
        task: Callable[[Any], Any],
        items: Sequence[Any],
        threads: int | None,
        advance: Callable[[], None],
    ) -> list[Any]:
        raise NotImplementedError


class ThreadExecutor(Executor):
    """Dask's threaded scheduler, so that a small job never waits for a cluster to start."""

    def __init__(self, progress: Progress, pool: ThreadPoolExecutor, workers: int) -> None:
        super().__init__(progress)
        self._pool = pool
        self._workers = workers

    def _run(
        self,
        label: str,
        task: Callable[[Any], Any],
        items: Sequence[Any],
        threads: int | None,
        advance: Callable[[], None],
    ) -> list[Any]:
        turns = Semaphore(threads) if threads and threads < self._workers else None
        # Bound in advance, or Dask would search the arguments for keys and take them apart.
        graph: Any = {(label, at): (partial(in_turn, turns, task, item),) for at, item in enumerate(items)}
        # Of Dask's five hooks, the fourth is called after each task.
        callbacks = [(None, None, None, lambda *_: advance(), None)]
        return list(dask.threaded.get(graph, list(graph), pool=self._pool, callbacks=callbacks))


def in_turn(turns: Semaphore | None, task: Callable[[Item], Receipt], item: Item) -> Receipt:
    """Threads take turns when memory is short."""
    if turns is None:
        return task(item)
    with turns:
        try:
            return task(item)
        finally:
            return_freed_memory()  # the next turn may be another thread's


def progress_bars(wanted: bool) -> Progress:
    columns = (TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    console = Console(stderr=True)
    return Progress(*columns, console=console, disable=not (wanted and console.is_terminal))


@contextmanager
def local_executor(workers: int, backend: str, progress: Progress, devices: Sequence[int] = ()) -> Iterator[Executor]:
    """Threads take the GPUs in turn. On leaving, waits for running tasks: after an error, none may still write."""
    turns = cycle(devices or [0])
    engine = get_backend(backend)
    with (
        bounded_threads(workers),
        ThreadPoolExecutor(workers, initializer=lambda: engine.bind_thread(next(turns))) as pool,
    ):
        try:
            yield ThreadExecutor(progress, pool, workers)
        finally:
            pool.shutdown(cancel_futures=True)
