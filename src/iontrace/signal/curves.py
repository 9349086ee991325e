"""Robust smooth curves through noisy points, for mass errors and time warps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from iontrace.backends.protocol import Floats
from iontrace.jit import kernel

MAX_KNOTS = 64
#: Tukey's biweight ignores a point this many robust deviations away.
_OUTLIER = 4.685
_ROUNDS = 8
#: The penalty on bending, against the weight of one point.
_STIFFNESS = 1.0


class Curve(NamedTuple):
    """Straight between its knots, and level beyond them."""

    x: Floats
    y: Floats

    def __call__(self, x: Floats) -> Floats:
        return np.interp(x, self.x, self.y)

    @classmethod
    def level(cls, y: float) -> "Curve":
        return cls(np.zeros(1), np.array([float(y)]))


def robust_spread(residuals: Floats) -> float:
    """The standard deviation that a normal distribution with this median absolute value would have."""
    return 1.4826 * _median(np.abs(residuals).ravel()) if residuals.size else np.nan


def _median(values: Floats) -> float:
    """It reorders them. ``np.median`` selects three ranks, which is several times as slow as one."""
    middle = values.size // 2
    values.partition(middle)
    if np.isnan(values[middle:].max()):
        return np.nan
    return float(values[middle] if values.size % 2 else (values[:middle].max() + values[middle]) / 2)


def fit_curves(xs: Sequence[Floats], y: Floats, n_knots: Sequence[int]) -> list[Curve]:
    """Fit ``y`` as a sum of one curve per ``x``. Knots lie at quantiles; one knot is a level, two a line."""
    if not all(np.isfinite(x).all() for x in xs):
        raise ValueError("a curve is fitted to finite places only")
    knots = [np.unique(quantiles(x, np.linspace(0, 1, n))) for x, n in zip(xs, n_knots, strict=True)]
    ends = np.cumsum([of_curve.size for of_curve in knots])
    # Each point lies between two knots of each curve. Its place counts the knots of all curves.
    places = np.column_stack(
        [np.interp(x, k, np.arange(end - k.size, end)) for x, k, end in zip(xs, knots, ends, strict=True)]
    )
    penalty = _penalty(knots)

    # Least absolute deviations find the bulk of the points from any start; the biweight then refines.
    centre = np.median(y)
    centred = np.array(y - centre, np.float64)
    residuals = centred.copy()
    for step in range(2 * _ROUNDS):
        scale = max(robust_spread(residuals), 1e-6)
        # With a spare last knot, so that a point on the last one has a next.
        normal = np.zeros((ends[-1] + 1, ends[-1] + 1))
        moments = np.zeros(ends[-1] + 1)
        _add_points(places, centred, residuals, scale, step >= _ROUNDS, normal, moments)
        heights = np.linalg.solve(normal[:-1, :-1] + penalty, moments[:-1])
        _subtract_curves(places, np.append(heights, 0), centred, residuals)
    heights[: ends[0]] += centre
    return [Curve(k, h) for k, h in zip(knots, np.split(heights, ends[:-1]), strict=True)]


def quantiles(values: Floats, levels: Floats) -> Floats:
    """Those of ``np.quantile``, which selects for each level by itself, and so is slow for many."""
    ascending = np.sort(values)
    place = levels * (values.size - 1)
    below = place.astype(np.int64)
    share = place - below
    low, high = ascending[below], ascending[np.minimum(below + 1, values.size - 1)]
    return np.where(share < 0.5, low + (high - low) * share, high - (high - low) * (1 - share))


def _penalty(knots: list[Floats]) -> Floats:
    ends = np.cumsum([of_curve.size for of_curve in knots])
    # The faint ridge settles which curve takes the constant, and holds a knot that has only outliers.
    penalty = 1e-6 * np.eye(ends[-1])
    for k, end in zip(knots, ends, strict=True):
        if k.size > 2:
            bends = np.diff(np.diff(np.eye(k.size), axis=0) / np.diff(k)[:, None], axis=0)
            bends /= np.abs(bends).max(axis=1, keepdims=True) / 2
            penalty[end - k.size : end, end - k.size : end] += _STIFFNESS * bends.T @ bends
    return penalty


@kernel
def _add_points(
    places: Floats, y: Floats, residuals: Floats, scale: float, by_biweight: bool, normal: Floats, moments: Floats
) -> None:
    """Sum up the normal equations of the knots' heights, with each point weighted by its residual."""
    for point in range(y.size):
        if by_biweight:
            weight = max(1 - (residuals[point] / (_OUTLIER * scale)) ** 2, 0.0) ** 2
        else:
            weight = 1 / max(abs(residuals[point]) / (scale / 2), 1.0)
        for place in places[point]:
            knot = int(place)
            of_next = weight * (place - knot)
            of_knot = weight - of_next
            moments[knot] += of_knot * y[point]
            moments[knot + 1] += of_next * y[point]
            for other_place in places[point]:
                other = int(other_place)
                share = other_place - other
                normal[knot, other] += of_knot * (1 - share)
                normal[knot, other + 1] += of_knot * share
                normal[knot + 1, other] += of_next * (1 - share)
                normal[knot + 1, other + 1] += of_next * share


@kernel
def _subtract_curves(places: Floats, heights: Floats, y: Floats, residuals: Floats) -> None:
    for point in range(y.size):
        fitted = 0.0
        for place in places[point]:
            knot = int(place)
            share = place - knot
            fitted += (1 - share) * heights[knot] + share * heights[knot + 1]
        residuals[point] = y[point] - fitted
