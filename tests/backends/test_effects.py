import numpy as np
import pytest

from iontrace.backends import get_backend
from iontrace.backends.effects import Noise

OFFSETS = np.array([0, 1, 1, 3, 15])


def made_up(length):
    """Ions are missing mostly where they are low, and one value in twenty is wild."""
    rng = np.random.default_rng(length)
    samples = rng.normal(0, 1, (4, length))
    log2 = (
        np.repeat(samples, np.diff(OFFSETS), axis=0) + rng.normal(20, 1.5, (15, 1)) + rng.normal(0, 0.2, (15, length))
    )
    log2 += rng.normal(0, 3, log2.shape) * (rng.random(log2.shape) < 0.05)
    log2[:, 1:][log2[:, 1:] + rng.normal(0, 1, (15, length - 1)) < 19] = np.nan
    return log2, samples, rng.normal(0, 0.3, length)


@pytest.mark.parametrize("length", [1, 2, 33, 256, 700])
@pytest.mark.parametrize("slope", [0, 0.8])
@pytest.mark.slow("thread", "address")
def test_the_fit_is_that_of_the_definition(tuned_kernels, length, slope):
    log2, _, shifts = made_up(length)
    noise = Noise(first_log2=18, step_log2=1.5, precision=np.array([4.0, 9, 25, 30]), half_log2=19, slope=slope)
    given = None
    for _ in ("learned", "given"):
        expected = get_backend("numpy").fit_effects(log2, OFFSETS, shifts, noise, given)
        found = tuned_kernels.fit_effects(tuned_kernels.to_device(log2), OFFSETS, shifts, noise, given)
        for ours, defined in zip(tuned_kernels.fetch(*found), expected, strict=True):
            assert ours.dtype == defined.dtype
            np.testing.assert_allclose(ours, defined, rtol=0, atol=1e-4)
        given = expected.ion + 0.1, expected.weight


def test_the_definition_finds_the_true_effects_despite_wild_values():
    log2, samples, shifts = made_up(700)
    noise = Noise(first_log2=0, step_log2=1, precision=np.array([25.0]), half_log2=0, slope=0)
    errors = get_backend("numpy").fit_effects(log2, OFFSETS, shifts, noise).sample[3] - samples[3]
    assert np.nanmedian(np.abs(errors - np.nanmedian(errors))) < 0.07
