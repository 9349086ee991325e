"""Finding CuPy and its devices. Importing this touches neither."""

from importlib import import_module
from typing import Any, NamedTuple

from iontrace.errors import InputError


class NoDevice(InputError):
    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(cause, remedy)
        self.cause = cause
        self.remedy = remedy

    def __str__(self) -> str:
        return f"The cuda backend cannot run: {self.cause}. {self.remedy}, or use --backend numba."


class Device(NamedTuple):
    name: str
    compute_capability: str
    memory_bytes: int


def load_cupy() -> Any:
    try:
        return import_module("cupy")
    except ImportError as error:
        if error.name == "cupy":
            remedy = 'In the clone, run `pip install ".[cuda12]"` (".[cuda13]" if nvidia-smi shows CUDA 13)'
            raise NoDevice("CuPy is not installed", remedy) from None
        cause = " ".join(str(error).replace("=", "").split())[:200]
        raise NoDevice(f"CuPy does not load ({cause})", "Install just one CuPy, for the driver's CUDA") from None


def count_devices() -> int:
    """At least 1, or raise."""
    cupy = load_cupy()
    try:
        count = cupy.cuda.runtime.getDeviceCount()
        detail = "none is visible"
    except (RuntimeError, OSError) as error:
        count = 0
        detail = str(error).partition(":")[0]
    if not count:
        remedy = "Check that nvidia-smi shows a GPU and that CUDA_VISIBLE_DEVICES does not hide it"
        raise NoDevice(f"there is no usable CUDA device ({detail})", remedy)
    return count


def list_devices() -> list[Device]:
    found = (load_cupy().cuda.runtime.getDeviceProperties(number) for number in range(count_devices()))
    return [Device(p["name"].decode(), f"{p['major']}.{p['minor']}", p["totalGlobalMem"]) for p in found]


def cuda_versions() -> dict[str, str]:
    cupy = load_cupy()
    runtime = cupy.cuda.runtime
    numbers = {"CUDA driver": runtime.driverGetVersion(), "CUDA runtime": runtime.runtimeGetVersion()}
    return {"cupy": cupy.__version__} | {name: f"{n // 1000}.{n % 1000 // 10}" for name, n in numbers.items()}
