"""Batch centring of proteins."""

import numpy as np

from iontrace.backends.protocol import Ints
from iontrace.quant.curves import Singles
from iontrace.quant.estimators.batch import add_rows, log2_or_nan


def centre_batches(intensity: Singles, batch: Ints) -> Singles:
    """Give each protein the same mean log intensity in every batch: its mean over all samples."""
    log2 = log2_or_nan(intensity.astype(np.float64))
    total, count = (add_rows(own, batch, batch.max() + 1) for own in (np.nan_to_num(log2), 1.0 * ~np.isnan(log2)))
    overall = np.divide(*(add_rows(own, np.zeros(len(own), int), 1) for own in (total, np.maximum(count, 1e-300))))
    return np.exp2(log2 + (overall - total / np.maximum(count, 1))[batch]).astype(np.float32)
