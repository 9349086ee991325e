"""SuperQuant (Gorshkov et al. 2015): find co-isolated peptides by their complementary fragments.

1. Bring each isotope cluster to one singly charged peak.
2. Two peaks imply a precursor of their sum less two protons. Keep the pairs whose mass could have been isolated.
3. Pairs of the selected mass are the primary precursor's. Among the others, enough of one mass make a further one.
4. Each precursor gets a spectrum: its own pairs, raised by the base peak's intensity, and all peaks in no pair.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pyteomics.mass import calculate_mass, std_aa_mass

from iontrace.backends.protocol import Flags, Floats, Ints
from iontrace.io.spectra.split_files import SplitSpectra
from iontrace.jit import allocating_kernel, frozen, kernel
from iontrace.settings import SplitSettings

_PROTON = 1.007276466621
_IMMONIUM_MZ = np.unique([std_aa_mass[residue] for residue in "ACDEFGHIKLMNPQRSTVWY"]) + _PROTON
_IMMONIUM_MZ -= calculate_mass(formula="CO")
#: Between the first isotope peaks of a fragment, where nitrogen pulls a little below carbon's step.
_ISOTOPE_STEP = 1.003
_MOST_ISOTOPES = 6
#: M+1 is as high as M at this mass. An isotope may be this many times its due, plus this share of the one before.
_EVEN_MASS = 1800.0
_ISOTOPE_EXCESS = 3.0
_ISOTOPE_SLACK = 0.3


class Fragments(NamedTuple):
    """A batch of fragment scans. Peaks are positive, and ascend in m/z within a scan."""

    offsets: Ints
    mz: Floats
    intensity: Floats
    precursor_mz: Floats
    charge: Ints
    #: The isolation window.
    lowest_mz: Floats
    highest_mz: Floats
    #: Scans that are not to be split are passed on as they are.
    is_splittable: Flags
    #: For the MS1 check: the range of ``survey_mz`` that is each scan's MS1 scan. -1 lets every precursor pass.
    survey_start: Ints
    survey_end: Ints
    survey_mz: Floats


class Tally(NamedTuple):
    """Of a batch."""

    #: Precursors that the MS1 check, and the limit for one scan, took away.
    n_unconfirmed: int
    n_surplus: int
    #: Scans in which only the highest peaks were paired.
    n_crowded: int


class _Rule(NamedTuple):
    """The settings, in types that are compiled once. Tolerances are shares."""

    charges: Ints
    min_pairs: int
    max_fragment_charge: int
    max_peaks: int
    max_precursors: int
    group: float
    primary: float
    isotope: float
    immonium: float
    ms1: float
    widen_below: float
    widen_above: float
    boost: float


_TYPES = (np.int64, np.float64, np.float64, np.float64, np.int64, np.float64, np.float64, bool, np.int64, np.int64)


def split_spectra(scans: Fragments, settings: SplitSettings) -> tuple[SplitSpectra, Tally]:
    s = settings
    rule = _Rule(
        frozen(sorted(set(s.charges)), np.int64),
        *map(int, (s.min_pairs, s.max_fragment_charge, s.max_peaks, s.max_precursors)),
        *(1e-6 * ppm for ppm in (s.group_ppm, s.primary_ppm, s.isotope_ppm, s.immonium_ppm, s.ms1_ppm)),
        *map(float, (s.widen_below, s.widen_above, s.boost)),
    )
    # Room for the most that could come. Pages that stay untouched cost nothing.
    n_spectra, n_peaks = ((1 + s.max_precursors) * size for size in (scans.charge.size, scans.mz.size))
    kinds = (np.int64, np.int64, np.float64, np.int64, np.int64, np.int64)
    columns = [np.zeros(n_spectra + 1, kind) for kind in kinds]
    out = SplitSpectra._make([*columns, np.empty(n_peaks), np.empty(n_peaks, np.float32)])
    counts = np.zeros(len(Tally._fields), np.int64)
    room = (rule.charges.size + 1) * min(s.max_peaks, int(np.diff(scans.offsets).max())) ** 2 // 2 + 1
    pairs = _Pairs._make([*np.empty((2, room)), *np.empty((3, room), np.int64)])
    n = _split_all(Fragments._make(map(frozen, scans, (*_TYPES, np.float64))), rule, pairs, out, counts)
    end = out.offsets[n]
    kept = [*(column[:n] for column in out[:5]), out.offsets[: n + 1], out.mz[:end], out.intensity[:end]]
    return SplitSpectra._make(kept), Tally._make(counts.tolist())


class _Pairs(NamedTuple):
    """Room for the pairs of one scan. ``group`` is -1 for a pair that is in none, and 0 for the primary's."""

    mass: Floats
    weight: Floats
    first: Ints
    second: Ints
    group: Ints


