"""Normalisers that match a statistic, the quantiles or a LOESS curve of each sample to those of the fullest ones."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from iontrace.backends import get_backend
from iontrace.backends.protocol import Flags, Floats, Ints
from iontrace.quant.curves import LOESS_KNOTS, Curves, Singles, loess

STATISTICS: dict[str, Callable[[Floats], float]] = {
    "median": np.median,
    "total": np.sum,
    "upper-quartile": lambda values: np.quantile(values, 0.75),
    "max": np.max,
}
CURVED = ("loess", "quantile")
#: A cohort keeps about this many quantiles in all: one for each ion while it is small.
_QUANTILE_CELLS = 1 << 22
_LEAST_QUANTILES = 64


class Levels(NamedTuple):
    method: str
    #: The ions on which samples are compared.
    ions: Ints
    #: In log2: the statistic, the quantiles, or a value for each of those ions.
    target: Floats

    @property
    def n_knots(self) -> int:
        return {"loess": LOESS_KNOTS, "quantile": self.target.size}.get(self.method, 0)


def count_knots(method: str, n_samples: int, n_ions: int) -> int:
    n_quantiles = max(min(n_ions, max(_QUANTILE_CELLS // n_samples, _LEAST_QUANTILES)), 2)
    return {"loess": LOESS_KNOTS, "quantile": n_quantiles}.get(method, 0)


def fit_levels(method: str, intensity: Singles, usable: Flags | None, n_knots: int) -> Levels:
    """The target is the mean of these samples in log2, or for LOESS their median trace."""
    ions = np.arange(intensity.shape[1]) if usable is None else np.flatnonzero(usable)
    if method == "loess":
        return Levels(method, ions, _median_trace(intensity[:, ions]))
    rows = [values for row in intensity if (values := _present(row[ions])).size]
    if method == "quantile":
        per_sample = [_quantiles(values, n_knots) for values in rows] or [np.full(n_knots, np.nan)]
    else:
        per_sample = [np.log2([STATISTICS[method](values)]) for values in rows] or [np.full(1, np.nan)]
    return Levels(method, ions, np.mean(per_sample, axis=0))


def measure_levels(block: Singles, levels: Levels) -> tuple[Floats, Curves | None]:
    """Each sample's shift, NaN if it has nothing to compare; and what its curve adds to that."""
    shifts = np.full(len(block), np.nan)
    curves = Curves(*np.zeros((2, len(block), levels.n_knots), np.float32))
    for at, row in enumerate(block):
        row = row[levels.ions]
        if levels.method == "loess":
            if (shared := (row > 0) & ~np.isnan(levels.target)).any():
                log2 = np.log2(row[shared], dtype=np.float64)
                target = levels.target[shared]
                shifts[at] = np.median(target - log2)
                mean, ratio = loess(log2 - target, (log2 + target) / 2)
                curves.log2_intensity[at] = np.maximum.accumulate(mean + ratio / 2)
                curves.log2_shift[at] = -ratio - shifts[at]
        elif (values := _present(row)).size:
            if levels.method == "quantile":
                quantiles = _quantiles(values, levels.n_knots)
                # Equal values get the mean of what their ranks would.
                _, tie, size = np.unique(quantiles.astype(np.float32), return_inverse=True, return_counts=True)
                change = (np.bincount(tie, levels.target - quantiles) / size)[tie]
                shifts[at] = np.median(change)
                curves.log2_intensity[at] = quantiles
                curves.log2_shift[at] = np.nan_to_num(change - shifts[at])
            else:
                shifts[at] = levels.target[0] - np.log2(STATISTICS[levels.method](values))
    return shifts, curves if levels.n_knots else None


def _present(row: Singles) -> Floats:
    return row[row > 0].astype(np.float64)


def _quantiles(values: Floats, count: int) -> Floats:
    return np.interp(np.linspace(0, values.size - 1, count), np.arange(values.size), np.log2(np.sort(values)))


def _median_trace(intensity: Singles) -> Floats:
    """Loading is taken out first, or an ion's median would depend on which samples have it."""
    engine = get_backend("numba")
    rows = np.arange(len(intensity))
    traces = engine.log2_traces(intensity, np.zeros(intensity.shape[1])).values
    shifts = np.zeros(rows.size)
    for _ in range(3):
        trace, count = engine.group_medians(traces, rows, np.array([0, rows.size]), shifts)
        # An ion that one sample has would be its own reference.
        trace = np.where(count >= min(2, rows.size), trace, np.nan)
        shifts = np.nan_to_num(engine.shift_to_reference(traces, rows, trace, np.zeros_like(rows)))
        shifts -= shifts.mean()
    return trace[0]
