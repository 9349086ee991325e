"""Log odds of being right that expect as many errors as were counted."""

import numpy as np
import polars as pl
from scipy.special import expit

from iontrace.backends.protocol import Flags, Floats, Ints
from iontrace.identity.transfer.discriminant import learn

#: The features are few, so this many decoys can correct a guess.
_LEAST_EXAMPLES = 10
_MOST_STEPS = 100
_SETTLED_STEP = 1e-12


def learned_log_odds(features: pl.DataFrame, guess: pl.Expr, is_decoy: Flags, fold: Ints, *, threads: int) -> Floats:
    """Each decoy stands for a false target. Without any, the odds are infinite."""
    if is_decoy.all() or not is_decoy.any():
        return np.full(fold.size, np.inf)
    features = features.cast(pl.Float32)
    log_odds = features.select(guess).to_series().to_numpy().astype(np.float64)
    log_odds += shift_for_count(log_odds[~is_decoy], is_decoy.sum())
    if model := learn(features.to_numpy(), log_odds, is_decoy, fold, threads=threads, least_examples=_LEAST_EXAMPLES):
        log_odds = model.log_odds(features.to_numpy(), log_odds, fold)
    return log_odds + shift_for_count(log_odds[~is_decoy], is_decoy.sum())


def shift_for_count(log_odds: Floats, n_wrong: float, sizes: Floats | None = None) -> float:
    """What to add to the log odds so that they expect so many errors. An error counts as much as its size."""
    sizes = np.ones(log_odds.size) if sizes is None else sizes
    wanted = min(n_wrong, 0.99 * sizes.sum())
    reach = np.abs(log_odds).max() + 50
    # Newton's method on the logarithm of the count, kept within a bracket. Importing SciPy's solvers takes longer.
    low, high = -reach, reach
    shift = 0.0
    for _ in range(_MOST_STEPS):
        false_chance = expit(-log_odds - shift)
        n_false = sizes @ false_chance
        low, high = (shift, high) if n_false > wanted else (low, shift)
        with np.errstate(all="ignore"):
            step = np.log(n_false / wanted) * n_false / (sizes @ (false_chance * (1 - false_chance)))
        if abs(step) < _SETTLED_STEP:
            break
        shift = shift + step if low < shift + step < high else (low + high) / 2
    return float(shift)
