"""The false discovery rate of transfers, down a ranking of the peaks that won their competition."""

from typing import NamedTuple

import numpy as np

from iontrace.backends.protocol import Flags, Floats


class Ranking(NamedTuple):
    score: Floats
    #: Of several decoy times for one ion, each counts in part.
    weight: Floats
    at_decoy_time: Flags
    is_decoy: Flags
    #: The chances that the peptide is wrong, and that its donors were on another ion's peak.
    peptide_doubt: Floats
    peak_doubt: Floats


def transfer_q_values(ranking: Ranking, added: float = 1) -> Floats:
    """The least (``added`` + R + max(E, D − B) + W) / N of any cut that lets a peak through.

    Of the N above a cut, R are target peptides at a decoy time, D decoy peptides at the predicted time, and B decoy
    peptides at a decoy time. B stands for those of D whose peak is wrong too, which R has counted. E and W add up the
    two doubts of the rest. Every run has the same few decoy peptides, so a D that is low by chance would not average
    out over runs; E is its floor.
    """
    _, level = np.unique(-ranking.score, return_inverse=True)

    def above_each_cut(share: Flags | Floats | int) -> Floats:
        return np.cumsum(np.bincount(level, ranking.weight * share))

    at_decoy_time = ranking.at_decoy_time
    is_decoy = ranking.is_decoy
    is_target = ~(at_decoy_time | is_decoy)
    n = above_each_cut(1)
    r = above_each_cut(at_decoy_time & ~is_decoy)
    d = above_each_cut(~at_decoy_time & is_decoy)
    b = above_each_cut(at_decoy_time & is_decoy)
    e = above_each_cut(ranking.peptide_doubt * is_target)
    w = above_each_cut(ranking.peak_doubt * is_target)
    rate = np.clip((added + r + np.maximum(e, d - b) + w) / n, 0, 1)
    return np.minimum.accumulate(rate[::-1])[::-1][level]
