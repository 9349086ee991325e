"""FARMS (Hochreiter et al. 2006), as DeMix-Q uses it: one factor behind a protein's peptides, with a prior against it.

All peptides are updated at once, so their order does not matter.
"""

import numpy as np

from iontrace.backends.protocol import Floats
from iontrace.jit import allocating_kernel
from iontrace.quant.estimators.batch import Batch, Found, IonFit, Method, add_rows, by_size, log2_or_nan, plain_fit
from iontrace.schema import IonStatus

#: The prior's weight per peptide. Its mean is 0.
PRIOR, LEAST_WEIGHT = 0.5, 0.5
_TOLERANCE, _MOST_ROUNDS, _LEAST_NOISE = 1e-9, 2000, 1e-6


def factor_analysis(covariance: Floats) -> tuple[Floats, Floats]:
    """Each peptide's weight and each protein's signal-to-noise ratio, for a stack of covariance matrices."""
    loading, noise = np.empty((2, *covariance.shape[:2]))
    _maximise(np.maximum(covariance, 0), loading, noise)
    most = loading.max(axis=1, keepdims=True)
    # Where the prior leaves nothing of the factor, no peptide is better than another.
    weight = np.divide(loading, most, out=np.ones_like(loading), where=most > 1e-3)
    return weight, (loading**2 / noise).sum(axis=1)


@allocating_kernel
def _maximise(covariances: Floats, loadings: Floats, noises: Floats) -> None:
    size = covariances.shape[1]
    eta, zeta, prior = np.empty(size), np.empty(size), PRIOR * size
    for protein in range(len(covariances)):
        covariance, loading, noise, moment = covariances[protein], loadings[protein], noises[protein], 1.0
        for i in range(size):
            loading[i], noise[i] = np.sqrt(0.75 * covariance[i, i]), max(0.25 * covariance[i, i], _LEAST_NOISE)
        for _ in range(_MOST_ROUNDS):
            scale, moment, change = 1.0, 1.0, 0.0
            for i in range(size):
                scale += loading[i] ** 2 / noise[i]
            for i in range(size):
                eta[i] = loading[i] / noise[i] / scale
            for i in range(size):
                total = 0.0
                for j in range(size):
                    total += covariance[i, j] * eta[j]
                zeta[i] = total
                moment += eta[i] * (total - loading[i])
            for i in range(size):
                new = zeta[i] / (moment + prior * noise[i])
                left = max(covariance[i, i] - zeta[i] * new - prior * noise[i] * new**2, _LEAST_NOISE)
                change = max(change, abs(new - loading[i]), abs(left - noise[i]))
                loading[i], noise[i] = new, left
            if change < _TOLERANCE:
                break
        for i in range(size):
            loading[i] *= np.sqrt(moment)


def _fit(batch: Batch) -> tuple[IonFit, Found]:
    (peptide, protein), n_proteins = batch.peptides(), batch.offsets.size - 1
    log2 = log2_or_nan(add_rows(batch.linear, peptide, protein.size))
    count = (~np.isnan(log2)).sum(axis=1)
    mean = np.nansum(log2, axis=1) / count
    centred = np.nan_to_num(log2 - mean[:, None])
    deviation = np.sqrt((centred**2).sum(axis=1) / count)
    scaled = centred / np.where(deviation > 1e-6, deviation, np.inf)[:, None]
    weight, signal_to_noise = np.ones(protein.size), np.full(n_proteins, np.nan)
    for members in by_size(protein, 2):
        own = scaled[members]
        weight[members], signal_to_noise[protein[members[:, 0]]] = factor_analysis(own @ own.mT / log2.shape[1])
    is_used = weight > LEAST_WEIGHT
    level = log2_or_nan(np.bincount(protein, is_used * np.exp2(mean), n_proteins))
    status = np.where(is_used, IonStatus.USED, IonStatus.LOW_WEIGHT)
    fit = plain_fit(status[peptide], (level[protein] - mean)[peptide])
    return fit._replace(weight=weight[peptide]), {"signal_to_noise": signal_to_noise}


def _profile(batch: Batch, fit: IonFit) -> Found:
    (peptide, protein), n_proteins = batch.peptides(), batch.offsets.size - 1
    log2 = log2_or_nan(add_rows(batch.linear * np.exp2(fit.log2_shift)[:, None], peptide, protein.size))
    weight = np.empty(protein.size)
    weight[peptide] = fit.weight
    weights = ~np.isnan(log2) * weight[:, None]
    total, mass = (add_rows(own, protein, n_proteins) for own in (np.nan_to_num(log2) * weights, weights))
    return {"intensity": np.exp2(total / np.where(mass > 0, mass, np.nan))}


FARMS = Method(_fit, _profile, ("signal_to_noise",))
