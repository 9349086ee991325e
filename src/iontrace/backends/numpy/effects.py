"""The fit of ``backends.effects``, for all proteins at once, in float64."""

import numpy as np

from iontrace.backends.effects import COMMON_SHARE, ERROR_FACTOR, FACTOR_DF, NOISE_DF, ROUNDS, Noise
from iontrace.backends.protocol import Effects, Floats, Ints


def fit_effects(
    log2: Floats, offsets: Ints, sample_shifts: Floats, noise: Noise, given: tuple[Floats, Floats] | None = None
) -> Effects:
    sizes = np.diff(offsets)
    protein = np.repeat(np.arange(sizes.size), sizes)
    has_others = sizes[protein] > 1
    is_seen = ~np.isnan(log2)
    values = np.nan_to_num(log2)
    precision = np.where(is_seen, noise.precision_at(values), 0)
    trust = precision
    ion, weight = given or (values.sum(axis=1) / is_seen.sum(axis=1), np.ones(len(log2)))
    sample = np.zeros((sizes.size, log2.shape[1]))

    def by_protein(cells: Floats) -> Floats:
        sums = np.zeros(sample.shape)
        np.add.at(sums, protein, cells)
        return sums

    for done in range(ROUNDS):
        total = by_protein(trust * weight[:, None] * (values - ion[:, None]))
        mass = by_protein(trust * weight[:, None])
        inverse = np.divide(1, mass, out=np.zeros(mass.shape), where=mass > 0)
        if done:
            # The pull is the slope of a gap's log likelihood. Its square stands in for the curvature, which damps it.
            x = noise.slope * (ion[:, None] + sample[protein] - sample_shifts - noise.half_log2)
            pull = noise.slope * (np.sqrt(x * x + 1) + x) / (x * x + 1) * ~is_seen * has_others[:, None]
            total += by_protein(pull * (pull * sample[protein] - 1))
            mass += by_protein(pull * pull)
        sample = np.divide(total, mass, out=np.zeros(mass.shape), where=inverse > 0)
        if done == ROUNDS - 1:
            break

        share_of_ion = trust / np.maximum(trust.sum(axis=1, keepdims=True), 1e-30)
        if given is None:
            ion = np.where(has_others, (share_of_ion * (values - sample[protein])).sum(axis=1), ion)
        leverage = trust * weight[:, None] * inverse[protein]
        square = (values - sample[protein] - ion[:, None]) ** 2 * precision
        # A value's weight under the t distribution.
        share = (NOISE_DF + 1) / (NOISE_DF + square * weight[:, None] + leverage)
        trust = np.where(has_others[:, None], share * precision, trust)
        if given is None:
            freedom = ((1 - leverage) * (1 - share_of_ion) * is_seen).sum(axis=1)
            factor = (FACTOR_DF + (share * square).sum(axis=1)) / (FACTOR_DF + freedom)
            weight = np.where(has_others, 1 / (COMMON_SHARE + (1 - COMMON_SHARE) * factor), weight)
    error = np.sqrt(ERROR_FACTOR * inverse).astype(np.float32)
    return Effects(sample=np.where(inverse > 0, sample, np.nan), error=error, ion=ion, weight=weight)
