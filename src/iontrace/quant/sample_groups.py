"""Which samples a protein's ions link.

Ions of one protein differ in intensity by orders of magnitude, so two samples can be compared only through an ion that
both have, or through a chain of samples that share ions. Samples that such chains join are a *sample group* of that
protein, and the ions that they have belong to the same group. Every estimator gives values to all groups, but a ratio
between two groups is no measurement.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from iontrace.backends.protocol import Backend, Bulk, Flags, Ints, is_on_device
from iontrace.jit import frozen, kernel
from iontrace.schema import NO_SAMPLE_GROUP

Groups = NDArray[np.uint16]

#: Whatever is not a positive, normal float32 is missing.
_LEAST_VALUE = float(np.finfo(np.float32).tiny)
_NO_LABEL = 2**31 - 1
_FIRST_SAMPLES = 32


class IonLinks:
    """Gathers the links between ions, from one block of samples or from several.

    The ions of protein ``p`` are the columns ``offsets[p]:offsets[p + 1]``, and only those that are used link anything.
    """

    def __init__(self, offsets: Ints, is_used: Flags, backend: Backend) -> None:
        self._backend = backend
        self._offsets = frozen(offsets, np.int64)
        self._is_used = frozen(is_used, np.bool_)
        #: Each ion points towards the first of its group.
        self._leader = np.arange(is_used.size)

    def add_samples(self, block: Bulk) -> None:
        backend = self._backend
        if not is_on_device(block):
            _join_ions(_read_only(block), self._offsets, self._is_used, self._leader)
            return
        # Most proteins are one group after a few samples, so only the others are looked at further.
        self.add_samples(backend.to_host(_has_value(block[:_FIRST_SAMPLES], self._is_used, backend)))
        _, ions, offsets = _split_proteins(self.ion_groups(), self._offsets)
        if ions.size and block.shape[0] > _FIRST_SAMPLES:
            columns = block.take(backend.to_device(ions), axis=1)
            leader = np.searchsorted(ions, self._leader[ions])
            self._leader[ions] = ions[_join_on_device(columns, offsets, self._is_used[ions], leader, backend)]

    def ion_groups(self) -> Groups:
        """Within each protein, groups count from 0 in the order of their first ions. An unused ion has 0."""
        leader = self._leader
        while not np.array_equal(leader, further := leader[leader]):
            leader = further
        leaders_before = np.r_[0, np.cumsum(self._is_used & (leader == np.arange(leader.size)))]
        number = leaders_before[leader] - np.repeat(leaders_before[self._offsets[:-1]], np.diff(self._offsets))
        return np.where(self._is_used, number, 0).clip(max=NO_SAMPLE_GROUP).astype(np.uint16)


def count_groups(ion_groups: Groups, offsets: Ints, is_used: Flags) -> Ints:
    """For each protein; 0 if none of its ions is used."""
    return np.maximum.reduceat((ion_groups.astype(np.int64) + 1) * is_used, offsets[:-1])


def sample_groups(block: Bulk, offsets: Ints, is_used: Flags, ion_groups: Groups, backend: Backend) -> Bulk:
    """Each sample's group in each protein, as (sample, protein); 0 where it has no value. They are where the block is.

    A sample that was added after the fit may have ions of several groups. Its value mixes them, and is of none.
    """
    if is_on_device(block):
        return _groups_on_device(block, offsets, is_used, ion_groups, backend)
    groups = np.zeros((offsets.size - 1, block.shape[0]), np.uint16)
    columns = frozen(offsets, np.int64), frozen(is_used, np.bool_), frozen(ion_groups, np.uint16)
    _assign_samples(_read_only(block), *columns, groups)
    return groups.T


def _split_proteins(ion_groups: Groups, offsets: Ints) -> tuple[Ints, Ints, Ints]:
    """The proteins that have several groups, their ions, and their offsets among those."""
    sizes = np.diff(offsets)
    is_split = np.diff(np.r_[0, np.cumsum(ion_groups > 0)][offsets]) > 0
    return np.flatnonzero(is_split), np.flatnonzero(np.repeat(is_split, sizes)), np.r_[0, np.cumsum(sizes[is_split])]


def _groups_on_device(block: Bulk, offsets: Ints, is_used: Flags, ion_groups: Groups, backend: Backend) -> Bulk:
    xp = backend.xp
    groups = xp.zeros((block.shape[0], offsets.size - 1), np.uint16)
    proteins, ions, offsets = _split_proteins(ion_groups, offsets)
    if proteins.size:
        has_value = _has_value(block.take(backend.to_device(ions), axis=1), is_used[ions], backend)
        numbers = ion_groups[ions].astype(np.int32)
        lowest = _least_of_ions(has_value, offsets, numbers, backend)
        highest = -_least_of_ions(has_value, offsets, -numbers, backend)
        found = xp.where(lowest == highest, lowest, (lowest < highest) * NO_SAMPLE_GROUP)
        groups[:, backend.to_device(proteins)] = found.astype(np.uint16)
    return groups


def _has_value(block: Bulk, is_used: Flags, backend: Backend) -> Bulk:
    return (block >= _LEAST_VALUE) & (block < np.inf) & backend.to_device(is_used)


def _least_of_ions(has_value: Bulk, offsets: Ints, labels: NDArray[np.int32], backend: Backend) -> Bulk:
    """For each sample and protein, the least label among the ions that have a value."""
    xp = backend.xp
    sizes = np.diff(offsets)
    least = xp.full((has_value.shape[0], sizes.size), _NO_LABEL, np.int32)
    for place in range(sizes.max()):
        proteins = np.flatnonzero(sizes > place)
        ions = offsets[proteins] + place
        offered = xp.where(has_value[:, ions], backend.to_device(labels[ions]), _NO_LABEL)
        least[:, proteins] = xp.minimum(least[:, proteins], offered)
    return least


def _join_on_device(block: Bulk, offsets: Ints, is_used: Flags, leader: Ints, backend: Backend) -> Ints:
    """Ions pass their leaders on through the samples that they share, so that only vectors cross to the host."""
    has_value = _has_value(block, is_used, backend)
    protein = np.repeat(np.arange(offsets.size - 1), np.diff(offsets))
    while True:
        least = _least_of_ions(has_value, offsets, leader.astype(np.int32), backend)
        offered = backend.to_host(backend.xp.where(has_value, least[:, protein], _NO_LABEL).min(axis=0))
        joined = np.minimum(leader, offered)
        np.minimum.at(joined, leader, offered)
        if np.array_equal(joined := joined[joined], leader):
            return leader
        leader = joined


def _read_only(block: NDArray[Any]) -> NDArray[Any]:
    """A view in the block's present layout, since a copy would cost more than the work."""
    view = np.asarray(block, np.float32).view()
    view.flags.writeable = False
    return view


