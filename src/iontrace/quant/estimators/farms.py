"""FARMS (Hochreiter et al. 2006), as DeMix-Q uses it: one factor behind a protein's peptides, with a prior against it.

All peptides are updated at once, so their order does not matter.
"""

import numpy as np

from iontrace.backends.protocol import Floats
from iontrace.jit import allocating_kernel
from iontrace.quant.estimators.batch import Batch, Found, IonFit, Method, add_rows, by_size, log2_or_nan, plain_fit
from iontrace.schema import IonStatus

#: The prior's weight per peptide. Its mean is 0.
PRIOR = 0.5
#: A peptide is used if its weight is above this.
LEAST_WEIGHT = 0.5
_TOLERANCE = 1e-9
_MOST_ROUNDS = 2000
_LEAST_NOISE = 1e-6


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
    eta = np.empty(size)
    zeta = np.empty(size)
    prior = PRIOR * size
    for protein in range(len(covariances)):
        covariance = covariances[protein]
        loading = loadings[protein]
        noise = noises[protein]
        moment = 1.0
        for i in range(size):
            loading[i] = np.sqrt(0.75 * covariance[i, i])
            noise[i] = max(0.25 * covariance[i, i], _LEAST_NOISE)
        for _ in range(_MOST_ROUNDS):
            scale = 1.0
            moment = 1.0
            change = 0.0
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
                loading[i] = new
                noise[i] = left
            if change < _TOLERANCE:
                break
        for i in range(size):
            loading[i] *= np.sqrt(moment)


def _fit(batch: Batch) -> tuple[IonFit, Found]:
    peptide, protein = batch.peptides()
    n_proteins = batch.offsets.size - 1
    log2 = log2_or_nan(add_rows(batch.linear, peptide, protein.size))
    count = (~np.isnan(log2)).sum(axis=1)
    mean = np.nansum(log2, axis=1) / count
    centred = np.nan_to_num(log2 - mean[:, None])
    deviation = np.sqrt((centred**2).sum(axis=1) / count)
    scaled = centred / np.where(deviation > 1e-6, deviation, np.inf)[:, None]
    weight = np.ones(protein.size)
    signal_to_noise = np.full(n_proteins, np.nan)
    for members in by_size(protein, 2):
        profiles = scaled[members]
        covariance = profiles @ profiles.mT / log2.shape[1]
        weight[members], signal_to_noise[protein[members[:, 0]]] = factor_analysis(covariance)
    is_used = weight > LEAST_WEIGHT
    level = log2_or_nan(np.bincount(protein, is_used * np.exp2(mean), n_proteins))
    status = np.where(is_used, IonStatus.USED, IonStatus.LOW_WEIGHT)
    fit = plain_fit(status[peptide], (level[protein] - mean)[peptide])
    return fit._replace(weight=weight[peptide]), {"signal_to_noise": signal_to_noise}


def _profile(batch: Batch, fit: IonFit) -> Found:
    peptide, protein = batch.peptides()
    n_proteins = batch.offsets.size - 1
    log2 = log2_or_nan(add_rows(batch.linear * np.exp2(fit.log2_shift)[:, None], peptide, protein.size))
    weight = np.empty(protein.size)
    weight[peptide] = fit.weight
    weights = ~np.isnan(log2) * weight[:, None]
    total = add_rows(np.nan_to_num(log2) * weights, protein, n_proteins)
    mass = add_rows(weights, protein, n_proteins)
    return {"intensity": np.exp2(total / np.where(mass > 0, mass, np.nan))}


FARMS = Method(_fit, _profile, ("signal_to_noise",))
