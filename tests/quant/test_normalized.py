import dask
import numpy as np
import pytest

import iontrace as it


@pytest.fixture(scope="module")
def cube():
    """Six samples that differ in load, and whose spray drifts along the gradient."""
    rng = np.random.default_rng(0)
    seconds = rng.uniform(0, 3600, 1500)
    drift = rng.normal(0, 0.6, (6, 1)) * (seconds / 1800 - 1)
    log2 = rng.normal(20, 2, 1500) + rng.normal(0, 1, (6, 1)) + drift + rng.normal(0, 0.05, (6, 1500))
    intensity = np.where(rng.random(log2.shape) < 0.1, np.nan, 2**log2)
    return it.make_cube(intensity, protein=[f"P{at // 5:03}" for at in range(1500)], rt_seconds=seconds)


def test_the_drift_is_applied_at_each_ions_time(cube):
    fitted = it.normalize(cube, method="rt")
    drift = [np.interp(cube.reference_rt_seconds, fitted.drift_knot_seconds, row) for row in fitted.log2_drift.values]
    expected = cube.intensity.values * 2 ** (fitted.log2_shift.values[:, None] + drift)
    assert np.ptp(drift) > 0.1
    np.testing.assert_allclose(it.normalized(fitted).intensity, expected, rtol=1e-5)


@pytest.mark.parametrize("method", ["directlfq", "rt", "loess"])
def test_a_lazy_cube_stays_lazy_and_nothing_is_applied_twice(cube, method):
    fitted = it.normalize(cube, method=method)
    lazy = it.normalize(cube.assign(intensity=cube.intensity.chunk(sample=4, ion=400)), method=method)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        ions = it.normalized(lazy)
    np.testing.assert_array_equal(ions.intensity, it.normalized(fitted).intensity)
    np.testing.assert_allclose(
        it.quantify(ions.compute(), method="sum").intensity, it.quantify(fitted, method="sum").intensity, rtol=1e-5
    )


def test_a_selection_keeps_its_order_and_its_values(cube):
    fitted = it.normalize(cube, method="rt")
    chosen = {"sample": [4, 1], "ion": [900, 3, 77]}
    assert it.normalized(fitted.isel(chosen)).identical(it.normalized(fitted).isel(chosen))


@pytest.mark.parametrize("method", ["rt", "loess"])
def test_a_cube_that_has_lost_its_attributes_keeps_its_drift_or_curves(cube, method):
    fitted = it.normalize(cube, method=method)
    assert it.normalized(fitted.drop_attrs()).equals(it.normalized(fitted))


def test_a_cube_on_the_device_stays_there(cube, cuda):
    fitted = it.normalize(cube, method="rt", backend="numpy")
    on_device = fitted.assign(intensity=(("sample", "ion"), cuda.xp.asarray(fitted.intensity.values)))
    ions = it.normalized(on_device).intensity.data
    assert isinstance(ions, cuda.xp.ndarray)
    np.testing.assert_allclose(cuda.to_host(ions), it.normalized(fitted).intensity, rtol=1e-6)


def test_a_cube_without_a_normalisation_is_refused(cube):
    with pytest.raises(it.InputError, match=r"Call iontrace\.normalize"):
        it.normalized(cube)


def test_a_cube_whose_shifts_were_dropped_gives_results_that_claim_no_normalisation(cube):
    cube = cube.assign_coords(condition=("sample", list("AAABBB")))
    fitted = it.normalize(cube, method="median", within="condition")
    dropped = fitted.drop_vars("log2_shift")
    assert it.quantify(dropped).identical(it.quantify(cube))
    assert it.sum_peptides(dropped).attrs["normalization"] == "none"
    for kept in (fitted, it.normalized(fitted)):
        attrs = it.quantify(kept).attrs
        assert (attrs["normalization"], attrs["normalize_within"]) == ("median", "condition")