@allocating_kernel
def _split_all(scans: Fragments, rule: _Rule, pairs: _Pairs, out: SplitSpectra, counts: Ints) -> int:
    n_out = 0
    for scan in range(scans.charge.size):
        start, end = scans.offsets[scan], scans.offsets[scan + 1]
        if scans.is_splittable[scan] and end > start:
            mz, intensity = _deisotope(scans.mz[start:end], scans.intensity[start:end], rule)
            n_out = _split_one(scans, scan, mz, intensity, rule, pairs, out, n_out, counts)
        else:
            at = out.offsets[n_out]
            for peak in range(end - start):
                out.mz[at + peak], out.intensity[at + peak] = scans.mz[start + peak], scans.intensity[start + peak]
            _describe(out, n_out, scan, 0, scans.precursor_mz[scan], scans.charge[scan], 0, at + end - start)
            n_out += 1
    return n_out


@kernel
def _describe(out: SplitSpectra, at: int, scan: int, part: int, mz: float, charge: int, n_pairs: int, end: int) -> None:
    out.source[at] = scan
    out.part[at] = part
    out.precursor_mz[at] = mz
    out.charge[at] = charge
    out.n_pairs[at] = n_pairs
    out.offsets[at + 1] = end


@allocating_kernel
def _deisotope(mz: Floats, intensity: Floats, rule: _Rule) -> tuple[Floats, Floats]:
    """A peak takes the charge that gives it the most isotopes, and their intensity. Without any, it counts as 1+."""
    taken = np.zeros(mz.size, np.bool_)
    chains = np.empty((rule.max_fragment_charge + 1, _MOST_ISOTOPES), np.int64)
    single = np.empty(mz.size)
    summed = np.empty(mz.size)
    n = 0
    for peak in range(mz.size):
        if taken[peak]:
            continue
        charge = 1
        longest = 0
        for trial in range(1, rule.max_fragment_charge + 1):
            length = _follow(mz, intensity, taken, peak, trial, rule.isotope, chains[trial])
            if length > longest:
                charge = trial
                longest = length
        single[n], summed[n] = (mz[peak] - _PROTON) * charge + _PROTON, intensity[peak]
        for isotope in chains[charge, :longest]:
            taken[isotope] = True
            summed[n] += intensity[isotope]
        n += 1

    # One fragment may have come in several charges.
    merged_mz = np.empty(n)
    merged = np.empty(n)
    size = 0
    for peak in _ascending(single[:n]):
        if size and single[peak] - merged_mz[size - 1] <= rule.isotope * single[peak]:
            merged[size - 1] += summed[peak]
            merged_mz[size - 1] += (single[peak] - merged_mz[size - 1]) * summed[peak] / merged[size - 1]
        else:
            merged_mz[size], merged[size] = single[peak], summed[peak]
            size += 1
    return merged_mz[:size], merged[:size]


@kernel
def _follow(mz: Floats, intensity: Floats, taken: Flags, peak: int, charge: int, tolerance: float, chain: Ints) -> int:
    last = peak
    due = mz[peak] * charge / _EVEN_MASS
    for length in range(_MOST_ISOTOPES):
        wanted = mz[last] + _ISOTOPE_STEP / charge
        found = -1
        gap = tolerance * wanted
        highest = intensity[last] * (_ISOTOPE_EXCESS * due / (length + 1) + _ISOTOPE_SLACK)
        for other in range(last + 1, mz.size):
            if mz[other] - wanted > gap:
                break
            if abs(mz[other] - wanted) <= gap and not taken[other] and intensity[other] <= highest:
                found = other
                gap = abs(mz[other] - wanted)
        if found < 0:
            return length
        chain[length] = last = found
    return _MOST_ISOTOPES


