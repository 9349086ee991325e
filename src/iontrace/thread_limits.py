"""Bounding the threads that libraries start of their own accord. Imports nothing numerical.

Tasks run side by side, so threads within them only get in each other's way. On busy cores, BLAS's waiting threads make
small fits many times slower.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from threading import Lock

_BLAS_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def thread_variables(workers: int) -> dict[str, str]:
    """For a process of our own, before it imports the libraries. polars can be told in no other way."""
    pools = ("POLARS_MAX_THREADS", "RAYON_NUM_THREADS", "ZARR_THREADING__MAX_WORKERS")
    return dict.fromkeys((*_BLAS_VARIABLES, "BLOSC_NTHREADS"), "1") | dict.fromkeys(pools, str(workers))


class _Limits:
    """Jobs may overlap in a program's threads. The first sets the limits, and the last puts back what was there."""

    def __init__(self) -> None:
        self._lock = Lock()
        self._n_jobs = 0
        self._undo = ExitStack()

    @contextmanager
    def held(self, workers: int) -> Iterator[None]:
        """While a job runs in any program: one thread for BLAS, and no more of zarr's at work than ``workers``."""
        import zarr
        from threadpoolctl import threadpool_limits

        with self._lock:
            if not self._n_jobs:
                self._undo.enter_context(threadpool_limits(1, user_api="blas"))
                self._undo.enter_context(zarr.config.set({"async.concurrency": workers}))
            self._n_jobs += 1
        try:
            yield
        finally:
            with self._lock:
                self._n_jobs -= 1
                if not self._n_jobs:
                    self._undo.close()


bounded_threads = _Limits().held
