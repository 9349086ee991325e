"""Making the float32 traces of ``backends.coarse``, which also double the width of a vector."""

import numpy as np
from numpy.typing import NDArray

from iontrace.backends.coarse import CoarseTraces
from iontrace.backends.numba.exponential import exp2
from iontrace.backends.protocol import Floats, Ints, Traces
from iontrace.jit import frozen, kernel, summing_kernel

Singles = NDArray[np.float32]

_TINY, _HUGE = np.finfo(np.float32).tiny, np.finfo(np.float32).max
_ROOT_HALF_BITS = np.float32(np.sqrt(0.5)).view(np.int32)
_SERIES = tuple(np.float32(2 / np.log(2) / power) for power in (1, 3, 5, 7))
_STRIP = 1024
_PROBES = 32


def coarse_traces(intensity: Singles, shift: Floats) -> Traces:
    values = np.empty(intensity.shape, np.float32)
    origin, *sums = np.empty((3, intensity.shape[0]))
    traces = Traces(CoarseTraces(values, origin, intensity, shift), np.empty(origin.size, np.int64), *sums)
    single = shift.astype(np.float32)
    factor = exp2(shift).astype(np.float32)
    _log2(frozen(intensity, np.float32), single, factor, values, origin, *traces[1:])
    return traces


def centred(traces: Floats) -> tuple[Singles, Floats]:
    """Float64 traces in the same form: their values, and their origins."""
    values = np.empty(traces.shape, np.float32)
    origin = np.empty(traces.shape[0])
    _centre(frozen(traces, np.float64), values, origin)
    return values, origin


@kernel
def _centre(traces: Floats, values: Singles, origin: Floats) -> None:
    for row in range(traces.shape[0]):
        trace = traces[row]
        total = 0.0
        count = 0
        for i in range(trace.size):
            if trace[i] == trace[i]:
                total += trace[i]
                count += 1
                if count == _PROBES:
                    break
        level = origin[row] = np.rint(total / max(count, 1))
        for i in range(trace.size):
            values[row, i] = trace[i] - level


@kernel
def _level(raw: Singles, shift: Singles) -> float:
    total = 0.0
    count = 0
    for i in range(raw.size):
        if _TINY <= raw[i] <= _HUGE:
            total = total + np.log2(raw[i]) + shift[i]
            count += 1
            if count == _PROBES:
                break
    return np.rint(total / max(count, 1))


@kernel
def _log2(
    intensity: Singles,
    shift: Singles,
    factor: Singles,
    out: Singles,
    origin: Floats,
    n_values: Ints,
    log2_sum: Floats,
    linear_sum: Floats,
) -> None:
    for trace in range(intensity.shape[0]):
        level = origin[trace] = _level(intensity[trace], shift)
        # Scaled, so that a sum in float32 cannot overflow.
        scale = np.float32(2.0 ** -min(max(level, -100.0), 100.0))
        count = 0.0
        logs = 0.0
        linear = 0.0
        for start in range(0, shift.size, _STRIP):
            part = slice(start, start + _STRIP)
            _log2_strip(intensity[trace, part], shift[part], np.float32(level), out[trace, part])
            sums = _sum_strip(intensity[trace, part], out[trace, part], factor[part], scale)
            count += sums[0]
            logs += sums[1]
            linear += sums[2]
        n_values[trace] = count
        log2_sum[trace] = logs + count * level
        linear_sum[trace] = linear / scale


@kernel
def _log2_strip(raw: Singles, shift: Singles, level: np.float32, values: Singles) -> None:
    one = np.float32(1)
    missing = np.float32(np.nan)
    for i in range(raw.size):
        # Write x = m 2^e with m near 1, and sum the series for atanh. The small terms are added first.
        x = raw[i]
        bits = np.int32(np.float32(x).view(np.int32) - _ROOT_HALF_BITS)
        mantissa = np.int32(np.int32(bits & 0x7FFFFF) + _ROOT_HALF_BITS).view(np.float32)
        s = (mantissa - one) / (mantissa + one)
        z = s * s
        fraction = s * ((_SERIES[0] + z * _SERIES[1]) + z * z * (_SERIES[2] + z * _SERIES[3]))
        value = (np.float32(np.int32(bits >> 23)) - level + shift[i]) + fraction
        values[i] = value if (x >= _TINY) & (x <= _HUGE) else missing


@summing_kernel
def _sum_strip(raw: Singles, values: Singles, factor: Singles, scale: np.float32) -> tuple[float, float, float]:
    count = np.int32(0)
    zero = np.float32(0)
    logs = linear = zero
    for i in range(raw.size):
        present = values[i] == values[i]
        count = np.int32(count + present)
        logs += values[i] if present else zero
    # Apart, as the compiler does not vectorise the two together.
    for i in range(raw.size):
        linear += (raw[i] if (raw[i] >= _TINY) & (raw[i] <= _HUGE) else zero) * scale * factor[i]
    return float(count), float(logs), float(linear)
