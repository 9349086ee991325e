"""A check of the finished map: do its scans take turns in what they see, although the file does not say so?

An ion's trace is continuous, so the next scan has more of a scan's strongest peaks than any later scan has. If a later
one has clearly more, the scans between could not see those ions, and each of them puts a false zero in the traces.
"""

from collections.abc import Sequence

import numpy as np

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
    n_found = np.sum([_count_found(scans[at], scans[at + 1 : at + 1 + _LONGEST_CYCLE]) for at in sampled], axis=0)
    in_next = n_found[0]
    in_later = n_found[1:].max()
    return bool(in_later >= _MORE_TIMES * in_next and in_later >= in_next + _MORE_PEAKS)


def _count_found(scan: Ms1Scan, later_scans: Sequence[Ms1Scan]) -> list[int]:
    """How many of the scan's strongest peaks each later scan has."""
    mz, intensity = scan.columns[:2]
    if mz.size > _STRONGEST_PEAKS:
        strongest = np.argpartition(intensity, -_STRONGEST_PEAKS)[-_STRONGEST_PEAKS:]
        mz, intensity = mz[strongest], intensity[strongest]
    limits = (mz[:, None] * (1 + np.array([-1e-6, 1e-6]) * SAME_ION_PPM)).astype(mz.dtype)
    counts = []
    for later in later_scans:
        first, end = later.columns[0].searchsorted(limits).T
        has_peak = first < end
        # The first and the last stand for all peaks in so narrow a window.
        found = np.maximum(later.columns[1][first[has_peak]], later.columns[1][end[has_peak] - 1])
        counts.append(int((found >= _KEPT_INTENSITY * intensity[has_peak]).sum()))
    return counts
