"""MaxLFQ (Cox et al., Mol. Cell. Proteomics 2014): least squares on the median log ratios of pairs of samples.

Samples that no chain of shared ions links form groups of their own. Each group is solved alone, and scaled to the sum
of its ions, so a ratio between two groups is only one of sums.
"""

import numpy as np

from iontrace.backends.protocol import Floats, Ints
from iontrace.jit import allocating_kernel, frozen, kernel
from iontrace.quant.estimators.batch import Batch, Found, IonFit, Method, add_rows, plain_fit
from iontrace.quant.estimators.polish import median_profile, shifts_onto
from iontrace.schema import IonStatus

#: Up to this many samples, all pairs are compared.
MOST_SAMPLES = 256
#: In a larger cohort, each sample is paired only with this many of those that have the most of the protein's ions.
PARTNERS = 32
_TOLERANCE = 1e-20


def _fit(batch: Batch) -> tuple[IonFit, Found]:
    n_proteins = batch.offsets.size - 1
    n_samples = batch.log2.shape[1]
    sums = add_rows(batch.linear, batch.protein, n_proteins)
    n_values = add_rows(1.0 * ~np.isnan(batch.log2), batch.protein, n_proteins)
    profiles = np.full(sums.shape, np.nan)
    n_partners = n_samples if n_samples <= MOST_SAMPLES else PARTNERS
    order = np.lexsort((-sums, -n_values))
    _solve_all(frozen(batch.log2, np.float64), frozen(batch.offsets, np.int64), sums, order, n_partners, profiles)
    found = {"intensity": np.exp2(profiles)}
    return plain_fit(np.full(len(batch.log2), IonStatus.USED), shifts_onto(batch, profiles)), found


@allocating_kernel
def _solve_all(log2: Floats, offsets: Ints, sums: Floats, orders: Ints, n_partners: int, profiles: Floats) -> None:
    for protein in range(offsets.size - 1):
        size = 0
        for total in sums[protein]:
            size += total > 0
        # The fullest samples come first, and each one's ions lie side by side.
        order = orders[protein, :size]
        values = np.empty((size, offsets[protein + 1] - offsets[protein]))
        for ion in range(values.shape[1]):
            for i in range(size):
                values[i, ion] = log2[offsets[protein] + ion, order[i]]
        group = np.arange(size)
        profile = _least_squares(size, *_ratios(values, n_partners, group))
        ion_sums = np.zeros(size)
        profile_sums = np.zeros(size)
        for i in range(size):
            root = _root(group, i)
            ion_sums[root] += sums[protein, order[i]]
            profile_sums[root] += np.exp2(profile[i])
        for i in range(size):
            profiles[protein, order[i]] = profile[i] + np.log2(
                ion_sums[_root(group, i)] / profile_sums[_root(group, i)]
            )


@allocating_kernel
def _ratios(values: Floats, n_partners: int, group: Ints) -> tuple[Ints, Floats]:
    """Pairs of samples with their median log ratios. ``group`` becomes a forest of the samples that they link."""
    size, n_ions = values.shape
    count = 0
    most = size * (min(n_partners, size) + 1)
    pairs = np.empty((most, 2), np.int64)
    ratios = np.empty(most)
    work = np.empty(n_ions + 1)
    for i in range(size):
        for j in range(min(i, n_partners)):
            ratios[count] = _median_ratio(values[i], values[j], work)
            if not np.isnan(ratios[count]):
                pairs[count, 0], pairs[count, 1] = i, j
                count += 1
                group[_root(group, i)] = _root(group, j)
    if size <= n_partners:
        return pairs[:count], ratios[:count]
    # Fewer partners must not split what all pairs would link.
    for ion in range(n_ions):
        first = -1
        for i in range(size):
            if not np.isnan(values[i, ion]):
                first = i if first < 0 else first
                if _root(group, i) != _root(group, first):
                    ratios[count] = _median_ratio(values[i], values[first], work)
                    pairs[count, 0], pairs[count, 1] = i, first
                    count += 1
                    group[_root(group, i)] = _root(group, first)
    return pairs[:count], ratios[:count]


@kernel
def _root(group: Ints, member: int) -> int:
    while group[member] != member:
        group[member] = group[group[member]]
        member = group[member]
    return member


@kernel
def _median_ratio(a: Floats, b: Floats, work: Floats) -> float:
    count = 0
    for i in range(a.size):
        work[count] = difference = a[i] - b[i]
        count += difference == difference
    # Partition without branches, until the upper middle is in its place with nothing greater before it.
    low = 0
    high = count
    middle = count // 2
    while high - low > 1:
        pivot = work[(low + high) // 2]
        below = low
        for i in range(low, high):
            value = work[i]
            work[i], work[below] = work[below], value
            below += value < pivot
        if middle < below:
            high = below
            continue
        low = below
        for i in range(below, high):
            value = work[i]
            work[i], work[low] = work[low], value
            low += value == pivot
        if middle < low:
            break
    if not count:
        return np.nan
    if count % 2:
        return work[middle]
    lower = work[0]
    for i in range(middle):
        lower = max(lower, work[i])
    return (lower + work[middle]) / 2


@allocating_kernel
def _least_squares(size: int, pairs: Ints, ratios: Floats) -> Floats:
    """Conjugate gradients on the Laplacian of the pairs, scaled by its diagonal."""
    profile = np.zeros(size)
    residual = np.zeros(size)
    degree = np.zeros(size)
    for at in range(ratios.size):
        i, j = pairs[at, 0], pairs[at, 1]
        residual[i] += ratios[at]
        residual[j] -= ratios[at]
        degree[i] += 1
        degree[j] += 1
    direction = np.zeros(size)
    image = np.empty(size)
    last_norm = 1.0
    for _ in range(2 * size + 10):
        residual_norm = curvature = 0.0
        for i in range(size):
            residual_norm += residual[i] ** 2 / max(degree[i], 1)
        if residual_norm <= _TOLERANCE * size:
            break
        for i in range(size):
            direction[i] = residual[i] / max(degree[i], 1) + residual_norm / last_norm * direction[i]
            image[i] = 0
        for at in range(ratios.size):
            i, j = pairs[at, 0], pairs[at, 1]
            difference = direction[i] - direction[j]
            image[i] += difference
            image[j] -= difference
            curvature += difference**2
        if curvature <= 0:
            break
        for i in range(size):
            profile[i] += residual_norm / curvature * direction[i]
            residual[i] -= residual_norm / curvature * image[i]
        last_norm = residual_norm
    return profile


MAXLFQ = Method(_fit, median_profile)
