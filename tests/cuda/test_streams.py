"""The stand-in catches a buffer that is used before its stream has finished, and the feeders never do that."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from iontrace.backends import get_backend
from iontrace.backends.cuda import feeders
from tests.cuda.emulator import machine
from tests.cuda.emulator.machine import StreamFault
from tests.cuda.emulator.stand_in import cupy


def read(values):
    return values.get()


def overwrite(values):
    values[:] = 0


@pytest.mark.parametrize(("use", "fault"), [(read, "read before"), (overwrite, "reused before")])
def test_a_buffer_of_an_unfinished_stream_is_not_for_another(emulated, use, fault):
    with cupy.cuda.Stream() as stream:
        values = cupy.zeros(3) + 1
    with pytest.raises(StreamFault, match=fault):
        use(values)
    emulated.faults.clear()
    stream.synchronize()
    use(values)
    cupy.cuda.get_current_stream().synchronize()


def test_a_buffer_must_not_go_back_to_the_pool_while_another_stream_uses_it(emulated):
    values = cupy.zeros(3)
    cupy.cuda.get_current_stream().synchronize()
    with cupy.cuda.Stream():
        values.copy()
    del values
    assert emulated.faults.pop() == "a buffer was freed before another stream had finished"


def test_without_its_event_a_staging_slot_is_caught_being_refilled_too_early(emulated, monkeypatch):
    monkeypatch.setattr(feeders, "STAGING_BYTES", 256)
    get_backend("cuda").to_device(np.arange(100))
    monkeypatch.setattr(machine.Event, "synchronize", lambda event: None)
    with pytest.raises(StreamFault, match="pinned memory was reused before its stream had finished"):
        get_backend("cuda").to_device(np.arange(100))
    emulated.faults.clear()


def test_many_threads_share_a_few_feeders_which_work_at_once(emulated):
    backend = get_backend("cuda")
    meeting = threading.Barrier(feeders.FEEDERS, timeout=30)

    def work():
        meeting.wait()
        return cupy.cuda.get_current_stream(), backend.batch_cells

    with ThreadPoolExecutor(64, initializer=backend.bind_thread, initargs=(0,)) as pool:
        streams, cells = zip(*pool.map(backend.feed, [work] * 64), strict=True)
    assert len(set(streams) - {cupy.cuda.get_current_stream()}) == feeders.FEEDERS
    assert feeders.FEEDERS * max(cells) * feeders._BYTES_PER_CELL <= emulated.reported_bytes / 2


def test_a_users_arrays_are_worked_on_in_the_users_stream(emulated):
    with cupy.cuda.Stream():
        traces = get_backend("cuda").log2_traces(cupy.full((1, 3), 8, np.float32), np.zeros(3))
    assert traces.values.get().tolist() == [[3, 3, 3]]
