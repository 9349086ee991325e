import numpy as np
import pytest

import iontrace as it
from iontrace.quant.curves import SPAN, loess
from tests.made_up import ion_table

STATISTICS = {"median": np.nanmedian, "total": np.nansum, "max": np.nanmax}
STATISTICS["upper-quartile"] = lambda values, axis: np.nanquantile(values, 0.75, axis)


def cube_of(values, protein):
    return it.make_cube(values, protein=protein)


def normalised(cube, **options):
    return it.sum_peptides(it.normalize(cube, **options)).intensity.values.astype(float)


@pytest.mark.parametrize("method", STATISTICS)
def test_a_statistic_becomes_the_same_in_all_samples_or_on_the_chosen_proteins(method):
    cube = cube_of(*ion_table(60, [5, 30, 8]))
    for options, ions in (({}, slice(None)), ({"housekeeping": ["P001"]}, slice(5, 35))):
        found = STATISTICS[method](normalised(cube, method=method, **options)[:, ions], axis=1)
        np.testing.assert_allclose(found, found[0], rtol=1e-5)


def test_quantile_gives_each_rank_its_mean():
    values, protein = ion_table(6, [40, 60], missing=0)
    log2 = np.log2(values.astype(float))
    expected = np.sort(log2).mean(axis=0)[log2.argsort().argsort()]
    np.testing.assert_allclose(np.log2(normalised(cube_of(values, protein), method="quantile")), expected, atol=2e-5)


def test_loess_is_near_the_fit_that_weights_each_point():
    rng = np.random.default_rng(0)
    mean = rng.normal(22, 2, 3000)
    ratio = np.sin(mean / 2) + 0.1 * rng.standard_t(2, mean.size)
    knots, found = loess(ratio, mean)
    weight = np.ones(mean.size)
    for _ in range(4):
        distance = abs(mean - knots[:, None])
        near = (1 - np.minimum(distance / np.quantile(distance, SPAN, axis=1, keepdims=True), 1) ** 3) ** 3
        expected = [
            np.polyfit(mean - at, ratio, 1, w=np.sqrt(own * weight))[1] for at, own in zip(knots, near, strict=True)
        ]
        residual = abs(ratio - np.interp(mean, knots, expected))
        weight = (1 - np.minimum(residual / (6 * np.median(residual)), 1) ** 2) ** 2
    np.testing.assert_allclose(found, expected, atol=0.02)


@pytest.mark.parametrize("method", ["loess", "quantile"])
def test_a_bias_that_grows_with_intensity_is_removed(method):
    rng = np.random.default_rng(0)
    level = rng.normal(0, 2, 3000)
    log2 = (
        22 + level * np.array([[1], [1.1], [0.9], [1], [1]]) + rng.normal(0, 1, (5, 1)) + rng.normal(0, 0.05, (5, 3000))
    )
    cube = cube_of(np.where(rng.random(log2.shape) < 0.05, 0, 2**log2), ["P"] * 3000)
    spread = {own: np.nanmedian(np.nanstd(np.log2(normalised(cube, method=own)), axis=0)) for own in (method, "median")}
    assert spread[method] < 0.05 < 0.09 < spread["median"]


@pytest.mark.parametrize("method", ["directlfq", "median", "quantile", "loess"])
def test_within_groups_each_is_normalised_as_if_alone_and_keeps_its_level(method):
    values, protein = ion_table(12, [60, 50])
    values[1::2] *= 1000
    cube = cube_of(values, protein).assign_coords(batch=("sample", list("xy") * 6))
    found = normalised(cube, method=method, within="batch")
    for members in (slice(0, None, 2), slice(1, None, 2)):
        ratio = found[members] / normalised(cube.isel(sample=members), method=method)
        assert np.nanmax(ratio) / np.nanmin(ratio) < 1.0001
    assert np.nanmedian(found[1::2]) / np.nanmedian(found[::2]) > 200


def test_centring_gives_every_batch_the_same_mean_unless_it_would_remove_the_changes():
    cube = cube_of(*ion_table(12, [6, 5])).assign_coords(batch=("sample", list("xyz") * 4))
    plain, centred = (np.log2(it.quantify(cube, center_batches=own).intensity) for own in (False, True))
    np.testing.assert_allclose(centred.groupby("batch").mean(), [plain.mean("sample")] * 3, atol=1e-5)
    with pytest.raises(it.InputError, match="confounded"):
        it.quantify(cube.assign_coords(condition=("sample", list("aab") * 4)), center_batches=True)
