"""Choosing the runs that a cohort's scores are learned from."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

OfRun = TypeVar("OfRun")


def sample_of_runs(runs: Sequence[OfRun], most: int) -> list[OfRun]:
    """By a fixed shuffle, since an even step could fall in with the order of fractions or conditions."""
    return [runs[at] for at in np.sort(np.random.default_rng(0).permutation(len(runs))[:most])]
