"""directLFQ (Ammar et al., Mol. Cell. Proteomics 2023), with the numbers of directlfq 0.3.3.

A trace is a row of log2 intensities: a sample over all ions, or an ion over all samples. One scheme aligns
both kinds. The most complete few are linked pair by pair; their median is the reference; the others are
shifted to it. A protein's profile is the median of its aligned ions.

Each function takes one block of the cube, so the cost is linear in samples.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from iontrace.backends.batches import in_batches
from iontrace.backends.protocol import Backend, Bulk, Flags, Floats, Ints, is_on_device, to_device_of
from iontrace.quant.blocks import even_slices
from iontrace.schema import IonStatus
from iontrace.settings import QuantSettings

#: Samples are linked on their complete ions alone if those reach both this number and this share.
MIN_COMPLETE_IONS = 1000
MIN_COMPLETE_SHARE = 0.001
_LONG_TRACE = 1 << 15


class ValueCounts(NamedTuple):
    per_sample: Ints
    ion_has_value: Flags


class Reference(NamedTuple):
    """All that is needed to normalise any sample."""

    samples: Ints  # the linked ones
    shifts: Floats  # theirs; NaN for one that is not connected to the others
    trace: Floats  # per ion; NaN for ions that do not take part


class ProteinBlock(NamedTuple):
    intensity: Bulk  # (sample, protein)
    n_ions: Bulk  # (sample, protein)
    ion_log2_shift: Floats
    ion_status: NDArray[np.uint8]


def count_values(block: Bulk, backend: Backend) -> ValueCounts:
    """Count a block of samples' values, where it is."""
    per_sample = []
    has_value = np.zeros(block.shape[1], bool)
    on_device = is_on_device(block)
    for rows in even_slices(*block.shape, cells=1 << (24 if on_device else 19)):
        present = block[rows] > 0
        # On the host, counting bits is several times as fast as adding flags.
        counts = present if on_device else np.bitwise_count(np.packbits(present, axis=1))
        per_sample.append(backend.to_host(counts.sum(axis=1, dtype=np.int64)))
        has_value |= backend.to_host(present.any(axis=0))
    return ValueCounts(np.concatenate(per_sample), has_value)


def join_counts(parts: list[ValueCounts]) -> ValueCounts:
    return ValueCounts(
        np.concatenate([part.per_sample for part in parts]),
        np.any([part.ion_has_value for part in parts], axis=0),
    )


def choose_linked_samples(counts: ValueCounts, settings: QuantSettings) -> Ints:
    """The most complete samples. As in directlfq, all ions count here, even with housekeeping proteins."""
    if counts.per_sample.size <= settings.linked_samples:
        return np.arange(counts.per_sample.size)
    return np.argsort(-counts.per_sample, kind="stable")[: settings.linked_samples]


def fit_reference(
    intensity: Bulk, samples: Ints, counts: ValueCounts, housekeeping: Flags | None, backend: Backend
) -> Reference:
    """Link the chosen samples, whose rows of the cube are ``intensity``, and take their median."""
    ions = np.flatnonzero(counts.ion_has_value if housekeeping is None else counts.ion_has_value & housekeeping)
    intensity = backend.to_device(intensity).take(backend.to_device(ions), axis=1)
    traces = backend.log2_traces(intensity, np.zeros(ions.size))
    complete = (intensity > 0).all(axis=0)
    enough = int(complete.sum()) >= max(MIN_COMPLETE_IONS, MIN_COMPLETE_SHARE * ions.size)
    basis = traces.values.take(backend.xp.flatnonzero(complete), axis=1) if enough else traces.values

    rows = np.flatnonzero(traces.n_values > 0)
    offsets = np.array([0, rows.size])
    shifts = np.full(samples.size, np.nan)
    shifts[rows] = backend.link_traces(basis, rows, offsets)
    medians, _ = backend.group_medians(traces.values, rows, offsets, np.nan_to_num(shifts[rows]))
    trace = np.full(counts.ion_has_value.size, np.nan)
    trace[ions] = backend.to_host(medians)[0]
    return Reference(samples, shifts, trace)


