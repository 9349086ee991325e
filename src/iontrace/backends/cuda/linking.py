"""Linking traces within groups. The merges are queued without waiting for any, as ``kernels/link.cu`` describes."""

import numpy as np

from iontrace.backends.coarse import COARSE_ERROR, CoarseTraces
from iontrace.backends.cuda.device import load_cupy
from iontrace.backends.cuda.feeders import fed
from iontrace.backends.cuda.launcher import launch
from iontrace.backends.cuda.program import IS_UNSURE, MERGED_INTO, PER_GROUP, PER_PAIR, PER_TRACE
from iontrace.backends.cuda.traces import log2_traces, unpacked
from iontrace.backends.cuda.transfers import fetch, to_device, upload
from iontrace.backends.protocol import ZERO_VARIANCE, Bulk, Flags, Floats, Ints

#: A team merges about this many positions.
_PART_LENGTH = 4096


@fed
def link_traces(traces: Bulk, rows: Ints, offsets: Ints) -> Floats:
    shifts, merged_into, is_unsure = _link(traces, rows, offsets)
    if not isinstance(traces, CoarseTraces):
        return shifts
    shifts += traces.origin[rows[merged_into]] - traces.origin[rows]
    if is_unsure.any():
        sizes = np.diff(offsets)
        again = np.flatnonzero(np.repeat(is_unsure, sizes))
        exact = log2_traces(traces.intensity.take(to_device(rows[again]), axis=0), traces.shift).values
        shifts[again] = link_traces(exact, np.arange(again.size), np.r_[0, np.cumsum(sizes[is_unsure])])
    return shifts


def _link(traces: Bulk, rows: Ints, offsets: Ints) -> tuple[Floats, Ints, Flags]:
    """Each entry's shift and the entry that it was merged into; and the groups where rounding made a choice unsure."""
    cupy = load_cupy()
    values, dtype, kind = unpacked(traces)
    length = values.shape[1]
    sizes = np.diff(offsets)
    n_groups = sizes.size
    n_parts = max(length // _PART_LENGTH, 1)
    squares = np.r_[0, np.cumsum(sizes**2)]
    values, own_rows, own_offsets, own_squares = upload(
        (values, dtype), (rows, np.int64), (offsets, np.int64), (squares, np.int64)
    )
    pairs = cupy.empty((int(squares[-1]), PER_PAIR), np.float64)
    merged = cupy.empty((rows.size, length), dtype)
    tallies = cupy.empty((rows.size, PER_TRACE), np.int32)
    merges = cupy.empty((n_groups, PER_GROUP), np.int32)
    distances = cupy.empty(n_groups, np.float64)
    shifts = cupy.empty(rows.size, np.float64)

    grouped = values, own_rows, own_offsets
    paired = *grouped, own_squares, n_groups, length
    limits = ZERO_VARIANCE, COARSE_ERROR if kind == "coarse" else 0.0
    launch(f"compare_all_{kind}", len(pairs), *paired, *limits, pairs)
    launch("start_links", n_groups, own_offsets, own_squares, n_groups, pairs, tallies, merges, shifts)
    for n_left in range(sizes.max(initial=0) - 1, 0, -1):
        launch(f"choose_merges_{kind}", n_groups, *paired, merged, pairs, tallies, merges, distances, shifts)
        if n_left > 1:
            launch(
                f"merge_traces_{kind}",
                n_groups * n_parts,
                *grouped,
                n_groups,
                length,
                n_parts,
                merges,
                distances,
                merged,
            )
            launch(f"compare_merged_{kind}", rows.size, *paired, *limits, merged, tallies, merges, pairs)
    shifts, tallies, merges = fetch(shifts, tallies, merges)
    return shifts, np.repeat(offsets[:-1], sizes) + tallies[:, MERGED_INTO], merges[:, IS_UNSURE] > 0
