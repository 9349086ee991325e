"""Finding the ions whose m/z windows could hold the same signal."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from iontrace.backends.protocol import Floats, Ints


def close_pairs(mz: Floats, ppm: float) -> Iterator[tuple[Ints, Ints]]:
    """Yield every pair within ``ppm`` once: first all next neighbours, then all next but one, and so on."""
    order = np.argsort(mz, kind="stable")
    ascending, lower = mz[order], np.arange(mz.size)
    for distance in count(1):
        lower = lower[lower + distance < mz.size]
        lower = lower[ascending[lower + distance] <= ascending[lower] * (1 + 1e-6 * ppm)]
        if not lower.size:
            return
        yield order[lower], order[lower + distance]
