"""A stand-in for CuPy, over NumPy arrays and the emulator.

It offers only the listed names, each with only the listed parameters, and a test holds those against the real
CuPy. Like CuPy, it refuses to mix host arrays with its own, or to turn into one unasked. ``machine`` follows its
memory, its streams and what crosses to and from the host.
"""

import types

import numpy as np
from numpy.lib.array_utils import byte_bounds
from numpy.lib.mixins import NDArrayOperatorsMixin

from iontrace.backends.cuda.program import KERNELS, OPTIONS
from tests.cuda.emulator.machine import CUDARuntimeError, Event, Stream, machine

#: The leading parameters of each function and method, in CuPy's order.
FUNCTIONS = {
    "arange": ("start",),
    "argsort": ("a",),
    "ascontiguousarray": ("a", "dtype"),
    "concatenate": ("tup", "axis"),
    "copyto": ("dst", "src", "casting", "where"),
    "empty": ("shape", "dtype"),
    "flatnonzero": ("a",),
    "full": ("shape", "fill_value", "dtype"),
    "nan_to_num": ("x",),
    "searchsorted": ("a", "v", "side"),
    "where": ("condition", "x", "y"),
    "zeros": ("shape", "dtype"),
    # For Dask and xarray
    "empty_like": ("prototype", "dtype", "order", "subok", "shape"),
    "zeros_like": ("a", "dtype", "order", "subok", "shape"),
    "result_type": (),
}
UFUNCS = ("exp2", "fmax", "isnan", "maximum", "minimum", "sqrt")
METHODS = {
    "all": ("axis",),
    "any": ("axis",),
    "argmax": ("axis",),
    "astype": ("dtype", "order", "casting", "subok", "copy"),
    "copy": ("order",),
    "min": ("axis",),
    "reshape": (),
    "sum": ("axis", "dtype"),
    "take": ("indices", "axis"),
    "transpose": (),
    "view": ("dtype",),
}
ATTRIBUTES = ("dtype", "flags", "nbytes", "ndim", "shape", "size", "strides")


class ndarray(NDArrayOperatorsMixin):
    __array_priority__ = 100

    def __init__(self, values, device=None):
        self._values, self._device = np.asarray(values), machine.device if device is None else device
        self._allocation = machine.allocation_of(self._values)

    def _use(self, *, writes):
        if self._values.size:
            self._allocation.use(byte_bounds(self._values), writes=writes)
        return self

    def __getattr__(self, name):
        if name in ATTRIBUTES:
            return getattr(self._values, name)
        if name in METHODS:
            return _on_device(getattr(_unwrap(self), name), METHODS[name])
        raise AttributeError(f"the stand-in's ndarray has no {name!r}")

    @property
    def __cuda_array_interface__(self):
        return {"version": 3}

    @property
    def T(self):
        return ndarray(self._values.T, self._device)

    @property
    def device(self):
        return Device(self._device)

    def get(self):
        values = _unwrap(self).copy()
        machine.count("downloads", self.nbytes)
        machine.stream.synchronize()
        return values

    def set(self, arr):
        assert (type(arr), arr.dtype, arr.shape) == (np.ndarray, self.dtype, self.shape)
        assert self.flags.c_contiguous
        _unwrap(self, writes=True)[...] = arr
        machine.upload(arr)

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Use `.get()`.")

    def __array_ufunc__(self, ufunc, method, *inputs, out=None):
        if method != "__call__":
            return NotImplemented
        with np.errstate(all="ignore"):
            return _made(ufunc(*_unwrap(inputs), out=_unwrap(out, writes=True)))

    def __array_function__(self, function, _, arguments, keywords):
        known = function.__name__ in FUNCTIONS
        return getattr(cupy, function.__name__)(*arguments, **keywords) if known else NotImplemented

    def __getitem__(self, key):
        values = self._values[key := _index(key)]
        if np.may_share_memory(values, self._values) or not np.size(values):
            return ndarray(values, self._device)
        return _made(_unwrap(self)[key])

    def __setitem__(self, key, value):
        key = _index(key)
        is_view = np.may_share_memory(self._values[key], self._values)
        _unwrap(ndarray(self._values[key], self._device) if is_view else self, writes=True)
        self._values[key] = _unwrap(value)

    def __len__(self):
        return len(self._values)

    def __bool__(self):
        return bool(self.get())

    def __int__(self):
        return int(self.get())

    def __reduce__(self):
        return asarray, (self.get(),)


def _made(values):
    """What an operation returns. Unless it is a view, the operation has written it."""
    array = ndarray(values)
    return array if array._allocation._uses else array._use(writes=True)


