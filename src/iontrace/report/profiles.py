"""Statistics of the protein table, in bounded memory: sums over all of it, and some of its samples in whole."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from iontrace.backends.protocol import Flags, Floats, Ints
from iontrace.io.design.design import by_value
from iontrace.store.tiles import Matrix, Region

#: The samples that are held: at most this many, with at most this many values.
MOST_SAMPLES, _MOST_CELLS = 1000, 8_000_000
#: PCA and the deviations use at most this many proteins.
MOST_PROTEINS = 2000
#: Each of those has a value in at least this share of the held samples.
COMPLETE = 0.7
#: A median or a CV needs this many values.
LEAST_REPLICATES = 3
_BLOCK_CELLS = 1 << 21
_LEAST_PER_CONDITION = 8


class Profiles(NamedTuple):
    conditions: list[str]
    #: Per sample.
    condition: Ints
    n_proteins: Ints
    #: The mean absolute log2 ratio to the median profile; and whether that profile is a fair one to judge by.
    deviation: Floats
    is_judged: Flags
    #: Whether the median profiles are those of the conditions.
    by_condition: bool
    #: Per protein.
    n_samples: Ints
    #: The samples that are held, their log2 intensities, and the proteins that are nearly complete in them.
    held: Ints
    log2: NDArray[np.float32]
    common: Ints


class Components(NamedTuple):
    samples: Ints
    #: (sample, component)
    scores: Floats
    shares: Floats


def survey_proteins(intensity: Matrix, conditions: Sequence[str]) -> Profiles:
    names = sorted(set(conditions), key=by_value)
    numbers = {name: at for at, name in enumerate(names)}
    condition = np.array([numbers[name] for name in conditions])
    n_rows, n_columns = intensity.shape
    held = _choose(condition, min(MOST_SAMPLES, max(_MOST_CELLS // n_columns, _LEAST_PER_CONDITION)))
    log2 = _log2(intensity.rows(held))
    counts = np.count_nonzero(~np.isnan(log2), axis=0)
    ranked = np.lexsort((-np.nansum(log2, axis=0, dtype=np.float64), -counts))[:MOST_PROTEINS]
    common = np.sort(ranked[counts[ranked] >= max(COMPLETE * held.size, 2)])

    sizes = np.bincount(condition[held], minlength=len(names))
    replicated = np.flatnonzero((sizes >= LEAST_REPLICATES) & (np.array(names) != ""))
    # A sample of a condition without enough replicates is set against the whole cohort. That is a fair way to judge
    # it only if all samples are treated so, which they are if most lack replicates.
    is_judged = np.isin(condition, replicated)
    by_condition = bool(is_judged.mean() >= 0.5)
    if not by_condition:
        replicated = replicated[:0]
        is_judged = np.ones(n_rows, bool)
    groups = [*(condition[held] == at for at in replicated), np.ones(held.size, bool)]
    medians = np.array([_median(log2[np.ix_(rows, common)]) for rows in groups])
    group = np.where(is_judged & by_condition, np.searchsorted(replicated, condition), replicated.size)

    n_proteins = np.zeros(n_rows, np.int64)
    n_samples = np.zeros(n_columns, np.int64)
    ratio_sums = np.zeros(n_rows)
    n_ratios = np.zeros(n_rows)
    for rows, columns in _blocks(intensity):
        block = intensity[rows, columns]
        has_value = block > 0
        n_proteins[rows] += has_value.sum(axis=1)
        n_samples[columns] += has_value.sum(axis=0)
        in_block = slice(*np.searchsorted(common, (columns.start, columns.stop)))
        ratios = np.abs(_log2(block[:, common[in_block] - columns.start]) - medians[:, in_block][group[rows]])
        ratio_sums[rows] += np.nansum(ratios, axis=1, dtype=np.float64)
        n_ratios[rows] += (~np.isnan(ratios)).sum(axis=1)
    return Profiles(
        conditions=names,
        condition=condition,
        n_proteins=n_proteins,
        deviation=ratio_sums / np.where(n_ratios > 0, n_ratios, np.nan),
        is_judged=is_judged,
        by_condition=by_condition,
        n_samples=n_samples,
        held=held,
        log2=log2,
        common=common,
    )


def variation(profiles: Profiles) -> Iterator[tuple[str, Floats, Floats]]:
    """For each condition with replicates: its name, and its proteins' CVs and mean log2 intensities."""
    for at in np.unique(profiles.condition[profiles.held]):
        log2 = profiles.log2[profiles.condition[profiles.held] == at]
        if len(log2) > 1 and (profiles.conditions[at] or len(profiles.conditions) == 1):
            log2 = log2[:, np.count_nonzero(~np.isnan(log2), axis=0) >= min(len(log2), LEAST_REPLICATES)]
            if log2.size:
                level: Floats = np.nanmean(log2.astype(np.float64), axis=0)
                linear = np.exp2(log2 - level)
                yield profiles.conditions[at], np.nanstd(linear, axis=0, ddof=1) / np.nanmean(linear, axis=0), level


