"""The columns of a wide table that are the means of others, as their first rows show.

A sample may lie halfway between two others by design. So a column is left out only if its name or its place agrees with
its values; any other is just named.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

#: By row and column, with 0 for a missing value.
Values = NDArray[np.float64]
#: For each group, whether each column is in it.
Groups = NDArray[np.bool_]

#: Tools round the means that they write, PEAKS to three digits.
_ROUNDING = 0.01
#: Fewer rows than these could come that close by chance, so they are held to a tighter tolerance.
_FEW_ROWS = 10
_ROUNDING_OF_FEW_ROWS = 0.001
_FEWEST_ROWS = 2
#: Up to this many columns, every subset is tried as a group.
_MOST_FOR_SUBSETS = 12
#: Beyond this many columns, only groups of like names are tried.
_MOST_FOR_SEARCH = 100
_PROBE_ROWS = 4
_WORD = re.compile(r"[^\W\d_]+|\d+")
_MOST_WORDS = 8


class GroupMeans(NamedTuple):
    #: Columns that are no samples.
    certain: list[str]
    #: Columns whose values are those of means, while neither name nor place confirms it.
    suspected: list[str]


def find_group_means(
    samples: Mapping[str, str], read: Callable[[Sequence[str]], Values], *, means_follow: bool, takes_any: bool
) -> GroupMeans:
    """Find the means among ``samples``, which maps each column to its sample's name.

    With ``means_follow``, the tool is known to write the means of all groups after the samples. With ``takes_any``,
    nothing says that the table has means, and multiples of one column, as in a made-up dilution series, are none.
    """
    named = _groups_by_name(samples)
    certain = []
    if named:
        columns = list(dict.fromkeys(name for head, members in named.items() for name in (head, *members)))
        values = dict(zip(columns, read(columns).T, strict=True))
        certain = [
            head
            for head, members in named.items()
            if _sums_up(values[head], np.stack([values[name] for name in members], axis=1), by_any_statistic=True)
        ]
    columns = [name for name in samples if name not in certain]
    if not 2 < len(columns) <= _MOST_FOR_SEARCH:
        return GroupMeans(certain, [])

    table = read(columns)
    found = _groups_by_value(table)
    if means_follow and (trailing := _trailing_means(found, len(columns))):
        return GroupMeans([*certain, *(columns[place] for place in trailing)], [])
    suspected = [
        columns[place] for place, groups in found.items() if not (takes_any and _is_proportional(table[:, groups[0]]))
    ]
    return GroupMeans(certain, suspected)


def _groups_by_name(samples: Mapping[str, str]) -> dict[str, list[str]]:
    """For each column whose name is part of several others, those others: ``ko`` has ``ko_1`` and ``ko_2``."""
    words = {column: tuple(_WORD.findall(name.lower())) for column, name in samples.items()}
    heads = {name: column for column, name in words.items()}
    groups = defaultdict[str, list[str]](list)
    for column, name in words.items():
        lengths = range(1, min(len(name), _MOST_WORDS))
        for part in {name[start : start + length] for length in lengths for start in range(len(name) - length + 1)}:
            if part in heads:
                groups[heads[part]].append(column)
    return {column: groups[column] for column in samples if len(groups[column]) > 1}


def _groups_by_value(values: Values) -> dict[int, list[list[int]]]:
    """For each column that is a mean, the groups that fit and lie all on one side of it, the smallest first."""
    n_columns = values.shape[1]
    groups = _likely_groups(values)
    probe = values[np.argsort(-(values > 0).sum(axis=1), kind="stable")[:_PROBE_ROWS]]
    sums = groups @ probe.T
    sizes = groups.sum(axis=1)
    mean_of_present = sums / np.maximum(groups @ (probe.T > 0).astype(np.float64), 1)
    mean_of_all = sums / sizes[:, None]
    means = mean_of_present, mean_of_all
    first = groups.argmax(axis=1)
    last = n_columns - 1 - groups[:, ::-1].argmax(axis=1)

    found = {}
    for place in np.flatnonzero(probe.any(axis=0)).tolist():
        is_near = [np.isclose(mean, probe[:, place], rtol=_ROUNDING, atol=0).all(axis=1) for mean in means]
        likely = np.flatnonzero((is_near[0] | is_near[1]) & ((last < place) | (first > place)))
        likely = likely[np.argsort(sizes[likely], kind="stable")][:_MOST_FOR_SEARCH]
        if fitting := [group for group in groups[likely] if _sums_up(values[:, place], values[:, group])]:
            found[place] = [np.flatnonzero(group).tolist() for group in fitting]
    return found


def _likely_groups(values: Values) -> Groups:
    """All subsets of a few columns. Of more, the runs of neighbours, and those that a regression picks."""
    places = np.arange(values.shape[1])
    if places.size <= _MOST_FOR_SUBSETS:
        groups = (np.arange(1 << places.size)[:, None] >> places & 1).astype(bool)
    else:
        starts, stops = np.triu_indices(places.size)
        groups = np.concatenate([(starts[:, None] <= places) & (places <= stops[:, None]), _regressed_groups(values)])
    return groups[groups.sum(axis=1) > 1]


def _regressed_groups(values: Values) -> Groups:
    """For each column, the earlier ones that have a weight in it. This needs rows without a missing value."""
    n_columns = values.shape[1]
    groups = np.zeros((n_columns, n_columns), bool)
    rows = values[(values > 0).all(axis=1)]
    rows = rows / rows.mean(axis=1, keepdims=True)
    independent = [0]
    for place in range(1, min(n_columns, len(rows))):
        weights = np.linalg.lstsq(rows[:, independent], rows[:, place], rcond=None)[0]
        if np.allclose(rows[:, independent] @ weights, rows[:, place], rtol=2 * _ROUNDING):
            groups[place, independent] = weights > weights.max() / 2
        else:
            independent.append(place)
    return groups


def _trailing_means(found: Mapping[int, list[list[int]]], n_columns: int) -> list[int]:
    """The last columns, if they are the means of two or more groups, and each earlier column is in just one."""
    for start in range(n_columns - 2, 0, -1):
        trailing = list(range(start, n_columns))
        groups = [next((group for group in found.get(place, []) if group[-1] < start), None) for place in trailing]
        if all(groups) and sorted(member for group in groups for member in group or ()) == list(range(start)):
            return trailing
    return []


def _sums_up(column: Values, members: Values, by_any_statistic: bool = False) -> bool:
    """Whether the column is the members' mean in every row, with missing values either left out or taken for 0."""
    has_members = members.any(axis=1)
    if column[~has_members].any():
        return False
    column = column[has_members]
    members = members[has_members]
    rounding = _ROUNDING if len(column) >= _FEW_ROWS else _ROUNDING_OF_FEW_ROWS
    # Any column is the mean of its copies.
    differs = np.ptp(members, axis=1) > 5 * rounding * members.max(axis=1)
    if differs.sum() < max(_FEWEST_ROWS, len(column) / 4):
        return False
    present = np.where(members > 0, members, np.nan)
    statistics = [members.mean(axis=1), np.nanmean(present, axis=1)]
    if by_any_statistic:
        statistics += [members.sum(axis=1), np.nanmedian(present, axis=1), np.exp(np.nanmean(np.log(present), axis=1))]
    return any(np.allclose(statistic, column, rtol=rounding, atol=0) for statistic in statistics)


def _is_proportional(values: Values) -> bool:
    rows = values[(values > 0).all(axis=1)]
    shares = rows / rows.sum(axis=1, keepdims=True)
    return len(rows) > 0 and np.allclose(shares, shares[0], rtol=_ROUNDING_OF_FEW_ROWS, atol=0)
