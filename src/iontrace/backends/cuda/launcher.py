"""The one way to start a kernel.

CuPy passes whatever it is given. A wrong type, count or stride would not raise: it would read the wrong memory.
"""

from functools import cache
from numbers import Integral, Real
from typing import Any

import numpy as np

from iontrace.backends.cuda.device import count_devices, load_cupy
from iontrace.backends.cuda.program import BLOCK, KERNELS, OPTIONS, Parameter, source

#: Kernels stride over their items, so a grid needs only enough blocks to even out the load.
_BLOCKS_PER_MULTIPROCESSOR = 32


def launch(name: str, n_items: int, *arguments: Any) -> None:
    """Queue a kernel on the current device, with a team of threads for each item as far as the grid goes."""
    cupy = load_cupy()
    kernel = KERNELS[name]
    if len(arguments) != len(kernel.parameters):
        raise TypeError(f"{name} takes {len(kernel.parameters)} arguments, not {len(arguments)}")
    device = cupy.cuda.Device()
    checked = tuple(_checked(cupy, device.id, name, *pair) for pair in zip(kernel.parameters, arguments, strict=True))
    if n_items:
        function, max_blocks = _load(cupy, device.id, name)
        function((min(-(-int(n_items) * kernel.team // BLOCK), max_blocks),), (BLOCK,), checked)


def _checked(cupy: Any, device: int, kernel: str, parameter: Parameter, value: Any) -> Any:
    place = f"{kernel}: {parameter.name} ({parameter.c_type})"
    if not parameter.is_array:
        if not isinstance(value, Integral if np.issubdtype(parameter.dtype, np.integer) else Real):
            raise TypeError(f"{place} was given a {type(value).__name__}")
        return parameter.dtype(value)  # type: ignore[arg-type]
    if not isinstance(value, cupy.ndarray):
        raise TypeError(f"{place} was given a {type(value).__name__} on the host")
    if value.dtype != parameter.dtype:
        raise TypeError(f"{place} was given an array of {value.dtype}")
    if not value.flags.c_contiguous:
        raise ValueError(f"{place} was given an array that is not contiguous")
    if value.size and value.device.id != device:
        raise ValueError(f"{place} was given an array on device {value.device.id}, but device {device} is current")
    return value


@cache
def _module(cupy: Any) -> Any:
    count_devices()
    return cupy.RawModule(code=source(), options=OPTIONS)


@cache
def _load(cupy: Any, device: int, name: str) -> tuple[Any, int]:
    """Compile on first use, inside the worker. CuPy keeps the binary on disk, and loads it once per device."""
    n_multiprocessors = cupy.cuda.Device(device).attributes["MultiProcessorCount"]
    return _module(cupy).get_function(name), _BLOCKS_PER_MULTIPROCESSOR * n_multiprocessors
