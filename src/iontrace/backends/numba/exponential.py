"""Powers of two, vectorised. NumPy's are so only with AVX-512."""

from math import factorial, log

import numpy as np
from numpy.typing import NDArray

from iontrace.backends.protocol import Floats
from iontrace.jit import frozen, kernel

_SERIES = tuple(log(2) ** power / factorial(power) for power in range(12))
_MOST = 1000.0
#: Adding this rounds to a whole number, and leaves it in the lowest bits.
_ROUNDER = 1.5 * 2.0**52


def exp2(values: Floats) -> Floats:
    out = np.empty(values.shape)
    _exp2(frozen(values, np.float64).reshape(-1), out.reshape(-1))
    return out


@kernel
def _exp2(values: Floats, out: NDArray[np.float64]) -> None:
    c = _SERIES
    for i in range(values.size):
        x = values[i]
        x = _MOST if x > _MOST else -_MOST if x < -_MOST else x
        rounded = x + _ROUNDER
        f = x - (rounded - _ROUNDER)
        f2 = f * f
        f4 = f2 * f2
        low = (c[0] + f * c[1]) + f2 * (c[2] + f * c[3])
        middle = (c[4] + f * c[5]) + f2 * (c[6] + f * c[7])
        high = (c[8] + f * c[9]) + f2 * (c[10] + f * c[11])
        power = np.int64((np.float64(rounded).view(np.int64) + 1023) << 52).view(np.float64)
        out[i] = (low + f4 * (middle + f4 * high)) * power
