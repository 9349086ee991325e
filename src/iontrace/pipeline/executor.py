"""Running a stage's tasks on Dask, with a progress bar.

A task reads its own input and writes its own shards. It is given paths and returns a small receipt, and
running it twice does no harm.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from itertools import count
from typing import Any, TypeVar

import dask
from dask.delayed import delayed
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from iontrace.backends.protocol import Backend

Item = TypeVar("Item")
Receipt = TypeVar("Receipt")


class Executor:
    """Uses Dask's threaded scheduler, so that a small job never waits for a cluster to start."""

    def __init__(self, pool: ThreadPoolExecutor, progress: Progress) -> None:
        self._pool, self._progress = pool, progress

    def map(self, label: str, task: Callable[[Item], Receipt], items: Sequence[Item]) -> list[Receipt]:
        tasks = _tasks(task, items)
        return list(self._compute(label, tasks, tasks))

    def fold(
        self,
        label: str,
        task: Callable[[Item], Receipt],
        items: Sequence[Item],
        merge: Callable[[Receipt, Receipt], Receipt],
    ) -> Receipt:
        """Merge neighbouring receipts as they come, so that few are held at once."""
        tasks = level = _tasks(task, items)
        while len(level) > 1:
            pairs = [level[at : at + 2] for at in range(0, len(level), 2)]
            level = [delayed(merge)(*pair) if len(pair) == 2 else pair[0] for pair in pairs]
        return self._compute(label, tasks, level)[0]

    @contextmanager
    def step(self, label: str) -> Iterator[None]:
        """Show a step that is not made of tasks."""
        bar = self._progress.add_task(label, total=1)
        yield
        self._progress.advance(bar)

    def _compute(self, label: str, counted: list[Any], wanted: list[Any]) -> tuple[Any, ...]:
        bar, keys = self._progress.add_task(label, total=len(counted)), {task.key for task in counted}

        def finished(key: str, *_: object) -> None:
            if key in keys:
                self._progress.advance(bar)

        callbacks = [(None, None, None, finished, None)]
        return dask.compute(*wanted, scheduler="threads", pool=self._pool, callbacks=callbacks)


@contextmanager
def local_executor(workers: int, backend: Backend, show_progress: bool) -> Iterator[Executor]:
    """Threads take the GPUs in turn. On leaving, waits for running tasks: after an error, none may still write."""
    columns = (TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    console, numbers = Console(stderr=True), count()
    progress = Progress(*columns, console=console, disable=not (show_progress and console.is_terminal))
    with progress, ThreadPoolExecutor(workers, initializer=lambda: backend.bind_thread(next(numbers))) as pool:
        try:
            yield Executor(pool, progress)
        finally:
            pool.shutdown(cancel_futures=True)


def _tasks(task: Callable[[Item], Receipt], items: Sequence[Item]) -> list[Any]:
    # Bound in advance, or Dask would search the arguments for collections and take them apart.
    return [delayed(partial(task, item), pure=False)() for item in items]
