"""Tukey's median polish of log2 intensities: medians over samples and over ions, taken out in turn."""

import numpy as np

from iontrace.backends import get_backend
from iontrace.backends.protocol import Floats
from iontrace.quant.estimators.batch import Batch, Found, IonFit, Method, plain_fit
from iontrace.schema import IonStatus

SWEEPS = 10


def median_profile(batch: Batch, fit: IonFit) -> Found:
    return {"intensity": get_backend("numba").exp2(_medians(batch, batch.log2, fit.log2_shift))}


def shifts_onto(batch: Batch, profiles: Floats) -> Floats:
    """What lays each ion on its protein's log2 profile."""
    return get_backend("numba").shift_to_reference(batch.log2, np.arange(len(batch.log2)), profiles, batch.protein)


def _polish(batch: Batch) -> tuple[IonFit, Found]:
    shifts = shifts_onto(batch, np.zeros((batch.offsets.size - 1, batch.log2.shape[1])))
    for _ in range(SWEEPS - 1):
        shifts = shifts_onto(batch, _medians(batch, batch.log2, shifts))
    # The profile lies at the level of the median ion.
    level = _medians(batch, shifts[:, None], np.zeros(shifts.size))[batch.protein, 0]
    return plain_fit(np.full(shifts.size, IonStatus.USED), shifts - level), {}


def _medians(batch: Batch, values: Floats, shifts: Floats) -> Floats:
    return get_backend("numba").group_medians(values, np.arange(len(values)), batch.offsets, shifts)[0]


MEDIAN_POLISH = Method(_polish, median_profile)
