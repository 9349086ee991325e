"""Medians within groups: a sorting network, run on a strip of positions at once so that it vectorises."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from iontrace.backends.coarse import CoarseTraces, shifts_and_levels
from iontrace.backends.protocol import Floats, Ints
from iontrace.jit import frozen, kernel

_STRIP_BYTES = 1024


def group_medians(
    traces: Floats | CoarseTraces, rows: Ints, offsets: Ints, shifts: Floats
) -> tuple[Floats, NDArray[np.int32]]:
    values: NDArray[Any] = traces.values if isinstance(traces, CoarseTraces) else np.asarray(traces, np.float64)
    levels = np.zeros(offsets.size - 1)
    dtype = values.dtype
    if isinstance(traces, CoarseTraces):
        shifts, levels = shifts_and_levels(traces, rows, offsets, shifts)
    medians = np.empty((offsets.size - 1, values.shape[1]))
    counts = np.empty(medians.shape, np.int32)
    strip = np.empty((np.diff(offsets).max(initial=1) + 1, _STRIP_BYTES // dtype.itemsize), dtype)
    _group_medians(
        frozen(values, dtype),
        frozen(rows, np.int64),
        frozen(offsets, np.int64),
        frozen(shifts, dtype),
        levels,
        strip,
        medians,
        counts,
    )
    return medians, counts


def count_in_groups(traces: Floats, rows: Ints, offsets: Ints) -> NDArray[np.int32]:
    counts = np.zeros((offsets.size - 1, traces.shape[1]), np.int32)
    _count(frozen(traces, np.float64), frozen(rows, np.int64), frozen(offsets, np.int64), counts)
    return counts


@kernel
def _count(traces: Floats, rows: Ints, offsets: Ints, counts: NDArray[np.int32]) -> None:
    for group in range(offsets.size - 1):
        count = counts[group]
        for row in rows[offsets[group] : offsets[group + 1]]:
            trace = traces[row]
            for i in range(trace.size):
                count[i] += trace[i] == trace[i]


@kernel
def _group_medians(
    traces: Floats,
    rows: Ints,
    offsets: Ints,
    shifts: Floats,
    levels: Floats,
    strip: Floats,
    medians: Floats,
    counts: NDArray[np.int32],
) -> None:
    length = traces.shape[1]
    last = strip.dtype.type(np.inf)
    low = strip[0]
    high = strip[-1]
    for group in range(offsets.size - 1):
        first = offsets[group]
        size = offsets[group + 1] - offsets[group]
        level = levels[group]
        for start in range(0, length, strip.shape[1]):
            width = min(strip.shape[1], length - start)
            count = counts[group, start:]
            median = medians[group, start:]
            for i in range(width):
                count[i] = 0
            for member in range(size):
                trace = traces[rows[first + member], start:]
                shift = shifts[first + member]
                row = strip[member]
                for i in range(width):
                    value = trace[i] + shift
                    present = value == value
                    row[i] = value if present else last
                    count[i] = np.int32(count[i] + present)
            _sort_columns(strip, size, width)
            # Going through the rows vectorises, and picking each column's own middle would not.
            for i in range(width):
                high[i] = low[i]
            for rank in range(1, size // 2 + 1):
                _take_where(strip[rank], count, np.int32(2 * rank + 1), width, low)
                _take_where(strip[rank], count, np.int32(2 * rank), width, high)
            for i in range(width):
                middle = (np.float64(low[i]) + high[i]) / 2 + level
                median[i] = middle if count[i] else np.nan


@kernel
def _take_where(row: Floats, count: NDArray[np.int32], least: np.int32, width: int, out: Floats) -> None:
    zero = out.dtype.type(0)
    for i in range(width):
        kept = out[i]
        value = row[i]
        out[i] = (value if count[i] >= least else kept) + zero


@kernel
def _sort_columns(strip: Floats, size: int, width: int) -> None:
    """Batcher's odd-even merge sort, for any number of rows. Only the rows up to the middle one come out right."""
    run = 1
    zero = strip.dtype.type(0)
    while run < size:
        gap = run
        while gap:
            # In the last merge, the steps that are left move a value up by less than this gap.
            end = min(size - gap, size // 2 + gap) if 2 * run >= size else size - gap
            for start in range(gap & (run - 1), end, 2 * gap):
                for upper in range(start, min(start + gap, end)):
                    if upper ^ (upper + gap) < 2 * run:  # both rows are in one merge
                        above, below = strip[upper], strip[upper + gap]
                        for i in range(width):
                            a, b = above[i], below[i]
                            # Adding 0 keeps the compiler from storing under a mask, which is slow on AMD.
                            above[i] = (a if a < b else b) + zero
                            below[i] = a if a > b else b
            gap >>= 1
        run <<= 1
