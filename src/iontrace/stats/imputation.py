"""Values for the gaps of a protein table, a block of proteins at a time. A protein without any value gets none."""

import zlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from iontrace.backends.protocol import Floats, Ints
from iontrace.settings import CompareSettings

#: The normal distribution lies this many of the sample's deviations below its mean, and is this many wide.
DOWNSHIFT, WIDTH = 1.8, 0.3
NEIGHBOURS = 10
MOST_CANDIDATES = 2048
_CANDIDATE_CELLS = 1 << 22
#: A distance counts from this many shared samples on.
_LEAST_SHARED = 3


class ValueStats(NamedTuple):
    """Of log2 values."""

    lowest: float
    #: Per sample: count, sum and sum of squares, in whole units of 2^-16, so that they add up exactly.
    sums: Ints
    #: Per protein.
    n_values: Ints


class Imputer(NamedTuple):
    settings: CompareSettings
    lowest: float
    #: Per sample.
    mean: Floats
    deviation: Floats
    seeds: NDArray[np.uint64]
    #: The centred profiles that neighbours are chosen from, sample × protein.
    candidates: Floats


def value_stats(log2: Floats) -> ValueStats:
    present = ~np.isnan(log2)
    fixed = np.rint(np.nan_to_num(log2) * 2**16).astype(np.int64)
    sums = np.array([present.sum(axis=1), fixed.sum(axis=1), (fixed**2).sum(axis=1)])
    return ValueStats(float(np.min(log2, where=present, initial=np.inf)), sums, present.sum(axis=0))


def make_imputer(
    settings: CompareSettings,
    block_stats: Sequence[ValueStats],
    samples: Sequence[str],
    proteins: Sequence[str],
    read: Callable[[Ints], Floats],
) -> Imputer:
    """``read`` gives the log2 values of some proteins."""
    count, total, squares = sum(block.sums for block in block_stats) / np.array([[1], [2**16], [2**32]])
    mean = total / np.where(count > 1, count, np.nan)
    deviation = np.sqrt(np.maximum(squares - total * mean, 0) / np.maximum(count - 1, 1))
    candidates = np.empty((len(samples), 0))
    if settings.impute == "neighbours":
        n_values = np.concatenate([block.n_values for block in block_stats])
        most = min(MOST_CANDIDATES, max(_CANDIDATE_CELLS // len(samples), 4 * NEIGHBOURS), np.count_nonzero(n_values))
        chosen = np.lexsort((np.array(proteins, str), _seeds(proteins), -n_values))[:most]
        candidates = _centred(read(np.sort(chosen))[:, np.argsort(np.argsort(chosen))])[0]
    return Imputer(
        settings=settings,
        lowest=min(block.lowest for block in block_stats),
        mean=mean,
        deviation=deviation,
        seeds=_seeds(samples),
        candidates=candidates,
    )


def impute(log2: Floats, proteins: Sequence[str], imputer: Imputer) -> Floats:
    """``log2`` is sample × protein."""
    gaps = np.isnan(log2)
    gaps &= ~gaps.all(axis=0)
    match imputer.settings.impute:
        case "lowest":
            return np.where(gaps, imputer.lowest, log2)
        case "constant":
            return np.where(gaps, np.log2(imputer.settings.impute_value), log2)
        case "normal":
            draws = special.ndtri(_uniform(imputer.seeds[:, None] << np.uint64(32) | _seeds(proteins)))
            drawn = imputer.mean[:, None] + imputer.deviation[:, None] * (WIDTH * draws - DOWNSHIFT)
            return np.where(gaps, drawn, log2)
        case "neighbours":
            return _from_neighbours(log2, imputer.candidates)
    return log2


def _from_neighbours(log2: Floats, candidates: Floats) -> Floats:
    """A gap gets the mean of the nearest profiles that have a value there, each moved to the protein's level."""
    profiles, level = _centred(log2)
    filled = log2.copy()
    x, y = np.nan_to_num(profiles), np.nan_to_num(candidates)
    has_x, has_y = ((~np.isnan(values)).astype(float) for values in (profiles, candidates))
    n_shared = has_x.T @ has_y
    offset = (x.T @ has_y - has_x.T @ y) / np.maximum(n_shared, 1)
    distance = ((x * x).T @ has_y - 2 * x.T @ y + has_x.T @ (y * y)) / np.maximum(n_shared, 1) - offset**2
    # Rounded, so that the order does not hang on how the products were summed.
    distance = np.where(n_shared >= _LEAST_SHARED, distance.round(10), np.inf)
    # The protein itself may be the nearest, but never has a value in its own gap.
    nearest = np.argsort(distance, axis=1, kind="stable")[:, : 3 * NEIGHBOURS]
    sample, protein = np.nonzero(np.isnan(log2))
    total, count = np.zeros((2, sample.size))
    for rank in nearest.T:
        chosen = protein, rank[protein]
        value = candidates[sample, chosen[1]] + offset[chosen]
        counts = ~np.isnan(value) & np.isfinite(distance[chosen]) & (count < NEIGHBOURS)
        total = total + np.where(counts, value, 0)
        count = count + counts
    filled[sample, protein] = level[protein] + total / np.where(count > 0, count, np.nan)
    return filled


def _centred(log2: Floats) -> tuple[Floats, Floats]:
    level = np.nansum(log2, axis=0) / np.maximum((~np.isnan(log2)).sum(axis=0), 1)
    return log2 - level, level


def _seeds(names: Sequence[str]) -> NDArray[np.uint64]:
    return np.array([zlib.crc32(str(name).encode()) for name in names], np.uint64)


def _uniform(seeds: NDArray[np.uint64]) -> Floats:
    """A cell's draw follows from its two names alone, by the SplitMix64 hash."""
    bits = seeds + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ bits >> np.uint64(shift)) * np.uint64(factor)
    return (((bits ^ bits >> np.uint64(31)) >> np.uint64(12)) + 0.5) / 2**52
