"""directLFQ written out rule by rule, with loops and no cleverness: the oracle for the product's version."""

import itertools

import numpy as np


def median(values):
    values = np.asarray(values, float)
    values = values[~np.isnan(values)]
    return np.median(values) if values.size else np.nan


def variance(a, b):
    differences = (a - b)[~np.isnan(a - b)]
    return None if not differences.size else np.var(differences) * (np.var(differences) >= 1e-12)


def link(traces):
    """Shifts; NaN for traces outside the connected group."""
    n = len(traces)
    if not n:
        return np.empty(0)
    pairs = {pair: variance(*traces[list(pair)]) for pair in itertools.combinations(range(n), 2)}
    pairs = {pair: value for pair, value in pairs.items() if value is not None}
    group = {max(range(n), key=lambda i: sum(i in pair for pair in pairs))}
    for _ in range(n):
        group |= {i for pair in pairs if group & set(pair) for i in pair}
    pairs = {pair: value for pair, value in pairs.items() if pair[0] in group}
    shifts = np.array([0.0 if i in group else np.nan for i in range(n)])
    merged, counts, members = traces.copy(), [1] * n, [[i] for i in range(n)]
    while pairs:
        i, j = min(pairs, key=lambda pair: (pairs[pair], pair))
        anchor, other = (i, j) if counts[i] >= counts[j] else (j, i)
        d = median(merged[anchor] - merged[other])
        shifts[members[other]] += d
        members[anchor] += members[other]
        both = np.ma.masked_invalid([merged[anchor], traces[other] + d])
        merged[anchor] = np.ma.average(both, axis=0, weights=[counts[anchor], counts[other]]).filled(np.nan)
        counts[anchor] += 1
        pairs = {
            pair: variance(*merged[list(pair)]) if anchor in pair else value
            for pair, value in pairs.items()
            if other not in pair
        }
    return shifts


def align(traces, n, *, samples, ranked_by=None):
    n_missing = np.isnan(traces if ranked_by is None else ranked_by).sum(axis=1)
    order = np.argsort(n_missing, kind="stable") if len(traces) > n else np.arange(len(traces))
    linked, basis = order[:n], traces
    complete = ~np.isnan(traces[linked]).any(axis=0)
    if samples and complete.sum() >= max(1000, 0.001 * traces.shape[1]):
        basis = traces[:, complete]
    if not samples and traces.shape[1] > 1:
        linked = linked[(~np.isnan(traces[linked])).sum(axis=1) >= 2]
    shifts = np.full(len(traces), np.nan)
    shifts[linked] = np.nan_to_num(link(basis[linked]))
    reference = np.array([median(column) for column in (traces[linked] + shifts[linked, None]).T])
    shifts[order[n:]] = [median(reference - traces[other]) for other in order[n:]]
    return shifts


def directlfq(values, protein, min_ions=1, housekeeping=None):
    """From (sample, ion) intensities, with ions in order, to (sample, protein)."""
    protein = np.array(protein)
    log2 = np.log2(np.where(values > 0, values.astype(float), np.nan))
    seen = ~np.isnan(log2).all(axis=0)
    basis = seen & np.isin(protein, housekeeping) if housekeeping else seen
    log2 = log2 + np.nan_to_num(align(log2[:, basis], 50, samples=True, ranked_by=log2))[:, None]
    profiles = []
    for name in np.unique(protein):
        ions = log2[:, seen & (protein == name)].T
        if len(ions) > 100:
            ions = np.array(sorted(ions, key=lambda ion: (np.isnan(ion).sum(), -np.nansum(ion)))[:100])
        aligned = ions + align(ions, 10, samples=False)[:, None]
        profile = 2 ** np.array([median(c) if (~np.isnan(c)).sum() >= min_ions else np.nan for c in aligned.T])
        profiles.append(profile * np.nansum(2**ions) / (np.nansum(profile) or np.nan))
    return np.array(profiles).T
