"""Jobs that are killed, lose a worker or fill the disk. Run again, each must give what an undisturbed one does."""

import multiprocessing
import pickle
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import xarray as xr

import iontrace as it
from iontrace.pipeline.forecast import forecast
from iontrace.schema import SCHEMAS
from iontrace.store.layout import finished_store
from iontrace.store.results import open_datasets

#: Called with the result's folder. It must be picklable.
Job = Callable[[Path], object]
PRELOADED = [f"iontrace.{name}" for name in ("pipeline.run", "pipeline.lfq", "pipeline.add", "backends.numba")]
_NAMESPACE = ("unshare", "--map-root-user", "--mount")


def job_of(command: str, *arguments: object, **options: object) -> Job:
    return partial(_call, command, arguments, options)


def _call(command: str, arguments: tuple[object, ...], options: dict[str, object], out: Path, **more: object) -> object:
    function = getattr(it, command)
    if command == "add":
        return function(out, *arguments, **options, **more)
    return function(*arguments, out=out, **options, **more)


def assert_same_result(found: Path, expected: Path) -> None:
    """Every stored value, and every byte of the text files."""
    names = [finished_store(folder)[1]["datasets"] for folder in (found, expected)]
    np.testing.assert_equal(*names)
    schemas = [schema for schema in SCHEMAS if schema.name in names[0]]
    for own, theirs in zip(open_datasets(found, *schemas), open_datasets(expected, *schemas), strict=True):
        xr.testing.assert_identical(own.compute(scheduler="synchronous"), theirs.compute(scheduler="synchronous"))
    texts = [{path.name: path.read_bytes() for path in folder.glob("*.tsv")} for folder in (found, expected)]
    if texts[0] != texts[1]:
        raise AssertionError(f"the text files of {found} differ from those of {expected}")


def kill_at_random(job: Job, folder: Path, n_kills: int, *, in_a_row: int = 1, start: Path | None = None) -> int:
    """SIGKILL the job at random moments, up to ``in_a_row`` times before it may end. Returns the results compared."""
    # A process that has only imported, so that the moments fall in the work.
    context, rng = multiprocessing.get_context("forkserver"), np.random.default_rng(0)
    context.set_forkserver_preload(PRELOADED)

    def fresh(name: str) -> Path:
        shutil.rmtree(out := folder / name, ignore_errors=True)
        return shutil.copytree(start, out) if start else out

    def is_killed(out: Path, seconds: float | None) -> bool:
        (process := context.Process(target=job, args=(out,))).start()
        process.join(seconds)
        process.kill()
        process.join()
        if process.exitcode > 0:
            raise AssertionError(f"the job failed in {out}")
        return process.exitcode < 0

    job(expected := fresh("undisturbed"))
    context.Process(target=int).start()  # returns once the server has imported
    started = time.perf_counter()
    is_killed(fresh("timed"), None)
    duration, n_compared = time.perf_counter() - started, 0
    while n_kills:
        out = fresh("killed")
        for _ in range(min(in_a_row, n_kills)):
            if not is_killed(out, rng.uniform(0, duration)):
                break
            n_kills -= 1
            _assert_whole_or_refused(out, [expected, *filter(None, [start])])
        job(out)
        assert_same_result(out, expected)
        n_compared += 1
    return n_compared


def _assert_whole_or_refused(out: Path, states: list[Path]) -> None:
    try:
        found = it.open_proteins(out).compute()
    except it.InputError:
        return
    if not any(found.identical(it.open_proteins(state).compute()) for state in states):
        raise AssertionError(f"{out} opens, with values that no finished job has")


@contextmanager
def loopback_cluster(folder: Path, n_workers: int = 2) -> Iterator[tuple[Path, list[subprocess.Popen]]]:
    """A `dask scheduler` and its `dask worker` processes. Yields the scheduler file and the workers."""
    from distributed import Client

    file, processes = folder / "scheduler.json", []
    local = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", file
    roles = [("scheduler", "--port", "0")] + [("worker", "--nthreads", "1", "--no-nanny")] * n_workers
    file.unlink(missing_ok=True)
    with (folder / "dask.log").open("wb") as log:
        try:
            for role in roles:
                command = [sys.executable, "-m", "dask", *role, *local]
                processes.append(subprocess.Popen(command, stdout=log, stderr=log, cwd=folder))
            with Client(scheduler_file=str(file), set_as_default=False, timeout=120) as client:
                client.wait_for_workers(n_workers, timeout=120)
            yield file, processes[1:]
        finally:
            for process in processes:
                process.kill()
                process.wait()


def kill_a_worker(job: Job, out: Path, scheduler: Path, worker: subprocess.Popen, step: str) -> None:
    """Once a step has begun. The job must finish on the other workers."""
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(job, out, scheduler=scheduler)
        while not (running.done() or any(out.glob(f"store.zarr/steps/{step}-*/*.receipt"))):
            time.sleep(0.005)
        worker.kill()
        was_running = not running.done()
        running.result()
    if not was_running:
        raise AssertionError("the job was over before the worker was killed")


def can_mount() -> bool:
    command = [*_NAMESPACE, "mount", "-t", "tmpfs", "none", sys.prefix]
    return bool(shutil.which(_NAMESPACE[0])) and not subprocess.run(command, capture_output=True).returncode


def fill_the_disk(job: Job, folder: Path, expected: Path, n_steps: int) -> int:
    """Run the job on a small disk that grows each time it is full. Returns how often it was."""
    (disk := folder / "disk").mkdir()
    command = [*_NAMESPACE, sys.executable, "-m", "benchmarks.faults"]
    given = pickle.dumps((job, disk, expected, n_steps))
    done = subprocess.run(command, input=given, capture_output=True, cwd=Path(__file__).parent.parent)
    if done.returncode:
        raise AssertionError(done.stderr.decode())
    return int(done.stdout)


def _on_a_growing_disk(job: Job, disk: Path, expected: Path, n_steps: int) -> int:
    step = sum(path.stat().st_blocks * 512 for path in expected.rglob("*") if path.is_file()) // n_steps
    subprocess.run(["mount", "-t", "tmpfs", "-o", f"size={step}", "none", disk], check=True)
    # As when someone else fills the disk after the check.
    with mock.patch.object(forecast, "_shortage", return_value=None):
        for n_full in range(4 * n_steps):
            try:
                job(disk / "out")
            except it.InputError as error:
                if "no space left" not in str(error):
                    raise
                _assert_whole_or_refused(disk / "out", [expected])
                subprocess.run(["mount", "-o", f"remount,size={(n_full + 2) * step}", disk], check=True)
            else:
                assert_same_result(disk / "out", expected)
                return n_full
    raise AssertionError("the job did not finish in four times the room of its result")


if __name__ == "__main__":
    print(_on_a_growing_disk(*pickle.load(sys.stdin.buffer)))
