"""Robust smooth curves through noisy points, for mass errors and time warps."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from iontrace.backends.protocol import Floats

MAX_KNOTS = 64
#: Tukey's biweight ignores a point this many robust deviations away.
_OUTLIER = 4.685
_ROUNDS = 8
#: The penalty on bending, against the weight of one point.
_STIFFNESS = 1.0
#: Below this, a sparse matrix costs more to set up than it saves.
_DENSE_CELLS = 100_000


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
    return float(1.4826 * np.median(np.abs(residuals))) if residuals.size else np.nan


def hat_basis(x: Floats, knots: Floats) -> Any:
    """The sparse matrix that takes a curve's heights at its knots to its heights at ``x``."""
    place = np.interp(x, knots, np.arange(knots.size))
    below = place.astype(np.int64)
    columns = np.column_stack([below, np.minimum(below + 1, knots.size - 1)]).ravel()
    shares = np.column_stack([1 - (place - below), place - below]).ravel()
    return sparse.csr_array((shares, columns, 2 * np.arange(x.size + 1)), shape=(x.size, knots.size))


def fit_curves(xs: Sequence[Floats], y: Floats, n_knots: Sequence[int]) -> list[Curve]:
    """Fit ``y`` as a sum of one curve per ``x``. Knots lie at quantiles; one knot is a level, two a line."""
    knots = [np.unique(np.quantile(x, np.linspace(0, 1, n))) for x, n in zip(xs, n_knots, strict=True)]
    basis = sparse.hstack([hat_basis(x, k) for x, k in zip(xs, knots, strict=True)], format="csr")
    basis = basis.toarray() if np.prod(basis.shape) < _DENSE_CELLS else basis
    ends = np.cumsum([k.size for k in knots])
    # The faint ridge settles which curve takes the constant, and holds a knot that has only outliers.
    penalty = 1e-6 * np.eye(ends[-1])
    for k, end in zip(knots, ends, strict=True):
        if k.size > 2:
            bends = np.diff(np.diff(np.eye(k.size), axis=0) / np.diff(k)[:, None], axis=0)
            bends /= np.abs(bends).max(axis=1, keepdims=True) / 2
            penalty[end - k.size : end, end - k.size : end] += _STIFFNESS * bends.T @ bends

    # Least absolute deviations find the bulk of the points from any start; the biweight then refines.
    centre = np.median(y)
    residuals = y - centre
    for step in range(2 * _ROUNDS):
        scale = max(robust_spread(residuals), 1e-6)
        if step < _ROUNDS:
            weights = 1 / np.maximum(np.abs(residuals) / (scale / 2), 1)
        else:
            weights = np.maximum(1 - (residuals / (_OUTLIER * scale)) ** 2, 0) ** 2
        weighted = basis.T * weights
        heights = np.linalg.solve(weighted @ basis + penalty, weighted @ (y - centre))
        residuals = y - centre - basis @ heights
    heights[: ends[0]] += centre
    return [Curve(k, h) for k, h in zip(knots, np.split(heights, ends[:-1]), strict=True)]
