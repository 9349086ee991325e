"""From the p-values of one contrast to q-values. A protein that was not tested does not count."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from iontrace.backends.protocol import Floats
from iontrace.settings import Correction

#: The experimental null chooses among these least fold changes, and p-values up to this one.
NULL_FOLDS, NULL_MOST_P = (1, 1.1, 1.2, 1.3, 1.4, 1.5, 1.75, 2), 0.05


class Cutoffs(NamedTuple):
    q_value: Floats
    fold: float
    p_value: float
    n_null_calls: int


def _benjamini_hochberg(ascending: Floats) -> Floats:
    return np.minimum.accumulate((ascending * ascending.size / np.arange(1, ascending.size + 1))[::-1])[::-1]


def _holm(ascending: Floats) -> Floats:
    return np.maximum.accumulate(ascending * np.arange(ascending.size, 0, -1))


def _sequential_fisher(ascending: Floats) -> Floats:
    """The least level at which a protein is declared: Fisher's combined test of it and all after it."""
    sums = -2 * np.cumsum(np.log(np.maximum(ascending, np.finfo(float).tiny))[::-1])[::-1]
    levels = np.maximum.accumulate(special.chdtrc(2 * np.arange(ascending.size, 0, -1), sums))
    # Equal p-values share the fate of the last of them.
    return levels[np.searchsorted(ascending, ascending, side="right") - 1]


CORRECTIONS: dict[Correction, Callable[[Floats], Floats]] = {
    "bh": _benjamini_hochberg,
    "holm": _holm,
    "sequential-fisher": _sequential_fisher,
    "none": lambda ascending: ascending,
}


def correct(p_value: Floats, correction: Correction) -> Floats:
    order = np.argsort(p_value)[: np.count_nonzero(~np.isnan(p_value))]
    q_value = np.full(p_value.size, np.nan)
    q_value[order] = np.minimum(CORRECTIONS[correction](p_value[order]), 1)
    return q_value


def by_experimental_null(
    real: tuple[Floats, Floats], null: tuple[Floats, Floats], target: float, least_fold: float
) -> Cutoffs:
    """The cut-offs with the most calls, among those whose calls in the null are at most ``target`` of the real ones.

    Each pair is log2 fold changes and p-values. A protein's q-value is the least such share at which it is called.
    A null with fewer tested proteins counts for as many as the contrast has.
    """
    scale = max(np.count_nonzero(~np.isnan(real[1])) / np.count_nonzero(~np.isnan(null[1])), 1)

    def at(fold: float) -> Cutoffs:
        # A protein that changes less than this is never called.
        real_p, null_p = (np.where(np.abs(log2) >= np.log2(fold), p, np.inf) for log2, p in (real, null))
        order = np.argsort(real_p)[: np.count_nonzero(real_p <= NULL_MOST_P)]
        n_real, n_null = (np.searchsorted(np.sort(p), real_p[order], side="right") for p in (real_p, null_p))
        q_value = np.where(np.isnan(real[1]), np.nan, 1)
        q_value[order] = np.minimum.accumulate(np.minimum(scale * n_null / n_real, 1)[::-1])[::-1]
        n_calls = np.count_nonzero(q_value[order] <= target)
        if not n_calls:
            return Cutoffs(q_value, fold, p_value=0.0, n_null_calls=0)
        last = n_calls - 1
        return Cutoffs(q_value, fold, p_value=float(real_p[order[last]]), n_null_calls=int(n_null[last]))

    choices = [at(fold) for fold in (least_fold, *(fold for fold in NULL_FOLDS if fold > least_fold))]
    return max(choices, key=lambda choice: np.count_nonzero(choice.q_value <= target))
