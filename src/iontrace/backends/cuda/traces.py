"""Logarithms, shifts and medians of traces."""

from typing import Any

import numpy as np

from iontrace.backends.coarse import LEAST_LENGTH, MOST_LOG2, CoarseTraces, shifts_and_levels
from iontrace.backends.cuda.device import load_cupy
from iontrace.backends.cuda.feeders import fed
from iontrace.backends.cuda.launcher import launch
from iontrace.backends.cuda.program import REGISTER_GROUP, SHARED_GROUP, WARP
from iontrace.backends.cuda.transfers import fetch, to_host, upload
from iontrace.backends.protocol import Bulk, Floats, Ints, Traces

#: Up to this length a trace fits a warp's share of shared memory. A longer one gets a whole block.
_WARP_LENGTH = 256


def team_for(length: int) -> str:
    """Chosen by length alone, so that a trace's sums do not depend on what else is in its batch."""
    return "by_warp" if length <= _WARP_LENGTH else "by_block"


def unpacked(traces: Bulk) -> tuple[Bulk, Any, str]:
    """The values, their type, and the kind of kernel that takes them."""
    if isinstance(traces, CoarseTraces):
        return traces.values, np.float32, "coarse"
    return traces, np.float64, team_for(traces.shape[1])


@fed
def log2_traces(intensity: Bulk, shift: Floats, coarse: bool = False) -> Traces:
    cupy = load_cupy()
    n_traces, length = intensity.shape
    coarse = coarse and length >= LEAST_LENGTH
    dtype, kind = (np.float32, "coarse") if coarse else (np.float64, "exact")
    is_turned = abs(intensity.strides[0]) < abs(intensity.strides[1])
    raw, own_shift = upload((intensity.T if is_turned else intensity, np.float32), (shift, dtype))
    origins = cupy.zeros(n_traces, dtype)
    if coarse:
        strides = (1, n_traces) if is_turned else (length, 1)
        launch("find_origins", n_traces, raw, own_shift, n_traces, length, *strides, origins)
    values = cupy.empty((n_traces, length), dtype)
    n_tiles = -(-n_traces // WARP) * -(-length // WARP)
    name, n_items = (f"log2_columns_{kind}", n_tiles) if is_turned else (f"log2_rows_{kind}", values.size)
    launch(name, n_items, raw, own_shift, origins, n_traces, length, values)
    sums = cupy.empty((3, n_traces), np.float64)
    launch(f"sum_traces_{'coarse' if coarse else team_for(length)}", n_traces, values, n_traces, length, sums)

    (count, log2_sum, linear_sum), origin = fetch(sums, origins)
    origin = origin.astype(np.float64)
    return Traces(
        values=CoarseTraces(values, origin, raw.T if is_turned else raw, shift) if coarse else values,
        n_values=count.astype(np.int64),
        log2_sum=log2_sum + count * origin,
        linear_sum=linear_sum * np.exp2(origin),
    )


@fed
def exp2(values: Bulk) -> Bulk:
    return load_cupy().exp2(values)


@fed
def shift_to_reference(traces: Bulk, rows: Ints, references: Bulk, groups: Ints) -> Floats:
    values, dtype, kind = unpacked(traces)
    inputs = upload((values, dtype), (rows, np.int64), (references, np.float64), (groups, np.int64))
    shifts = load_cupy().empty(rows.size, np.float64)
    launch(f"shift_{kind}", rows.size, *inputs, rows.size, values.shape[1], shifts)
    return to_host(shifts) - (traces.origin[rows] if kind == "coarse" else 0)


@fed
def shift_by_ratios(intensity: Bulk, reference: Floats) -> Floats | None:
    """None for short rows, and where float32 cannot hold the ratios."""
    n_rows, length = intensity.shape
    if length < LEAST_LENGTH or (np.abs(reference) > MOST_LOG2).any():
        return None
    shifts = load_cupy().empty(n_rows, np.float64)
    inputs = upload((intensity, np.float32), (np.exp2(-reference), np.float32))
    launch("shift_by_ratios", n_rows, *inputs, n_rows, length, shifts)
    found = to_host(shifts)
    return None if np.isinf(found).any() else found


@fed
def group_medians(traces: Bulk, rows: Ints, offsets: Ints, shifts: Floats) -> tuple[Bulk, Bulk]:
    cupy = load_cupy()
    values, dtype, _ = unpacked(traces)
    length = values.shape[1]
    sizes = np.diff(offsets)
    levels = np.zeros(sizes.size)
    kind = "exact"
    if isinstance(traces, CoarseTraces):
        shifts, levels = shifts_and_levels(traces, rows, offsets, shifts)
        kind = "coarse"
    items_per_group = {"in_registers": length, "in_shared": -(-length // WARP), "by_selection": length}
    way = np.searchsorted([REGISTER_GROUP, SHARED_GROUP], sizes)
    *inputs, by_way = upload(
        (values, dtype),
        (rows, np.int64),
        (offsets, np.int64),
        (shifts, dtype),
        (levels, np.float64),
        (np.argsort(way, kind="stable"), np.int64),
    )
    outputs = cupy.empty((sizes.size, length), np.float64), cupy.empty((sizes.size, length), np.int32)
    for number, (name, n_items) in enumerate(items_per_group.items()):
        groups = by_way[int((way < number).sum()) : int((way <= number).sum())]
        launch(f"medians_{name}_{kind}", groups.size * n_items, *inputs, groups, groups.size, length, *outputs)
    return outputs


@fed
def count_in_groups(traces: Bulk, rows: Ints, offsets: Ints) -> Bulk:
    counts = load_cupy().empty((offsets.size - 1, traces.shape[1]), np.int32)
    inputs = upload((traces, np.float64), (rows, np.int64), (offsets, np.int64))
    launch("count_in_groups", counts.size, *inputs, *counts.shape, counts)
    return counts
