"""Running a large local job's tasks in worker processes, each with Python's lock to itself.

Dask's local scheduler hands the tasks out, and they travel through pipes, so no port is opened. The workers are loky's,
which never import the calling script again.
"""

import gc
import logging
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from functools import partial
from importlib import import_module
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import psutil
from loky import ProcessPoolExecutor
from rich.progress import Progress

from iontrace.allocator import return_freed_memory, reuse_freed_memory
from iontrace.errors import InputError
from iontrace.pipeline.engine.executor import ThreadExecutor
from iontrace.pipeline.engine.shared_task import SharedTask, shared
from iontrace.thread_limits import bounded_threads, thread_variables

_WATCH_SECONDS = 0.2
_MOST_NOTICES = 1 << 20


class ProcessExecutor(ThreadExecutor):
    """Each of its threads waits for one task in a process."""

    def __init__(
        self, progress: Progress, pool: ThreadPoolExecutor, processes: ProcessPoolExecutor, workers: int, folder: Path
    ) -> None:
        super().__init__(progress, pool, workers)
        self._processes = processes
        self._folder = folder
        self._said: set[str] = set()

    def in_one_process(self) -> ThreadExecutor:
        here = ThreadExecutor(self._progress, self._pool, self._workers)
        here.seconds = self.seconds
        return here

    def _run(
        self,
        label: str,
        task: Callable[[Any], Any],
        items: Sequence[Any],
        threads: int | None,
        advance: Callable[[], None],
    ) -> list[Any]:
        if len(items) == 1:  # here it can use all threads
            return super()._run(label, task, items, threads, advance)
        takes_turns = threads is not None and threads < self._workers
        try:
            with shared(self._folder, task, None) as sent:
                return super()._run(label, partial(self._send, sent, takes_turns), items, threads, advance)
        except BrokenProcessPool:
            raise InputError(
                f"A worker died in the stage {label!r}, most likely for lack of memory. "
                "Lower --memory or --workers, and run the same command, which resumes."
            ) from None

    def _send(self, task: SharedTask, takes_turns: bool, item: Any) -> Any:
        receipt, notices = self._processes.submit(_work, task, takes_turns, item).result()
        for notice in notices:
            if notice not in self._said:
                self._said.add(notice)
                logging.getLogger("iontrace").info(notice)
        return receipt


@contextmanager
def process_executor(workers: int, progress: Progress, folder: Path) -> Iterator[ProcessExecutor]:
    """On leaving, waits for running tasks: after an error, none may still write."""
    # loky would replace a worker that has grown by 300 MB, which one does with its first large run.
    variables = thread_variables(1) | {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}
    with (
        bounded_threads(workers),
        ProcessPoolExecutor(workers, initializer=_start, initargs=(os.getpid(),), env=variables) as processes,
        ThreadPoolExecutor(workers) as pool,
    ):
        # They start up while the first stages run.
        processes.submit(int)
        try:
            yield ProcessExecutor(progress, pool, processes, workers, folder)
        finally:
            pool.shutdown(cancel_futures=True)


def _start(parent: int) -> None:
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    logging.getLogger("iontrace").setLevel(logging.INFO)
    reuse_freed_memory()
    import_module("iontrace.pipeline.run")
    # loky collects garbage between tasks, and need not go through the libraries' objects each time.
    gc.freeze()


def _end_with(parent: int) -> None:
    """A job that is killed no longer holds its folder's lock, so its workers must not go on writing there."""
    with suppress(psutil.Error):
        job = psutil.Process(parent)
        while job.is_running() and job.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_WATCH_SECONDS)
    os._exit(1)


def _work(task: SharedTask, takes_turns: bool, item: Any) -> tuple[Any, list[str]]:
    """The receipt, and what the task has logged."""
    logger = logging.getLogger("iontrace")
    logger.addHandler(handler := BufferingHandler(_MOST_NOTICES))
    try:
        return task.load()[0](item), [record.getMessage() for record in handler.buffer]
    finally:
        logger.removeHandler(handler)
        if takes_turns:
            return_freed_memory()
