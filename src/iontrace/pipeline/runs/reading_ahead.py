"""Storing maps on the threads that would otherwise wait for the library."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from iontrace.errors import InputError
from iontrace.pipeline.engine.job import Job
from iontrace.pipeline.forecast import run_forecast
from iontrace.pipeline.runs.map_files import map_file_name, stored_map
from iontrace.store.files import remove

#: More threads would mostly take Python's lock from the one that builds the library.
_MOST_THREADS = 2


@contextmanager
def reading_ahead(job: Job, runs: Sequence[Path]) -> Iterator[Callable[[], None]]:
    """Yields a function that ends the reading, as the end of the block does.

    The stage of the maps checks all of them, and reports any fault.
    """
    n_threads = _spare_threads(job, runs)
    if n_threads < 1:
        yield lambda: None
        return
    with ThreadPoolExecutor(n_threads) as pool:
        for run in runs:
            pool.submit(_store, run, job.output.maps)
        stop = partial(pool.shutdown, cancel_futures=True)
        try:
            yield stop
        except Exception:
            # A job that fails this early leaves no trace.
            stop()
            remove(job.output.maps)
            raise
        finally:
            stop()


def _spare_threads(job: Job, runs: Sequence[Path]) -> int:
    """Those that are free, if the store has no map yet, and a run fits in each one's share of the memory."""
    resources = job.resources
    n_free = min(resources.workers - 1, _MOST_THREADS)
    if job.executor.is_remote or n_free < 1 or any(job.output.maps.glob("*")):
        return 0
    return n_free if run_forecast.reading_bytes(runs) <= resources.working_bytes // resources.workers else 0


def _store(run: Path, maps: Path) -> None:
    with suppress(InputError, OSError):
        stored_map(run, maps / map_file_name(run))
