"""Medians within groups: a sorting network, run on a strip of positions at once so that it vectorises."""

import numpy as np
from numpy.typing import NDArray

from iontrace.backends.protocol import Floats, Ints
from iontrace.jit import frozen, kernel

_STRIP = 128


def group_medians(traces: Floats, rows: Ints, offsets: Ints, shifts: Floats) -> tuple[Floats, NDArray[np.int32]]:
    medians = np.empty((offsets.size - 1, traces.shape[1]))
    counts = np.zeros(medians.shape, np.int32)
    strip = np.empty((np.diff(offsets).max(initial=1), _STRIP))
    _group_medians(
        frozen(traces, np.float64),
        frozen(rows, np.int64),
        frozen(offsets, np.int64),
        frozen(shifts, np.float64),
        strip,
        medians,
        counts,
    )
    return medians, counts


@kernel
def _group_medians(
    traces: Floats,
    rows: Ints,
    offsets: Ints,
    shifts: Floats,
    strip: Floats,
    medians: Floats,
    counts: NDArray[np.int32],
) -> None:
    length = traces.shape[1]
    for group in range(offsets.size - 1):
        first, size = offsets[group], offsets[group + 1] - offsets[group]
        for start in range(0, length, _STRIP):
            width = min(_STRIP, length - start)
            count, median = counts[group, start:], medians[group, start:]
            for member in range(size):
                trace, shift = traces[rows[first + member], start:], shifts[first + member]
                for i in range(width):
                    value = trace[i] + shift
                    present = value == value
                    strip[member, i] = value if present else np.inf
                    count[i] += present
            _sort_columns(strip, size, width)
            for i in range(width):
                low, high = np.uint64(max(count[i] - 1, 0) >> 1), np.uint64(count[i] >> 1)
                middle = (strip[low, i] + strip[high, i]) / 2
                median[i] = middle if count[i] else np.nan


@kernel
def _sort_columns(strip: Floats, size: int, width: int) -> None:
    """Batcher's odd-even merge sort, for any number of rows."""
    run = 1
    while run < size:
        gap = run
        while gap:
            for start in range(gap & (run - 1), size - gap, 2 * gap):
                for upper in range(start, min(start + gap, size - gap)):
                    if upper ^ (upper + gap) < 2 * run:  # both rows are in one merge
                        above, below = strip[upper], strip[upper + gap]
                        for i in range(width):
                            a, b = above[i], below[i]
                            # Adding 0 keeps the compiler from storing under a mask, which is slow on AMD.
                            above[i], below[i] = (a if a < b else b) + 0.0, a if a > b else b
            gap >>= 1
        run <<= 1
