"""A cohort's noise and detection limit, learned from a bounded part of it. The design plays no part."""

import numpy as np

from iontrace.backends import get_backend
from iontrace.backends.effects import Noise
from iontrace.backends.protocol import Backend, Bulk, Floats, Ints
from iontrace.quant.normalizer import Scaling

MOST_SAMPLES = 64
_MOST_CELLS = 1 << 16
_KNOTS = 16
_LEAST_PER_KNOT = 50
_PASSES = 2
#: In log2. The usual deviation is assumed where the data has too few residuals to estimate one.
_USUAL_DEVIATION, _LEAST_DEVIATION = 0.3, 0.005
#: The median of the square of Student's t with the noise's 5 degrees of freedom.
_MEDIAN_SQUARE = 0.5281
_SLOPES = np.geomspace(0.02, 4, 32)
_BINS = 48


def choose_samples(n_samples: int) -> Ints:
    return np.linspace(0, n_samples - 1, min(n_samples, MOST_SAMPLES)).round().astype(np.int64)


def fit_noise(samples: Ints, offsets: Ints, seconds: Floats, scaling: Scaling, backend: Backend, rows: Bulk) -> Noise:
    """``rows`` are the raw intensities of the ``samples``."""
    scaling = scaling.of_samples(samples)
    sizes = np.diff(offsets)
    host = backend.to_host(rows)
    protein = np.repeat(np.arange(sizes.size), sizes)
    # Of evenly chosen proteins, the ions that two of the samples have.
    is_usable = (host > 0).sum(axis=0) > 1
    sizes = np.bincount(protein, is_usable, sizes.size)
    every = max(int(sizes[sizes > 1].sum()) * samples.size // _MOST_CELLS, 1)
    ions = np.flatnonzero(is_usable & np.isin(protein, np.flatnonzero(sizes > 1)[::every]))
    noise = Noise(first_log2=0, step_log2=1, precision=np.array([_USUAL_DEVIATION**-2]), half_log2=0, slope=0)
    if not ions.size:
        return noise
    block = scaling.bend(host[:, ions], seconds[ions], get_backend("numpy"))
    log2 = get_backend("numba").log2_traces(block.T, scaling.log2_shift).values
    _, starts, protein = np.unique(protein[ions], return_index=True, return_inverse=True)
    is_seen = ~np.isnan(log2)
    for _ in range(_PASSES):
        effects = get_backend("numba").fit_effects(log2, np.r_[starts, ions.size], scaling.log2_shift, noise)
        fitted = effects.sample[protein] + effects.ion[:, None]
        # A residual is smaller than the noise, as its own value pulled the fit. This is the share that is left.
        weight = np.where(is_seen, noise.precision_at(log2), 0) * effects.weight[:, None]
        in_sample = np.add.reduceat(weight, starts)[protein]
        left = (1 - weight / np.maximum(in_sample, 1e-30)) * (1 - weight / weight.sum(axis=1, keepdims=True))
        is_free = is_seen & (left > 0.2)
        noise = _by_intensity(noise, log2[is_free], (log2 - fitted)[is_free] ** 2 / left[is_free])
    # A value or a gap tells of the detection limit only if another ion of the protein has a value in that sample.
    has_other_ion = np.add.reduceat(is_seen, starts, dtype=np.int64)[protein] > is_seen
    return _with_detection(noise, (fitted - scaling.log2_shift)[has_other_ion], is_seen[has_other_ion])


def _by_intensity(noise: Noise, log2: Floats, squares: Floats) -> Noise:
    if not (n_bins := min(log2.size // _LEAST_PER_KNOT, _KNOTS)):
        return noise
    bins = np.array_split(np.argsort(log2), n_bins)
    middles = np.array([np.median(log2[members]) for members in bins])
    variances = np.array([np.median(squares[members]) for members in bins])
    grid, step = np.linspace(middles[0], middles[-1] + 1e-3, 2 * _KNOTS, retstep=True)
    logs = np.log(np.maximum(variances / _MEDIAN_SQUARE, _LEAST_DEVIATION**2))
    return noise._replace(
        first_log2=float(grid[0]), step_log2=float(step), precision=np.exp(-np.interp(grid, middles, logs))
    )


def _with_detection(noise: Noise, log2: Floats, is_seen: np.ndarray) -> Noise:
    """Add the likeliest detection curve of a grid. Unless it clearly beats a flat one, gaps are no evidence."""
    if min(is_seen.sum(), (~is_seen).sum()) < _LEAST_PER_KNOT:
        return noise
    low, high = np.quantile(log2, [0.001, 0.999])
    place = np.clip((log2 - low) / max(high - low, 1e-3) * _BINS, 0, _BINS - 1).astype(np.int64)
    n_all = np.bincount(place, minlength=_BINS)
    n_seen = np.bincount(place, is_seen, _BINS)
    middles = np.bincount(place, log2, _BINS) / np.maximum(n_all, 1)
    centre = np.median(log2)
    levels = np.linspace(-3, 8, 45)
    x = levels[:, None, None] + _SLOPES[:, None] * (middles - centre)
    chance = (1 + x / np.sqrt(1 + x * x)) / 2
    likelihood = (np.log(chance) * n_seen + np.log1p(-chance) * (n_all - n_seen)).sum(axis=2)
    level, slope = np.unravel_index(likelihood.argmax(), likelihood.shape)
    share = is_seen.mean()
    if likelihood.max() < is_seen.size * (share * np.log(share) + (1 - share) * np.log1p(-share)) + 10:
        return noise
    return noise._replace(half_log2=float(centre - levels[level] / _SLOPES[slope]), slope=float(_SLOPES[slope]))
