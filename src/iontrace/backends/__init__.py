"""The hot primitives, behind one protocol. Imports neither xarray nor Dask."""

from functools import cache
from typing import get_args

from iontrace.backends.protocol import Backend
from iontrace.settings import BackendName, check_choice


@cache
def get_backend(name: str = "auto") -> Backend:
    """Return the backend asked for, or raise. Only ``auto`` chooses."""
    check_choice("backend", name, get_args(BackendName))
    if name == "numpy":
        from iontrace.backends.numpy import NumpyBackend

        return NumpyBackend()
    from iontrace.backends.numba import NumbaBackend

    return NumbaBackend()
