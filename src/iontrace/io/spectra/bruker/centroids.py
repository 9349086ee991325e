"""Reducing an MS1 frame to centroids in m/z and mobility, in one pass over its peaks.

An ion leaves a raw peak in each of some tens of scans, at nearly the same TOF index. Half of all raw peaks are lone
counts of the background.

1. Going along the ramp, a peak joins the open centroid that last had a peak near its TOF index, or else opens one.
2. A centroid closes when it has been open for a peak's width in mobility, or has the current to be precise. A strong
   ion so becomes a string of centroids, which keeps its mobilogram.
3. A weak centroid of one or two raw peaks is dropped, unless it has the m/z of a strong ion, whose tail it may be.
"""

from threading import local
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iontrace.io.spectra.bruker.frames import Frame, Frames
from iontrace.io.spectra.bruker.tables import Floats, Ints
from iontrace.jit import inlined_kernel, kernel

#: Flight times are compared in cells of this length, which is about 12 ppm. Neighbouring cells are near each other.
_CELL_NS = 0.4
#: In V·s/cm².
_OPEN_MOBILITY = 0.025
#: In counts of the digitiser. One ion gives about 50.
_FULL_CURRENT = 300
_LEAST_PEAKS = 3
#: An ion is strong if it has the current of so many full centroids. So many cells on each side are of its m/z.
_STRONG_CENTROIDS = 3
_STRONG_REACH = 3
_CLOSED = -1

# A centroid's four sums are packed in two integers, which halves the memory traffic. The first has the sum of
# intensity × TOF index below the number of peaks. The second has the current below the sum of intensity × scan.
_TOF_BITS = 48
_CURRENT_BITS = 24
_TOF_MASK = 2**_TOF_BITS - 1
_CURRENT_MASK = 2**_CURRENT_BITS - 1
#: Real intensities are under a tenth of this.
_MOST_INTENSITY = 2**22
#: The binary places of fixed-point numbers.
_FRACTION_BITS = 8


class Centroids(NamedTuple):
    """In order of m/z."""

    mz: Floats
    intensity: Floats
    mobility: Floats
    n_dropped_peaks: int


class Centroider(local):
    """Each thread keeps its own working memory from frame to frame."""

    def __init__(self, frames: Frames) -> None:
        self._frames = frames
        most_peaks = frames.table["NumPeaks"].max(initial=0)
        self._sums = np.zeros((most_peaks + 1, 2), np.int64)
        self._keys = np.empty(most_peaks + 1, np.int64)
        self._owners = np.empty(0, np.int32)

    def __call__(self, frame: Frame) -> Centroids:
        n_peaks = int(frame.offsets[-1])
        n_scans = frame.offsets.size - 1
        cell_scale = round(2**_FRACTION_BITS * frame.mz_calibration.timebase / _CELL_NS)
        n_tof_indices = self._frames.n_tof_indices
        n_cells = (n_tof_indices * cell_scale >> _FRACTION_BITS) + 2
        ramp = -np.diff(frame.mobility_calibration.mobility(np.array([0, n_scans]))).item()
        n_open_scans = int(np.clip(round(_OPEN_MOBILITY * n_scans / ramp), 1, n_scans))

        if self._owners.size != n_cells + 2:
            self._owners = np.empty(n_cells + 2, np.int32)
        self._owners.fill(_CLOSED)
        opened_before = np.empty(n_scans, np.int64)
        n_centroids = _gather(
            frame.offsets, frame.pairs, n_tof_indices, cell_scale, n_open_scans, self._owners, opened_before, self._sums
        )
        if n_centroids < 0:
            raise self._frames.beyond_digitiser(frame)
        sums = self._sums[:n_centroids]
        n_full = np.zeros(n_cells + 2 * _STRONG_REACH, np.uint8)
        _count_full(sums, cell_scale, self._keys, n_full)
        keys = self._keys[: _choose(sums, cell_scale, n_full, self._keys)]
        keys.sort()
        tof_index, current, scan = np.empty((3, keys.size))
        n_kept_peaks = _unpack(sums, keys, tof_index, current, scan)
        sums.fill(0)
        return Centroids(
            mz=frame.mz_calibration.mz(tof_index),
            intensity=current * frame.intensity_factor,
            mobility=frame.mobility_calibration.mobility(scan),
            n_dropped_peaks=n_peaks - n_kept_peaks,
        )


