import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import iontrace as it
from benchmarks import aligning
from iontrace.backends import get_backend
from iontrace.signal.calibration import UNCALIBRATED
from iontrace.signal.features import average_envelope, detect_features
from iontrace.signal.matching import Places, match, near_pairs
from iontrace.signal.xics import IndexedRun
from tests.made_up import eluting, map_of, read_tsv


def features_of(lcms):
    return detect_features(IndexedRun(lcms, get_backend("numba")), UNCALIBRATED)


def ion(mz, charge, apex, area=1e6, sigma=5.0):
    return mz, charge, average_envelope(np.array([mz]), np.array([charge]))[0], apex, sigma, area


def test_features_get_their_monoisotope_charge_apex_and_area():
    # A heavy ion whose M+1 is highest, two isomers, and a peak too short to count.
    ions = [
        ion(400.2, 1, 50),
        ion(500.3, 2, 80),
        ion(500.3, 2, 130, 3e6),
        ion(800.4, 4, 80),
        ion(600, 2, 150, sigma=0.3),
    ]
    targets, peaks = features_of(eluting(ions, np.arange(0, 200, 1.5)))
    order = np.lexsort((targets.seconds, targets.mz.round(2)))
    found = np.array([targets.mz, targets.charge, targets.seconds, peaks.area]).T[order]
    np.testing.assert_allclose(found, [(mz, z, apex, area) for mz, z, _, apex, _, area in ions[:4]], rtol=0.01)
    np.testing.assert_allclose(found[:, 0], [400.2, 500.3, 500.3, 800.4], rtol=1e-6)


@pytest.mark.parametrize("scans", [[[]], [[], []], [[(500, 1)]] * 9])
def test_a_run_without_isotope_clusters_has_no_features(scans):
    assert features_of(map_of(scans, np.arange(len(scans)))).targets.mz.size == 0


def test_most_simulated_ions_are_found_as_features(cohort):
    truth = read_tsv(cohort / "truth_ions.tsv").filter(run="A1", resolved=True)
    targets, peaks = features_of(it.read_map(cohort / "runs/A1.mzML"))
    wanted = Places(*(truth[name].to_numpy() for name in ("mz", "charge", "apex_rt_seconds")))
    ions, found = match(wanted, Places(targets.mz, targets.charge, targets.seconds), 12, 10)
    assert ions.size > 0.8 * truth.height
    assert np.median(np.abs(np.log2(peaks.area[found] / truth["area"].to_numpy()[ions]))) < 0.15


@given(st.integers(0, 40), st.integers(0, 40), st.integers(0, 1000))
def test_matching_equals_taking_the_nearest_free_pair_again_and_again(n_a, n_b, seed):
    rng = np.random.default_rng(seed)
    a, b = (Places(rng.uniform(500, 500.01, n), rng.integers(2, 4, n), rng.uniform(0, 60, n)) for n in (n_a, n_b))
    pairs = [
        (abs(a.seconds[i] - b.seconds[j]) / 20 + ((a.mz[i] / b.mz[j] - 1) * 1e6 / 5) ** 2 / 4, i, j)
        for i in range(n_a)
        for j in range(n_b)
        if a.charge[i] == b.charge[j] and abs(a.seconds[i] - b.seconds[j]) <= 20 and abs(b.mz[j] / a.mz[i] - 1) <= 5e-6
    ]
    assert set(zip(*near_pairs(a, b, 5, 20), strict=True)) == {pair[1:] for pair in pairs}
    expected = {}
    for _, i, j in sorted(pairs):
        if i not in expected and j not in expected.values():
            expected[i] = j
    assert dict(zip(*match(a, b, 5, 20), strict=True)) == expected


def gradient(seed, warp=lambda seconds: seconds, ppm=0.0):
    rng = np.random.default_rng(seed)
    mz, apex, area = rng.uniform(400, 1000, 400), rng.uniform(30, 870, 400), rng.lognormal(12, 1, 400)
    ions = [ion(x * (1 + 1e-6 * ppm), 2, warp(t), a, 4) for x, t, a in zip(mz, apex, area, strict=True)]
    return eluting(ions, np.arange(warp(0), warp(900), 2.0))


@pytest.mark.parametrize(
    "warp", [lambda t: t + 200 + 25 * np.sin(t / 120), lambda t: 2 * t, lambda t: t / 2], ids=["bent", "long", "short"]
)
def test_signal_finds_a_known_warp_despite_a_mass_offset(warp):
    lcms, true = gradient(0, warp, ppm=25), np.linspace(90, 810, 50)
    aligned = np.interp(warp(true), lcms.rt_seconds, it.align_maps(lcms, gradient(0)))
    assert np.abs(aligned - true).max() < 3


@pytest.mark.parametrize("other", [lambda: gradient(1), lambda: map_of([[]], [0]), lambda: map_of([[], []], [0, 1])])
def test_unrelated_or_empty_runs_are_not_aligned(other):
    for pair in ((gradient(0), other()), (other(), gradient(0))):
        with pytest.raises(it.InputError, match="too few features"):
            it.align_maps(*pair)


def test_signal_brings_the_shared_peptides_of_real_runs_together(public_data, tmp_path):
    before, after = aligning.apex_errors(public_data / "runs/bsa", tmp_path)
    assert np.median(after) <= 15 < 40 < np.median(before)
