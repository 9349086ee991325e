import numpy as np
import pytest

from iontrace.backends.cuda.launcher import launch
from tests.cuda.emulator.stand_in import cupy


def arguments(**changes):
    given = {
        "intensity": cupy.full((2, 3), 8, np.float32),
        "shift": cupy.zeros(3),
        "origins": cupy.zeros(2),
        "n_traces": 2,
        "length": np.int32(3),
    }
    return list((given | {"traces": cupy.empty((2, 3))} | changes).values())


def test_right_arguments_run_and_no_items_launch_nothing(emulated):
    launch("log2_rows_exact", 0, *arguments())
    assert not emulated.launches
    launch("log2_rows_exact", 6, *(given := arguments()))
    assert (given[-1].get() == 3).all()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (lambda: {"more": 1}, "takes 6 arguments, not 7"),
        (lambda: {"shift": np.zeros(3)}, "shift .* on the host"),
        (lambda: {"shift": cupy.zeros(3, np.float32)}, "shift .* float32"),
        (lambda: {"shift": cupy.zeros(6)[::2]}, "shift .* not contiguous"),
        (lambda: {"traces": cupy.empty((3, 2)).T}, "traces .* not contiguous"),
        (lambda: {"length": 3.0}, "length .* float"),
        (lambda: {"length": cupy.zeros(1, np.int64)}, "length .* ndarray"),
    ],
)
def test_a_wrong_argument_is_named_before_anything_runs(changes, cause, emulated):
    with pytest.raises((TypeError, ValueError), match=f"log2_rows_exact:? {cause}"):
        launch("log2_rows_exact", 6, *arguments(**changes()))
    assert not emulated.launches


def test_an_array_of_another_device_is_refused(emulated):
    emulated.n_devices = 2
    with cupy.cuda.Device(1):
        elsewhere = cupy.zeros(3)
    with pytest.raises(ValueError, match="on device 1, but device 0 is current"):
        launch("log2_rows_exact", 6, *arguments(shift=elsewhere))
