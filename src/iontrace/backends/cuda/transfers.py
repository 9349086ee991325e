"""Moving arrays to and from the device. Those that are given together travel together, and uploads do not block."""

import threading
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from iontrace.backends.cuda import feeders
from iontrace.backends.cuda.device import load_cupy
from iontrace.backends.cuda.feeders import fed
from iontrace.backends.protocol import Bulk, is_on_device

#: As of CUDA's own allocations.
_ALIGNMENT = 256
#: Freeing pinned memory stalls the whole device, so a buffer that must grow takes this much more.
_ROOM_TO_GROW = 1.25

_thread = threading.local()


def borrow_pinned(n_bytes: int) -> NDArray[np.uint8]:
    """The calling thread's own buffer, until it borrows it again. What is put there is uploaded without a copy."""
    if getattr(_thread, "buffer", None) is None or _thread.buffer.size < n_bytes:
        _thread.buffer = None
        _thread.buffer = feeders.feed(lambda: feeders.pinned_bytes(max(int(_ROOM_TO_GROW * n_bytes), 1)))
    return _thread.buffer


def upload(*typed: tuple[Any, DTypeLike]) -> list[Bulk]:
    """Within ``feed``: each array, contiguous and of its type, on the device. One that already is stays as it is."""
    cupy = load_cupy()
    placed: dict[int, Bulk] = {}
    staged: dict[int, NDArray[Any]] = {}
    for at, (array, dtype) in enumerate(typed):
        if is_on_device(array):
            placed[at] = cupy.ascontiguousarray(array, dtype)
        elif not (host := np.asarray(array, dtype, order="C")).size:
            placed[at] = cupy.empty(host.shape, dtype)
        elif getattr(_thread, "buffer", None) is not None and np.may_share_memory(host, _thread.buffer):
            placed[at] = cupy.empty(host.shape, dtype)
            placed[at].set(host)
        else:
            staged[at] = host
    placed |= zip(staged, _through_staging(list(staged.values())), strict=True)
    return [placed[at] for at in range(len(typed))]


@fed
def to_device(array: Any) -> Bulk:
    return array if is_on_device(array) else upload((array, np.asarray(array).dtype))[0]


def to_host(array: Bulk) -> NDArray[Any]:
    return fetch(array)[0]


def fetch(*arrays: Any) -> list[NDArray[Any]]:
    remote = {at: array for at, array in enumerate(arrays) if is_on_device(array) and array.size}
    fetched = dict(zip(remote, _download(list(remote.values())) if remote else (), strict=True))
    return [
        fetched[at]
        if at in fetched
        else np.empty(array.shape, array.dtype)
        if is_on_device(array)
        else np.asarray(array)
        for at, array in enumerate(arrays)
    ]


@fed
def _download(arrays: list[Bulk]) -> list[NDArray[Any]]:
    if len(arrays) == 1:
        return [arrays[0].get()]
    starts = _starts(arrays)
    joined = load_cupy().empty(starts[-1], np.uint8)
    for place, array in zip(_parts(joined, starts, arrays), arrays, strict=True):
        place[...] = array
    return _parts(joined.get(), starts, arrays)


def _through_staging(arrays: list[NDArray[Any]]) -> list[Bulk]:
    if not arrays:
        return []
    starts = _starts(arrays)
    joined = load_cupy().empty(starts[-1], np.uint8)
    for begin in range(0, joined.size, feeders.STAGING_BYTES):
        end = min(begin + feeders.STAGING_BYTES, joined.size)
        slot = feeders.own_feeder().free_slot()
        for start, array in zip(starts, arrays, strict=False):
            first, last = max(start, begin), min(start + array.nbytes, end)
            if first < last:
                slot.memory[first - begin : last - begin] = array.reshape(-1).view(np.uint8)[
                    first - start : last - start
                ]
        joined[begin:end].set(slot.memory[: end - begin])
        slot.was_copied.record()
    return _parts(joined, starts, arrays)


def _starts(arrays: list[Any]) -> list[int]:
    """Of the arrays when they lie end to end, and then the size of all."""
    return list(accumulate((array.nbytes + -array.nbytes % _ALIGNMENT for array in arrays), initial=0))


def _parts(joined: Any, starts: list[int], arrays: list[Any]) -> list[Any]:
    places = zip(starts, arrays, strict=False)
    return [joined[start : start + array.nbytes].view(array.dtype).reshape(array.shape) for start, array in places]
