"""Long traces in float32, which halves the memory traffic. Both tuned backends keep them so.

Each trace is kept less a whole number near its own level, so its values are small and good to about 1e-7. That is far
below what moves a median, but it could turn a near tie between two variances, and with it the order of linking. So
linking reports such ties, and those groups are linked again in float64.
"""

from typing import NamedTuple

import numpy as np

from iontrace.backends.protocol import Bulk, Floats, Ints

#: Shorter traces fit the cache as they are.
LEAST_LENGTH = 4096
#: Bounds the error of a coarse value, and the relative error of a sum of their squares.
COARSE_ERROR = 2e-6
#: Within this, a power of two is a normal float32.
MOST_LOG2 = 120


class CoarseTraces(NamedTuple):
    values: Bulk
    #: Per trace: what its values lack.
    origin: Floats
    #: What they were made from.
    intensity: Bulk
    shift: Floats


def shifts_and_levels(traces: CoarseTraces, rows: Ints, offsets: Ints, shifts: Floats) -> tuple[Floats, Floats]:
    """The shifts that bring each group to the level of its first member, where it is small; and that level."""
    shifts = shifts + traces.origin[rows]
    levels = np.nan_to_num(np.r_[shifts, 0][offsets[:-1]])
    return shifts - np.repeat(levels, np.diff(offsets)), levels
