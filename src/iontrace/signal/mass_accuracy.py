"""Telling from the peaks themselves whether fragment scans have accurate masses. Files often misstate the analyser.

Many of a peptide's fragments lie one residue apart. With accurate masses, such distances crowd within 0.01 Da of a
residue's mass. In an ion trap they scatter ten times as far, and are no denser there than just beside it.
"""

import numpy as np
from numpy.typing import NDArray
from pyteomics.mass import std_aa_mass

from iontrace.backends.protocol import Floats, Ints
from iontrace.jit import frozen, kernel

_STEPS_PER_DA = 1000
_NEAR = 0.01
_BESIDE = (0.02, 0.05)
#: Of each scan, this many of the highest peaks are compared.
_PEAKS = 60
#: Accurate masses are this many times denser near a residue's mass. The verdict needs this many distances beside it.
_LEAST_CONTRAST = 1.3
_LEAST_BESIDE = 300
_ENOUGH_NEAR = 1000


def _zones() -> NDArray[np.uint8]:
    """For each distance in steps: 0 near a residue's mass, 1 beside it, 2 elsewhere."""
    residues = np.unique([std_aa_mass[residue] for residue in "ADEFGHLKMNPQRSTVWY"])
    distances = (np.arange(int((residues.max() + 1) * _STEPS_PER_DA)) + 0.5) / _STEPS_PER_DA
    error = np.abs(distances - residues[np.searchsorted((residues[1:] + residues[:-1]) / 2, distances)])
    return np.select([error <= _NEAR, (error > _BESIDE[0]) & (error <= _BESIDE[1])], [0, 1], 2).astype(np.uint8)


class MassAccuracy:
    """Gathers the evidence of one run, batch by batch."""

    def __init__(self) -> None:
        self._zones = frozen(_zones(), np.uint8)
        self._counts = np.zeros(3, np.int64)

    def add(self, offsets: Ints, mz: Floats, intensity: Floats, counted: NDArray[np.bool_]) -> None:
        if not self.is_surely_high:
            scan = np.repeat(np.arange(counted.size), np.diff(offsets))
            order = np.lexsort((-intensity, scan))
            high = np.sort(order[(np.arange(scan.size) - offsets[scan] < _PEAKS) & counted[scan]])
            _count(frozen(scan[high], np.int64), frozen(mz[high], np.float64), self._zones, self._counts)

    @property
    def contrast(self) -> float:
        widths = np.bincount(self._zones)
        return float(self._counts[0] / widths[0] / (max(self._counts[1], 1) / widths[1]))

    @property
    def is_surely_high(self) -> bool:
        return bool(self._counts[0] >= _ENOUGH_NEAR) and self.contrast >= 2 * _LEAST_CONTRAST

    @property
    def is_low(self) -> bool:
        return bool(self._counts[1] >= _LEAST_BESIDE) and self.contrast < _LEAST_CONTRAST


@kernel
def _count(scan: Ints, mz: Floats, zones: NDArray[np.uint8], counts: Ints) -> None:
    for first in range(mz.size):
        for second in range(first + 1, mz.size):
            distance = (mz[second] - mz[first]) * _STEPS_PER_DA
            if scan[second] != scan[first] or distance >= zones.size:
                break
            counts[zones[int(distance)]] += 1
