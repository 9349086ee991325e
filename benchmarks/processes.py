"""Whole processes: their wall time, CPU time and peak memory."""

import os
import re
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryFile
from typing import NamedTuple, TypeVar

import psutil

Key = TypeVar("Key")

#: Variables that tune threads, memory or start-up. A user sets none, so no measured process gets one.
_TUNING = re.compile(r"\w+_THREADS|MALLOC_\w+|NUMBA_CACHE_DIR|PYTHONDONTWRITEBYTECODE")
_POLL_SECONDS = 0.1


class Measured(NamedTuple):
    seconds: float
    #: This and the peak are sums over the process and all that it starts.
    cpu_seconds: float
    peak_bytes: int
    printed: str
    #: Whether iontrace said that it was compiling kernels.
    has_compiled: bool


def plain_environment(*, is_isolated: bool) -> dict[str, str]:
    """A process that is isolated imports only from its own environment, whatever ``PYTHONPATH`` says."""
    variables = {name: value for name, value in os.environ.items() if not _TUNING.fullmatch(name)}
    if is_isolated:
        variables.pop("PYTHONPATH", None)
    return variables


def measure(
    *command: object,
    environment: Mapping[str, str],
    allowed: tuple[int, ...] = (0,),
    watch: Callable[[list[psutil.Process]], None] | None = None,
) -> Measured:
    """Run a command to its end. ``watch`` is shown the process and its descendants some tens of times a second."""
    n_looks = 5 if watch else 1
    peaks: dict[int, int] = {}
    cpu_seconds: dict[int, float] = {}
    with TemporaryFile("w+") as printed, TemporaryFile("w+") as errors:
        reaped_before = _reaped_cpu_seconds()
        started = time.perf_counter()
        process = psutil.Popen(list(map(str, command)), stdout=printed, stderr=errors, env=environment)
        family = [process]
        while process.poll() is None:
            with suppress(psutil.Error, OSError):
                family = [process, *process.children(recursive=True)]
                for member in family:
                    peaks[member.pid] = max(peaks.get(member.pid, 0), _peak_bytes(member))
                    times = member.cpu_times()
                    cpu_seconds[member.pid] = times.user + times.system
            # Finding the descendants costs more than a look at them, so it is done less often.
            for _ in range(n_looks):
                with suppress(psutil.TimeoutExpired):
                    process.wait(_POLL_SECONDS / n_looks)
                    break
                if watch:
                    with suppress(OSError):
                        watch(family)
        seconds = time.perf_counter() - started
        printed.seek(0)
        errors.seek(0)
        notices = errors.read()
        if process.returncode not in allowed:
            raise RuntimeError(f"{' '.join(map(str, command))} failed:\n{notices}")
        return Measured(
            seconds=seconds,
            # The system's count misses descendants that nobody waited for, and ours the last moments of each.
            cpu_seconds=max(_reaped_cpu_seconds() - reaped_before, sum(cpu_seconds.values())),
            peak_bytes=sum(peaks.values()),
            printed=printed.read(),
            has_compiled="Compiling" in notices,
        )


def interleave(jobs: Mapping[Key, Callable[[], Measured]], rounds: int) -> dict[Key, Measured]:
    """Run the jobs in turn, so that a change in the machine's speed falls on all.

    Each gets its least wall time, its least CPU time and its highest peak. A job that compiled kernels is run again.
    """
    taken: dict[Key, list[Measured]] = {key: [] for key in jobs}
    for _ in range(rounds):
        for key, job in jobs.items():
            measured = job()
            taken[key].append(job() if measured.has_compiled else measured)
    return {key: _best(repeats) for key, repeats in taken.items()}


def _best(repeats: list[Measured]) -> Measured:
    return min(repeats)._replace(
        cpu_seconds=min(repeat.cpu_seconds for repeat in repeats),
        peak_bytes=max(repeat.peak_bytes for repeat in repeats),
    )


def _reaped_cpu_seconds() -> float:
    times = os.times()
    return times.children_user + times.children_system


def _peak_bytes(process: psutil.Process) -> int:
    """Linux keeps the peak, so none between two looks is missed."""
    status = Path(f"/proc/{process.pid}/status")
    peak = re.search(r"VmHWM:\s*(\d+) kB", status.read_text()) if status.exists() else None
    return 1024 * int(peak[1]) if peak else process.memory_info().rss
