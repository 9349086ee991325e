import numpy as np
import pytest


@pytest.mark.parametrize("length", [50, 4096, 9001])
@pytest.mark.parametrize("log2_level", [22, -100, 125])
def test_rows_are_shifted_by_the_median_difference_of_logarithms(kernels, length, log2_level):
    rng = np.random.default_rng(length)
    reference = np.where(rng.random(length) < 0.1, np.nan, log2_level + rng.normal(0, 0.3, length))
    # The last rows are too far from some references for a ratio in float32.
    levels = np.array([22, 20, 0, 120, -120])[:, None]
    intensity = np.exp2(levels + rng.normal(0, 1, (5, length))).astype(np.float32)
    is_missing = (rng.random(intensity.shape) < 0.3) | (intensity < np.finfo(np.float32).tiny)
    expected = np.nanmedian(np.where(is_missing, np.nan, reference - np.log2(intensity, dtype=float)), axis=1)
    intensity[is_missing] = rng.choice([np.nan, 0, -1, np.inf], is_missing.sum())
    without_values = np.full((1, length), np.nan, np.float32)
    found = kernels.shift_intensities(np.r_[intensity, without_values], reference)
    np.testing.assert_allclose(found, [*expected, np.nan], atol=1e-6, rtol=0)
