"""Feature detection without identifications.

1. Find the peaks of mass traces.
2. From the highest down, gather for each the free peaks that elute with it one isotope apart, at every charge.
   Keep the charge and the monoisotope with which an average peptide's envelope explains most.
3. Measure each cluster by the rule that identified ions are measured by, so that the areas are comparable.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iontrace.backends.protocol import Floats, Ints, Peaks
from iontrace.jit import frozen, kernel
from iontrace.signal.calibration import Calibration
from iontrace.signal.peaks import Targets, measure_peaks
from iontrace.signal.traces import trace_peaks
from iontrace.signal.xics import ISOTOPE_SPACING, IndexedRun

MIN_SCANS = 5
MAX_CHARGE = 6
MIN_COSINE = 0.9
#: Averagine's isotope peaks are close to a Poisson distribution, whose mean grows by this much per dalton.
_NEUTRONS_PER_DALTON = 5.4e-4
#: Isotopes that are sought below the highest peak, and that are compared from the monoisotope up.
_BELOW = 3
_COMPARED = 6


class Features(NamedTuple):
    #: Their m/z is as the run shows it, and their time is the apex.
    targets: Targets
    peaks: Peaks


def average_envelope(mz: Floats, charge: Ints) -> Floats:
    mean = (mz * charge * _NEUTRONS_PER_DALTON)[:, None]
    return np.exp(-mean) * mean ** np.arange(4) / np.array([1, 1, 2, 6])


def detect_features(run: IndexedRun, calibration: Calibration) -> Features:
    rule = calibration.rule(run)
    ppm = calibration.tolerance_ppm
    traces = trace_peaks(run, 1.5 * ppm, rule)
    seeds = np.flatnonzero(traces.last - traces.first + 1 >= MIN_SCANS)
    seeds = seeds[np.argsort(-traces.height[seeds], kind="stable")]
    charge, isotope = np.zeros((2, seeds.size), np.int64)
    work = np.zeros(traces.mz.size, bool), np.empty((2, _BELOW + _COMPARED), np.int64)
    _cluster(*traces, frozen(seeds, np.int64), ppm * 1e-6, *work, charge, isotope)

    seeds, isotope, charge = (column[charge > 0] for column in (seeds, isotope, charge))
    mz = traces.mz[seeds] - isotope * ISOTOPE_SPACING / charge
    seconds = run.rt_seconds[traces.apex[seeds].astype(int)]
    targets = Targets(mz, charge, average_envelope(mz, charge), seconds)
    peaks = measure_peaks(run, targets, ppm=ppm, reach_seconds=1.5 * run.cycle_seconds, rule=rule)
    # A trace that noise has cut in two leads to one peak twice.
    order = np.lexsort((mz, peaks.apex_scan, charge))
    again = (np.diff(charge[order]) == 0) & (np.diff(peaks.apex_scan[order]) == 0)
    order = np.delete(order, 1 + np.flatnonzero(again & (np.diff(mz[order]) < mz[order[1:]] * ppm * 1e-6)))
    kept = order[peaks.apex_scan[order] >= 0]
    return Features(targets._replace(seconds=peaks.apex_seconds).take(kept), peaks.take(kept))


@kernel
def _cluster(
    mz: Floats,
    height: Floats,
    apex: Floats,
    first: Floats,
    last: Floats,
    seeds: Ints,
    tolerance: float,
    taken: NDArray[np.bool_],
    work: Ints,
    out_charge: Ints,
    out_isotope: Ints,
) -> None:
    chain = work[0]
    best_chain = work[1]
    for at in range(seeds.size):
        seed = seeds[at]
        best = 0.0
        if taken[seed]:
            continue
        for charge in range(1, MAX_CHARGE + 1):
            for place in range(chain.size):
                chain[place] = seed if place == _BELOW else -1
            for direction in (-1, 1):
                place = _BELOW + direction
                while 0 <= place < chain.size and chain[place - direction] >= 0:
                    wanted = mz[chain[place - direction]] + direction * ISOTOPE_SPACING / charge
                    chain[place] = _partner(mz, apex, first, last, taken, seed, wanted, tolerance)
                    place += direction
            for start in range(_BELOW + 1):
                members = chain[start : start + _COMPARED]
                if members[0] < 0 or members[1] < 0:
                    continue
                merit = _merit(height, members, mz[members[0]] * charge * _NEUTRONS_PER_DALTON)
                if merit > best:
                    best = merit
                    out_charge[at] = charge
                    out_isotope[at] = _BELOW - start
                    for place in range(_COMPARED):
                        best_chain[place] = members[place]
        for place in range(_COMPARED if best else 0):
            if best_chain[place] >= 0:
                taken[best_chain[place]] = True


@kernel
def _partner(
    mz: Floats,
    apex: Floats,
    first: Floats,
    last: Floats,
    taken: NDArray[np.bool_],
    seed: int,
    wanted: float,
    tolerance: float,
) -> int:
    """The free peak at the wanted m/z whose apex is nearest the seed's, if they elute together."""
    found = -1
    nearest = np.inf
    for peak in range(np.searchsorted(mz, wanted * (1 - tolerance)), mz.size):
        if mz[peak] > wanted * (1 + tolerance):
            break
        distance = abs(apex[peak] - apex[seed])
        span = min(last[peak] - first[peak], last[seed] - first[seed])
        if not taken[peak] and distance < nearest and distance <= max(2.0, span / 3):
            found = peak
            nearest = distance
    return found


@kernel
def _merit(height: Floats, members: Ints, mean: float) -> float:
    """The height that the envelope explains, marked down for a poor fit; 0 for one too poor."""
    share = 1.0
    product = 0.0
    shares = 0.0
    squares = 0.0
    total = 0.0
    for isotope in range(members.size):
        seen = height[members[isotope]] if members[isotope] >= 0 else 0.0
        product = product + seen * share
        shares = shares + share**2
        squares = squares + seen**2
        total += seen
        share *= mean / (isotope + 1)
    cosine = product / np.sqrt(shares * squares)
    return total * cosine**8 if cosine >= MIN_COSINE else 0.0
