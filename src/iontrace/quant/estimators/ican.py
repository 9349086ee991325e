"""ICan (Tu et al., J. Proteome Res. 2014): Grubbs' test on log ratios, of ions and then of peptides; then the sum."""

import numpy as np
from scipy import special

from iontrace.backends.protocol import Flags, Floats, Ints
from iontrace.quant.estimators.batch import Batch, Found, IonFit, Method, add_rows, condition_means, plain_fit
from iontrace.quant.estimators.sums import summed
from iontrace.schema import IonStatus

ION_P = 0.01
PEPTIDE_P = 0.05
#: Deviations this close count as equal, and a spread this small as none.
_TIE = 1e-6


def grubbs(values: Floats, group: Ints, p_value: float) -> Flags:
    """Mark outliers within groups, two-sided, the farthest first and again until none is left."""
    is_left = ~np.isnan(values)
    n_groups = group.max(initial=0) + 1
    while True:
        size = np.bincount(group, is_left, n_groups)
        n = np.maximum(size, 3)
        mean = np.bincount(group, np.where(is_left, values, 0), n_groups) / np.maximum(size, 1)
        distance = np.where(is_left, np.abs(values - mean[group]), 0)
        farthest = np.zeros(n_groups)
        np.maximum.at(farthest, group, distance)
        deviation = np.sqrt(np.bincount(group, distance**2, n_groups) / (n - 1))
        t = special.stdtrit(n - 2, p_value / (2 * n))
        critical = (n - 1) / np.sqrt(n) * np.sqrt(t**2 / (n - 2 + t**2))
        has_outlier = (size >= 3) & (deviation > _TIE) & (farthest > critical * deviation)
        if not has_outlier.any():
            return ~is_left & ~np.isnan(values)
        is_left &= ~(has_outlier[group] & (distance >= farthest[group] - _TIE))


def _outliers(linear: Floats, condition: Ints, group: Ints, p_value: float) -> Flags:
    """With more than two conditions, each is set against the first, and the tests share the p-value."""
    means = condition_means(linear, condition)
    ratios = means[:, 1:] - means[:, :1]
    width = ratios.shape[1]
    flags = grubbs(ratios.ravel(), (group[:, None] * width + np.arange(width)).ravel(), p_value / width)
    return np.logical_or.reduce(flags.reshape(ratios.shape), axis=1)


def _fit(batch: Batch) -> tuple[IonFit, Found]:
    assert batch.study.condition is not None
    status = np.where(batch.ions.is_shared, IonStatus.SHARED, IonStatus.USED)
    peptide, protein = batch.peptides()
    linear = batch.linear * (status == IonStatus.USED)[:, None]
    status[_outliers(linear, batch.study.condition, peptide, ION_P)] = IonStatus.OUTLYING_ION
    linear = add_rows(linear * (status == IonStatus.USED)[:, None], peptide, protein.size)
    is_out = _outliers(linear, batch.study.condition, protein, PEPTIDE_P)
    status[is_out[peptide] & (status == IonStatus.USED)] = IonStatus.OUTLYING_PEPTIDE
    return plain_fit(status), {}


ICAN = Method(_fit, summed)
