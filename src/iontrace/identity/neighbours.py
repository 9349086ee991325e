"""Finding the ions whose m/z windows could hold the same signal."""

from collections.abc import Iterator
from itertools import count

import numpy as np
import polars as pl

from iontrace.backends.protocol import Flags, Floats, Ints

CLAIM_COLUMNS = ("mz", "charge", "apex_scan", "mobility", "faims_volts")


def close_pairs(mz: Floats, ppm: float) -> Iterator[tuple[Ints, Ints]]:
    """Yield every pair within ``ppm`` once: first all next neighbours, then all next but one, and so on."""
    order = np.argsort(mz)
    ascending = mz[order]
    lower = np.arange(mz.size)
    for distance in count(1):
        lower = lower[lower + distance < mz.size]
        lower = lower[ascending[lower + distance] <= ascending[lower] * (1 + 1e-6 * ppm)]
        if not lower.size:
            return
        yield order[lower], order[lower + distance]


def outranked(claims: pl.DataFrame, rank: Ints, ppm: float, mobility_window: float) -> Flags:
    """Mark the claims to a peak that one of lower rank has too: one ``mz``, ``charge``, ``apex_scan``, voltage and
    ``mobility``.
    """
    mz, charge, scan, mobility = (claims[name].to_numpy() for name in ("mz", "charge", "apex_scan", "mobility"))
    voltage = claims["faims_volts"].rank("dense").to_numpy()
    lost = np.zeros(rank.size, bool)
    for lighter, heavier in close_pairs(mz, ppm):
        # Few pairs pass this, so only those are looked at further.
        is_coeluting = np.abs(scan[lighter] - scan[heavier]) <= 1
        a, b = lighter[is_coeluting], heavier[is_coeluting]
        same = (charge[a] == charge[b]) & (voltage[a] == voltage[b])
        same &= ~(np.abs(np.log(mobility[a] / mobility[b])) > mobility_window) & (rank[a] != rank[b])
        lost[np.where(rank[a] > rank[b], a, b)[same]] = True
    return lost


def owned(claims: pl.DataFrame, owners: pl.DataFrame, ppm: float, mobility_window: float) -> Flags:
    """Mark the claims to a peak that one of the owners has."""
    both = pl.concat([claims.select(CLAIM_COLUMNS), owners.select(CLAIM_COLUMNS)], how="vertical_relaxed")
    rank = (np.arange(both.height) < claims.height).astype(np.int64)
    return outranked(both, rank, ppm, mobility_window)[: claims.height]
