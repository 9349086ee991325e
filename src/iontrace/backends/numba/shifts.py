"""Shifts between traces: linking within groups, and shifting to a reference.

Both rest on the exact median of a difference. Comparisons of noisy data cannot be predicted, so its loops
have no branches: they always write, and advance by the outcome of the comparison.
"""

import numpy as np

from iontrace.backends.protocol import ZERO_VARIANCE, Flags, Floats, Ints
from iontrace.jit import frozen, kernel, summing_kernel

#: From this length on, the median is bracketed from a sample first.
_SAMPLED_LENGTH = 512
#: Positions of a group's traces that are compared while they are in cache.
_STRIP = 2048


def link_traces(traces: Floats, rows: Ints, offsets: Ints) -> Floats:
    shifts = np.empty(rows.size)
    size, length = np.diff(offsets).max(initial=0), traces.shape[1]
    _link_groups(
        frozen(traces, np.float64),
        frozen(rows, np.int64),
        frozen(offsets, np.int64),
        np.empty((size, length)),
        np.empty((size, size, 3)),
        np.empty((size, size)),
        np.empty((2, size), np.int64),
        np.empty(size, np.bool_),
        np.empty((3, length + 1)),
        shifts,
    )
    return shifts


def shift_to_reference(traces: Floats, rows: Ints, references: Floats, groups: Ints) -> Floats:
    shifts = np.empty(rows.size)
    _shift_all(
        frozen(traces, np.float64),
        frozen(rows, np.int64),
        frozen(references, np.float64),
        frozen(groups, np.int64),
        np.empty((3, traces.shape[1] + 1)),
        shifts,
    )
    return shifts


@kernel
def _shift_all(traces: Floats, rows: Ints, references: Floats, groups: Ints, work: Floats, out: Floats) -> None:
    for i in range(rows.size):
        out[i] = _median_difference(references[groups[i]], traces[rows[i]], work)


