"""Shifts between traces: linking within groups, and shifting to a reference. The kernels take either precision.

Both rest on the exact median of a difference. Comparisons of noisy data cannot be predicted, so its loops
have no branches: they always write, and advance by the outcome of the comparison.
"""

from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from iontrace.backends.coarse import COARSE_ERROR, MOST_LOG2, CoarseTraces
from iontrace.backends.numba.coarse import centred
from iontrace.backends.numba.exponential import exp2
from iontrace.backends.numba.logarithm import log2_traces
from iontrace.backends.protocol import ZERO_VARIANCE, Flags, Floats, Ints
from iontrace.jit import frozen, kernel, summing_kernel

#: From this length on, the median is bracketed from a sample first.
_SAMPLED_LENGTH = 512
#: Positions of a group's traces that are compared while they are in cache.
_STRIP = 1024
#: Gathers the lowest bits of a word's eight bytes in its highest byte.
_GATHER_BITS = np.uint64(0x0102040810204080)
_TINY, _HUGE = np.finfo(np.float32).tiny, np.finfo(np.float32).max


def link_traces(traces: Floats | CoarseTraces, rows: Ints, offsets: Ints) -> Floats:
    if not isinstance(traces, CoarseTraces):
        return _link(frozen(traces, np.float64), np.zeros(len(traces)), rows, offsets, 0.0)[0]
    shifts, is_close = _link(frozen(traces.values, np.float32), traces.origin, rows, offsets, COARSE_ERROR)
    for group in np.flatnonzero(is_close):
        of_group = slice(offsets[group], offsets[group + 1])
        exact = log2_traces(traces.intensity[rows[of_group]], traces.shift).values
        shifts[of_group] = link_traces(exact, np.arange(len(exact)), np.array([0, len(exact)]))
    return shifts


def shift_to_reference(traces: Floats | CoarseTraces, rows: Ints, references: Floats, groups: Ints) -> Floats:
    shifts = np.empty(rows.size)
    levels = np.zeros(rows.size)
    if isinstance(traces, CoarseTraces):
        values, origin = centred(references)
        shifted = frozen(traces.values, np.float32)
        theirs = frozen(values, np.float32)
        levels = origin[groups] - traces.origin[rows]
    else:
        shifted = frozen(traces, np.float64)
        theirs = frozen(references, np.float64)
    _shift_all(shifted, frozen(rows, np.int64), theirs, frozen(groups, np.int64), *_scratch(shifted), shifts)
    return shifts + levels


def shift_by_ratios(intensity: NDArray[np.float32], reference: Floats) -> Floats:
    """Ratios lie in the order of their logarithms, so only the middle two need one. Infinite where float32 fails."""
    shifts = np.full(len(intensity), np.inf)
    if not (np.abs(reference) > MOST_LOG2).any():
        inverse = exp2(-reference).astype(np.float32)
        ratios = np.zeros((2, reference.size), np.float32)
        _shift_by_ratios(frozen(intensity, np.float32), inverse, ratios, *_scratch(ratios), shifts)
    return shifts


def _link(traces: Floats, origin: Floats, rows: Ints, offsets: Ints, error: float) -> tuple[Floats, Flags]:
    shifts = np.empty(rows.size)
    is_close = np.zeros(offsets.size - 1, np.bool_)
    size = np.diff(offsets).max(initial=0)
    _link_groups(
        traces,
        origin,
        frozen(rows, np.int64),
        frozen(offsets, np.int64),
        error,
        np.empty((size, traces.shape[1]), traces.dtype),
        np.empty((size, size, 3)),
        np.empty((size, size)),
        np.empty((2, size), np.int64),
        np.empty(size, np.bool_),
        *_scratch(traces),
        shifts,
        is_close,
    )
    return shifts, is_close