def principal_components(profiles: Profiles) -> Components | None:
    """A gap counts as the protein's mean. That draws a sample to the middle, so one that is half gaps is left out."""
    log2 = profiles.log2[:, profiles.common].astype(np.float64)
    is_kept = np.isnan(log2).sum(axis=1) <= log2.shape[1] / 2
    log2 = log2[is_kept][:, ~np.isnan(log2[is_kept]).all(axis=0)]
    if len(log2) < 3 or log2.shape[1] < 2:
        return None
    centred = np.nan_to_num(log2 - np.nanmean(log2, axis=0))
    variances, vectors = np.linalg.eigh(centred @ centred.T)
    if variances[-1] < 1e-9:
        return None
    top = variances[:-3:-1].clip(0)
    scores = vectors[:, :-3:-1] * np.sqrt(top)
    scores *= np.where(scores[np.abs(scores).argmax(axis=0), (0, 1)] < 0, -1, 1)
    return Components(profiles.held[is_kept], scores, top / variances.sum())


def _choose(condition: Ints, most: int) -> Ints:
    """Draw the samples to hold, by lot. Among very many conditions, some are taken with their replicates."""
    rng = np.random.default_rng(0)
    sizes = np.bincount(condition)
    order = rng.permutation(condition.size)
    turn = np.empty(condition.size, np.int64)
    order = order[np.argsort(condition[order], kind="stable")]
    turn[order] = np.arange(condition.size) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    share = np.where(turn < _LEAST_PER_CONDITION, 0, turn / sizes[condition])
    return np.sort(np.lexsort((rng.permutation(sizes.size)[condition], share))[:most])


def _log2(block: NDArray[Any]) -> NDArray[np.float32]:
    return np.log2(block, where=block > 0, out=np.full(block.shape, np.nan, np.float32))


def _median(log2: NDArray[np.float32]) -> NDArray[np.float32]:
    """The median of each column with at least two values. A value alone would be its own median."""
    ordered = np.sort(log2, axis=0)
    counts = np.count_nonzero(~np.isnan(log2), axis=0)
    middle = np.take_along_axis(ordered, np.array([(counts - 1) // 2, counts // 2]), axis=0).mean(axis=0)
    return np.where(counts > 1, middle, np.nan).astype(np.float32)


def _blocks(matrix: Matrix) -> Iterator[Region]:
    """Blocks of whole tiles. They are tall, as the shards are."""
    n_rows, n_columns = matrix.shape
    height, width = matrix.tiling.tile
    height = min(height * max(_BLOCK_CELLS // (height * width), 1), n_rows)
    width *= max(_BLOCK_CELLS // (height * width), 1)
    for row, column in product(range(0, n_rows, height), range(0, n_columns, width)):
        yield slice(row, row + height), slice(column, column + width)
