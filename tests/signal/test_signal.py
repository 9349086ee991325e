import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import iontrace as it
from iontrace.backends import get_backend
from iontrace.identity.alignment import Anchors, Consensus, fit_warp
from iontrace.signal.calibration import calibrate
from iontrace.signal.centroids import centroid
from iontrace.signal.peaks import Targets
from iontrace.signal.xics import IndexedRun
from tests.made_up import STEP, eluting, map_of


@pytest.mark.parametrize("table", [dict, pd.DataFrame, pl.DataFrame, lambda d: pd.DataFrame(d).to_xarray()])
def test_xics_have_zeros_inside_their_window_and_nan_beyond(backend, table):
    lcms = map_of([[(500, 1), (500.004, 2), (500.006, 4)], [], [(500 + STEP / 2, 8)], [(500, 16)]], [0, 10, 20, 30])
    targets = table({"mz": [500.0, 500.0], "charge": [2, 2], "rt_seconds": [10.0, 35.0]})
    xics = it.extract_xics(lcms, targets, ppm=10, window_seconds=20, n_isotopes=2, backend=backend.name)
    assert isinstance(xics, xr.DataArray)
    assert xics.dims == ("target", "isotope", "point")
    np.testing.assert_array_equal(xics, [[[3, 0, 0], [0, 0, 8]], [[16, np.nan, np.nan], [0, np.nan, np.nan]]])
    np.testing.assert_array_equal(xics.rt_seconds, [[0, 10, 20], [30, np.nan, np.nan]])


def test_targets_need_only_an_mz_for_one_isotope_over_the_whole_run():
    lcms = map_of([[(500, 1)], [(500, 2)]], [0, 1000])
    assert it.extract_xics(lcms, {"mz": 500}, n_isotopes=1).values.tolist() == [[[1, 2]]]
    with pytest.raises(it.InputError, match="no 'charge'"):
        it.extract_xics(lcms, {"mz": 500})
    with pytest.raises(it.InputError, match="no longer match"):
        it.extract_xics(lcms.isel(peak=[1]), {"mz": 500, "charge": 2})


@pytest.mark.parametrize("scans", [slice(2), slice(1, None), slice(None, None, 2)])
def test_a_selection_of_scans_gives_their_part_of_the_trace(backend, scans):
    lcms = map_of([[(500, 1)], [(400, 9), (500, 2)], [(500, 4)], [(500, 8)]], [0, 1, 2, 3]).isel(scan=scans)
    assert (
        it.extract_xics(lcms, {"mz": 500}, n_isotopes=1, backend=backend.name)[0, 0].values.tolist()
        == [1, 2, 4, 8][scans]
    )


@pytest.mark.parametrize("keep_zeros", [True, False])
def test_centroids_of_gaussians_are_their_tops(keep_zeros):
    mz, centres, heights = (
        np.arange(499.9, 501.1, 0.002),
        np.array([500.0007, 500.5013, 501.0]),
        np.array([1e6, 3e4, 5e5]),
    )
    profile = np.exp(-0.5 * ((mz[:, None] - centres) / 0.003) ** 2) @ heights
    profile[profile < 500] = 0
    found = centroid(*(array[keep_zeros | (profile > 0)] for array in (mz, profile)))
    np.testing.assert_allclose(found[0], centres, rtol=1e-9)
    np.testing.assert_allclose(found[1], heights, rtol=1e-6)


@pytest.mark.parametrize("offset", [0, -8, 45])
def test_calibration_finds_offset_drift_and_peak_width_despite_wrong_psms(offset):
    rng = np.random.default_rng(0)
    mz, apex, envelope = rng.uniform(400, 1200, 500), rng.uniform(50, 1150, 500), [0.5, 0.3, 0.15, 0.05]
    error = offset + 3 * np.sin(apex / 200) + (mz - 800) / 200
    shown = mz * (
        1 + 1e-6 * (error + np.where(np.arange(500) < 50, rng.uniform(-15, 15, 500), rng.normal(0, 0.3, 500)))
    )
    lcms = eluting([(x, 2, envelope, t, 4, 1e6) for x, t in zip(shown, apex, strict=True)], np.arange(0, 1200, 1.0))
    targets = Targets(mz, np.full(500, 2), np.tile(envelope, (500, 1)), apex + rng.normal(0, 3, 500))
    calibration = calibrate(IndexedRun(lcms, get_backend("numba")), targets, None)
    assert np.quantile(np.abs(calibration.error_ppm(targets) - error), 0.95) < 0.5
    assert calibration.tolerance_ppm == 5
    assert calibration.width_seconds == pytest.approx(2.355 * 4, rel=0.2)


def bent(seconds):
    return 1.02 * seconds + 40 * np.sin(seconds / 600) - 100


def test_a_warp_follows_a_bend_through_outliers_and_inverts():
    rng = np.random.default_rng(0)
    seconds, grid = rng.uniform(0, 6000, 1000), np.linspace(100, 5900, 200)
    reference = np.where(np.arange(1000) < 200, rng.uniform(0, 6000, 1000), bent(seconds) + rng.normal(0, 4, 1000))
    warp = fit_warp(seconds, reference)
    assert np.abs(warp.to_reference(grid) - bent(grid)).max() < 4
    assert warp.spread_seconds == pytest.approx(5, abs=1)
    np.testing.assert_allclose(warp.to_run(warp.to_reference(grid * 3 - 5000)), grid * 3 - 5000, atol=1e-6)


@pytest.mark.parametrize(("n", "kind"), [(0, "none"), (1, "shift"), (9, "shift"), (10, "line"), (90, "curve")])
def test_few_anchors_fall_back_to_a_line_then_a_shift(n, kind):
    seconds = np.linspace(1050, 2000, n) if n == 1 else np.random.default_rng(0).uniform(100, 2000, n)
    warp = fit_warp(seconds, 1.1 * seconds + 10 * np.sin(seconds / 200))
    assert warp.kind == kind
    assert warp.to_reference(np.array([1050.0]))[0] == pytest.approx(1146 if n else 1050, abs=30)


def test_anchors_that_scatter_as_widely_as_the_run_is_long_do_not_shrink_its_time():
    true, noise = np.linspace(0, 100, 80), np.random.default_rng(0).normal(0, 25, (2, 80))
    warp = fit_warp(true + noise[0], true + noise[1] + 50)
    assert np.diff(warp.to_reference(np.array([10.0, 90]))) == pytest.approx(80, rel=0.2)
    assert warp.spread_seconds == pytest.approx(25 * np.sqrt(2), rel=0.25)


def test_a_warp_never_runs_backwards():
    seconds = np.linspace(0, 1000, 300)
    warp = fit_warp(seconds, seconds + 300 * np.sin(seconds / 50))
    assert (np.diff(warp.to_reference(seconds)) > 0).all()


def test_the_consensus_follows_a_chain_of_overlapping_runs():
    true = np.linspace(0, 3000, 300)
    ions = {0: np.arange(0, 120), 1: np.arange(200, 300), 2: np.arange(80, 240)}
    runs = {run: Anchors(own, true[own] + 50 * run) for run, own in ions.items()}
    consensus = Consensus.of(runs, 300)
    aligned = {run: consensus.warp(run, anchors).to_reference(anchors.seconds) for run, anchors in runs.items()}
    np.testing.assert_allclose(
        np.concatenate(list(aligned.values())), true[np.concatenate(list(ions.values()))], atol=0.01
    )
