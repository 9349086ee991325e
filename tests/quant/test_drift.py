import dask.array as da
import numpy as np
import pytest
import xarray as xr

import iontrace as it
from iontrace.backends.protocol import is_on_device
from iontrace.quant import blocks


def drifting(n_ions, n_samples=6):
    rng = np.random.default_rng(0)
    seconds = rng.uniform(0, 3000, n_ions)
    drift = 0.5 * np.sin(seconds / 700 + rng.uniform(0, 6, (n_samples, 1))) + rng.normal(0, 1, (n_samples, 1))
    log2 = rng.normal(20, 2, n_ions) + drift + rng.normal(0, 0.05, drift.shape)
    return 2**log2 * (rng.random(drift.shape) > 0.03), [f"P{ion // 4:04}" for ion in range(n_ions)], seconds


def test_the_drift_is_that_of_the_papers_windows(backend):
    values, protein, seconds = drifting(2030)
    cube = it.normalize(it.make_cube(values, protein=protein, rt_seconds=seconds), method="rt", backend=backend.name)
    log2 = (np.log2(cube.intensity) + cube.log2_shift).sortby(cube.reference_rt_seconds).values
    ratios, times = np.nanmedian(log2, axis=0) - log2, np.sort(seconds)
    starts = np.array([*range(0, 1530, 50), 1530])
    medians = np.array([np.nanmedian(ratios[:, start : start + 500], axis=1) for start in starts])
    nearest = [np.argsort(abs(times[starts + 250] - knot))[:15] for knot in cube.drift_knot_seconds.values]
    np.testing.assert_allclose(cube.log2_drift.T, [medians[own].mean(axis=0) for own in nearest], atol=1e-5)


def test_rt_removes_a_drift_that_one_shift_per_sample_cannot():
    values, _, seconds = drifting(12_000)
    seconds[:4] = np.nan
    cube = it.make_cube(values, protein=[f"P{ion:05}" for ion in range(12_000)], rt_seconds=seconds)
    by_time = it.normalize(cube, method="rt")
    spreads = [np.log2(it.quantify(each).intensity).std("sample").median() for each in (by_time, it.normalize(by_time))]
    assert spreads[0] < 0.07 < 0.15 < spreads[1]
    part = by_time.isel(sample=[4, 1], ion=slice(100, 200))
    assert np.log2(it.quantify(part).intensity).std("sample").median() < 0.05


@pytest.mark.parametrize("lazy", [False, True])
def test_rt_is_the_same_lazily_and_stays_on_the_device(backend, lazy, monkeypatch):
    values, protein, seconds = drifting(700)
    monkeypatch.setattr(blocks, "LAZY_BLOCK_CELLS", 1500)

    def proteins(array, name):
        cube = it.normalize(it.make_cube(array, protein=protein, rt_seconds=seconds), method="rt", backend=name)
        return it.quantify(cube, backend=name).intensity

    array = backend.xp.asarray(values)
    found = proteins(da.from_array(array, (2, 300), asarray=False, name=False) if lazy else array, backend.name)
    assert (blocks.is_lazy(found.data), is_on_device(found.data)) == (lazy, backend.name == "cuda")
    xr.testing.assert_allclose(found.copy(data=backend.to_host(found.compute().data)), proteins(values, "numpy"))


def test_rt_needs_times():
    cube = it.normalize(it.make_cube([[1, 2]], protein="PP", rt_seconds=[1, 2]), method="rt")
    with pytest.raises(it.InputError, match="has lost 'log2_drift'"):
        it.quantify(cube.drop_vars("log2_drift"))
    with pytest.raises(it.InputError, match="needs each ion's retention time"):
        it.normalize(it.make_cube([[1, 2]], protein="PP"), method="rt")
    with pytest.raises(it.InputError, match="one time for each ion"):
        it.make_cube([[1, 2]], protein="PP", rt_seconds=[1])
