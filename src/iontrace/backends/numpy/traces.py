"""Trace primitives. Groups of one size are stacked and handled together."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from iontrace.backends.protocol import ZERO_VARIANCE, Flags, Floats, Ints, Traces


def log2_traces(intensity: NDArray[np.float32], shift: Floats, coarse: bool = False) -> Traces:
    intensity = np.ascontiguousarray(intensity, dtype=np.float32)
    present = (intensity >= np.finfo(np.float32).tiny) & np.isfinite(intensity)
    linear = np.where(present, intensity.astype(np.float64), np.nan)
    values = np.log2(linear) + shift
    linear_sum = np.nansum(linear * np.exp2(shift), axis=1)
    return Traces(values, present.sum(axis=1), np.nansum(values, axis=1), linear_sum)


def link_traces(traces: Floats, rows: Ints, offsets: Ints) -> Floats:
    shifts = np.empty(rows.size)
    for _, members in _groups_by_size(offsets):
        shifts[members] = _link(traces[rows[members]])
    return shifts


def shift_to_reference(traces: Floats, rows: Ints, references: Floats, groups: Ints) -> Floats:
    return _median(references[groups] - traces[rows])


def group_medians(traces: Floats, rows: Ints, offsets: Ints, shifts: Floats) -> tuple[Floats, NDArray[np.int32]]:
    medians = np.full((offsets.size - 1, traces.shape[1]), np.nan)
    counts = np.zeros(medians.shape, np.int32)
    for groups, members in _groups_by_size(offsets):
        shifted = traces[rows[members]] + shifts[members, None]
        medians[groups] = _median(shifted.swapaxes(1, 2))
        counts[groups] = (~np.isnan(shifted)).sum(axis=1)
    return medians, counts


def count_in_groups(traces: Floats, rows: Ints, offsets: Ints) -> NDArray[np.int32]:
    so_far = np.pad(np.cumsum(~np.isnan(traces[rows]), axis=0), ((1, 0), (0, 0)))
    return np.diff(so_far[offsets], axis=0).astype(np.int32)


def _groups_by_size(offsets: Ints) -> Iterator[tuple[Ints, Ints]]:
    sizes = np.diff(offsets)
    for size in np.unique(sizes[sizes > 0]):
        groups = np.flatnonzero(sizes == size)
        yield groups, offsets[groups, None] + np.arange(size)


def _median(values: Floats) -> Floats:
    """Along the last axis, without NaN. ``np.nanmedian`` loops in Python and warns of empty rows."""
    if values.shape[-1] == 0:
        return np.full(values.shape[:-1], np.nan)
    count = (~np.isnan(values)).sum(axis=-1, keepdims=True)
    middle = np.concatenate([(count - 1) // 2, count // 2], axis=-1)
    return np.take_along_axis(np.sort(values), middle, axis=-1).mean(axis=-1)


def _variance(differences: Floats) -> Floats:
    """Along the last axis, without NaN; infinite where there is no value."""
    count = (~np.isnan(differences)).sum(axis=-1)
    mean = np.nansum(differences, axis=-1) / np.maximum(count, 1)
    variance = np.nansum((differences - mean[..., None]) ** 2, axis=-1) / np.maximum(count, 1)
    return np.where(count == 0, np.inf, np.where(variance < ZERO_VARIANCE, 0, variance))


def _connected(paired: Flags) -> Flags:
    """The traces that can be reached from the first one with the most partners."""
    reached = np.arange(paired.shape[1]) == paired.sum(axis=2).argmax(axis=1)[:, None]
    for _ in range(paired.shape[1]):
        reached |= (paired & reached[:, :, None]).any(axis=1)
    return reached


def _link(original: Floats) -> Floats:
    """Link a (group, trace, position) stack."""
    n_groups, size, _ = original.shape
    members = np.arange(size)
    variance = np.stack([_variance(original[:, [i]] - original) for i in members], axis=1)
    variance[:, members, members] = np.inf
    connected = _connected(np.isfinite(variance))
    variance[~connected] = np.inf

    merged = original.copy()
    shifts = np.where(connected, 0.0, np.nan)
    counts = np.ones((n_groups, size))
    merged_into = np.tile(members, (n_groups, 1))
    while (g := np.flatnonzero(np.isfinite(variance).any(axis=(1, 2)))).size:
        i, j = np.divmod(variance[g].reshape(g.size, -1).argmin(axis=1), size)
        anchor, other = np.where(counts[g, i] >= counts[g, j], (i, j), (j, i))
        distance = _median(merged[g, anchor] - merged[g, other])[:, None]
        moved = merged_into[g] == other[:, None]
        shifts[g] += np.where(moved, distance, 0)
        merged_into[g] = np.where(moved, anchor[:, None], merged_into[g])

        # directLFQ merges in the other's original trace, and counts it as one whatever it held.
        kept = merged[g, anchor]
        added = original[g, other] + distance
        kept_weight = counts[g, anchor, None]
        added_weight = counts[g, other, None]
        mean = (kept * kept_weight + added * added_weight) / (kept_weight + added_weight)
        merged[g, anchor] = np.where(np.isnan(mean), np.fmax(kept, added), mean)
        counts[g, anchor] += 1

        variance[g, other, :] = variance[g, :, other] = np.inf
        fresh = _variance(merged[g, anchor, None] - merged[g])
        fresh[np.isinf(variance[g, anchor])] = np.inf
        variance[g, anchor, :] = variance[g, :, anchor] = fresh
    return shifts