def _scratch(traces: NDArray[Any]) -> tuple[Floats, NDArray[np.uint64]]:
    """For a median: three rows of values, and a byte for each position of a strip."""
    return np.empty((3, traces.shape[1] + 1), traces.dtype), np.empty(_STRIP // 8, np.uint64)


@kernel
def _shift_all(
    traces: Floats, rows: Ints, references: Floats, groups: Ints, work: Floats, words: Any, out: Floats
) -> None:
    for i in range(rows.size):
        out[i] = _median_difference(references[groups[i]], traces[rows[i]], work, words)


@kernel
def _shift_by_ratios(intensity: Any, inverse: Any, ratios: Any, work: Floats, words: Any, out: Floats) -> None:
    """The second row of ``ratios`` is zeros."""
    missing = np.float32(np.nan)
    for row in range(len(intensity)):
        raw = intensity[row]
        for i in range(raw.size):
            ratio = raw[i] * inverse[i]
            ratios[0, i] = ratio if (raw[i] >= _TINY) & (raw[i] <= _HUGE) else missing
        low, high = _middle_differences(ratios[0], ratios[1], work, words)
        is_extreme = low < _TINY or high > _HUGE
        out[row] = np.inf if is_extreme else -(np.log2(np.float64(low)) + np.log2(np.float64(high))) / 2


@kernel
def _median_difference(a: Floats, b: Floats, work: Floats, words: Any) -> float:
    low, high = _middle_differences(a, b, work, words)
    return (np.float64(low) + high) / 2


@kernel
def _middle_differences(a: Floats, b: Floats, work: Floats, words: Any) -> tuple[float, float]:
    """The lower and the upper median of ``a - b``."""
    beyond: Any = work.dtype.type(np.inf)
    low, high = -beyond, beyond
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
        count, n_below, n_kept = _keep_between(a, b, low, high, work[0], words)
        if count == 0:
            return work.dtype.type(np.nan), work.dtype.type(np.nan)
        first, second = (count - 1) // 2 - n_below, count // 2 - n_below
        if first < 0:
            low = -beyond
        elif second >= n_kept:
            high = beyond
        else:
            return _select(work, n_kept, first, second)


@kernel
def _keep_between(a: Floats, b: Floats, low: float, high: float, kept: Floats, words: Any) -> tuple[int, int, Any]:
    """Count the differences, and those below a range; and keep those within it."""
    flags = words.view(np.uint8)
    count = 0
    n_below = 0
    n_kept = np.uint64(0)
    for start in range(0, a.size, _STRIP):
        x, y = a[start : start + _STRIP], b[start : start + _STRIP]
        own_count, own_below = _flag_between(x, y, low, high, flags)
        count += own_count
        n_below += own_below
        # In a narrow range few are kept, so they are found by their bits, 64 positions at a time.
        n_whole = x.size // 64 if high - low < np.inf else 0
        for at in range(n_whole):
            bits = np.uint64(0)
            for word in range(8):
                bits |= (words[np.uint64(8 * at + word)] * _GATHER_BITS) >> np.uint64(56) << np.uint64(8 * word)
            while bits:
                i = np.uint64(64 * at) + np.uint64(trailing_zeros(bits))
                kept[n_kept] = x[i] - y[i]
                n_kept += np.uint64(1)
                bits &= bits - np.uint64(1)
        for rest in range(np.uint64(64 * n_whole), np.uint64(x.size)):
            kept[n_kept] = x[rest] - y[rest]
            n_kept += np.uint64(flags[rest])
    return count, n_below, np.int64(n_kept)


@kernel
def _flag_between(a: Floats, b: Floats, low: float, high: float, flags: NDArray[np.uint8]) -> tuple[Any, Any]:
    count = n_below = np.int32(0)
    for i in range(a.size):
        difference = a[i] - b[i]
        # Cut to 32 bits each time, or the loop would run in vectors of 64.
        count = np.int32(count + (difference == difference))
        n_below = np.int32(n_below + (difference < low))
        flags[i] = (difference >= low) & (difference <= high)
    return count, n_below


@kernel
def _select(work: Floats, count: int, first: int, second: int) -> tuple[float, float]:
    """The values of two ranks among ``work[0, :count]``, which is left as it is."""
    one = other = work[0, 0]
    for rank, is_first in ((first, True), (second, False)):
        source = 0
        size = count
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
            kept = work[source]
            n_kept = np.uint64(0)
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
    beyond = values.dtype.type(np.inf)
    n_up_to = 0
    least_above = beyond
    for i in range(count):
        n_up_to += values[i] <= value
        least_above = min(least_above, values[i] if values[i] > value else beyond)
    return value if n_up_to > rank + 1 else least_above


@summing_kernel
def _add_moments(a: Floats, b: Floats, moments: Floats) -> None:
    zero, one = a.dtype.type(0), a.dtype.type(1)
    count = total = squares = zero
    for i in range(a.size):
        difference = a[i] - b[i]
        present = difference == difference
        difference = difference if present else zero
        count += one if present else zero
        total += difference
        squares += difference * difference
    moments[0], moments[1], moments[2] = moments[0] + count, moments[1] + total, moments[2] + squares


@kernel
def _variance(moments: Floats) -> float:
    count = moments[0]
    total = moments[1]
    squares = moments[2]
    if count == 0:
        return np.inf
    variance = squares / count - (total / count) ** 2
    return variance if variance >= ZERO_VARIANCE else 0.0


@kernel
def _doubt(moments: Floats, error: float) -> float:
    """How far off the variance may be, if each value is off by up to ``error``."""
    mean_square = moments[2] / moments[0]
    return error * (mean_square + 4 * np.sqrt(mean_square / moments[0]) + error)


@kernel
def _link_groups(
    traces: Floats,
    origin: Floats,
    rows: Ints,
    offsets: Ints,
    error: float,
    merged: Floats,
    moments: Floats,
    variance: Floats,
    tallies: Ints,
    connected: Flags,
    work: Floats,
    words: Any,
    out: Floats,
    is_close: Flags,
) -> None:
    counts = tallies[0]
    merged_into = tallies[1]
    for group in range(offsets.size - 1):
        members = rows[offsets[group] : offsets[group + 1]]
        shifts = out[offsets[group] :]
        size = members.size
        _pair_variances(traces, members, moments, variance)
        _keep_connected(variance, size, connected)
        for i in range(size):
            shifts[i], counts[i], merged_into[i] = 0.0 if connected[i] else np.nan, 1, i
        while True:
            anchor = 0
            other = 0
            least = np.inf
            for i in range(size):
                for j in range(i + 1, size):
                    if variance[i, j] < least:
                        anchor = i
                        other = j
                        least = variance[i, j]
            if least == np.inf:
                break
            if error and _has_rival(variance, moments, size, anchor, other, error):
                is_close[group] = True
                break
            if counts[other] > counts[anchor]:
                anchor, other = other, anchor
            # A trace is copied to `merged` only once something has been merged into it.
            kept = merged[anchor] if counts[anchor] > 1 else traces[members[anchor]]
            retired = merged[other] if counts[other] > 1 else traces[members[other]]
            distance = _median_difference(kept, retired, work, words)
            for i in range(size):
                variance[other, i] = variance[i, other] = np.inf
                if merged_into[i] == other:
                    merged_into[i] = anchor
                    shifts[i] += distance
            _absorb(traces, members, counts, anchor, other, distance, merged, moments, variance)
        for i in range(size):
            shifts[i] += origin[members[merged_into[i]]] - origin[members[i]]


@kernel
def _has_rival(variance: Floats, moments: Floats, size: int, first: int, second: int, error: float) -> bool:
    """Whether another pair's variance could be the least."""
    most = variance[first, second] + _doubt(moments[first, second], error)
    for i in range(size):
        for j in range(i + 1, size):
            is_other = variance[i, j] < np.inf and (i != first or j != second)
            if is_other and variance[i, j] - _doubt(moments[i, j], error) <= most:
                return True
    return False


@kernel
def _absorb(
    traces: Floats,
    members: Ints,
    counts: Ints,
    anchor: int,
    other: int,
    distance: float,
    merged: Floats,
    moments: Floats,
    variance: Floats,
) -> None:
    """Merge a trace into the anchor, and compare the outcome with the anchor's partners, strip by strip."""
    partners = variance[anchor]
    n_partners = 0
    for i in range(members.size):
        n_partners += partners[i] < np.inf
        of_pair = moments[min(i, anchor), max(i, anchor)]
        of_pair[0] = of_pair[1] = of_pair[2] = 0.0
    if n_partners:
        for start in range(0, traces.shape[1], _STRIP):
            part = slice(start, start + _STRIP)
            kept = traces[members[anchor], part]
            added = traces[members[other], part]
            _merge(kept, counts[anchor], added, distance, counts[other], merged[anchor, part])
            for i in range(members.size):
                if partners[i] < np.inf:
                    partner = merged[i, part] if counts[i] > 1 else traces[members[i], part]
                    _add_moments(merged[anchor, part], partner, moments[min(i, anchor), max(i, anchor)])
        for i in range(members.size):
            if partners[i] < np.inf:
                variance[anchor, i] = variance[i, anchor] = _variance(moments[min(i, anchor), max(i, anchor)])
    counts[anchor] += 1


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
                _add_moments(a, traces[members[j], start : start + _STRIP], moments[i, j])
    for i in range(size):
        for j in range(i, size):
            variance[i, j] = variance[j, i] = _variance(moments[i, j])


@kernel
def _keep_connected(variance: Floats, size: int, connected: Flags) -> None:
    """Forget the pairs that cannot be reached from the first trace with the most partners."""
    hub = 0
    most = -1
    for i in range(size):
        n_partners = 0
        for j in range(size):
            n_partners += variance[i, j] < np.inf
        if n_partners > most:
            hub = i
            most = n_partners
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
    kept_share = out.dtype.type(kept_count / (kept_count + added_count))
    added_share = out.dtype.type(added_count / (kept_count + added_count))
    zero = out.dtype.type(0)
    shift = out.dtype.type(distance)
    # Two loops, as the second would not vectorise if it read and wrote one row under two names.
    if kept_count == 1:
        for i in range(out.size):
            out[i] = kept[i]
    for i in range(out.size):
        a, b = out[i], added[i] + shift
        mean = a * kept_share + b * added_share
        # Adding 0 keeps the compiler from storing under a mask, which is slow on AMD processors.
        out[i] = (mean if mean == mean else a if a == a else b) + zero
