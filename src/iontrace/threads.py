"""Threads for work that is no task of a stage, such as the pieces of a stream."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from typing import Self, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


class Workers:
    """Threads that several streams share, so that one can feed another without doubling them."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._pool = ThreadPoolExecutor(count)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(cancel_futures=True)

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Like ``map``, with at most one item waiting beside those that the workers have."""
        if self._count == 1:
            yield from map(function, items)
            return
        pending: deque[Future[Result]] = deque()
        for item in items:
            pending.append(self._pool.submit(function, item))
            if len(pending) > self._count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def map_in_order(function: Callable[[Item], Result], items: Iterable[Item], workers: int | Workers) -> Iterator[Result]:
    """``Workers.map``, on given workers, or on so many of its own."""
    with Workers(workers) if isinstance(workers, int) else nullcontext(workers) as threads:
        yield from threads.map(function, items)


@contextmanager
def meanwhile(wait: Callable[[], object]) -> Iterator[None]:
    """Wait for something, such as the disk, while the block runs. That takes no worker, and ends with the block."""
    with ThreadPoolExecutor(1) as pool:
        outcome = pool.submit(wait)
        yield
        outcome.result()
