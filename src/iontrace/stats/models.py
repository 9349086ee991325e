"""A block of proteins, reduced to what the tests need. The size of that does not grow with the samples."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from iontrace.backends.protocol import Flags, Floats, Ints
from iontrace.stats.groups import Groups

#: An eigenvalue of a matrix of counts is either rounding noise or far above this.
_RANK_TOLERANCE = 1e-8
_SOLVED_CELLS = 1 << 22


class Moments(NamedTuple):
    """Proteins are the last axis of each."""

    #: Per condition, over its units: their number, mean and sum of squared deviations; and how many were imputed.
    n: Floats
    mean: Floats
    squares: Floats
    n_imputed: Floats
    #: Per contrast, by least squares with batches: the estimate, and its variance for a residual variance of 1.
    effect: Floats
    unscaled_variance: Floats
    residual_squares: Floats
    residual_df: Floats


def reduce_block(log2: Floats, is_imputed: Flags, groups: Groups, pairs: Ints) -> Moments:
    """``log2`` is sample × protein. Imputed values count only in a unit without any that was measured."""
    by_unit = _adder(groups.unit, groups.condition.size)
    measured = _mean(by_unit, np.where(is_imputed, np.nan, log2))
    values = np.where(np.isnan(measured), _mean(by_unit, log2), measured) if is_imputed.any() else measured
    by_condition = _adder(groups.condition, len(groups.conditions))
    present = ~np.isnan(values)
    n = by_condition @ present.astype(float)
    mean = _mean(by_condition, values)
    squares = by_condition @ np.nan_to_num(values - mean[groups.condition]) ** 2
    n_imputed = by_condition @ (present & np.isnan(measured)).astype(float)
    if groups.has_batches:
        step = max(_SOLVED_CELLS // (n.shape[0] * (n.shape[0] + groups.batch.max() + 1 + len(pairs))), 1)
        parts = [_with_batches(values[:, at : at + step], groups, pairs) for at in range(0, n.shape[1], step)]
        fit = (np.concatenate(field, axis=-1) for field in zip(*parts, strict=True))
        return Moments(n, mean, squares, n_imputed, *fit)
    numerator, denominator = pairs.T
    inverse = 1 / np.where(n > 0, n, np.nan)
    return Moments(
        n=n,
        mean=mean,
        squares=squares,
        n_imputed=n_imputed,
        effect=mean[numerator] - mean[denominator],
        unscaled_variance=inverse[numerator] + inverse[denominator],
        residual_squares=squares.sum(axis=0),
        residual_df=(n - (n > 0)).sum(axis=0),
    )


def _with_batches(values: Floats, groups: Groups, pairs: Ints) -> tuple[Floats, Floats, Floats, Floats]:
    """The last four fields of ``Moments``, by least squares with batches.

    Batch means are taken out first, so each protein's system is only as large as the number of conditions.
    """
    n_conditions = len(groups.conditions)
    n_batches = int(groups.batch.max()) + 1
    by_batch = _adder(groups.batch, n_batches)
    present = (~np.isnan(values)).astype(float)
    by_cell = _adder(groups.condition * n_batches + groups.batch, n_conditions * n_batches)
    counts = (by_cell @ present).T.reshape(-1, n_conditions, n_batches)
    per_batch = counts.sum(axis=1, keepdims=True)
    system = np.eye(n_conditions) * counts.sum(axis=2, keepdims=True) - counts / np.maximum(per_batch, 1) @ counts.mT
    centred = values - _mean(by_batch, values)[groups.batch]
    totals = (_adder(groups.condition, n_conditions) @ np.nan_to_num(centred)).T

    eigenvalues, vectors = np.linalg.eigh(system)
    is_known = eigenvalues > _RANK_TOLERANCE
    inverse = np.divide(1, eigenvalues, out=np.zeros_like(eigenvalues), where=is_known)
    effects = np.einsum("pck,pk->cp", vectors, np.einsum("pck,pc->pk", vectors, totals) * inverse)
    contrasts = (vectors[:, pairs[:, 0]] - vectors[:, pairs[:, 1]]) ** 2
    is_estimable = np.einsum("pmk,pk->mp", contrasts, ~is_known) < _RANK_TOLERANCE
    residuals = centred - effects[groups.condition]
    residuals -= _mean(by_batch, residuals)[groups.batch]
    return (
        np.where(is_estimable, effects[pairs[:, 0]] - effects[pairs[:, 1]], np.nan),
        np.where(is_estimable, np.einsum("pmk,pk->mp", contrasts, inverse), np.nan),
        (_adder(np.zeros(len(values), int), 1) @ np.nan_to_num(residuals) ** 2)[0],
        present.sum(axis=0) - (per_batch[:, 0] > 0).sum(axis=1) - is_known.sum(axis=1),
    )


def _adder(group: Ints, n_groups: int) -> csr_array:
    """Sums the rows of each group, in their order, however many columns there are."""
    rows = np.flatnonzero(group >= 0)
    return csr_array((np.ones(rows.size), (group[rows], rows)), shape=(n_groups, group.size))


def _mean(adder: csr_array, values: Floats) -> NDArray[np.float64]:
    count = adder @ (~np.isnan(values)).astype(float)
    return (adder @ np.nan_to_num(values)) / np.where(count > 0, count, np.nan)
