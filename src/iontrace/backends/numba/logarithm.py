"""Raw float32 intensities to float64 log2 traces, in one vectorised pass."""

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from iontrace.backends.coarse import LEAST_LENGTH
from iontrace.backends.numba.coarse import coarse_traces
from iontrace.backends.protocol import Floats, Ints, Traces
from iontrace.jit import frozen, kernel, summing_kernel

_TINY, _HUGE = np.finfo(np.float32).tiny, np.finfo(np.float32).max
_ROOT_HALF_BITS = int(np.float32(np.sqrt(0.5)).view(np.int32))
_SERIES_SCALE = 2 / np.log(2)
_STRIP = 16


def log2_traces(intensity: NDArray[np.float32], shift: Floats, coarse: bool = False) -> Traces:
    intensity = _rows_contiguous(np.asarray(intensity, dtype=np.float32))
    n_traces = intensity.shape[0]
    if coarse and intensity.shape[1] >= LEAST_LENGTH:
        return coarse_traces(intensity, shift)
    traces = Traces(np.empty(intensity.shape), np.empty(n_traces, np.int64), *np.empty((2, n_traces)))
    _log2(frozen(intensity, np.float32), frozen(shift, np.float64), np.exp2(shift, dtype=np.float64), *traces)
    return traces


def _rows_contiguous(array: NDArray[np.float32]) -> NDArray[np.float32]:
    """Copy a transposed slice of a cube strip by strip; NumPy's copy misses the cache on every cell."""
    stride, remainder = divmod(array.strides[1], array.itemsize)
    if array.strides[0] != array.itemsize or stride <= 1 or remainder or array.size == 0:
        return array
    span = as_strided(array, ((array.shape[1] - 1) * stride + array.shape[0],), (array.itemsize,))
    out = np.empty(array.shape, np.float32)
    _transpose(frozen(span, np.float32), stride, out)
    return out


@kernel
def _transpose(span: NDArray[np.float32], stride: int, out: NDArray[np.float32]) -> None:
    n_traces, length = out.shape
    for start in range(0, length, _STRIP):
        width = min(_STRIP, length - start)
        for trace in range(n_traces):
            for step in range(width):
                position = start + step
                out[trace, np.uint64(position)] = span[np.uint64(position * stride + trace)]


@summing_kernel
def _log2(
    intensity: NDArray[np.float32],
    shift: Floats,
    factor: Floats,
    out: Floats,
    n_values: Ints,
    log2_sum: Floats,
    linear_sum: Floats,
) -> None:
    for trace in range(intensity.shape[0]):
        raw = intensity[trace]
        values = out[trace]
        # libm's log2 does not vectorise. Write x = m 2^e with m near 1, and sum the series for atanh.
        for i in range(raw.size):
            x = raw[i]
            bits = np.int32(np.float32(x).view(np.int32) - _ROOT_HALF_BITS)
            mantissa = np.float64(np.int32((bits & 0x7FFFFF) + _ROOT_HALF_BITS).view(np.float32))
            s = (mantissa - 1) / (mantissa + 1)
            z = s * s
            z2 = z * z
            low = (1 + z * (1 / 3)) + z2 * (1 / 5 + z * (1 / 7))
            high = (1 / 9 + z * (1 / 11)) + z2 * (1 / 13 + z * (1 / 15) + z2 * (1 / 17))
            value = np.float64(np.int32(bits >> 23)) + _SERIES_SCALE * s * (low + z2 * z2 * high)
            values[i] = (value if (x >= _TINY) & (x <= _HUGE) else np.nan) + shift[i]
        count = 0
        logs = 0.0
        linear = 0.0
        for i in range(raw.size):
            value = values[i]
            x = np.float64(raw[i])
            present = value == value
            count += present
            logs += value if present else 0.0
            linear += (x if (x >= _TINY) & (x <= _HUGE) else 0.0) * factor[i]
        n_values[trace] = count
        log2_sum[trace] = logs
        linear_sum[trace] = linear