@allocating_kernel
def _ascending(values: Floats) -> Ints:
    """A stable order, by merging. NumPy's sorts take seconds to compile."""
    order = np.arange(values.size)
    spare = np.empty(values.size, np.int64)
    width = 1
    while width < values.size:
        for start in range(0, values.size, 2 * width):
            middle = min(start + width, values.size)
            end = min(start + 2 * width, values.size)
            left, right = start, middle
            for at in range(start, end):
                if right == end or (left < middle and values[order[left]] <= values[order[right]]):
                    spare[at], left = order[left], left + 1
                else:
                    spare[at], right = order[right], right + 1
        order, spare, width = spare, order, 2 * width
    return order


@allocating_kernel
def _pairable(mz: Floats, intensity: Floats, rule: _Rule, counts: Ints) -> Ints:
    """The peaks that may be in a pair, in order of m/z."""
    barred = np.zeros(mz.size, np.bool_)
    surplus = mz.size - rule.max_peaks
    for peak in range(mz.size):
        if mz[peak] > _IMMONIUM_MZ[-1] * (1 + rule.immonium):
            break
        for immonium in _IMMONIUM_MZ:
            if not barred[peak] and abs(mz[peak] - immonium) < rule.immonium * immonium:
                barred[peak] = True
                surplus -= 1
    if surplus > 0:
        counts[2] += 1
        for peak in _ascending(intensity):
            if surplus and not barred[peak]:
                barred[peak] = True
                surplus -= 1
    peaks = np.empty(mz.size, np.int64)
    size = 0
    for peak in range(mz.size):
        peaks[size] = peak
        size += not barred[peak]
    return peaks[:size]


@kernel
def _find_pairs(
    mz: Floats, intensity: Floats, peaks: Ints, low: float, high: float, gap: tuple[float, float], pairs: _Pairs, n: int
) -> int:
    """Add the pairs whose neutral mass is from ``low`` to ``high``, but not within ``gap``. Returns their new count."""
    top = peaks.size - 1
    for place in range(peaks.size):
        first = peaks[place]
        while top > place and mz[first] + mz[peaks[top]] - 2 * _PROTON > high:
            top -= 1
        for other in range(top, place, -1):
            second = peaks[other]
            mass = mz[first] + mz[second] - 2 * _PROTON
            if mass < low:
                break
            if not gap[0] <= mass <= gap[1]:
                pairs.mass[n], pairs.weight[n] = mass, intensity[first] + intensity[second]
                pairs.first[n] = first
                pairs.second[n] = second
                pairs.group[n] = -1
                n += 1
    return n


@allocating_kernel
def _group_pairs(pairs: _Pairs, start: int, end: int, rule: _Rule, n_groups: int, last_group: Ints) -> int:
    """Give groups to these pairs, and return their new count. The pair with the most others near it gathers them first.

    Chaining neighbour to neighbour would join unrelated masses in a crowded scan. No peak counts twice in a group:
    ``last_group`` has the last that each was tried in.
    """
    order = _ascending(pairs.mass[start:end]) + start
    lows = np.empty(order.size, np.int64)
    highs = np.empty(order.size, np.int64)
    merit = np.empty(order.size)
    seeds = np.empty(order.size, np.int64)
    n_seeds = 0
    low = 0
    high = 0
    for place in range(order.size):
        mass = pairs.mass[order[place]]
        while pairs.mass[order[low]] < mass * (1 - rule.group):
            low += 1
        while high < order.size and pairs.mass[order[high]] <= mass * (1 + rule.group):
            high += 1
        if high - low >= rule.min_pairs:
            seeds[n_seeds] = place
            lows[place] = low
            highs[place] = high
            merit[n_seeds] = -_merit(high - low, pairs.weight[order[place]])
            n_seeds += 1
    for rank in _ascending(merit[:n_seeds]):
        seed = seeds[rank]
        size = 0
        if pairs.group[order[seed]] >= 0:
            continue
        near = order[lows[seed] : highs[seed]]
        for pair in near:
            first, second = pairs.first[pair], pairs.second[pair]
            if pairs.group[pair] < 0 and last_group[first] != n_groups and last_group[second] != n_groups:
                pairs.group[pair] = last_group[first] = last_group[second] = n_groups
                size += 1
        if size >= rule.min_pairs:
            n_groups += 1
            continue
        for pair in near:
            if pairs.group[pair] == n_groups:
                pairs.group[pair] = last_group[pairs.first[pair]] = last_group[pairs.second[pair]] = -1
    return n_groups


@kernel
def _merit(n_pairs: int, weight: float) -> float:
    """More pairs come first, and then more intensity."""
    return n_pairs + 0.5 + np.log(weight) / 256


