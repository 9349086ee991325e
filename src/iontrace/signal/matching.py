"""Pairing the features of two lists by m/z and time."""

from typing import NamedTuple

import numpy as np

from iontrace.backends.protocol import Floats, Ints


class Places(NamedTuple):
    mz: Floats
    charge: Ints
    seconds: Floats

    def take(self, which: slice) -> "Places":
        return Places(self.mz[which], self.charge[which], self.seconds[which])


def near_pairs(a: Places, b: Places, ppm: float, seconds: float) -> tuple[Ints, Ints]:
    """Every pair of one charge within both tolerances, as places in ``a`` and in ``b``."""
    order = np.argsort(b.mz, kind="stable")
    start = np.searchsorted(b.mz[order], a.mz * (1 - ppm * 1e-6), side="left")
    count = np.searchsorted(b.mz[order], a.mz * (1 + ppm * 1e-6), side="right") - start
    left = np.repeat(np.arange(a.mz.size), count)
    right = order[np.arange(left.size) + np.repeat(start - (np.cumsum(count) - count), count)]
    near = (a.charge[left] == b.charge[right]) & (np.abs(a.seconds[left] - b.seconds[right]) <= seconds)
    return left[near], right[near]


def match(a: Places, b: Places, ppm: float, seconds: float) -> tuple[Ints, Ints]:
    """Pair one to one, the nearest first. Distance is in units of the tolerances, with time counting most."""
    left, right = near_pairs(a, b, ppm, seconds)
    by_mz = (a.mz[left] / b.mz[right] - 1) * 1e6 / ppm
    order = np.argsort(np.abs(a.seconds[left] - b.seconds[right]) / seconds + by_mz**2 / 4, kind="stable")
    left, right = left[order], right[order]
    partner = np.full(a.mz.size, -1)
    # A pair that is the nearest left for both of its members is one that the greedy order would take.
    while left.size:
        firsts = np.intersect1d(np.unique(left, return_index=True)[1], np.unique(right, return_index=True)[1])
        partner[left[firsts]] = right[firsts]
        free = (partner[left] < 0) & ~np.isin(right, right[firsts])
        left, right = left[free], right[free]
    return np.flatnonzero(partner >= 0), partner[partner >= 0]
