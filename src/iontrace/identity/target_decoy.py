"""Target-decoy competition (Elias and Gygi 2007), and whether a score runs the way that it needs."""

import numpy as np

from iontrace.backends.protocol import Flags, Floats

#: In units of G, the statistic of a likelihood ratio test. Chance hardly ever gives the first at any cut. The second
#: is enough where the reversed score would also accept twice as many targets.
_SURE_EVIDENCE = 20.0
_SOME_EVIDENCE = 4.0


def target_decoy_q_values(score: Floats, is_decoy: Flags) -> Floats:
    """The least share of decoys per target at any cut that lets a PSM through. Equal scores share a cut."""
    _, level = np.unique(-score, return_inverse=True)
    decoys, targets = (np.cumsum(np.bincount(level, weights=kind)) for kind in (is_decoy, ~is_decoy))
    rate = np.minimum(decoys / np.maximum(targets, 1), 1)
    return np.minimum.accumulate(rate[::-1])[::-1][level]


def runs_backwards(score: Floats, is_decoy: Flags, max_q: float) -> bool:
    """Whether decoys score higher than targets.

    Most targets of a search may be as wrong as its decoys, so this looks for the cut that best parts the two.
    """
    if is_decoy.all() or not is_decoy.any():
        return False
    _, level = np.unique(-score, return_inverse=True)
    above = np.array([np.cumsum(np.bincount(level, weights=kind)) for kind in (is_decoy, ~is_decoy)])
    totals = above[:, -1:]
    observed = np.array([above, totals - above])  # (side of the cut, decoys or targets, cut)
    expected = observed.sum(axis=1, keepdims=True) * totals / score.size
    ratios = np.divide(observed, expected, out=np.ones(observed.shape), where=observed > 0)
    evidence = 2 * (observed * np.log(ratios)).sum(axis=(0, 1))
    favours_decoys = observed[0, 0] > expected[0, 0]
    backwards = evidence[favours_decoys].max(initial=0)
    if backwards <= max(evidence[~favours_decoys].max(initial=0), _SOME_EVIDENCE):
        return False
    n_accepted = np.sum(target_decoy_q_values(score, is_decoy)[~is_decoy] <= max_q)
    n_reversed = np.sum(target_decoy_q_values(-score, is_decoy)[~is_decoy] <= max_q)
    return bool(backwards > _SURE_EVIDENCE or n_reversed > 2 * n_accepted)
