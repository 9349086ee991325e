"""Devices that are busy, full, or one's neighbour's."""

import shutil
import sys
import types
from collections import Counter

import pytest
import xarray as xr
from distributed import Client

import iontrace as it
from iontrace.backends import verdicts
from iontrace.backends.cuda import feeders, program, transfers
from iontrace.backends.cuda.device import claim_devices
from iontrace.backends.cuda.sharing import Sight, deal_devices
from iontrace.pipeline.engine import cluster, plan
from iontrace.pipeline.engine.hardware import Engine
from iontrace.settings import SimulationSettings
from iontrace.simulate.cohort import simulate_cohort
from tests.cuda.emulator.process import Remembering
from tests.made_up import ion_table


@pytest.fixture
def cube():
    values, protein = ion_table(40, [3, 14, 7, 1, 2])
    values[:20, 0] = values[20:, 1:3] = float("nan")  # a protein of two groups of samples
    return it.make_cube(values, protein=protein)


def local_client(n_workers, n_threads):
    """In this process, so that its workers have the stand-in."""
    loopback = {"dashboard_address": None, "host": "127.0.0.1", "protocol": "tcp"}
    return Client(processes=False, n_workers=n_workers, threads_per_worker=n_threads, set_as_default=False, **loopback)


def used_devices(emulated):
    return {device for _, device in emulated.launches}


@pytest.mark.parametrize("wish", ["auto", "cuda"])
@pytest.mark.parametrize("busy", [0, 1])
def test_with_one_of_two_devices_busy_a_job_runs_on_the_other_and_says_so(
    emulated, wish, busy, cube, tmp_path, cli, monkeypatch
):
    monkeypatch.setattr(verdicts, "check_device", lambda number, quick: [])
    monkeypatch.setattr(verdicts, "race", lambda *_: dict.fromkeys(verdicts.TASKS, 1e6))
    emulated.n_devices, emulated.busy = 2, {busy}
    expected = it.lfq(cube, out=tmp_path / "cpu", backend="numba")
    printed = cli("lfq", tmp_path / "cpu", "--out", tmp_path / "gpu", "--backend", wish, "--workers", 2)
    assert f"GPU {busy} is busy or prohibited (cudaErrorDevicesUnavailable), and is left out" in printed
    xr.testing.assert_allclose(it.open_proteins(tmp_path / "gpu"), expected)
    assert it.quantify(cube, backend=wish).attrs["backend"] == "cuda"
    assert used_devices(emulated) == {1 - busy}


def test_with_every_device_busy_auto_takes_the_cpu_and_cuda_is_refused(emulated, cube, tmp_path, cli, refused):
    emulated.busy = {0}
    it.lfq(cube, out=tmp_path / "cpu", backend="numba")
    lfq = "lfq", tmp_path / "cpu", "--out", tmp_path / "out"
    assert "GPU 0 is busy or prohibited (cudaErrorDevicesUnavailable). See in" in refused(*lfq, "--backend", "cuda")
    assert "numba: GPU 0 is busy or prohibited" in cli(*lfq)


def test_no_more_devices_are_opened_than_there_are_threads(emulated, cube, tmp_path):
    emulated.n_devices = 4
    it.lfq(cube, out=tmp_path, backend="cuda", workers=2)
    assert emulated.contexts == {0, 1}


def fail_at_each_place(emulated, emulators, job):
    """A failure that passes must change no value. One that lasts must give one clear error. Returns the places."""
    remembering = Remembering(emulators("plain", program.source()))
    emulated.load = lambda code: remembering

    def afresh(refuses):
        feeders.devices.clear()
        vars(transfers._thread).clear()
        emulated.refuses, emulated.n_refusals = refuses, 0
        return job()

    places = {}
    expected = afresh(lambda place: places.setdefault(place, False))
    for place in places:
        seen = Counter()
        found = afresh(lambda at, place=place, seen=seen: seen.update([at]) or (at == place and seen[at] == 1))
        assert emulated.n_refusals == 1, place
        xr.testing.assert_identical(found, expected)
        try:
            found = afresh(place.__eq__)
        except it.InputError as error:
            assert "ran out of memory" in str(error), place  # noqa: PT017 - either outcome is right
        else:
            xr.testing.assert_identical(found, expected)
    return {place.partition(":")[0].rpartition("/")[2] for place in places}


@pytest.mark.parametrize("method", ["directlfq", "weighted"])
@pytest.mark.slow
def test_memory_may_run_out_at_any_place_in_a_cube(emulated, emulators, method, cube, tmp_path):
    it.lfq(cube, out=tmp_path / "cube", backend="numba")

    def job():
        shutil.rmtree(tmp_path / "out", ignore_errors=True)
        return it.lfq(tmp_path / "cube", out=tmp_path / "out", backend="cuda", method=method, workers=1).compute()

    assert {"resident.py", "feeding.py", "linking.py", "sample_groups.py"} < fail_at_each_place(
        emulated, emulators, job
    )


