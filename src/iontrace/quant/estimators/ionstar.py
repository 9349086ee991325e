"""IonStar: PCOut (Filzmoser, Maronna and Werner 2008) on the peptides' log ratios between conditions; then the sum."""

import numpy as np
from scipy import special

from iontrace.backends.protocol import Flags, Floats
from iontrace.quant.estimators.batch import Batch, Found, IonFit, Method, add_rows, by_size, condition_means, plain_fit
from iontrace.quant.estimators.sums import summed
from iontrace.schema import IonStatus

LEAST_PEPTIDES = 3
VARIANCE_SHARE = 0.7
_MAD_SCALE = 1.4826
#: A spread this small is none.
_TINY = 1e-6


def pcout(rows: Floats) -> Flags:
    """Mark the outlying rows of each matrix in a stack."""
    scaled = _robustly_scaled(rows)
    _, singular, axes = np.linalg.svd(scaled - scaled.mean(axis=1, keepdims=True), full_matrices=False)
    explained = np.cumsum(singular**2, axis=1)
    n_kept = 1 + (explained[:, :-1] <= VARIANCE_SHARE * explained[:, -1:]).sum(axis=1, keepdims=True)
    is_kept = (np.arange(singular.shape[1]) < n_kept)[:, None]
    z = _robustly_scaled(scaled @ axes.mT) * is_kept
    kurtosis = (np.abs((z**4).mean(axis=1, keepdims=True) - 3) + _TINY) * is_kept

    def chi(share: float) -> Floats:
        return np.sqrt(special.chdtri(n_kept, 1 - share))

    def distance(weighted: Floats) -> Floats:
        norm = np.linalg.norm(weighted, axis=2)
        return norm * chi(0.5) / np.maximum(np.median(norm, axis=1, keepdims=True), _TINY)

    location_distance = distance(z * kurtosis / kurtosis.sum(axis=2, keepdims=True))
    scatter_distance = distance(z)
    middle, spread = _median_and_mad(location_distance)
    location = _biweight(
        location_distance, np.quantile(location_distance, 1 / 3, axis=1, keepdims=True), middle + 2.5 * spread
    )
    scatter = _biweight(scatter_distance, chi(0.25), chi(0.99))
    return (location + 0.25) * (scatter + 0.25) / 1.25**2 <= 0.25


def _median_and_mad(values: Floats) -> tuple[Floats, Floats]:
    middle = np.median(values, axis=1, keepdims=True)
    return middle, _MAD_SCALE * np.median(np.abs(values - middle), axis=1, keepdims=True)


def _robustly_scaled(values: Floats) -> Floats:
    """Where most rows are equal, the mean deviation stands in. A column without any spread becomes 0."""
    middle, spread = _median_and_mad(values)
    spread = np.where(spread > _TINY, spread, np.abs(values - middle).mean(axis=1, keepdims=True))
    return (values - middle) / np.where(spread > _TINY, spread, np.inf)


def _biweight(distance: Floats, low: Floats, high: Floats) -> Floats:
    return (1 - np.clip((distance - low) / np.maximum(high - low, _TINY), 0, 1) ** 2) ** 2


def _fit(batch: Batch) -> tuple[IonFit, Found]:
    assert batch.study.condition is not None
    peptide, protein = batch.peptides()
    means = condition_means(add_rows(batch.linear, peptide, protein.size), batch.study.condition)
    ratios = means[:, 1:] - means[:, :1]
    is_out = np.zeros(protein.size, bool)
    tested = np.flatnonzero(~np.isnan(ratios).all(axis=1))
    for members in by_size(protein[tested], LEAST_PEPTIDES):
        # A ratio that is missing counts as the protein's median one.
        masked = np.ma.masked_invalid(ratios[tested[members]])
        medians = np.ma.median(masked, axis=1, keepdims=True).filled(0)
        filled = np.where(np.ma.getmaskarray(masked), medians, masked.data)
        is_out[tested[members]] = pcout(filled)
    return plain_fit(np.where(is_out[peptide], IonStatus.OUTLYING_PEPTIDE, IonStatus.USED)), {}


IONSTAR = Method(_fit, summed)
