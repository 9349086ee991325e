"""Keeping to the values that a protein's ions link. See ``quant.sample_groups``."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from iontrace.backends.protocol import Flags, Ints
from iontrace.schema import NO_SAMPLE_GROUP
from iontrace.stats.groups import Groups


class LinkedValues(NamedTuple):
    #: (sample, protein): the value is of another sample group than its condition's.
    is_stray: Flags
    #: (contrast, protein): both conditions have values, but no ion links them.
    is_unlinked: Flags


def linked_values(sample_group: NDArray[Any], is_measured: Flags, groups: Groups, pairs: Ints) -> LinkedValues:
    """Give each condition one sample group for each protein: of those that it has, the one that spans most conditions,
    and then most samples.
    """
    is_stray = np.zeros(is_measured.shape, bool)
    # As (condition, protein), and -1 where the condition has no value.
    chosen = np.full((len(groups.conditions), is_measured.shape[1]), -1)
    takes_part = (groups.unit >= 0)[:, None] & is_measured
    sample, protein = np.nonzero(takes_part & (takes_part & (sample_group > 0)).any(axis=0))
    if sample.size:
        condition = groups.condition[groups.unit[sample]]
        # A value of no group is given one of its own.
        group = sample_group[sample, protein].astype(np.int64)
        group[group == NO_SAMPLE_GROUP] += sample[group == NO_SAMPLE_GROUP]
        _, member, n_samples = np.unique(protein * (group.max() + 1) + group, return_inverse=True, return_counts=True)
        n_conditions = np.bincount(np.unique(member * len(chosen) + condition) // len(chosen))
        best_first = np.lexsort((group, -n_samples[member], -n_conditions[member]))
        cells, first = np.unique((condition * chosen.shape[1] + protein)[best_first], return_index=True)
        chosen.flat[cells] = group[best_first[first]]
        is_stray[sample, protein] = group != chosen[condition, protein]
    numerator, denominator = chosen[pairs.T]
    return LinkedValues(is_stray, (numerator != denominator) & (numerator >= 0) & (denominator >= 0))
