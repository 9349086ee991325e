"""The one policy for compiling kernels.

Numba's cache does not notice a change to a callee in another file, so a kernel and all that it calls
share a module.
"""

import logging
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, event
from numba.extending import intrinsic
from numpy.typing import DTypeLike, NDArray

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile with exact IEEE arithmetic."""
    return _compile(function, fastmath=False)


def inlined_kernel(function: Function) -> Function:
    """As ``kernel``, for a step of another kernel's inner loop. A call would copy every array's description."""
    return _compile(function, fastmath=False, forceinline=True)


def summing_kernel(function: Function) -> Function:
    """Compile with leave to reorder sums, which vectorises them. Full fastmath would lose NaN."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz"})


def allocating_kernel(function: Function) -> Function:
    """Compile with exact arithmetic, and with the reference counts that making arrays needs."""
    return _compile(function, fastmath=False, allocates=True)


@intrinsic  # type: ignore[untyped-decorator]
def prefetch(context: Any, array: Any, item: Any) -> Any:
    """In a kernel: ask for the memory of a contiguous array's item, counted flat, without waiting. Any item is safe."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        # For reading, into every level of the cache, and of data.
        builder.call(function, [address, *(cgutils.int32_t(flag) for flag in (0, 3, 1))])

    return numba.void(array, numba.int64), generate


@intrinsic  # type: ignore[untyped-decorator]
def call_c(context: Any, address: Any, values: Any) -> Any:
    """In a kernel: call the C function at an address. It takes a tuple's pointers and sizes, and returns an int."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given = zip(cgutils.unpack_tuple(builder, arguments[1]), values, strict=True)
        words = [context.cast(builder, value, kind, numba.uintp) for value, kind in given]
        kind = ir.FunctionType(cgutils.int32_t, [word.type for word in words])
        return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), words)

    return numba.int32(numba.uintp, values), generate


def frozen(array: Any, dtype: DTypeLike) -> NDArray[Any]:
    """A contiguous read-only view. Every other dtype, layout or writability would compile again."""
    view = np.ascontiguousarray(array, dtype=dtype).view()
    view.flags.writeable = False
    return view


def _compile(function: Function, fastmath: bool | set[str], allocates: bool = False, **more: bool) -> Function:
    # A kernel that allocates nothing can do without reference counts, which cost an atomic per slice.
    options = {"nogil": True, "error_model": "numpy", "fastmath": fastmath, "_nrt": allocates, **more}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        _say_once("No folder for the kernel cache is writable. Set NUMBA_CACHE_DIR to compile only once.")
        return numba.njit(**options)(function)


@cache
def _say_once(message: str) -> None:
    logging.getLogger("iontrace").info(message)


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Numba sends this event only when its cache has no copy."""

    def on_start(self, compilation: Any) -> None:
        if compilation.data["dispatcher"].py_func.__module__.startswith("iontrace."):
            _say_once("Compiling CPU kernels. This takes some seconds; later runs use the cache.")

    def on_end(self, compilation: Any) -> None:
        """Nothing follows a compilation."""


event.register("numba:compile", _CompileNotice())
