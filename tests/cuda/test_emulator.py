"""The emulator's verdicts are worth something only if it can fail, and if its CuPy is like the real one."""

import ast
import inspect
import re
import types
from functools import reduce
from pathlib import Path

import numpy as np
import pytest

import iontrace
from iontrace.backends import get_backend
from iontrace.backends.cuda import program
from tests.conftest import unavailable
from tests.cuda.emulator import stand_in
from tests.cuda.emulator.process import KernelFault


@pytest.mark.parametrize(
    ("sanitizer", "right", "wrong", "report"),
    [
        ("thread", "__syncthreads();  // before the next tile is loaded", "", "ThreadSanitizer: data race"),
        ("thread", "Team::sync();  // all have seen the old variance", "", "ThreadSanitizer: data race"),
        ("address", "position + row < length && trace", "position + row <= length && trace", "heap-buffer-overflow"),
        ("plain", "__syncthreads();  // before the next tile", "if (lane) __syncthreads(); //", "not reached by all"),
    ],
    ids=["no block barrier", "no warp barrier", "overrun", "divergent barrier"],
)
def test_a_planted_fault_is_caught(sanitizer, right, wrong, report, emulated, emulators):
    assert program.source().count(right) == 1
    needed = [name for name in program.KERNELS if name.endswith(("columns_exact", "by_warp", "start_links"))]
    emulated.load = lambda code: emulators(sanitizer, code.replace(right, wrong), needed)
    backend, intensity = get_backend("cuda"), np.random.default_rng(0).uniform(1, 9, (70, 400)).astype(np.float32)

    def work():
        traces = backend.log2_traces(intensity.T, np.zeros(70)).values
        backend.link_traces(traces, np.arange(4), np.array([0, 4]))

    with pytest.raises(KernelFault, match=report):
        work()


@pytest.mark.parametrize(
    "mix",
    [
        lambda device, host: device + host,
        lambda device, host: host * device,
        lambda device, host: np.asarray(device),
        lambda device, host: host[device],
        lambda device, host: device.take(host),
        lambda device, host: device.__setitem__(slice(None), host),
        lambda device, host: host.__setitem__(slice(None), device),
        lambda device, host: np.concatenate([device, host]),
        lambda device, host: stand_in.cupy.where(host, device, 0),
        lambda device, host: np.packbits(device),
    ],
)
def test_the_stand_in_refuses_to_mix_host_and_device(mix, emulated):
    with pytest.raises(TypeError):
        mix(stand_in.cupy.asarray(np.arange(3)), np.arange(3))


@pytest.fixture
def cupy():
    try:
        import cupy
    except ImportError:
        unavailable("CuPy is absent: install the nvrtc extra")
    return cupy


def parameters_of(function):
    try:
        return [name for name in inspect.signature(function).parameters if name != "self"]
    except ValueError:  # compiled code, which has its signature in its docstring
        written = re.search(r"\((.*)\)", function.__doc__)[1].split(",")
        return [name for each in written if (name := each.partition("=")[0].split()[-1]) not in ("self", "*")]


def test_the_stand_in_has_only_names_that_cupy_has(cupy):
    def compare(ours, real):
        for name, member in vars(ours).items():
            if not name.startswith("_"):
                assert hasattr(real, name), f"{real} has no {name}"
                if isinstance(member, types.ModuleType | type):
                    compare(member, getattr(real, name))

    compare(stand_in.cupy, cupy)
    for name in (*stand_in.ATTRIBUTES, *stand_in.METHODS, "__cuda_array_interface__", "__array_function__"):
        assert hasattr(cupy.ndarray, name), name
    assert hasattr(cupy.cuda.Device, "id")
    assert vars(stand_in.cupy.get_default_memory_pool()).keys() < vars(cupy.cuda.MemoryPool).keys()
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
    assert issubclass(cupy.cuda.runtime.CUDARuntimeError, RuntimeError)
    for status in (2, 46):
        real, ours = cupy.cuda.runtime.CUDARuntimeError(status), stand_in.CUDARuntimeError(status)
        assert (real.status, str(real).partition(":")[0]) == (ours.status, str(ours).partition(":")[0])
    assert cupy.cuda.runtime.hostAllocPortable == stand_in.cupy.cuda.runtime.hostAllocPortable
    assert all(isinstance(getattr(cupy, name), cupy.ufunc) for name in stand_in.UFUNCS)


def test_the_stand_in_has_only_parameters_that_cupy_has(cupy):
    offered = [(getattr(cupy, name), parameters) for name, parameters in stand_in.FUNCTIONS.items()]
    offered += [(getattr(cupy.ndarray, name), parameters) for name, parameters in stand_in.METHODS.items()]
    offered += [(getattr(cupy, name), parameters_of(getattr(stand_in, name))) for name in ("asarray", "asnumpy")]
    offered += [(getattr(cupy.cuda, name), parameters_of(getattr(stand_in, name))) for name in ("Event",)]
    offered.append((cupy.ndarray.set, ("arr",)))
    offered.append((cupy.RawKernel.__call__, ("grid", "block", "args")))
    for real, parameters in offered:
        assert not parameters or parameters_of(real)[: len(parameters)] == list(parameters), real
    assert {"code", "options"} <= set(parameters_of(cupy.RawModule))


def test_every_name_that_the_product_takes_from_cupy_exists(cupy):
    """This also covers lines that no test runs."""
    chains = set()
    for path in Path(iontrace.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Attribute) and (
                match := re.fullmatch(r"(?:[\w.]*\.)?(?:xp|cupy|load_cupy\(\))\.([\w.]+)", ast.unparse(node))
            ):
                chains.add(match[1])
    assert {"RawModule", "cuda.runtime.memGetInfo", "exp2"} <= chains
    for chain in chains:
        for module in (cupy, stand_in.cupy):
            reduce(getattr, chain.split("."), module)