@kernel
def _gather(
    offsets: Ints,
    pairs: NDArray[np.uint32],
    n_tof_indices: int,
    cell_scale: int,
    n_open_scans: int,
    owners: NDArray[np.int32],
    opened_before: Ints,
    sums: Ints,
) -> int:
    """Add each peak to the ``sums`` of a centroid. Returns their number, or −1 for a peak that is out of range.

    Centroids are numbered as they open, so one comparison tells whether a cell's owner is still open. The loop has no
    branch that a processor could not predict, and unsigned indices spare it the test for negative ones.
    """
    n_centroids = np.int64(0)
    for scan in range(opened_before.size):
        opened_before[scan] = n_centroids
        oldest_open = opened_before[max(scan - n_open_scans + 1, 0)]
        tof_index = np.int64(-1)
        for peak in range(offsets[scan], offsets[scan + 1]):
            tof_index += np.int64(pairs[np.uint64(2 * peak)])
            intensity = np.int64(pairs[np.uint64(2 * peak + 1)])
            if np.uint64(tof_index) > np.uint64(n_tof_indices) or intensity > _MOST_INTENSITY:
                return -1
            # Cell c has place c + 1.
            before = tof_index * cell_scale >> _FRACTION_BITS
            owner = np.int64(owners[np.uint64(before + 1)])
            is_new = np.int64(owner < oldest_open)
            centroid = owner + is_new * (n_centroids - owner)
            n_centroids += is_new
            sums[np.uint64(centroid), 0] += intensity * tof_index + (1 << _TOF_BITS)
            second = sums[np.uint64(centroid), 1] + intensity * (1 + (scan << _CURRENT_BITS))
            sums[np.uint64(centroid), 1] = second
            new_owner = centroid | _CLOSED * np.int64(second & _CURRENT_MASK >= _FULL_CURRENT)
            for place in range(3):
                owners[np.uint64(before + place)] = new_owner
    return int(n_centroids)


@inlined_kernel
def _mean_tof_index(sums: Ints, centroid: int) -> int:
    """In fixed point."""
    current = max(sums[np.uint64(centroid), 1] & _CURRENT_MASK, 1)
    return int((sums[np.uint64(centroid), 0] & _TOF_MASK) / current * 2**_FRACTION_BITS)


@kernel
def _count_full(sums: Ints, cell_scale: int, room: Ints, n_full: NDArray[np.uint8]) -> None:
    """Count the full centroids near each cell, up to the number that makes an ion strong."""
    n_listed = 0
    for centroid in range(len(sums)):
        room[np.uint64(n_listed)] = centroid
        n_listed += sums[centroid, 1] & _CURRENT_MASK >= _FULL_CURRENT
    for centroid in room[:n_listed]:
        cell = _mean_tof_index(sums, centroid) * cell_scale >> 2 * _FRACTION_BITS
        weight = (sums[centroid, 1] & _CURRENT_MASK) // _FULL_CURRENT
        for place in range(2 * _STRONG_REACH + 1):
            n_full[np.uint64(cell + place)] = min(n_full[np.uint64(cell + place)] + weight, _STRONG_CENTROIDS)


@kernel
def _choose(sums: Ints, cell_scale: int, n_full: NDArray[np.uint8], keys: Ints) -> int:
    """Write a key for each centroid that stays: its TOF index, above its number. Returns how many there are."""
    n_kept = 0
    for centroid in range(len(sums)):
        tof_index = _mean_tof_index(sums, centroid)
        current = sums[centroid, 1] & _CURRENT_MASK
        is_large = (sums[centroid, 0] >> _TOF_BITS >= _LEAST_PEAKS) | (current >= _FULL_CURRENT)
        cell = tof_index * cell_scale >> 2 * _FRACTION_BITS
        is_tail = n_full[np.uint64(cell + _STRONG_REACH)] == _STRONG_CENTROIDS
        keys[np.uint64(n_kept)] = tof_index << 32 | centroid
        n_kept += (is_large | is_tail) & (current > 0)
    return n_kept


@kernel
def _unpack(sums: Ints, keys: Ints, tof_index: Floats, current: Floats, scan: Floats) -> int:
    """Returns the number of raw peaks in these centroids."""
    n_peaks = 0
    for at in range(keys.size):
        centroid = np.uint64(keys[at] & 0xFFFFFFFF)
        n_peaks += sums[centroid, 0] >> _TOF_BITS
        tof_index[at] = (keys[at] >> 32) / 2**_FRACTION_BITS
        current[at] = sums[centroid, 1] & _CURRENT_MASK
        scan[at] = (sums[centroid, 1] >> _CURRENT_BITS) / current[at]
    return n_peaks
