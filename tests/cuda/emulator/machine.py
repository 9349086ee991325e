"""The state of the pretended devices: their memory, their streams, and counts of all that was asked of them.

Work is done at once, but counts as pending until its stream is waited for. Whatever would race on a real device
raises ``StreamFault``. Streams here never wait for each other, not even for the default one.
"""

import sys
import threading
import weakref
from collections import Counter
from pathlib import Path

import numpy as np

import iontrace

_SOURCE = str(Path(iontrace.__file__).parent)


class OutOfMemoryError(MemoryError):
    pass


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        super().__init__(
            {2: "cudaErrorMemoryAllocation: out of memory", 46: "cudaErrorDevicesUnavailable: busy"}[status]
        )
        self.status = status


class StreamFault(AssertionError):
    pass


class Stream:
    def __init__(self):
        self.device_id = machine.device
        self._n_queued = self._n_finished = 0
        #: Each upload from pinned memory: its place in the queue, the memory, and what that held.
        self._uploads = []

    def synchronize(self):
        self._finish(self._n_queued)

    def __enter__(self):
        assert self.device_id == machine.device, "the stream is another device's"
        machine.thread_streams.append(self)
        return self

    def __exit__(self, *_):
        machine.thread_streams.pop()

    def _queue(self):
        self._n_queued += 1
        return self._n_queued

    def _finish(self, place):
        with machine.lock:
            self._n_finished = max(self._n_finished, place)
            done = [upload for upload in self._uploads if upload[0] <= place]
            del self._uploads[: len(done)]
        if any(memory.tobytes() != held for _, memory, held in done):
            machine.fail("pinned memory was reused before its stream had finished")


class Event:
    def __init__(self, block=False, disable_timing=False):
        self._stream = None

    def record(self):
        self._stream = machine.stream
        self._place = self._stream._n_queued

    def synchronize(self):
        if self._stream:
            self._stream._finish(self._place)


class Allocation:
    """Of device memory. By stream, it knows the place in the queue of the last write, and of the last use."""

    def __init__(self, n_bytes):
        self.n_bytes, self.stream = n_bytes, machine.stream
        self._writes, self._uses = {}, {}

    def use(self, span, *, writes):
        """``span`` is the first and the last address. Only uses that overlap can race."""
        stream = machine.stream
        with machine.lock:
            for (other, start, end), place in (self._uses if writes else self._writes).items():
                if other is not stream and place > other._n_finished and start < span[1] and span[0] < end:
                    machine.fail(f"a buffer was {'reused' if writes else 'read'} before another stream had finished")
            self._uses[stream, *span] = stream._queue()
            if writes:
                self._writes[stream, *span] = stream._n_queued

    def free(self):
        """CuPy's pool hands the memory straight back to the stream that it was allocated on."""
        machine.allocations.discard(self)
        if any(other is not self.stream and place > other._n_finished for (other, *_), place in self._uses.items()):
            machine.faults.append("a buffer was freed before another stream had finished")


class Machine:
    def __init__(self):
        self.thread, self.lock = threading.local(), threading.RLock()
        self.reset()

    def reset(self):
        self.n_devices, self.reported_bytes, self.capacity_bytes = 1, 1 << 30, 1 << 40
        self.capability, self.runtime_version = (0, 0), 0
        #: The devices that cannot be opened, and those that have been.
        self.busy, self.contexts = set(), set()
        #: Called with the place of each allocation. It makes that fail by returning true.
        self.refuses = None
        self.n_refusals, self.launches, self.faults = 0, Counter(), []
        #: Of ``uploads`` and ``downloads``, and of ``bytes_to_device`` and ``bytes_to_host``.
        self.traffic = Counter()
        self.allocations, self.pinned = set(), weakref.WeakValueDictionary()
        self._by_memory, self._default_streams = {}, {}
        self.load = None
        self.thread.device = 0

    @property
    def device(self):
        return getattr(self.thread, "device", 0)

    @property
    def thread_streams(self):
        return vars(self.thread).setdefault("streams", [])

    @property
    def stream(self):
        if self.thread_streams:
            return self.thread_streams[-1]
        return self._default_streams.get(self.device) or self._default_streams.setdefault(self.device, Stream())

    def open(self, device):
        if device in self.busy:
            raise CUDARuntimeError(46)
        self.contexts.add(device)

    def fail(self, fault):
        self.faults.append(fault)
        raise StreamFault(fault)

    def count(self, direction, n_bytes):
        with self.lock:
            self.traffic.update(
                {direction: 1, "bytes_to_device" if direction == "uploads" else "bytes_to_host": n_bytes}
            )

    def is_refused(self, n_bytes=0):
        self.open(self.device)
        is_full = self.capacity_bytes < 1 << 40 and (
            sum(each.n_bytes for each in list(self.allocations)) + n_bytes > self.capacity_bytes
        )
        if is_refused := is_full or bool(self.refuses and self.refuses(_place_in_product())):
            self.n_refusals += 1
        return is_refused

    def allocation_of(self, values):
        """A new one, unless this is a view."""
        memory = values
        while isinstance(memory.base, np.ndarray):
            memory = memory.base
        if (key := id(memory)) not in (known := self._by_memory):
            if memory.size and self.is_refused(memory.nbytes):
                raise OutOfMemoryError(f"Out of memory allocating {memory.nbytes:,} bytes.")
            allocation = known[key] = Allocation(memory.nbytes)
            self.allocations.add(allocation)
            weakref.finalize(memory, lambda: known.pop(key).free())
        return known[key]

    def upload(self, host):
        """From pinned memory, the device reads only when the stream gets there."""
        self.count("uploads", host.nbytes)
        if any(np.may_share_memory(host, memory) for memory in list(self.pinned.values())):
            with self.lock:
                self.stream._uploads.append((self.stream._queue(), host, host.tobytes()))
        else:
            self.traffic["bytes_from_pageable"] += host.nbytes


def _place_in_product():
    """The line that allocates; for a transfer, the one that asked for it."""
    frame = sys._getframe()
    while frame:
        file = frame.f_code.co_filename
        if file.startswith(_SOURCE) and Path(file).name not in ("transfers.py", "feeders.py", "protocol.py"):
            return f"{file.removeprefix(_SOURCE)}:{frame.f_lineno}"
        frame = frame.f_back
    return ""


machine = Machine()