@kernel
def _median_difference(a: Floats, b: Floats, work: Floats) -> float:
    low, high = -np.inf, np.inf
    if a.size >= _SAMPLED_LENGTH:
        n_sampled = 0
        for i in range(0, a.size, int(a.size ** (1 / 3)) | 1):
            difference = a[i] - b[i]
            work[0, n_sampled] = difference
            n_sampled += difference == difference
        # About two standard errors of the median's rank; more where a miss costs more.
        margin = int(np.sqrt(n_sampled) * (1.0 if n_sampled < 400 else 1.4)) + 1
        if margin < n_sampled // 2:
            low, high = _select(work, n_sampled, n_sampled // 2 - margin, n_sampled // 2 + margin)
    while True:
        kept = work[0]
        n_kept = np.uint64(0)
        for i in range(a.size):
            difference = a[i] - b[i]
            kept[n_kept] = difference
            n_kept += np.uint64((difference >= low) & (difference <= high))
        count, n_below = 0, 0
        for i in range(a.size):
            difference = a[i] - b[i]
            count += difference == difference
            n_below += difference < low
        if count == 0:
            return np.nan
        first, second = (count - 1) // 2 - n_below, count // 2 - n_below
        if first < 0:
            low = -np.inf
        elif second >= np.int64(n_kept):
            high = np.inf
        else:
            low, high = _select(work, np.int64(n_kept), first, second)  # type: ignore[arg-type]
            return (low + high) / 2


@kernel
def _select(work: Floats, count: int, first: int, second: int) -> tuple[float, float]:
    """The values of two ranks among ``work[0, :count]``, which is left as it is."""
    one = other = 0.0
    for rank, is_first in ((first, True), (second, False)):
        source, size = 0, count
        while True:
            values = work[source]
            x, y, z = values[size // 4], values[size // 2], values[3 * size // 4]
            pivot = max(min(x, y), min(max(x, y), z))
            n_below, n_above = 0, 0
            for i in range(size):
                n_below += values[i] < pivot
                n_above += values[i] > pivot
            if n_below <= rank < size - n_above:
                break
            source = 2 if source == 1 else 1
            kept, n_kept = work[source], np.uint64(0)
            if rank < n_below:
                for i in range(size):
                    kept[n_kept] = values[i]
                    n_kept += np.uint64(values[i] < pivot)
                size = n_below
            else:
                for i in range(size):
                    kept[n_kept] = values[i]
                    n_kept += np.uint64(values[i] > pivot)
                size, rank = n_above, rank - (size - n_above)
        other = pivot
        if is_first:
            one = pivot
            if second == first:
                break
            if second == first + 1:
                return one, _next_after(work[0], count, one, first)
    return one, other


@kernel
def _next_after(values: Floats, count: int, value: float, rank: int) -> float:
    """The value of the next rank, given that of one rank."""
    n_up_to, least_above = 0, np.inf
    for i in range(count):
        n_up_to += values[i] <= value
        least_above = min(least_above, values[i] if values[i] > value else np.inf)
    return value if n_up_to > rank + 1 else least_above


@summing_kernel
def _moments(a: Floats, b: Floats) -> tuple[float, float, float]:
    count, total, squares = 0, 0.0, 0.0
    for i in range(a.size):
        difference = a[i] - b[i]
        present = difference == difference
        difference = difference if present else 0.0
        count += present
        total += difference
        squares += difference * difference
    return float(count), total, squares


@kernel
def _variance(count: float, total: float, squares: float) -> float:
    if count == 0:
        return np.inf
    variance = squares / count - (total / count) ** 2
    return variance if variance >= ZERO_VARIANCE else 0.0


@kernel
def _link_groups(
    traces: Floats,
    rows: Ints,
    offsets: Ints,
    merged: Floats,
    moments: Floats,
    variance: Floats,
    tallies: Ints,
    connected: Flags,
    work: Floats,
    out: Floats,
) -> None:
    counts, merged_into = tallies[0], tallies[1]
    for group in range(offsets.size - 1):
        members, shifts = rows[offsets[group] : offsets[group + 1]], out[offsets[group] :]
        size = members.size
        _pair_variances(traces, members, moments, variance)
        _keep_connected(variance, size, connected)
        for i in range(size):
            shifts[i], counts[i], merged_into[i] = 0.0 if connected[i] else np.nan, 1, i
        while True:
            anchor, other, least = 0, 0, np.inf
            for i in range(size):
                for j in range(i + 1, size):
                    if variance[i, j] < least:
                        anchor, other, least = i, j, variance[i, j]
            if least == np.inf:
                break
            if counts[other] > counts[anchor]:
                anchor, other = other, anchor
            # A trace is copied to `merged` only once something has been merged into it.
            kept = merged[anchor] if counts[anchor] > 1 else traces[members[anchor]]
            retired = merged[other] if counts[other] > 1 else traces[members[other]]
            distance = _median_difference(kept, retired, work)
            _merge(kept, counts[anchor], traces[members[other]], distance, counts[other], merged[anchor])
            counts[anchor] += 1
            for i in range(size):
                variance[other, i] = variance[i, other] = np.inf
                if merged_into[i] == other:
                    merged_into[i] = anchor
                    shifts[i] += distance
            kept = merged[anchor] if counts[anchor] > 1 else kept
            for i in range(size):
                if variance[anchor, i] < np.inf:
                    partner = merged[i] if counts[i] > 1 else traces[members[i]]
                    variance[anchor, i] = variance[i, anchor] = _variance(*_moments(kept, partner))


@kernel
def _pair_variances(traces: Floats, members: Ints, moments: Floats, variance: Floats) -> None:
    size = members.size
    for i in range(size):
        for j in range(i, size):
            moments[i, j, 0] = moments[i, j, 1] = moments[i, j, 2] = 0.0
    for start in range(0, traces.shape[1], _STRIP):
        for i in range(size):
            a = traces[members[i], start : start + _STRIP]
            for j in range(i + 1, size):
                count, total, squares = _moments(a, traces[members[j], start : start + _STRIP])
                moments[i, j, 0] += count
                moments[i, j, 1] += total
                moments[i, j, 2] += squares
    for i in range(size):
        for j in range(i, size):
            variance[i, j] = variance[j, i] = _variance(moments[i, j, 0], moments[i, j, 1], moments[i, j, 2])


@kernel
def _keep_connected(variance: Floats, size: int, connected: Flags) -> None:
    """Forget the pairs that cannot be reached from the first trace with the most partners."""
    hub, most = 0, -1
    for i in range(size):
        n_partners = 0
        for j in range(size):
            n_partners += variance[i, j] < np.inf
        if n_partners > most:
            hub, most = i, n_partners
    for i in range(size):
        connected[i] = i == hub
    growing = True
    while growing:
        growing = False
        for i in range(size):
            for j in range(size):
                if connected[i] and not connected[j] and variance[i, j] < np.inf:
                    connected[j] = growing = True
    for i in range(size):
        if not connected[i]:
            for j in range(size):
                variance[i, j] = np.inf


@kernel
def _merge(kept: Floats, kept_count: int, added: Floats, distance: float, added_count: int, out: Floats) -> None:
    kept_share, added_share = (
        kept_count / (kept_count + added_count),
        added_count / (kept_count + added_count),
    )
    # Two loops, as the second would not vectorise if it read and wrote one row under two names.
    if kept_count == 1:
        for i in range(out.size):
            out[i] = kept[i]
    for i in range(out.size):
        a, b = out[i], added[i] + distance
        mean = a * kept_share + b * added_share
        # Adding 0 keeps the compiler from storing under a mask, which is slow on AMD processors.
        out[i] = (mean if mean == mean else a if a == a else b) + 0.0