def shift_samples(block: Bulk, first_sample: int, reference: Reference, backend: Backend) -> Floats:
    """Return the log2 shift of each sample in a block; NaN for one that overlaps nothing."""
    shifts = np.empty(block.shape[0])

    def shift(batch: slice) -> Floats:
        return backend.shift_intensities(block[batch], reference.trace)

    for batch, found in in_batches(backend, np.full(block.shape[0], _cost(block.shape[1], backend)), shift):
        shifts[batch] = found
    linked = reference.samples - first_sample
    here = (linked >= 0) & (linked < shifts.size)
    shifts[linked[here]] = reference.shifts[here]
    return shifts


def estimate_proteins(
    block: Bulk, offsets: Ints, sample_shifts: Floats, settings: QuantSettings, backend: Backend
) -> ProteinBlock:
    """Estimate proteins whose ions are the columns ``offsets[p]:offsets[p + 1]``. Matrices stay where the block is."""

    def estimate(ions: slice, batch_offsets: Ints) -> ProteinBlock:
        return _estimate(block[:, ions], batch_offsets, sample_shifts, settings, backend)

    return _by_batch(block, offsets, estimate, backend)


def apply_ion_shifts(
    ion_shifts: Floats, block: Bulk, offsets: Ints, sample_shifts: Floats, settings: QuantSettings, backend: Backend
) -> ProteinBlock:
    """Estimate the proteins of further samples, with the ions and shifts of an earlier fit."""

    def estimate(ions: slice, batch_offsets: Ints) -> ProteinBlock:
        shifts = ion_shifts[ions]
        traces = backend.log2_traces(block[:, ions].T, sample_shifts, coarse=True)
        used = np.flatnonzero(~np.isnan(shifts) & (traces.n_values > 0))
        profile, n_ions = backend.group_medians(traces.values, used, np.searchsorted(used, batch_offsets), shifts[used])
        status = np.full(shifts.size, IonStatus.NO_VALUE, np.uint8)
        status[used] = IonStatus.USED
        return ProteinBlock(_linear(profile, n_ions, settings, backend), n_ions, shifts, status)

    return _by_batch(block, offsets, estimate, backend)


def ion_ranks(block: Bulk, sample_shifts: Floats, backend: Backend) -> tuple[Ints, Floats]:
    """Each ion's count of values, and the sum of their logarithms."""

    def rank(ions: slice) -> tuple[Ints, Floats]:
        traces = backend.log2_traces(block[:, ions].T, sample_shifts, coarse=True)
        return traces.n_values, traces.log2_sum

    parts = [part for _, part in in_batches(backend, np.full(block.shape[1], block.shape[0]), rank)]
    return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])


def contenders(n_values: Ints, log2_sum: Floats, limit: int) -> Ints:
    """The ions of one protein that give the same estimate as all of them.

    These are its best ``limit`` ions and one more, so that the protein still counts as over the limit.
    """
    return np.sort(np.lexsort((-log2_sum, -n_values))[: limit + 1])


def _cost(length: int, backend: Backend) -> int:
    """How many cells a trace counts as when batches are sized.

    Very long traces count for less, which makes their batches larger: they fit no cache anyway, and small batches of
    them contend for the GIL.
    """
    return length // 4 if backend.name == "numba" and length >= _LONG_TRACE else length


def _by_batch(
    block: Bulk, offsets: Ints, work: Callable[[slice, Ints], ProteinBlock], backend: Backend
) -> ProteinBlock:
    shape = block.shape[0], offsets.size - 1
    xp = backend.xp if is_on_device(block) else np
    layout: dict[str, Any] = {"order": "F"} if xp is np and block.strides[0] < block.strides[1] else {}
    out = ProteinBlock(
        intensity=xp.empty(shape, np.float32, **layout),
        n_ions=xp.empty(shape, np.uint16, **layout),
        ion_log2_shift=np.empty(block.shape[1]),
        ion_status=np.empty(block.shape[1], np.uint8),
    )

    def estimate(proteins: slice) -> ProteinBlock:
        edges = offsets[proteins.start : proteins.stop + 1]
        return work(slice(int(edges[0]), int(edges[-1])), edges - edges[0])

    for proteins, part in in_batches(backend, np.diff(offsets) * _cost(block.shape[0], backend), estimate):
        ions = slice(offsets[proteins.start], offsets[proteins.stop])
        out.intensity[:, proteins] = to_device_of(block, part.intensity, backend).T
        out.n_ions[:, proteins] = to_device_of(block, part.n_ions, backend).T
        out.ion_log2_shift[ions] = part.ion_log2_shift
        out.ion_status[ions] = part.ion_status
    return out


