"""Working through items in batches that fit the backend's memory."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

import numpy as np

from iontrace.backends.protocol import Backend, Ints
from iontrace.errors import InputError

Result = TypeVar("Result")


class OutOfMemory(InputError, MemoryError):
    """Work that encloses the failed one may still try again with less."""


def in_batches(backend: Backend, cells: Ints, work: Callable[[slice], Result]) -> Iterator[tuple[slice, Result]]:
    """Yield each batch of items with its result. ``cells`` is each item's size; no items make one empty batch.

    When memory runs out the batch is halved and done again, so ``work`` must be repeatable.
    """
    ends = np.r_[0, np.cumsum(cells)]
    limit = backend.batch_cells
    start = 0
    while True:
        fitting = int(np.searchsorted(ends, ends[start] + limit, side="right")) - 1
        batch = slice(start, min(max(fitting, start + 1), cells.size))
        try:
            result = backend.feed(partial(work, batch))
        except MemoryError:  # CuPy's OutOfMemoryError is one
            size = int(ends[batch.stop] - ends[start])
            if batch.stop - start <= 1 or not size:
                raise OutOfMemory(
                    f"The {backend.name} backend ran out of memory on its smallest batch, of {size:,} cells. "
                    "Free some memory, or use fewer --workers or another --backend."
                ) from None
            limit = size // 2
            continue
        yield batch, result
        del result
        if (start := batch.stop) == cells.size:
            return
