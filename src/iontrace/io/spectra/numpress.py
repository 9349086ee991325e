"""MS-Numpress decoding (Teleman et al., Mol. Cell. Proteomics 2014).

The reference library aborts the whole process on damaged input, so it is only our test oracle.
"""

import numpy as np
from numpy.typing import NDArray

from iontrace.jit import frozen, kernel

_DAMAGED = "a numpress array is damaged, or longer than declared"


def decode_numpress(data: bytes | bytearray, scheme: str, most: int) -> NDArray[np.float64]:
    """``most`` bounds the values, of which a byte may hold two."""
    if scheme == "pic":
        return _integers(data, most).view(np.uint32).astype(np.float64)
    scale = float(np.frombuffer(data[:8], ">f8")[0]) if len(data) >= 8 else np.nan
    if len(data) == 8:
        return np.empty(0)
    if not 0 < scale < np.inf:
        raise ValueError(_DAMAGED)
    with np.errstate(over="ignore"):
        if scheme == "slof":
            if len(data) > 8 + 2 * most:
                raise ValueError(_DAMAGED)
            return np.exp(np.frombuffer(data[8:], "<u2") / scale) - 1
        # Linear prediction stores the first two values, then second differences.
        start = np.frombuffer(data[8:16], "<u4").astype(np.int64)
        steps = np.cumsum(np.r_[np.diff(start), _integers(data[16:], most)])
        return np.cumsum(np.r_[start[:1], steps]) / scale


def _integers(data: bytes | bytearray, most: int) -> NDArray[np.int32]:
    packed = np.frombuffer(data, np.uint8)
    nibbles = np.column_stack([packed >> 4, packed & 15]).ravel()
    out = np.empty(min(nibbles.size, most), np.int32)
    count = _unpack(frozen(nibbles, np.uint8), out)
    if count < 0:
        raise ValueError(_DAMAGED)
    return out[:count]


@kernel
def _unpack(nibbles: NDArray[np.uint8], out: NDArray[np.int32]) -> int:
    """Each integer is a count of leading nibbles that are all 0 or all 1, then the others, lowest first."""
    at = count = 0
    while at < nibbles.size and not (at == nibbles.size - 1 and nibbles[at] == 0):
        head = np.int64(nibbles[at])
        n_given = 8 - head if head <= 8 else 16 - head
        if at + n_given >= nibbles.size or count == out.size:
            return -1
        value = np.int64(0 if head <= 8 else -1) << (4 * n_given)
        for place in range(n_given):
            value |= np.int64(nibbles[at + 1 + place]) << (4 * place)
        out[count] = value
        at, count = at + 1 + n_given, count + 1  # type: ignore[assignment]
    return count
