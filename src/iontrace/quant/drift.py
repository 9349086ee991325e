"""The ``rt`` normalisation of DeMix-Q: a shift that changes along the gradient, as the spray does.

Ions are put in order of time. In sliding windows, each sample's median log ratio to the cohort is taken, and a
knot's drift is the mean of the nearest windows. Samples are first shifted as a whole by directLFQ, and the cohort
is the median of its linked samples.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from iontrace.backends.batches import in_batches
from iontrace.backends.protocol import Backend, Bulk, Flags, Floats, Ints, to_device_of

WINDOW_IONS = 500
STEP_IONS = 50
NEAREST_WINDOWS = 15
#: A window counts for a sample that has this many values in it.
LEAST_VALUES = 20
#: Smoothing spans 1,200 ions, so knots need not be closer than this.
_IONS_PER_KNOT = 100
_MAX_KNOTS = 128


class DriftReference(NamedTuple):
    ions: Ints  # (window, member)
    log2_intensity: Floats  # (window, member)
    is_near: Flags  # (window, knot)


class Drift(NamedTuple):
    log2: Any  # (sample, knot)
    knot_seconds: Floats

    def apply(self, block: Bulk, seconds: Floats, backend: Backend) -> Bulk:
        """Scale a block of all these samples, whose ions have these times. An ion without one stays as it is."""
        place = np.interp(np.nan_to_num(seconds), self.knot_seconds, np.arange(self.knot_seconds.size))
        below = np.minimum(place.astype(np.int64), self.knot_seconds.size - 2)
        shares = (np.array([1 - (place - below), place - below]) * ~np.isnan(seconds)).astype(np.float32)
        log2, below, shares = (to_device_of(block, array, backend) for array in (self.log2, below, shares))
        return block * np.exp2(log2.take(below, axis=1) * shares[0] + log2.take(below + 1, axis=1) * shares[1])


def drift_knots(seconds: Floats) -> Floats:
    known = seconds[~np.isnan(seconds)]
    levels = np.linspace(0, 1, int(np.clip(known.size // _IONS_PER_KNOT, 2, _MAX_KNOTS)))
    return np.quantile(known if known.size else [0], levels)


def fit_drift_reference(
    intensity: Bulk, shifts: Floats, seconds: Floats, usable: Flags | None, knots: Floats, backend: Backend
) -> DriftReference:
    """Fit on the rows and shifts of the linked samples.

    An ion that only one of them has is left out, as it would be its own reference.
    """
    traces = backend.log2_traces(intensity, np.zeros(seconds.size))
    rows = np.flatnonzero(~np.isnan(shifts))
    medians = backend.group_medians(traces.values, rows, np.array([0, rows.size]), shifts[rows])
    reference, count = (array[0] for array in backend.fetch(*medians))
    takes_part = (count > 1) & ~np.isnan(seconds)
    if usable is not None:
        takes_part &= usable
    ions = np.flatnonzero(takes_part)
    ions = ions[np.argsort(seconds[ions], kind="stable")]
    width = min(WINDOW_IONS, ions.size)
    starts = np.unique(np.r_[0 : ions.size - width : STEP_IONS, ions.size - width])[: ions.size]
    windows = ions[starts[:, None] + np.arange(width)]
    distance = np.abs(seconds[ions[starts + width // 2], None] - knots)
    is_near = np.argsort(np.argsort(distance, axis=0, kind="stable"), axis=0) < NEAREST_WINDOWS
    return DriftReference(windows, reference[windows], is_near)


def measure_drift(block: Bulk, shifts: Floats, reference: DriftReference, backend: Backend) -> NDArray[np.float32]:
    """The drift of a block of samples, on top of their shifts. It is 0 where a sample has too few values."""
    n_windows, width = reference.ions.shape
    if not n_windows:
        return np.zeros((block.shape[0], reference.is_near.shape[1]), np.float32)
    ions = to_device_of(block, reference.ions.ravel(), backend)
    references = backend.to_device(reference.log2_intensity)

    def window_medians(batch: slice) -> Floats:
        traces = backend.log2_traces(block[batch].take(ions, axis=1).reshape(-1, width), np.zeros(width))
        rows = np.arange(traces.n_values.size)
        medians = backend.shift_to_reference(traces.values, rows, references, rows % n_windows)
        return np.where(traces.n_values >= LEAST_VALUES, medians, np.nan).reshape(-1, n_windows)

    batches = in_batches(backend, np.full(block.shape[0], ions.size), window_medians)
    medians = np.concatenate([part for _, part in batches]) - shifts[:, None]
    total = np.nan_to_num(medians) @ reference.is_near
    count = ~np.isnan(medians) @ (1.0 * reference.is_near)
    return (total / np.maximum(count, 1)).astype(np.float32)
