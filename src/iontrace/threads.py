"""Threads for work that is no task of a stage, such as the pieces of a stream."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def map_in_order(function: Callable[[Item], Result], items: Iterable[Item], workers: int) -> Iterator[Result]:
    """Like ``map``, with at most one item waiting beside those that the workers have."""
    if workers == 1:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(workers) as pool:
        pending: deque[Future[Result]] = deque()
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


@contextmanager
def meanwhile(work: Callable[[], object], workers: int) -> Iterator[None]:
    """Do some work while the block runs, or first if there is just one worker. It is done when the block ends."""
    if workers == 1:
        work()
        yield
        return
    with ThreadPoolExecutor(1) as pool:
        outcome = pool.submit(work)
        yield
        outcome.result()