@allocating_kernel
def _split_one(
    scans: Fragments,
    scan: int,
    mz: Floats,
    intensity: Floats,
    rule: _Rule,
    pairs: _Pairs,
    out: SplitSpectra,
    n_out: int,
    counts: Ints,
) -> int:
    peaks = _pairable(mz, intensity, rule, counts)
    last_group = np.full(mz.size, -1, np.int64)
    selected = (scans.precursor_mz[scan] - _PROTON) * scans.charge[scan]
    selected_window = selected * (1 - rule.primary), selected * (1 + rule.primary)
    n_pairs = _find_pairs(mz, intensity, peaks, selected_window[0], selected_window[1], (1.0, 0.0), pairs, np.int64(0))  # type: ignore[arg-type]
    pairs.group[:n_pairs] = 0
    ends = np.empty(rule.charges.size, np.int64)
    n_groups: int = np.int64(1)  # type: ignore[assignment]  # a literal would be compiled apart
    low, high = scans.lowest_mz[scan] - rule.widen_below - _PROTON, scans.highest_mz[scan] + rule.widen_above - _PROTON
    for at, charge in enumerate(rule.charges):
        start = n_pairs
        n_pairs = _find_pairs(mz, intensity, peaks, low * charge, high * charge, selected_window, pairs, start)
        n_groups = _group_pairs(pairs, start, n_pairs, rule, n_groups, last_group)
        ends[at] = n_groups

    sizes = np.zeros(n_groups, np.int64)
    weights = np.zeros(n_groups)
    moments = np.zeros(n_groups)
    for pair in range(n_pairs):
        group = pairs.group[pair]
        if group >= 0:
            sizes[group] += 1
            weights[group] += pairs.weight[pair]
            moments[group] += pairs.weight[pair] * pairs.mass[pair]
    charges = np.full(n_groups, scans.charge[scan])
    found_mz = np.full(n_groups, scans.precursor_mz[scan])
    merit = np.full(n_groups, -np.inf)
    at = 0
    for group in range(1, n_groups):
        while group >= ends[at]:
            at += 1
        charges[group], merit[group] = rule.charges[at], -_merit(sizes[group], weights[group])
        found_mz[group] = moments[group] / weights[group] / charges[group] + _PROTON

    part = np.full(n_groups, -1, np.int64)
    chosen = np.empty(n_groups, np.int64)
    n_parts = 0
    for group in _ascending(merit):
        if group and not _is_in_survey(scans, scan, found_mz[group], rule.ms1):
            counts[0] += 1
        elif n_parts > rule.max_precursors:
            counts[1] += 1
        else:
            part[group] = n_parts
            chosen[n_parts] = group
            n_parts += 1
    # The last row marks the peaks of any precursor.
    belongs = np.zeros((n_parts + 1, mz.size), np.bool_)
    for pair in range(n_pairs):
        if pairs.group[pair] >= 0 and part[pairs.group[pair]] >= 0:
            for row in (part[pairs.group[pair]], n_parts):
                belongs[row, pairs.first[pair]] = belongs[row, pairs.second[pair]] = True

    boost = rule.boost * intensity.max()
    for number in range(n_parts):
        group = chosen[number]
        end = _write_peaks(mz, intensity, belongs[number], belongs[n_parts], boost, out, out.offsets[n_out + number])
        _describe(out, n_out + number, scan, number, found_mz[group], charges[group], sizes[group], end)
    return n_out + n_parts


@kernel
def _is_in_survey(scans: Fragments, scan: int, mz: float, tolerance: float) -> bool:
    low = scans.survey_start[scan]
    high = scans.survey_end[scan]
    end = scans.survey_end[scan]
    if low < 0:
        return True
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if scans.survey_mz[middle] < mz * (1 - tolerance) else (low, middle)
    return low < end and scans.survey_mz[low] <= mz * (1 + tolerance)


@kernel
def _write_peaks(
    mz: Floats,
    intensity: Floats,
    is_own_pair: NDArray[np.bool_],
    paired: Flags,
    boost: float,
    out: SplitSpectra,
    at: int,
) -> int:
    for peak in range(mz.size):
        if is_own_pair[peak] or not paired[peak]:
            out.mz[at], out.intensity[at] = mz[peak], intensity[peak] + boost * is_own_pair[peak]
            at += 1
    return at
