"""The fit of ``backends.effects``.

The loops run along the samples in float32, so they vectorise, and each ion is centred first, so float32 is enough.
"""

import numpy as np
from numpy.typing import NDArray

from iontrace.backends.effects import COMMON_SHARE, ERROR_FACTOR, FACTOR_DF, NOISE_DF, ROUNDS, Noise
from iontrace.backends.protocol import Effects, Floats, Ints
from iontrace.jit import frozen, kernel, summing_kernel

Singles = NDArray[np.float32]


def fit_effects(
    log2: Floats, offsets: Ints, sample_shifts: Floats, noise: Noise, given: tuple[Floats, Floats] | None = None
) -> Effects:
    shape = offsets.size - 1, log2.shape[1]
    ion, weight = np.array(given or np.ones((2, len(log2))))
    effects = Effects(sample=np.empty(shape), error=np.empty(shape, np.float32), ion=ion, weight=weight)
    cells = np.empty((3, np.diff(offsets).max(initial=0), shape[1]), np.float32)
    _fit_all(
        frozen(log2, np.float64),
        frozen(offsets, np.int64),
        frozen(sample_shifts + noise.half_log2, np.float32),
        frozen(np.r_[noise.precision, noise.precision[-1]], np.float32),
        float(noise.first_log2),
        float(noise.step_log2),
        float(noise.slope),
        given is None,
        cells,
        np.empty((4, shape[1]), np.float32),
        np.empty(len(log2)),
        *effects,
    )
    return effects


@kernel
def _fit_all(
    log2: Floats,
    offsets: Ints,
    halves: Singles,
    precisions: Singles,
    first: float,
    step: float,
    slope: float,
    learns: bool,
    cells: Singles,
    rows: Singles,
    origin: Floats,
    sample: Floats,
    error: Singles,
    ion: Floats,
    weight: Floats,
) -> None:
    values, precision, trust = cells[0], cells[1], cells[2]
    effect, total, mass, inverse = rows[0], rows[1], rows[2], rows[3]
    for protein in range(offsets.size - 1):
        start, size = offsets[protein], offsets[protein + 1] - offsets[protein]
        for i in range(size):
            # `origin` is the ion's first effect. It is taken off the values, and `ion` holds the change since.
            origin[start + i] = _mean(log2[start + i]) if learns else ion[start + i]
            ion[start + i] = 0
            _prepare(log2[start + i], origin[start + i], precisions, first, step, values[i], precision[i], trust[i])
        for j in range(effect.size):
            effect[j] = inverse[j] = 0
        for done in range(ROUNDS):
            for j in range(effect.size):
                total[j] = mass[j] = 0
            for i in range(size):
                ion_effect = np.float32(ion[start + i])
                _add_values(values[i], trust[i], ion_effect, np.float32(weight[start + i]), total, mass)
            for j in range(effect.size):
                inverse[j] = np.float32(1) / mass[j] if mass[j] > 0 else np.float32(0)
            if done and slope and size > 1:
                for i in range(size):
                    level = np.float32(origin[start + i] + ion[start + i])
                    _add_gaps(precision[i], effect, halves, level, np.float32(slope), total, mass)
            for j in range(effect.size):
                effect[j] = total[j] / mass[j] if inverse[j] > 0 else np.float32(0)
            if size < 2 or done == ROUNDS - 1:
                break
            for i in range(size):
                moved, sum_trust = _ion_effect(values[i], trust[i], effect)
                if learns:
                    ion[start + i] = moved
                squares, freedom = _reweigh(
                    values[i],
                    precision[i],
                    effect,
                    inverse,
                    np.float32(ion[start + i]),
                    np.float32(weight[start + i]),
                    np.float32(1 / max(sum_trust, 1e-30)),
                    trust[i],
                )
                if learns:
                    factor = (FACTOR_DF + squares) / (FACTOR_DF + freedom)
                    weight[start + i] = 1 / (COMMON_SHARE + (1 - COMMON_SHARE) * factor)
        for i in range(size):
            ion[start + i] += origin[start + i]
        for j in range(effect.size):
            sample[protein, j] = effect[j] if inverse[j] > 0 else np.nan
            error[protein, j] = np.sqrt(np.float32(ERROR_FACTOR) * inverse[j])


@summing_kernel
def _mean(log2: Floats) -> float:
    total = count = 0.0
    for j in range(log2.size):
        total += log2[j] if log2[j] == log2[j] else 0.0
        count += 1.0 if log2[j] == log2[j] else 0.0
    return total / count


@kernel
def _prepare(
    log2: Floats,
    origin: float,
    precisions: Singles,
    first: float,
    step: float,
    values: Singles,
    precision: Singles,
    trust: Singles,
) -> None:
    last = np.float32(precisions.size - 2)
    scale = 1 / step
    for j in range(log2.size):
        present = log2[j] == log2[j]
        values[j] = np.float32(log2[j] - origin) if present else np.float32(0)
        place = min(max(np.float32((log2[j] - first) * scale), np.float32(0)), last)
        # A missing value is marked by a place below the first.
        trust[j] = place if present else np.float32(-1)
    for j in range(log2.size):
        below = np.uint32(max(trust[j], np.float32(0)))
        low = precisions[below]
        interpolated = low + (trust[j] - np.float32(below)) * (precisions[below + np.uint32(1)] - low)
        trust[j] = precision[j] = interpolated * np.float32(trust[j] >= 0)


@kernel
def _add_values(
    values: Singles, trust: Singles, ion: np.float32, weight: np.float32, total: Singles, mass: Singles
) -> None:
    for j in range(values.size):
        value_weight = trust[j] * weight
        total[j] += value_weight * (values[j] - ion)
        mass[j] += value_weight


@kernel
def _add_gaps(
    precision: Singles,
    effect: Singles,
    halves: Singles,
    level: np.float32,
    slope: np.float32,
    total: Singles,
    mass: Singles,
) -> None:
    """The pull is the slope of a gap's log likelihood. Its square stands in for the curvature, which damps the step."""
    one = np.float32(1)
    for j in range(effect.size):
        x = slope * (level + effect[j] - halves[j])
        pull = slope * (np.sqrt(x * x + one) + x) / (x * x + one) * np.float32(precision[j] == 0)
        total[j] += pull * (pull * effect[j] - one)
        mass[j] += pull * pull


@summing_kernel
def _ion_effect(values: Singles, trust: Singles, effect: Singles) -> tuple[float, float]:
    total = mass = np.float32(0)
    for j in range(values.size):
        total += trust[j] * (values[j] - effect[j])
        mass += trust[j]
    return (float(total / mass) if mass > 0 else 0.0), float(mass)


@summing_kernel
def _reweigh(
    values: Singles,
    precision: Singles,
    effect: Singles,
    inverse: Singles,
    ion: np.float32,
    weight: np.float32,
    per_trust: np.float32,
    trust: Singles,
) -> tuple[float, float]:
    """Give each value its weight under the t distribution. Returns the ion's squared residuals, and their freedom."""
    one = np.float32(1)
    df = np.float32(NOISE_DF)
    squares = freedom = np.float32(0)
    for j in range(values.size):
        residual = values[j] - effect[j] - ion
        leverage = trust[j] * weight * inverse[j]
        square = residual * residual * precision[j]
        share = (df + one) / (df + square * weight + leverage)
        squares += share * square
        freedom += (one - leverage) * (one - trust[j] * per_trust) * np.float32(precision[j] > 0)
        trust[j] = share * precision[j]
    return float(squares), float(freedom)
