"""A stand-in for CuPy, over NumPy arrays and the emulator.

It offers only the listed names, each with only the listed parameters, and a test holds those against the real
CuPy. Like CuPy, it refuses to mix host arrays with its own, or to turn into one unasked. It also counts what
crosses to the host, and can run out of memory.
"""

import threading
import types
import weakref
from collections import Counter

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from iontrace.backends.cuda.program import OPTIONS

#: The leading parameters of each function and method, in CuPy's order.
FUNCTIONS = {
    "arange": ("start",),
    "ascontiguousarray": ("a", "dtype"),
    "concatenate": ("tup", "axis"),
    "copyto": ("dst", "src", "casting", "where"),
    "empty": ("shape", "dtype"),
    "flatnonzero": ("a",),
    "full": ("shape", "fill_value", "dtype"),
    "nan_to_num": ("x",),
    "where": ("condition", "x", "y"),
    "zeros": ("shape", "dtype"),
    # For Dask and xarray
    "empty_like": ("prototype", "dtype", "order", "subok", "shape"),
    "zeros_like": ("a", "dtype", "order", "subok", "shape"),
    "result_type": (),
}
UFUNCS = ("exp2", "fmax", "minimum")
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
}
ATTRIBUTES = ("dtype", "flags", "nbytes", "ndim", "shape", "size", "strides")


class OutOfMemoryError(MemoryError):
    pass


class Machine:
    """The state of the pretended devices."""

    def __init__(self):
        self.thread = threading.local()
        self.reset()

    def reset(self):
        self.n_devices, self.reported_bytes, self.capacity_bytes = 1, 1 << 30, 1 << 40
        self.bytes_to_host, self.n_refusals, self.launches = 0, 0, Counter()
        self.allocations = weakref.WeakValueDictionary()
        self.load = None

    @property
    def device(self):
        return getattr(self.thread, "device", 0)

    @property
    def used_bytes(self):
        return sum(ref().nbytes for ref in self.allocations.valuerefs() if ref() is not None)


machine = Machine()


class ndarray(NDArrayOperatorsMixin):
    __array_priority__ = 100

    def __init__(self, values, device=None):
        self._values, self._device = np.asarray(values), machine.device if device is None else device
        if self._values.base is None and id(self._values) not in machine.allocations:
            if machine.capacity_bytes < 1 << 40 and machine.used_bytes + self.nbytes > machine.capacity_bytes:
                machine.n_refusals += 1
                raise OutOfMemoryError(f"Out of memory allocating {self.nbytes:,} bytes")
            machine.allocations[id(self._values)] = self._values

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
        machine.bytes_to_host += self.nbytes
        return self._values.copy()

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Use `.get()`.")

    def __array_ufunc__(self, ufunc, method, *inputs, out=None):
        if method != "__call__":
            return NotImplemented
        with np.errstate(all="ignore"):
            return ndarray(ufunc(*_unwrap(inputs), out=_unwrap(out)))

    def __array_function__(self, function, _, arguments, keywords):
        known = function.__name__ in FUNCTIONS
        return getattr(cupy, function.__name__)(*arguments, **keywords) if known else NotImplemented

    def __getitem__(self, key):
        return ndarray(self._values[_index(key)], self._device)

    def __setitem__(self, key, value):
        _unwrap(self)[_index(key)] = _unwrap(value)

    def __len__(self):
        return len(self._values)

    def __bool__(self):
        return bool(self.get())

    def __int__(self):
        return int(self.get())

    def __reduce__(self):
        return asarray, (self.get(),)


def _unwrap(value):
    if isinstance(value, tuple | list):
        return type(value)(map(_unwrap, value))
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if isinstance(value, ndarray) and value._device != machine.device:
        raise ValueError(f"The array is on device {value._device}, and device {machine.device} is current")
    return value._values if isinstance(value, ndarray) else value


def _index(key):
    """CuPy takes host arrays as indices."""
    return tuple(map(_index, key)) if isinstance(key, tuple) else key._values if isinstance(key, ndarray) else key


def _on_device(function, parameters):
    def call(*arguments, **keywords):
        if set(keywords) - set(parameters) or (parameters and len(arguments) > len(parameters)):
            raise TypeError(f"the stand-in's {function.__name__} takes only {parameters}")
        result = function(*_unwrap(arguments), **{name: _unwrap(value) for name, value in keywords.items()})
        if function.__name__.startswith("empty"):
            result[...] = 113  # never a lucky zero
        return ndarray(result) if isinstance(result, np.ndarray | np.generic) else result

    return call


def asarray(a):
    return a if isinstance(a, ndarray) else ndarray(np.array(a))


def asnumpy(a):
    return a.get() if isinstance(a, ndarray) else np.asarray(a)


class Device:
    def __init__(self, device=None):
        self.id = machine.device if device is None else device

    @property
    def attributes(self):
        return {"MultiProcessorCount": 1}  # a small grid, so that threads stride

    def use(self):
        assert self.id < machine.n_devices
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
            values = [_unwrap(argument) for argument in args]
            machine.load(self._code).launch(name, grid[0], block[0], values)

        return call


def _namespace(name, **members):
    module = types.ModuleType(name)
    vars(module).update(members)
    return module


_PROPERTIES = {"name": b"CPU emulator", "major": 0, "minor": 0, "totalGlobalMem": 1 << 30}
cupy = _namespace(
    "cupy",
    __version__="0.0.0",
    ndarray=ndarray,
    asarray=asarray,
    asnumpy=asnumpy,
    RawModule=RawModule,
    get_default_memory_pool=lambda: types.SimpleNamespace(free_bytes=lambda: 0),
    cuda=_namespace(
        "cupy.cuda",
        Device=Device,
        runtime=_namespace(
            "cupy.cuda.runtime",
            getDeviceCount=lambda: machine.n_devices,
            getDeviceProperties=lambda device: _PROPERTIES,
            driverGetVersion=lambda: 0,
            runtimeGetVersion=lambda: 0,
            memGetInfo=lambda: (machine.reported_bytes, machine.reported_bytes),
        ),
    ),
    **{name: _on_device(getattr(np, name), parameters) for name, parameters in FUNCTIONS.items()},
    **{name: _on_device(getattr(np, name), ()) for name in UFUNCS},
)
