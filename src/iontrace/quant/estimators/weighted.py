"""Our own estimator: each sample's effect in a weighted, robust fit of sample and ion effects."""

import numpy as np

from iontrace.quant.estimators.batch import Batch, Found, IonFit, Method, log2_or_nan, plain_fit
from iontrace.schema import IonStatus


def _fit(batch: Batch) -> tuple[IonFit, Found]:
    assert batch.study.noise
    effects = batch.backend.fit_effects(batch.log2, batch.offsets, batch.sample_shifts, batch.study.noise)
    # The profile is what the protein's ions would add up to, were none missing.
    level = log2_or_nan(np.bincount(batch.protein, np.exp2(effects.ion), batch.offsets.size - 1).astype(float))
    fit = plain_fit(np.full(effects.ion.size, IonStatus.USED), level[batch.protein] - effects.ion, effects.weight)
    intensity = batch.backend.exp2(effects.sample + batch.backend.to_device(level)[:, None])
    return fit, {"intensity": intensity, "log2_error": effects.error}


def _profile(batch: Batch, fit: IonFit) -> Found:
    assert batch.study.noise
    effects = batch.backend.fit_effects(
        batch.log2, batch.offsets, batch.sample_shifts, batch.study.noise, (-fit.log2_shift, fit.weight)
    )
    return {"intensity": batch.backend.exp2(effects.sample), "log2_error": effects.error}


WEIGHTED = Method(_fit, _profile, extras=("log2_error",), takes_any_backend=True)
