from collections import Counter
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyteomics.mass import fast_mass

from benchmarks.chimeras import recovery
from iontrace.settings import SplitSettings
from iontrace.signal.chimeras import Fragments, split_spectra
from iontrace.simulate.mixtures import simulate_mixtures

PROTON = 1.007276466621
PRIMARY, SECOND = "LVNELTEFAK", "AEFVEVTKLE"


def ladder(peptide, bonds):
    return [
        fast_mass(part, ion_type=kind, charge=1)
        for at in bonds
        for kind, part in (("b", peptide[:at]), ("y", peptide[at:]))
    ]


def split(peaks, mz=None, window=(1.0, 1.0), survey=None, charge=2, **settings):
    """Each spectrum of one scan as (precursor m/z, charge, {m/z: intensity})."""
    peaks = sorted((peaks if isinstance(peaks, dict) else dict.fromkeys(peaks, 100.0)).items())
    mz = mz or fast_mass(PRIMARY, charge=2)
    ranges = ([-1], [-1], []) if survey is None else ([0], [len(survey)], survey)
    columns = [0, len(peaks)], *zip(*peaks, strict=True), [mz], [charge], [mz - window[0]], [mz + window[1]], [True]
    out, _ = split_spectra(Fragments._make(map(np.array, (*columns, *ranges))), SplitSettings(**settings))
    return [
        (out.precursor_mz[at], out.charge[at], dict(zip(out.mz[a:b].round(4), out.intensity[a:b], strict=True)))
        for at, (a, b) in enumerate(zip(out.offsets, out.offsets[1:], strict=False))
    ]


def test_each_precursor_gets_its_own_pairs_raised_and_the_peaks_of_none():
    own, other = ladder(PRIMARY, [3]), ladder(SECOND, [2, 4, 7])
    first, second = split({**dict.fromkeys(own + other, 100.0), 333.3: 250.0})
    assert first == (fast_mass(PRIMARY, charge=2), 2, {**{round(mz, 4): 350 for mz in own}, 333.3: 250})
    assert second[:2] == (pytest.approx(fast_mass(SECOND, charge=2), abs=1e-6), 2)
    assert second[2] == {**{round(mz, 4): 350 for mz in other}, 333.3: 250}


def test_two_pairs_make_no_precursor_but_the_primary_needs_none():
    ((_, _, peaks),) = split(ladder(SECOND, [2, 4]))
    assert list(peaks.values()) == [100] * 4
    assert len(split(ladder(SECOND, [2, 4]), min_pairs=2)) == 2


@pytest.mark.parametrize(("offset", "is_found"), [(-1.59, True), (-1.61, False), (0.99, True), (1.01, False)])
@pytest.mark.parametrize("charge", [2, 3, 4])
def test_the_window_is_wider_only_below(offset, is_found, charge):
    spectra = split(ladder(SECOND, [2, 4, 7]), mz=fast_mass(SECOND, charge=charge) - offset)
    assert [found for _, found, _ in spectra[1:]] == [charge] * is_found


def test_an_immonium_ion_is_in_no_pair():
    peptide = "FAEVEVTKLE"
    immonium = fast_mass("F", ion_type="a", charge=1)
    peaks = [*ladder(peptide, [3, 5]), immonium, fast_mass(peptide) + 2 * PROTON - immonium]
    assert len(split(peaks)) == 1
    assert len(split(peaks, immonium_ppm=0)) == 2


def test_the_mass_is_the_mean_weighted_by_intensity():
    mass = fast_mass(SECOND)
    peaks = {}
    for light, ppm, intensity in ((200.1, -2, 100.0), (310.2, 0, 100.0), (420.3, 2, 600.0)):
        peaks |= {light: intensity, mass * (1 + 1e-6 * ppm) + 2 * PROTON - light: intensity}
    assert (split(peaks)[1][0] - PROTON) * 2 == pytest.approx(mass * (1 + 1e-6 * 1000 / 800), abs=1e-7)


def test_isotopes_and_charge_states_become_one_singly_charged_peak():
    single = 900.5
    double = (single + PROTON) / 2
    peaks = {single: 100.0, single + 1.003: 50.0, double: 40.0, double + 0.5015: 20.0, 700.3: 10.0, 701.303: 900.0}
    assert split(peaks)[0][2] == {700.3: 10, 701.303: 900, 900.5: 210}


def test_the_ms1_check_drops_a_precursor_and_frees_its_peaks():
    peaks, mz = ladder(SECOND, [2, 4, 7]), fast_mass(SECOND, charge=2)
    assert len(split(peaks, survey=[400, mz * (1 + 9e-6), 900])) == 2
    for survey in ([400, mz * (1 + 11e-6), 900], []):
        ((_, _, kept),) = split(peaks, survey=survey)
        assert len(kept) == 6


@given(st.integers(0, 10**6), st.integers(0, 6), st.sampled_from([2, 3]))
def test_precursors_are_those_of_a_search_through_all_pairs(seed, n_planted, min_pairs):
    """On a grid so coarse that masses are either equal or far apart, and no peak is another's isotope."""
    rng = np.random.default_rng(seed)
    steps = set(rng.integers(2000, 14_000, 60).tolist())
    for total in rng.integers(11_900, 12_100, n_planted):
        steps |= {part for light in rng.integers(2000, 5000, 3) for part in (light, total - light)}
    sums = Counter(a + b for a, b in combinations(steps, 2))
    expected = sorted(
        (charge, round((total * 0.1 - 2 * PROTON) / charge + PROTON, 5))
        for total, count in sums.items()
        for charge in (2, 3, 4)
        if count >= min_pairs and 595.03 - 0.6 <= (total * 0.1 - 2 * PROTON) / charge + PROTON <= 605.03
    )
    options = {"min_pairs": min_pairs, "max_precursors": 500, "isotope_ppm": 0.1}
    spectra = split([step * 0.1 for step in steps], mz=600.03, window=(5, 5), **options)
    assert sorted((charge, round(mz, 5)) for mz, charge, _ in spectra[1:]) == expected


def test_the_limits_keep_the_highest_peaks_and_the_precursors_with_most_pairs():
    other = "AEFVEVTKLK"
    peaks = dict.fromkeys(ladder(SECOND, [2, 4, 7]), 500.0) | dict.fromkeys(ladder(other, [1, 3, 5, 6]), 100.0)
    for limit, peptide in (({"max_precursors": 1}, other), ({"max_peaks": 6}, SECOND)):
        assert [mz for mz, _, _ in split(peaks, **limit)[1:]] == [pytest.approx(fast_mass(peptide, charge=2))]


def test_nine_in_ten_simulated_precursors_are_found_and_the_ms1_check_removes_most_spurious_ones(tmp_path):
    truth = simulate_mixtures(tmp_path / "a.mzML", 500, window_th=4, seed=1)
    free, checked = (recovery(tmp_path / "a.mzML", truth, ms1_check=check) for check in (False, True))
    assert min(free["found"], checked["found"]) >= 0.9
    assert checked["spurious_per_scan"] < free["spurious_per_scan"] / 2