@kernel
def _first_of_group(leader: Ints, ion: int) -> int:
    while leader[ion] != ion:
        leader[ion] = leader[leader[ion]]
        ion = leader[ion]
    return ion


@kernel
def _join_ions(block: NDArray[np.float32], offsets: Ints, is_used: Flags, leader: Ints) -> None:
    for protein in range(offsets.size - 1):
        start, end = offsets[protein], offsets[protein + 1]
        n_groups = 0
        for ion in range(start, end):
            n_groups += is_used[ion] and leader[ion] == ion
        for sample in range(block.shape[0]):
            # Most proteins are one group after a few samples.
            if n_groups < 2:
                break
            first = -1
            for ion in range(start, end):
                if is_used[ion] and _LEAST_VALUE <= block[sample, ion] < np.inf:
                    other = _first_of_group(leader, ion)
                    if first >= 0 and other != first:
                        leader[max(first, other)] = min(first, other)
                        n_groups -= 1
                    first = other if first < 0 else min(first, other)


@kernel
def _assign_samples(block: NDArray[np.float32], offsets: Ints, is_used: Flags, ion_groups: Groups, out: Groups) -> None:
    for protein in range(offsets.size - 1):
        start, end = offsets[protein], offsets[protein + 1]
        is_split = False
        for ion in range(start, end):
            is_split |= ion_groups[ion] > 0
        if not is_split:
            continue
        for sample in range(block.shape[0]):
            is_first = True
            for ion in range(start, end):
                if is_used[ion] and _LEAST_VALUE <= block[sample, ion] < np.inf:
                    agrees = is_first or out[protein, sample] == ion_groups[ion]
                    out[protein, sample] = ion_groups[ion] if agrees else NO_SAMPLE_GROUP
                    is_first = False
