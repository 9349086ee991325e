"""A check of the finished map: do its scans take turns in what they see, although the file does not say so?

An ion's trace is continuous, so the next scan has more of a scan's strongest peaks than any later scan has. If a later
one has clearly more, the scans between could not see those ions, and each of them puts a false zero in the traces.
"""

from collections.abc import Sequence

import numpy as np

from iontrace.backends.protocol import Floats, Ints
from iontrace.jit import kernel
from iontrace.signal.scan_choice import SAME_ION_PPM, Ms1Scan

#: The longest cycle that is looked for, in scans.
_LONGEST_CYCLE = 8
#: The run is sampled in this many stretches of consecutive scans.
_STRETCHES = 5
_STRETCH_SCANS = 24
_STRONGEST_PEAKS = 20
#: A peak is found again if it keeps this share of its intensity.
_KEPT_INTENSITY = 0.2
#: Scans take turns if a later scan has this many times as many of the peaks as the next, and this many more.
_MORE_TIMES = 1.25
_MORE_PEAKS = 30


def take_turns(scans: Sequence[Ms1Scan]) -> bool:
    """The scans are of one FAIMS voltage, in order of time."""
    n_followed = len(scans) - _LONGEST_CYCLE
    if n_followed < _LONGEST_CYCLE:
        return False
    starts = (np.arange(_STRETCHES) + 0.5) / _STRETCHES * n_followed - _STRETCH_SCANS / 2
    sampled = np.unique((starts.astype(int)[:, None] + np.arange(_STRETCH_SCANS)).clip(0, n_followed - 1))
    needed = np.unique(sampled[:, None] + np.arange(1 + _LONGEST_CYCLE))
    columns = [scans[at].columns for at in needed.tolist()]
    mz, intensity = (np.concatenate([of_scan[at] for of_scan in columns], dtype=np.float64) for at in (0, 1))
    offsets = np.cumsum([0, *(of_scan[0].size for of_scan in columns)])
    n_found = np.zeros(_LONGEST_CYCLE, np.int64)
    for scan in np.searchsorted(needed, sampled).tolist():
        heights = intensity[offsets[scan] : offsets[scan + 1]]
        n_weaker = max(heights.size - _STRONGEST_PEAKS, 0)
        strongest = heights.argpartition(n_weaker)[n_weaker:] if n_weaker else np.arange(heights.size)
        _count_found(mz, intensity, offsets[scan] + strongest, offsets[scan + 1 :], n_found)
    in_next = n_found[0]
    in_later = n_found[1:].max()
    return bool(in_later >= _MORE_TIMES * in_next and in_later >= in_next + _MORE_PEAKS)


@kernel
def _count_found(mz: Floats, intensity: Floats, peaks: Ints, later_offsets: Ints, n_found: Ints) -> None:
    """Add how many of the peaks each later scan has."""
    for later in range(n_found.size):
        end_of_scan = later_offsets[later + 1]
        for peak in peaks:
            reach = mz[peak] * SAME_ION_PPM * 1e-6
            low, high = later_offsets[later], end_of_scan
            while low < high:
                middle = (low + high) // 2
                if mz[middle] < mz[peak] - reach:
                    low = middle + 1
                else:
                    high = middle
            while low < end_of_scan and mz[low] < mz[peak] + reach:
                if intensity[low] >= _KEPT_INTENSITY * intensity[peak]:
                    n_found[later] += 1
                    break
                low += 1
