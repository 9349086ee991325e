"""The hot primitives, behind one protocol. Imports neither xarray nor Dask."""

from functools import cache

from iontrace.backends.protocol import Backend


@cache
def get_backend(name: str) -> Backend:
    """A backend by its own name, as a task is given it. ``choice.choose_backend`` resolves a user's wish."""
    if name == "numpy":
        from iontrace.backends.numpy import NumpyBackend

        return NumpyBackend()
    if name == "numba":
        from iontrace.backends.numba import NumbaBackend

        return NumbaBackend()
    if name == "cuda":
        from iontrace.backends.cuda import CudaBackend

        return CudaBackend()
    raise ValueError(f"there is no backend {name!r}")
