import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from iontrace.backends import get_backend
from iontrace.backends.protocol import PeakRule, Searches, Xics

RULE = PeakRule(np.array([0.1, 0.5, 1, 0.5, 0.1]), max_points=12, valley=0.7, cutoff=0.02, excess=2.0)


@given(
    n_scans=st.sampled_from([1, 2, 31, 32, 33, 70]),
    n_peaks=st.sampled_from([0, 1, 40, 2000]),
    n_targets=st.sampled_from([0, 1, 9]),
    ppm=st.sampled_from([0, 10, 300]),
    has_mobility=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_extraction_equals_a_look_at_every_peak(kernels, n_scans, n_peaks, n_targets, ppm, has_mobility, seed):
    rng = np.random.default_rng(seed)
    # Around 512, where the spacing of float32 doubles, and with many repeats.
    values = (512 + rng.integers(-300, 300, n_peaks + 1) / 1000).astype(np.float32)
    scan = rng.integers(0, n_scans, n_peaks)
    order = np.lexsort((values[1:], scan))
    mz, scan, intensity = values[1:][order], scan[order], rng.uniform(1, 1e6, n_peaks).astype(np.float32)
    centre = rng.choice(np.r_[values, 100, 2000], (n_targets, 3))
    first = rng.integers(0, n_scans + 1, n_targets)
    count = rng.integers(0, n_scans - first + 1)

    mobility, window = rng.integers(0, 5, n_peaks).astype(np.float32), np.sort(rng.integers(0, 5, (n_targets, 2)) * 1.0)
    offsets = np.searchsorted(scan, np.arange(n_scans + 1))
    index = kernels.index_peaks(mz, intensity, offsets, mobility if has_mobility else None)
    xics = kernels.extract_xics(index, centre, centre * ppm * 1e-6, first, count, True, window)

    points = np.arange(count.max(initial=0))
    near = np.abs(mz - centre[..., None]) <= centre[..., None] * ppm * 1e-6
    if has_mobility:
        near &= (window[:, :1, None] <= mobility) & (mobility <= window[:, 1:, None])
    in_scan = scan == (first[:, None] + points)[..., None]
    padding = np.where(points < count[:, None, None], 0, np.nan)
    for found, weight, slack in ((xics.intensity, 1.0, 0), (xics.moment, mz - centre[..., None], 1)):
        expected = np.einsum("tik,tpk->tip", near * weight * intensity.astype(float), in_scan) + padding
        np.testing.assert_allclose(kernels.to_host(found), expected, rtol=1e-5, atol=slack)


@given(
    n_scans=st.sampled_from([1, 2, 16, 17, 90]),
    n_weights=st.sampled_from([1, 3, 5, 13]),
    reach=st.sampled_from([1e-3, 3.0, 40.0]),
    has_mobility=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_finding_peaks_at_once_equals_extracting_and_then_measuring(
    kernels, n_scans, n_weights, reach, has_mobility, seed
):
    rng = np.random.default_rng(seed)
    lines = np.linspace(500, 510, 12)
    elution = np.exp(-0.5 * ((np.arange(n_scans)[:, None] - rng.uniform(0, n_scans, lines.size)) / 6) ** 2)
    is_seen = (rng.random(elution.shape) < 0.8) & (elution > 0.05)
    mz = np.broadcast_to(lines, elution.shape)[is_seen] * (1 + rng.normal(0, 3e-6, is_seen.sum()))
    intensity = 1e5 * elution[is_seen] * rng.lognormal(0, 0.3, mz.size)
    peaks = mz.astype(np.float32), intensity.astype(np.float32), np.r_[0, np.cumsum(is_seen.sum(axis=1))]
    mobility = rng.random(mz.size).astype(np.float32) if has_mobility else None
    first = rng.integers(0, n_scans, 30)
    seconds = 2.0 * np.arange(n_scans)
    searches = Searches(
        mz=rng.choice(lines, (30, 4)),
        relative_width=1e-5,
        mobility=np.tile([0.1, 0.9], (30, 1)),
        first_scan=first,
        n_scans=rng.integers(1, n_scans - first + 1),
        envelope=np.pad(rng.dirichlet(np.ones(3), 30), ((0, 0), (1, 0))),
        expected_seconds=rng.choice(seconds, 30),
        reach_seconds=reach,
    )
    rule = RULE._replace(smoothing=np.hanning(n_weights + 2)[1:-1])
    found, defined = (
        backend.find_peaks(backend.index_peaks(*peaks, mobility), searches, seconds, np.full(n_scans, 2.0), rule)
        for backend in (kernels, get_backend("numpy"))
    )
    for ours, expected in zip(found, defined, strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-5, atol=1e-7)


def measure(kernels, intensity, n_scans, envelope, expected, reach=3.0, first=None):
    n_targets, _, n_points = intensity.shape
    intensity = np.where(np.arange(n_points) < n_scans[:, None, None], intensity, np.nan).astype(np.float32)
    first = np.zeros(n_targets, int) if first is None else first
    xics = Xics(kernels.xp.asarray(intensity), kernels.xp.asarray(intensity * np.float32(0.002)), first, n_scans)
    seconds = 2.0 * np.arange(n_points + 10)
    return kernels.measure_peaks(
        xics, seconds, np.full(seconds.size, 2.0), envelope, expected, np.full(n_targets, reach), RULE
    )


def gaussian(apex, sigma=4.0):
    return 1e5 * np.exp(-0.5 * ((2.0 * np.arange(60) - apex) / sigma) ** 2) / (sigma * np.sqrt(2 * np.pi))


def measure_one(kernels, isotopes, expected, reach=3.0):
    return measure(kernels, np.array([isotopes]), np.array([60]), np.array([[0.5, 0.3]]), np.array([expected]), reach)


@pytest.mark.parametrize("expected", [42.0, 50.0, 61.0])
def test_a_gaussian_gives_its_area_and_apex_from_wherever_the_search_starts(kernels, expected):
    peak = measure_one(kernels, [0.5 * gaussian(50.7), 0.3 * gaussian(50.7)], expected)
    assert peak.area[0] == pytest.approx(1e5, rel=0.005)
    assert peak.apex_seconds[0] == pytest.approx(50.7, abs=0.05)
    assert peak.width_seconds[0] == pytest.approx(2.355 * 4, abs=1.5)
    assert peak.mz_error[0] == pytest.approx(0.002)
    np.testing.assert_allclose(peak.isotope_areas[0], [5e4, 3e4], rtol=0.005)


def test_a_valley_keeps_a_larger_neighbour_out(kernels):
    both = gaussian(40) + 5 * gaussian(64)
    assert measure_one(kernels, [0.5 * both, 0.3 * both], 42.0).area[0] == pytest.approx(1e5, rel=0.05)
    assert measure_one(kernels, [0.5 * both, 0.3 * both], 48.0, reach=40).area[0] == pytest.approx(5e5, rel=0.05)


def test_one_empty_scan_does_not_split_a_peak(kernels):
    trace = gaussian(50) * (np.arange(60) != 24)
    peak = measure_one(kernels, [0.5 * trace, 0.3 * trace], 44.0)
    assert peak.first_scan[0] < 22 < 28 < peak.last_scan[0]


def test_another_ion_on_a_weaker_isotope_adds_little(kernels):
    peak = measure_one(kernels, [0.5 * gaussian(50), 0.3 * gaussian(50) + 100 * gaussian(56)], 50.0)
    assert peak.area[0] < 1.3e5
    assert peak.apex_seconds[0] == pytest.approx(50, abs=1)


def test_signal_out_of_reach_is_no_peak(kernels):
    trace = np.where(gaussian(50) > 10, gaussian(50), 0)
    peak = measure_one(kernels, [0.5 * trace, 0.3 * trace], 100.0)
    assert (peak.apex_scan[0], np.isnan(peak.area[0])) == (-1, True)


@pytest.mark.parametrize("n_points", [0, 1, 2, 31, 32, 33, 150])
@pytest.mark.parametrize("n_targets", [0, 1, 70])
@pytest.mark.parametrize("levels", [3, 10**6])
def test_backends_agree_on_ragged_noisy_and_tied_traces(tuned_kernels, n_points, n_targets, levels):
    rng = np.random.default_rng([n_points, n_targets, levels])
    intensity = rng.integers(0, levels, (n_targets, 4, n_points)) * (rng.random((n_targets, 1, n_points)) < 0.85)
    first = rng.integers(0, 10, n_targets)
    arguments = (
        intensity * (np.arange(n_targets) != 5)[:, None, None],
        rng.integers(0, n_points + 1, n_targets),
        rng.dirichlet(np.ones(4), n_targets) * [0, 1, 1, 1],
        2.0 * first + rng.uniform(0, n_points + 1, n_targets),
        7.0,
        first,
    )
    for found, defined in zip(
        measure(tuned_kernels, *arguments), measure(get_backend("numpy"), *arguments), strict=True
    ):
        np.testing.assert_allclose(found, defined, rtol=1e-10)
