"""Where an ion lies in ion mobility, from its mobilogram: the current in narrow slices of mobility."""

import numpy as np

from iontrace.backends.batches import in_batches
from iontrace.backends.protocol import Floats
from iontrace.signal.peaks import Targets
from iontrace.signal.xics import IndexedRun

_SLICES_PER_WINDOW = 9
_SCANS = 3


def measure_mobility(run: IndexedRun, targets: Targets, ppm: float) -> Floats:
    """The mean mobility in each target's window, at its time. One without a mobility takes the fullest window.

    Without signal the target's own mobility is returned, and NaN for a run that has none.
    """
    if run.mobility is None or not run.mobility_window or not run.mobility.size:
        return np.full(targets.mz.size, np.nan)
    window = run.mobility_window
    centre = np.full(targets.mz.size, np.nan) if targets.mobility is None else targets.mobility.copy()
    if (unknown := np.flatnonzero(np.isnan(centre))).size:
        highest = float(run.mobility.max())
        grid = np.exp(np.arange(np.log(max(run.mobility.min(), highest / 100)), np.log(highest) + window, window / 2))
        current = _mobilogram(run, targets.take(unknown), ppm, np.tile(grid, (unknown.size, 1)), window / 2)
        centre[unknown] = np.where(current.any(axis=1), grid[current.argmax(axis=1)], np.nan)
    half = window / _SLICES_PER_WINDOW
    slices = centre[:, None] * (1 + np.linspace(half - window, window - half, _SLICES_PER_WINDOW))
    current = _mobilogram(run, targets, ppm, slices, half)
    return np.divide((current * slices).sum(axis=1), current.sum(axis=1), out=centre, where=current.any(axis=1))


def _mobilogram(run: IndexedRun, targets: Targets, ppm: float, slices: Floats, half: float) -> Floats:
    first = np.maximum(run.nearest_scan(targets.seconds) - _SCANS // 2, 0)
    count = np.minimum(first + _SCANS, run.rt_seconds.size) - first
    mz = targets.strongest_mz
    n_slices = slices.shape[1]

    def currents(batch: slice) -> Floats:
        each_mz, each_first, each_count = (np.repeat(values[batch], n_slices) for values in (mz, first, count))
        mobility = slices[batch].ravel()
        xics = run.extract(each_mz[:, None], ppm, each_first, each_count, mobility=mobility, mobility_window=half)
        return np.nansum(run.backend.to_host(xics.intensity)[:, 0], axis=1, dtype=np.float64).reshape(-1, n_slices)

    return np.concatenate([part for _, part in in_batches(run.backend, np.full(mz.size, n_slices * _SCANS), currents)])