def _unwrap(value, *, writes=False):
    if isinstance(value, tuple | list):
        return type(value)(_unwrap(each, writes=writes) for each in value)
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if isinstance(value, ndarray) and value._device != machine.device:
        raise ValueError(f"The array is on device {value._device}, and device {machine.device} is current")
    return value._use(writes=writes)._values if isinstance(value, ndarray) else value


def _index(key):
    """CuPy takes host arrays as indices."""
    if isinstance(key, np.ndarray):
        machine.upload(key)
    return tuple(map(_index, key)) if isinstance(key, tuple) else _unwrap(key) if isinstance(key, ndarray) else key


def _on_device(function, parameters):
    def call(*arguments, **keywords):
        if set(keywords) - set(parameters) or (parameters and len(arguments) > len(parameters)):
            raise TypeError(f"the stand-in's {function.__name__} takes only {parameters}")
        assert function.__name__ != "searchsorted" or arguments[0].size, "CuPy reads the last item of an empty array"
        result = function(*_unwrap(arguments), **{name: _unwrap(value) for name, value in keywords.items()})
        if function.__name__.startswith("empty"):
            result[...] = 113  # never a lucky zero
        if function.__name__ == "flatnonzero":  # it waits for the size of its result
            machine.count("downloads", 8)
            machine.stream.synchronize()
        return _made(result) if isinstance(result, np.ndarray | np.generic) else result

    return call


def asarray(a):
    if isinstance(a, ndarray):
        return a
    machine.upload(values := np.array(a))
    return _made(values)


class PinnedMemory:
    def __init__(self, size, flags=0):
        if machine.is_refused():
            raise CUDARuntimeError(2)
        self._bytes = np.full(size, 113, np.uint8)
        machine.pinned[id(self._bytes)] = self._bytes


def PinnedMemoryPointer(mem, offset):
    return mem._bytes[offset:].data


def asnumpy(a):
    return a.get() if isinstance(a, ndarray) else np.asarray(a)


class Device:
    def __init__(self, device=None):
        self.id = machine.device if device is None else device

    @property
    def attributes(self):
        return {"MultiProcessorCount": 1}  # a small grid, so that threads stride

    @property
    def pci_bus_id(self):
        return f"0000:{self.id:02x}:00.0"

    def use(self):
        assert self.id < machine.n_devices
        machine.open(self.id)
        machine.thread.device = self.id

    def __enter__(self):
        self._before = machine.device
        self.use()

    def __exit__(self, *_):
        machine.thread.device = self._before


class RawModule:
    def __init__(self, code=None, *, options=()):
        assert options == OPTIONS, "the emulator is built for these"
        self._code = code

    def get_function(self, name):
        def call(grid, block, args):
            assert len(grid) == len(block) == 1
            assert type(grid[0]) is int
            machine.launches[name, machine.device] += 1
            are_written = [not parameter.c_type.startswith("const") for parameter in KERNELS[name].parameters]
            values = [_unwrap(argument, writes=writes) for argument, writes in zip(args, are_written, strict=True)]
            machine.load(self._code).launch(name, grid[0], block[0], values)

        return call


def _namespace(name, **members):
    module = types.ModuleType(name)
    vars(module).update(members)
    return module


def _properties(device):
    major, minor = machine.capability
    return {"name": b"CPU emulator", "major": major, "minor": minor, "totalGlobalMem": 1 << 30}


def _memory_info():
    machine.open(machine.device)
    return machine.reported_bytes, machine.reported_bytes


cupy = _namespace(
    "cupy",
    __version__="0.0.0",
    ndarray=ndarray,
    asarray=asarray,
    asnumpy=asnumpy,
    RawModule=RawModule,
    get_default_memory_pool=lambda: types.SimpleNamespace(free_bytes=lambda: 0, free_all_blocks=lambda: None),
    cuda=_namespace(
        "cupy.cuda",
        Device=Device,
        Stream=Stream,
        Event=Event,
        PinnedMemory=PinnedMemory,
        PinnedMemoryPointer=PinnedMemoryPointer,
        get_current_stream=lambda: machine.stream,
        runtime=_namespace(
            "cupy.cuda.runtime",
            getDeviceCount=lambda: machine.n_devices,
            getDeviceProperties=_properties,
            driverGetVersion=lambda: 0,
            runtimeGetVersion=lambda: machine.runtime_version,
            memGetInfo=_memory_info,
            hostAllocPortable=1,
        ),
    ),
    **{name: _on_device(getattr(np, name), parameters) for name, parameters in FUNCTIONS.items()},
    **{name: _on_device(getattr(np, name), ()) for name in UFUNCS},
)
