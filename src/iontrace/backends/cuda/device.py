"""Finding CuPy and its devices, and opening those that are free. Importing this touches neither."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from typing import Any, NamedTuple

from iontrace.errors import InputError

INSTALL_ADVICE = (
    'In the clone, run `pip install ".[cuda12]"`. ".[cuda13]" needs a compute capability of 7.5 or more, which a V100 '
    "or P100 lacks; `nvidia-smi --query-gpu=compute_cap --format=csv` shows it"
)
_CUDA_13 = 13_000
_LEAST_CAPABILITY_FOR_13 = (7, 5)

#: The devices on which this process has a context.
opened: set[int] = set()


class NoDevice(InputError):
    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(cause, remedy)
        self.cause = cause
        self.remedy = remedy

    def __str__(self) -> str:
        return f"The cuda backend cannot run: {self.cause}. {self.remedy}. Or use --backend numba."


class Device(NamedTuple):
    name: str
    compute_capability: str
    memory_bytes: int


class Claim(NamedTuple):
    numbers: tuple[int, ...]
    #: For each device that was tried in vain, a sentence that says why.
    left_out: tuple[str, ...]


def load_cupy() -> Any:
    try:
        return import_module("cupy")
    except ImportError as error:
        if error.name == "cupy":
            raise NoDevice("CuPy is not installed", INSTALL_ADVICE) from None
        cause = " ".join(str(error).replace("=", "").split())[:200]
        raise NoDevice(f"CuPy does not load ({cause})", f"Remove every CuPy. {INSTALL_ADVICE}") from None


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
        if detail == "cudaErrorInsufficientDriver":
            remedy = f"The driver is absent, or too old for this CuPy. {INSTALL_ADVICE}"
        raise NoDevice(f"there is no usable CUDA device ({detail})", remedy)
    return count


def list_devices() -> list[Device]:
    """This opens none."""
    found = (load_cupy().cuda.runtime.getDeviceProperties(number) for number in range(count_devices()))
    return [Device(p["name"].decode(), f"{p['major']}.{p['minor']}", p["totalGlobalMem"]) for p in found]


def cuda_versions() -> dict[str, str]:
    cupy = load_cupy()
    runtime = cupy.cuda.runtime
    numbers = {"CUDA driver": runtime.driverGetVersion(), "CUDA runtime": runtime.runtimeGetVersion()}
    return {"cupy": cupy.__version__} | {name: f"{n // 1000}.{n % 1000 // 10}" for name, n in numbers.items()}


def claim_devices(wanted: Sequence[int] | None = None, most: int | None = None) -> Claim:
    """Open up to ``most`` of the wanted devices, or by default the current one. If none opens, any one other will do.

    No further device is touched: opening one takes its memory, and in exclusive mode the whole device.
    """
    n_devices = count_devices()
    wanted = [load_cupy().cuda.Device().id] if wanted is None else wanted
    numbers: list[int] = []
    faults: dict[int, NoDevice] = {}
    for number in [*wanted, *(other for other in range(n_devices) if other not in wanted)]:
        if len(numbers) == most or (numbers and number not in wanted):
            break
        try:
            _open(number)
            numbers.append(number)
        except NoDevice as fault:
            faults[number] = fault
    if not numbers:
        raise NoDevice("; ".join(fault.cause for fault in faults.values()), next(iter(faults.values())).remedy)
    return Claim(tuple(numbers), tuple(f"{fault.cause}, and is left out" for fault in faults.values()))


def enter_device() -> int:
    """The calling thread's device. If that cannot be opened, another becomes its device."""
    cuda = load_cupy().cuda
    if opened and (current := cuda.Device().id) in opened:
        return current
    (number,) = claim_devices().numbers
    cuda.Device(number).use()
    return number


def free_bytes() -> int:
    """On the calling thread's device, with what CuPy's pool has in reserve."""
    cupy = load_cupy()
    enter_device()
    return cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes()


def _open(number: int) -> None:
    if number in opened:
        return
    cuda = load_cupy().cuda
    capability = list_devices()[number].compute_capability
    is_dropped = tuple(map(int, capability.split("."))) < _LEAST_CAPABILITY_FOR_13
    if is_dropped and cuda.runtime.runtimeGetVersion() >= _CUDA_13:
        remedy = 'Remove cupy-cuda13x, and in the clone run `pip install ".[cuda12]"`'
        raise NoDevice(f"GPU {number} has compute capability {capability}, which CUDA 13 has dropped", remedy)

    def make_context() -> None:
        cuda.Device(number).use()
        cuda.runtime.memGetInfo()

    # In a thread of its own, since going back to the caller's device would open that too.
    try:
        with ThreadPoolExecutor(1) as pool:
            pool.submit(make_context).result()
    except RuntimeError as error:
        cause = f"GPU {number} is busy or prohibited ({str(error).partition(':')[0]})"
        raise NoDevice(cause, "See in nvidia-smi what uses it, and wait, or ask for a GPU of your own") from None
    opened.add(number)