@pytest.mark.slow
def test_memory_may_run_out_at_any_place_in_a_run(emulated, emulators, tmp_path):
    simulate_cohort(tmp_path / "data", SimulationSettings(peptides=60, conditions=1, replicates=2, seed=3))
    runs, out = tmp_path / "data/runs", tmp_path / "out"

    def job():
        for step in out.glob("store.zarr/steps/*"):
            if not step.name.startswith(("PSMs", "library", "maps")):
                shutil.rmtree(step)
        return it.run(runs, ids=tmp_path / "data/psms.tsv", out=out, backend="cuda", workers=1).compute()

    assert {"xics.py", "peaks.py", "linking.py", "drift.py"} < fail_at_each_place(emulated, emulators, job)


def test_a_cube_gives_up_its_place_on_the_device_to_the_work(emulated, cube, tmp_path, monkeypatch):
    expected = it.lfq(cube, out=tmp_path / "cpu", backend="numba")
    monkeypatch.setattr(plan, "_LEAST_TASK_CELLS", 100)
    emulated.refuses = lambda place: "directlfq.py" in place and any(spare.is_whole for spare in feeders.spares)
    xr.testing.assert_allclose(it.lfq(tmp_path / "cpu", out=tmp_path / "gpu", backend="cuda"), expected)
    assert emulated.n_refusals


def test_only_so_many_runs_are_open_as_the_devices_hold():
    engine = Engine("cuda", "", {}, devices=(0, 1), device_bytes=16 * 10**9)
    assert [engine.most_open_runs(n_peaks, 64) for n_peaks in (10**6, 10**8, 10**10)] == [64, 4, 1]


@pytest.mark.parametrize(
    ("workers", "expected"),
    [
        ([("abcd", 1)] * 4, ["a", "b", "c", "d"]),
        ([("ab", 1)] * 3, ["a", "b", "a"]),
        ([("abcd", 8)] * 2, ["ac", "bd"]),
        ([("abcd", 2)], ["ab"]),
        ([("ab", 2), ("ba", 2)], ["a", "b"]),
        ([("ab", 2), ("cd", 2)], ["ab", "cd"]),
    ],
)
def test_the_workers_of_a_host_take_its_devices_in_turn(workers, expected):
    """A worker is the devices that it sees, in its order, and its threads. Each host has the same."""
    named = {(host, at): worker for host in "xy" for at, worker in enumerate(workers)}
    sights = {name: Sight(tuple(seen), owns_first=False) for name, (seen, _) in named.items()}
    shares = deal_devices(sights, {name: name[0] for name in named}, {name: n for name, (_, n) in named.items()})
    assert ["".join(named[name][0][number] for number in shares[name].numbers) for name in named] == expected * 2


@pytest.mark.parametrize(("is_dask_cuda", "n_workers", "n_threads", "used"), [(True, 1, 2, {0}), (False, 2, 1, {0, 1})])
def test_a_dask_cuda_worker_keeps_to_its_device_and_plain_workers_spread(
    emulated, is_dask_cuda, n_workers, n_threads, used, cube, tmp_path, monkeypatch
):
    emulated.n_devices = 2
    expected = it.lfq(cube, out=tmp_path / "cpu", backend="numba")
    monkeypatch.setattr(plan, "_LEAST_TASK_CELLS", 100)
    if is_dask_cuda:
        monkeypatch.setitem(sys.modules, "dask_cuda", types.ModuleType("dask_cuda"))
    with local_client(n_workers, n_threads) as client:
        found = it.lfq(tmp_path / "cpu", out=tmp_path / "gpu", backend="cuda", scheduler=client)
    xr.testing.assert_allclose(found, expected)
    assert used_devices(emulated) == emulated.contexts == used


def test_where_only_some_workers_have_a_device_auto_takes_the_cpu_and_cuda_is_refused(
    emulated, cube, tmp_path, monkeypatch
):
    def deal(sights, **workers):
        return deal_devices(sights | {min(sights): Sight((), owns_first=False)}, **workers)

    monkeypatch.setattr(cluster, "deal_devices", deal)
    with local_client(2, 1) as client:
        with pytest.raises(it.InputError, match=r"the worker tcp://.* has no GPU, though others have. Start only"):
            it.lfq(cube, out=tmp_path / "out", backend="cuda", scheduler=client)
        assert it.lfq(cube, out=tmp_path / "out", scheduler=client).attrs["backend"] == "numba"
    assert not emulated.contexts


def test_a_clusters_thread_goes_back_to_its_device_unless_that_would_open_it(emulated):
    emulated.n_devices = 3
    with feeders.borrowed_thread(claim_devices([1]).numbers[0]):
        pass
    with feeders.borrowed_thread(claim_devices([2]).numbers[0]):
        assert emulated.device == 2
    assert (emulated.device, emulated.contexts) == (1, {1, 2})
