import numpy as np
import pytest

from iontrace.backends import get_backend
from iontrace.backends.protocol import PeakRule, ScanTimes, Sought, Surroundings
from iontrace.backends.seeking import WindowSizes

RULE = PeakRule(np.array([0.1, 0.5, 1, 0.5, 0.1]), max_points=18, valley=0.8, cutoff=0.02, excess=2.0)


def made_up(n_scans, has_mobility, n_targets=24):
    """Lines that elute twice, some in narrow peaks and some in broad ones, with uneven times between the scans."""
    rng = np.random.default_rng(n_scans)
    lines = 500 + np.arange(8.0)[:, None] * 10 + np.arange(3) / 2
    apexes, widths = rng.uniform(0, n_scans, (2, 8, 1)), rng.choice([1.5, 3, 14], (2, 8, 1))
    elution = np.exp(-0.5 * ((np.arange(n_scans)[:, None, None, None] - apexes) / widths) ** 2).sum(axis=1)
    intensity = 1e5 * elution * [0.5, 0.3, 0.2] * rng.lognormal(0, 0.05, (n_scans, 8, 3))
    is_seen = (intensity > 200) & (rng.random(intensity.shape) < 0.97)
    mz = np.broadcast_to(lines, intensity.shape)[is_seen] * (1 + rng.normal(0, 2e-6, is_seen.sum()))
    offsets = np.r_[0, np.cumsum(is_seen.sum(axis=(1, 2)))]
    mobility = rng.random(mz.size).astype(np.float32) if has_mobility else None
    times = ScanTimes(np.cumsum(rng.uniform(1, 3, n_scans)), np.full(n_scans, 2.0), 2.0)
    sought = Sought(
        mz=lines[np.arange(n_targets) % 8],
        relative_width=1e-5,
        mobility=np.tile([0.02, 1], (n_targets, 1)),
        envelope=np.tile([0.5, 0.3, 0.2], (n_targets, 1)),
        seconds=rng.uniform(-5, 2 * n_scans + 5, n_targets),
        reach_seconds=6.0,
    )
    return (mz.astype(np.float32), intensity[is_seen].astype(np.float32), offsets, mobility), sought, times


def assert_close(found, expected):
    for ours, defined in zip(found, expected, strict=True):
        assert ours.dtype == defined.dtype
        np.testing.assert_allclose(ours, defined, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(("n_scans", "has_mobility"), [(1, False), (33, True), (150, False), (151, True)])
def test_peaks_are_followed_as_defined(tuned_kernels, n_scans, has_mobility):
    peaks, sought, times = made_up(n_scans, has_mobility)
    found, expected = (
        backend.follow_peaks(backend.index_peaks(*peaks), sought, times, RULE)
        for backend in (tuned_kernels, get_backend("numpy"))
    )
    assert_close(found, expected)
    if n_scans > 100:
        sizes = WindowSizes.of(sought.reach_seconds, times, RULE)
        distance = np.abs(found.apex_scan - times.nearest_scan(sought.seconds))[found.apex_scan >= 0]
        assert distance.max() > sizes.narrow > sizes.slack > distance.min(), "some windows must have moved"


@pytest.mark.parametrize(("n_scans", "has_mobility", "n_targets"), [(1, False, 9), (40, False, 0), (150, True, 24)])
def test_candidates_are_found_as_defined(tuned_kernels, n_scans, has_mobility, n_targets):
    peaks, sought, times = made_up(n_scans, has_mobility, n_targets)
    around = Surroundings(np.linspace(20, 90, n_targets), np.array([0.8, 0.4, 0, -0.4, -0.8]), sought.mz[:, :2], 4)
    found, expected = (
        backend.find_candidates(backend.index_peaks(*peaks), sought, around, times, RULE)
        for backend in (tuned_kernels, get_backend("numpy"))
    )
    assert_close((found.target, *found.peaks, *found[2:]), (expected.target, *expected.peaks, *expected[2:]))
    if n_scans > 100:
        assert np.bincount(found.target).max() == 2
        assert np.median(found.coelution) > 0.8
