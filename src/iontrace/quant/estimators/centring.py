"""Batch centring of proteins."""

import numpy as np

from iontrace.backends.protocol import Ints
from iontrace.quant.curves import Singles
from iontrace.quant.estimators.batch import add_rows, log2_or_nan


def centre_batches(intensity: Singles, batch: Ints) -> Singles:
    """Give each protein the same mean log intensity in every batch: its mean over all samples."""
    log2 = log2_or_nan(intensity.astype(np.float64))
    n_batches = batch.max() + 1
    total = add_rows(np.nan_to_num(log2), batch, n_batches)
    count = add_rows(1.0 * ~np.isnan(log2), batch, n_batches)
    as_one = np.zeros(n_batches, int)
    overall = add_rows(total, as_one, 1) / add_rows(np.maximum(count, 1e-300), as_one, 1)
    return np.exp2(log2 + (overall - total / np.maximum(count, 1))[batch]).astype(np.float32)
