"""A discriminant that is learned from targets and decoys, without labels.

Decoys stand for the false targets, one for one. So a logistic regression of decoys against targets, each target
weighted by its chance of being true, gives the odds that a target is false; and those odds give new weights. The
regression is additive, with a broken line for each feature.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from iontrace.backends.protocol import Flags, Floats, Ints

FOLDS = 3
#: This many targets and this many decoys are needed. With fewer, the first guess is kept.
MIN_EXAMPLES = 40
_KNOTS = 7
_EXAMPLES_PER_KNOT = 100
_ROUNDS = 4
_NEWTON_STEPS = 2
#: The penalty on each bend's effect, against the weight of one example.
_RIDGE = 2.0


class Discriminant(NamedTuple):
    knots: list[Floats]
    #: (fold, column). Each row was learned without the examples of its fold.
    weights: Floats

    def log_odds(self, features: Floats, guess: Floats, fold: Ints) -> Floats:
        """The log odds that a target is true."""
        return guess + (_ramps(features, self.knots) @ self.weights.T)[np.arange(fold.size), fold]


def learn(features: Floats, guess: Floats, is_decoy: Flags, fold: Ints, weight: float = 1) -> Discriminant | None:
    """Correct a ``guess`` of the log odds. Each decoy stands for ``weight`` false targets. None if too few."""
    n_fewer = min(is_decoy.sum(), (~is_decoy).sum())
    if n_fewer < MIN_EXAMPLES:
        return None
    levels = np.linspace(0.005, 0.995, int(np.clip(n_fewer // _EXAMPLES_PER_KNOT, 3, _KNOTS)))
    # The line must be able to bend where either kind lies, and decoys may be few.
    knots = [np.unique(np.quantile(_balanced(column, is_decoy), levels)) for column in features.T]
    columns = _ramps(features, knots)
    weights = [
        _fit(columns[fold != held], guess[fold != held], is_decoy[fold != held], weight) for held in range(FOLDS)
    ]
    return Discriminant(knots, np.array(weights))


def _balanced(values: Floats, is_decoy: Flags) -> Floats:
    levels = np.linspace(0, 1, 1000)
    return np.r_[np.quantile(values[is_decoy], levels), np.quantile(values[~is_decoy], levels)]


def _ramps(features: Floats, knots: list[Floats]) -> Any:
    """A constant, and for each stretch between knots a column that rises from −½ to ½ along it."""
    feature = np.repeat(np.arange(len(knots)), [of_feature.size - 1 for of_feature in knots])
    start = np.concatenate([of_feature[:-1] for of_feature in knots])
    length = np.concatenate([np.diff(of_feature) for of_feature in knots])
    return np.column_stack([np.ones(len(features)), np.clip((features[:, feature] - start) / length, 0, 1) - 0.5])


def _fit(columns: Floats, guess: Floats, is_decoy: Flags, decoy_weight: float) -> Floats:
    weights = np.zeros(columns.shape[1])
    ridge = np.r_[1e-3, np.full(weights.size - 1, _RIDGE / 4)]

    def loss(weights: Floats, trust: Floats) -> float:
        signed = np.where(is_decoy, 1, -1) * (guess + columns @ weights)
        return float(trust @ np.logaddexp(0, signed) + ridge @ weights**2 / 2)

    for _ in range(_ROUNDS):
        trust = np.where(is_decoy, decoy_weight, expit(guess + columns @ weights))
        for _ in range(_NEWTON_STEPS):
            chance = expit(guess + columns @ weights)
            scaled = columns * np.sqrt(trust * chance * (1 - chance))[:, None]
            slope = columns.T @ (trust * (~is_decoy - chance)) - ridge * weights
            step = np.linalg.solve(scaled.T @ scaled + np.diag(ridge), slope)
            before = loss(weights, trust)
            while loss(weights + step, trust) > before and np.abs(step).max() > 1e-6:
                step /= 2
            weights = weights + step
    return weights
