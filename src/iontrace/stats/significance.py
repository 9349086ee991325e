"""Tests on log2 values. Each gives a log2 fold change and a two-sided p-value per contrast and protein."""

from collections.abc import Callable

import numpy as np
from scipy import special

from iontrace.backends.protocol import Floats, Ints
from iontrace.settings import Test
from iontrace.stats.models import Moments

#: Below this, a variance is what rounding leaves of equal values.
_NO_VARIANCE = 1e-24


def moderated(moments: Moments, pairs: Ints) -> tuple[Floats, Floats]:
    """Smyth (Stat. Appl. Genet. Mol. Biol. 2004). Each variance is pooled over all conditions, and then shrunken."""
    df = moments.residual_df
    variance = np.where(df > 0, moments.residual_squares, 0) / np.maximum(df, 1)
    prior_variance, prior_df = fit_prior(variance[df > 0], df[df > 0])
    shrunken = prior_variance if np.isinf(prior_df) else (df * variance + prior_df * prior_variance) / (df + prior_df)
    return moments.effect, _two_sided(
        moments.effect, moments.unscaled_variance * shrunken, np.minimum(df + prior_df, df.sum())
    )


def fit_prior(variance: Floats, df: Floats) -> tuple[float, float]:
    """The scale and degrees of freedom of the variances' F distribution, from the moments of their logarithms."""
    if variance.size < 2:
        return float(variance.sum()), 0
    variance = np.maximum(variance, 1e-5 * (np.median(variance) or 1))
    logs = np.log(variance) - special.digamma(df / 2) + np.log(df / 2)
    excess = logs.var(ddof=1) - special.polygamma(1, df / 2).mean()
    if excess <= 0:
        return float(variance.mean()), np.inf
    # Newton's method on the reciprocal of the trigamma function, which is nearly straight.
    half = 0.5 + 1 / excess
    for _ in range(50):
        trigamma = special.polygamma(1, half)
        half += trigamma * (1 - trigamma / excess) / special.polygamma(2, half)
    return float(np.exp(logs.mean() + special.digamma(half) - np.log(half))), float(2 * half)


def student(moments: Moments, pairs: Ints) -> tuple[Floats, Floats]:
    n, mean, squares = _of_conditions(moments, pairs.T)
    df = n.sum(axis=0) - 2
    return mean[0] - mean[1], _two_sided(mean[0] - mean[1], squares.sum(axis=0) / df * (1 / n).sum(axis=0), df)


def welch(moments: Moments, pairs: Ints) -> tuple[Floats, Floats]:
    n, mean, squares = _of_conditions(moments, pairs.T)
    parts = squares / (n - 1) / n
    df = parts.sum(axis=0) ** 2 / (parts**2 / (n - 1)).sum(axis=0)
    return mean[0] - mean[1], _two_sided(mean[0] - mean[1], parts.sum(axis=0), df)


def anova(moments: Moments, pairs: Ints) -> tuple[Floats, Floats]:
    """One test over all conditions that the contrasts name, whose p-value each contrast repeats."""
    n, mean, squares = _of_conditions(moments, np.unique(pairs))
    total = n.sum(axis=0)
    n_groups = (n > 0).sum(axis=0)
    between = np.nansum(n * (mean - np.nansum(n * mean, axis=0) / total) ** 2, axis=0) / (n_groups - 1)
    within = squares.sum(axis=0) / (total - n_groups)
    p_value = special.fdtrc(n_groups - 1, total - n_groups, between / np.where(within > _NO_VARIANCE, within, np.nan))
    effect = moments.mean[pairs[:, 0]] - moments.mean[pairs[:, 1]]
    return effect, np.where(np.isnan(effect), np.nan, p_value)


TESTS: dict[Test, Callable[[Moments, Ints], tuple[Floats, Floats]]] = {
    "moderated": moderated,
    "student": student,
    "welch": welch,
    "anova": anova,
}


def _of_conditions(moments: Moments, conditions: Ints) -> tuple[Floats, Floats, Floats]:
    return moments.n[conditions], moments.mean[conditions], moments.squares[conditions]


def _two_sided(effect: Floats, variance: Floats, df: Floats) -> Floats:
    return 2 * special.stdtr(df, -np.abs(effect) / np.sqrt(np.where(variance > _NO_VARIANCE, variance, np.nan)))
