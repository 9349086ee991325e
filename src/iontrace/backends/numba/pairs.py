"""How the two strongest isotopes of a candidate behave."""

from typing import Any

import numpy as np

from iontrace.backends.protocol import Floats, Ints, Xics
from iontrace.jit import frozen, kernel


def describe_pairs(xics: Xics, first: Ints, last: Ints) -> Floats:
    shapes = np.empty((4, first.size))
    _describe_pairs(
        frozen(xics.intensity, np.float32), frozen(xics.moment, np.float32), xics.n_scans, first, last, shapes
    )
    return shapes


@kernel
def _describe_pairs(intensity: Any, moment: Any, count: Ints, first: Ints, last: Ints, out: Floats) -> None:
    for at in range(count.size):
        strongest = intensity[at, 0, : count[at]]
        second = intensity[at, 1, : count[at]]
        mean = second_mean = 0.0
        for point in range(strongest.size):
            mean += strongest[point]
            second_mean += second[point]
        mean /= strongest.size
        second_mean /= strongest.size
        products = squares = second_squares = 0.0
        for point in range(strongest.size):
            products += (strongest[point] - mean) * (second[point] - second_mean)
            squares += (strongest[point] - mean) ** 2
            second_squares += (second[point] - second_mean) ** 2
        n_scans = n_pairs = 0
        current = second_moment = 0.0
        for point in range(max(first[at], 0), min(last[at] + 1, strongest.size)):
            n_scans += strongest[point] > 0
            n_pairs += (strongest[point] > 0) & (second[point] > 0)
            current += second[point]
            second_moment += moment[at, 1, point]
        norms = np.sqrt(squares * second_squares)
        out[0, at] = n_scans
        out[1, at] = n_pairs
        out[2, at] = products / norms if norms > 0 else 0
        out[3, at] = second_moment / current if current > 0 else np.nan
