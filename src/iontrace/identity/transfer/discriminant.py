"""A discriminant that is learned from targets and decoys, without labels.

Decoys stand for the false targets, one for one. So a logistic regression of decoys against targets, each target
weighted by its chance of being true, gives the odds that a target is false; and those odds give new weights. The
regression is additive, with a broken line for each feature.
"""

from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from iontrace.backends.protocol import Flags, Floats, Ints
from iontrace.jit import frozen, kernel
from iontrace.signal.curves import quantiles
from iontrace.threads import map_in_order

FOLDS = 3
#: With fewer targets or decoys than this, the lines cannot bend. By default the first guess is then kept.
MIN_EXAMPLES = 40
_KNOTS = 7
_EXAMPLES_PER_KNOT = 100
_ROUNDS = 4
_NEWTON_STEPS = 2
#: The penalty on each bend's effect, against the weight of one example.
_RIDGE = 2.0
_BLOCK_EXAMPLES = 2048


class Discriminant(NamedTuple):
    knots: list[Floats]
    #: (fold, column). Each row was learned without the examples of its fold.
    weights: Floats

    def log_odds(self, features: Floats, guess: Floats, fold: Ints) -> Floats:
        """The log odds that a target is true."""
        log_odds = np.array(guess, np.float64)
        stretches = _Stretches.of(self.knots)
        for rows in _blocks(fold.size):
            by_fold = self.weights @ stretches.ramps(features[rows])
            log_odds[rows] += by_fold[fold[rows], np.arange(by_fold.shape[1])]
        return log_odds


class _Stretches(NamedTuple):
    """Those between neighbouring knots, of all features."""

    feature: Ints
    start: Floats
    length: Floats

    @classmethod
    def of(cls, knots: list[Floats]) -> "_Stretches":
        return cls(
            feature=np.repeat(np.arange(len(knots)), [of_feature.size - 1 for of_feature in knots]),
            start=np.concatenate([of_feature[:-1] for of_feature in knots], dtype=np.float64),
            length=np.concatenate([np.diff(of_feature) for of_feature in knots], dtype=np.float64),
        )

    def ramps(self, features: Floats) -> Floats:
        """(ramp, example): a constant, and for each stretch a row that rises from −½ to ½ along it."""
        ramps = np.empty((1 + self.feature.size, len(features)))
        _fill_ramps(frozen(features.T, np.float64), self.feature, self.start, self.length, ramps)
        return ramps


class _Examples(NamedTuple):
    """As many as stay in the cache."""

    ramps: Floats
    guess: Floats
    is_decoy: Flags


def learn(
    features: Floats,
    guess: Floats,
    is_decoy: Flags,
    fold: Ints,
    weight: float = 1,
    threads: int = 1,
    least_examples: int = MIN_EXAMPLES,
) -> Discriminant | None:
    """Correct a ``guess`` of the log odds. Each decoy stands for ``weight`` false targets. None if too few."""
    n_fewer = min(is_decoy.sum(), (~is_decoy).sum())
    if n_fewer < least_examples:
        return None
    n_knots = 2 if n_fewer < MIN_EXAMPLES else int(np.clip(n_fewer // _EXAMPLES_PER_KNOT, 3, _KNOTS))
    levels = np.linspace(0.005, 0.995, n_knots)
    # The line must be able to bend where either kind lies, and decoys may be few.
    knots = [np.unique(np.quantile(_balanced(column, is_decoy), levels)) for column in features.T]
    stretches = _Stretches.of(knots)
    by_fold = []
    for number in range(FOLDS):
        members = np.flatnonzero(fold == number)
        blocks = [members[rows] for rows in _blocks(members.size)]
        by_fold.append([_Examples(stretches.ramps(features[rows]), guess[rows], is_decoy[rows]) for rows in blocks])
    others = [list(chain(*by_fold[:held], *by_fold[held + 1 :])) for held in range(FOLDS)]
    return Discriminant(knots, np.array(list(map_in_order(partial(_fit, decoy_weight=weight), others, threads))))


def _balanced(values: Floats, is_decoy: Flags) -> Floats:
    levels = np.linspace(0, 1, 1000)
    return np.r_[quantiles(values[is_decoy], levels), quantiles(values[~is_decoy], levels)]


def _blocks(n_examples: int) -> list[slice]:
    """No examples make one empty block."""
    return [slice(start, start + _BLOCK_EXAMPLES) for start in range(0, max(n_examples, 1), _BLOCK_EXAMPLES)]


@kernel
def _fill_ramps(features: Floats, feature: Ints, start: Floats, length: Floats, ramps: Floats) -> None:
    for example in range(ramps.shape[1]):
        ramps[0, example] = 1
    for stretch in range(feature.size):
        values = features[feature[stretch]]
        for example in range(values.size):
            along = (values[example] - start[stretch]) / length[stretch]
            ramps[stretch + 1, example] = (0.0 if along < 0 else 1.0 if along > 1 else along) - 0.5


def _fit(blocks: list[_Examples], decoy_weight: float) -> Floats:
    weights = np.zeros(len(blocks[0].ramps))
    ridge = np.r_[1e-3, np.full(weights.size - 1, _RIDGE / 4)]
    log_odds = np.concatenate([block.guess for block in blocks], dtype=np.float64)
    is_decoy = np.concatenate([block.is_decoy for block in blocks])
    sign = np.where(is_decoy, 1.0, -1.0)
    bounds = np.cumsum([block.guess.size for block in blocks])[:-1]

    def loss(weights: Floats, log_odds: Floats, trust: Floats) -> float:
        surprise = np.maximum(sign * log_odds, 0) + np.log1p(np.exp(-np.abs(log_odds)))
        return float(trust @ surprise + ridge @ weights**2 / 2)

    for _ in range(_ROUNDS):
        trust = np.where(is_decoy, decoy_weight, expit(log_odds))
        for _ in range(_NEWTON_STEPS):
            chance = expit(log_odds)
            scales = np.split(np.sqrt(trust * chance * (1 - chance)), bounds)
            errors = np.split(trust * (~is_decoy - chance), bounds)
            curvature = np.diag(ridge)
            slope = -ridge * weights
            for block, scale, error in zip(blocks, scales, errors, strict=True):
                scaled = block.ramps * scale
                curvature += scaled @ scaled.T
                slope += block.ramps @ error
            step = np.linalg.solve(curvature, slope)
            change = np.concatenate([step @ block.ramps for block in blocks])
            before = loss(weights, log_odds, trust)
            while loss(weights + step, log_odds + change, trust) > before and np.abs(step).max() > 1e-6:
                step /= 2
                change /= 2
            weights = weights + step
            log_odds += change
    return weights