def _estimate(
    block: Bulk, offsets: Ints, sample_shifts: Floats, settings: QuantSettings, backend: Backend
) -> ProteinBlock:
    """One batch. Its matrices are returned as they are computed: (protein, sample), where the backend is."""
    xp = backend.xp
    n_proteins = offsets.size - 1
    protein = np.repeat(np.arange(n_proteins), np.diff(offsets))
    traces = backend.log2_traces(block.T, sample_shifts, coarse=True)
    status = np.where(traces.n_values > 0, IonStatus.USED, IonStatus.NO_VALUE).astype(np.uint8)

    # Order matters, as it breaks ties in linking. A protein within a limit keeps its ions in name order.
    ions = np.flatnonzero(traces.n_values)
    kept, surplus = best(ions, protein, settings.max_ions, -traces.log2_sum, -traces.n_values)
    linked, others = best(kept, protein, settings.linked_ions, -traces.n_values)
    status[surplus] = IonStatus.OVER_LIMIT
    if block.shape[0] > 1:
        single = traces.n_values[linked] < 2
        status[linked[single]] = IonStatus.SINGLE_VALUE
        linked = linked[~single]

    shifts = np.full(protein.size, np.nan)
    shifts[linked] = np.nan_to_num(backend.link_traces(traces.values, linked, _offsets(protein[linked], n_proteins)))

    large, group = np.unique(protein[others], return_inverse=True)
    rows = linked[np.isin(protein[linked], large)]
    row_offsets = _offsets(np.searchsorted(large, protein[rows]), large.size)
    references, _ = backend.group_medians(traces.values, rows, row_offsets, shifts[rows])
    shifts[others] = backend.shift_to_reference(traces.values, others, references, group)
    status[others[np.isnan(shifts[others])]] = IonStatus.NO_OVERLAP

    used = np.flatnonzero(~np.isnan(shifts))
    profile, n_ions = backend.group_medians(traces.values, used, _offsets(protein[used], n_proteins), shifts[used])
    intensity = _linear(profile, n_ions, settings, backend)
    profile_sum = backend.to_host(xp.fmax(intensity, 0).sum(axis=1))
    ion_sum = np.bincount(protein[kept], traces.linear_sum[kept], n_proteins)
    scale = np.divide(ion_sum, profile_sum, out=np.full(n_proteins, np.nan), where=profile_sum > 0)
    intensity *= backend.to_device(scale)[:, None]
    return ProteinBlock(intensity, n_ions, shifts + np.log2(scale)[protein], status)


def _linear(profile: Bulk, n_ions: Bulk, settings: QuantSettings, backend: Backend) -> Bulk:
    """Intensities from a log2 profile, with NaN below ``min_ions``. Where there is no ion, it is NaN already."""
    if settings.min_ions > 1:
        profile = backend.xp.where(n_ions >= settings.min_ions, profile, np.nan)
    return backend.exp2(profile)


def best(ions: Ints, protein: Ints, limit: int, *keys: NDArray[Any]) -> tuple[Ints, Ints]:
    """Split ions into each protein's first ``limit`` and the rest, by the keys; the last key leads."""
    owner = protein[ions]
    over = np.bincount(owner)[owner] > limit
    ordered = ions[np.lexsort((*(key[ions] * over for key in keys), owner))]
    within = np.arange(ions.size) - np.searchsorted(owner, owner) < limit
    return ordered[within], ordered[~within]


def _offsets(sorted_groups: NDArray[np.integer[Any]], n_groups: int) -> Ints:
    return np.searchsorted(sorted_groups, np.arange(n_groups + 1))
