"""Taking turns at a device.

A device has a few feeders, each a stream with pinned memory of its own. A thread takes one for a piece of work, and
hands it back once the stream has finished. Meanwhile the other threads read and decode. So copies overlap with kernels,
the device's memory is shared among a few, and arrays may pass freely from one turn to the next.
"""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import wraps
from itertools import cycle
from queue import LifoQueue
from typing import Any, ParamSpec, Protocol, TypeVar
from weakref import WeakSet

import numpy as np
from numpy.typing import NDArray

from iontrace.backends.batches import OutOfMemory
from iontrace.backends.cuda.device import enter_device, free_bytes, load_cupy, opened

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

FEEDERS = 4
#: One is filled while the other is copied to the device.
_STAGING_SLOTS = 2
STAGING_BYTES = 1 << 24
#: For each device that a process uses.
PINNED_BYTES = FEEDERS * _STAGING_SLOTS * STAGING_BYTES
#: The batches of all feeders together take this share of what is free.
_MEMORY_SHARE = 0.5
#: What a cell of a batch costs at most: the input, its traces, merged traces, medians and temporaries.
_BYTES_PER_CELL = 64
_MOST_BATCH_CELLS = 1 << 26
#: The status of a failed allocation, in both of CUDA's interfaces.
_NO_MEMORY = 2


class Spare(Protocol):
    def give_up(self) -> None: ...


#: What holds device memory only to save time. It goes first when memory runs out.
spares: WeakSet[Spare] = WeakSet()
_thread = threading.local()


class Slot:
    """Pinned memory, and the event after which the device has read it."""

    def __init__(self) -> None:
        self.memory = pinned_bytes(STAGING_BYTES)
        self.was_copied = load_cupy().cuda.Event(disable_timing=True)


class Feeder:
    def __init__(self) -> None:
        self.stream: Any = None
        self._slots: dict[int, Slot] = {}
        self._turns = cycle(range(_STAGING_SLOTS))

    def free_slot(self) -> Slot:
        if (turn := next(self._turns)) not in self._slots:
            self._slots[turn] = Slot()
        self._slots[turn].was_copied.synchronize()
        return self._slots[turn]


class _Device:
    def __init__(self) -> None:
        self._idle: LifoQueue[Feeder] = LifoQueue()
        self._door = threading.Lock()
        for _ in range(FEEDERS):
            self._idle.put(Feeder())

    @contextmanager
    def turn(self, *, alone: bool) -> Iterator[None]:
        cuda = load_cupy().cuda
        with self._door:
            held = [self._idle.get() for _ in range(FEEDERS if alone else 1)]
        try:
            feeder = held[0]
            for spare in list(spares) if alone else ():
                spare.give_up()
            # A user's own arrays may still be in the making, on the user's stream.
            stream = cuda.get_current_stream()
            if getattr(_thread, "is_bound", False):
                stream = feeder.stream = feeder.stream or cuda.Stream()
            _thread.feeder = feeder
            with stream:
                try:
                    yield
                finally:
                    stream.synchronize()
        finally:
            _thread.feeder = None
            for each in reversed(held):
                self._idle.put(each)


devices: dict[int, _Device] = {}


def bind_thread(device: int) -> None:
    load_cupy().cuda.Device(device).use()
    _thread.is_bound = True


@contextmanager
def borrowed_thread(device: int) -> Iterator[None]:
    """Bind a thread of the user's own cluster, which may next run a graph on the device that it had."""
    cuda = load_cupy().cuda
    earlier = cuda.Device().id
    bind_thread(device)
    try:
        yield
    finally:
        _thread.is_bound = False
        if earlier in opened:  # going back to any other would open it
            cuda.Device(earlier).use()


def on_device(device: int, work: Callable[[], Result]) -> Result:
    """In a thread of its own, so that the caller's device stays as it is."""
    with ThreadPoolExecutor(1, initializer=bind_thread, initargs=(device,)) as pool:
        return pool.submit(work).result()


def feed(work: Callable[[], Result]) -> Result:
    if getattr(_thread, "feeder", None):
        return work()
    number = enter_device()
    device = devices.get(number) or devices.setdefault(number, _Device())
    for alone in (False, True):
        try:
            with device.turn(alone=alone):
                return work()
        except (MemoryError, RuntimeError) as error:
            if isinstance(error, RuntimeError) and getattr(error, "status", None) != _NO_MEMORY:
                raise
            cause = str(error).partition(". ")[0].rstrip(".")
    raise OutOfMemory(
        f"GPU {number} ran out of memory ({cause}). See in nvidia-smi what else uses it, lower --memory or --workers, "
        "or use --backend numba. The same command then resumes."
    )


def fed(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Each call is one piece of work for ``feed``."""

    @wraps(function)
    def in_turn(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        return feed(lambda: function(*arguments, **keywords))

    return in_turn


def own_feeder() -> Feeder:
    """Within ``feed``."""
    return _thread.feeder


def batch_cells() -> int:
    return int(np.clip(free_bytes() * _MEMORY_SHARE / FEEDERS / _BYTES_PER_CELL, 1, _MOST_BATCH_CELLS))


def pinned_bytes(n_bytes: int) -> NDArray[np.uint8]:
    """Not from CuPy's pool, which rounds up to a power of two and never shrinks."""
    cuda = load_cupy().cuda
    memory = cuda.PinnedMemory(n_bytes, cuda.runtime.hostAllocPortable)
    return np.frombuffer(cuda.PinnedMemoryPointer(memory, 0), np.uint8, n_bytes)
