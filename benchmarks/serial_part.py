"""What more cores cannot shorten in `iontrace run`, at two sizes of cohort, and an estimate for a large node.

Jobs are watched from outside, so any version can be measured. This needs Linux, and the right to trace a child process.
"""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from math import ceil
from pathlib import Path
from typing import NamedTuple

import psutil

from benchmarks.builds import Build
from benchmarks.environments import peer_program
from benchmarks.harness import Bench, Finding
from benchmarks.linked_cohort import LinkedCohort, linked_cohort, standard_runs
from benchmarks.processes import measure

ESTIMATED_RUNS, ESTIMATED_CORES = 1000, 64
_SAMPLES_A_SECOND = 100


class Parts(NamedTuple):
    """Seconds of a job."""

    one_worker: float
    #: With two workers, while the main thread works or no thread does. That includes start-up and scheduling.
    serial: float
    #: That, and the time while one task works alone, as when another waits for the lock or a stage ends.
    narrow: float
    #: Under Python's lock, in all threads and processes.
    locked: float
    #: The part of that in tasks that can go to worker processes.
    locked_in_tasks: float
    #: The part in the other threads that help the main one, as with a file of PSMs. It counts as serial too.
    locked_in_helpers: float


@dataclass
class ThreadWatch:
    """Counts the looks at a job, by which of its threads run or are ready to."""

    n_looks: int = 0
    n_serial: int = 0
    n_narrow: int = 0

    def __call__(self, family: list[psutil.Process]) -> None:
        running = {thread for process in family for thread in _running_threads(process.pid)}
        is_serial = not running or family[0].pid in running
        self.n_looks += 1
        self.n_serial += is_serial
        self.n_narrow += is_serial or len(running) == 1


def run(bench: Bench) -> Iterator[Finding]:
    bench.warm_up()
    parts: dict[Build, dict[int, Parts]] = {build: {} for build in bench.builds}
    for n_names in (1, 2) if bench.quick else (4, 16):
        with linked_cohort(bench, standard_runs(bench), n_names) as cohort:
            work = f"`iontrace run` on {cohort.description}"
            one_worker = bench.time_job(f"{work}, one worker", lambda build: cohort.run(build, "--workers", 1))
            for build in bench.builds:
                found = Parts(
                    one_worker[build.name].seconds,
                    *_serial_seconds(cohort, build),
                    *_lock_seconds(bench, cohort, build),
                )
                parts[build][cohort.n_runs] = found
                yield Finding(
                    f"The serial part of {work}, {build.name}",
                    f"{found.one_worker:.1f} s with one worker. With two, {found.serial:.1f} s are serial, or "
                    f"{found.narrow:.1f} s with tasks that work alone. Python's lock is held for {found.locked:.1f} s, "
                    f"{found.locked_in_tasks:.1f} s of them in tasks, and {found.locked_in_helpers:.1f} s in threads "
                    "that stay in the main process",
                    found._asdict(),
                )
    for build in bench.builds:
        yield estimate(build, parts[build])


def estimate(build: Build, by_size: dict[int, Parts]) -> Finding:
    """Amdahl's law, with each part taken as linear in the runs. Tasks go in waves, of a run for each core."""
    (few, small), (many, large) = sorted(by_size.items())
    steps = (ESTIMATED_RUNS - many) / (many - few)
    parts = Parts(*(late + steps * max(late - early, 0) for early, late in zip(small, large, strict=True)))
    share_of_a_core = ceil(ESTIMATED_RUNS / ESTIMATED_CORES) / ESTIMATED_RUNS

    def speedup(serial: float, least_for_tasks: float = 0) -> float:
        return parts.one_worker / (serial + max((parts.one_worker - serial) * share_of_a_core, least_for_tasks))

    serial = parts.serial + parts.locked_in_helpers
    figures = {
        "in_processes": speedup(serial),
        "in_threads": speedup(serial, parts.locked_in_tasks),
        "if_narrow_is_serial": speedup(parts.narrow),
    }
    caveat = "Memory and disk bandwidth are not counted"
    if any(late < early for early, late in zip(small, large, strict=True)):
        caveat += ". A part was shorter in the larger cohort, so noise decides this estimate: measure again"
    return Finding(
        f"An estimate, not a measurement, for {ESTIMATED_RUNS:,} runs on {ESTIMATED_CORES} cores, {build.name}",
        f"Of {parts.one_worker:,.0f} s on one core, {serial:,.0f} s are serial, and tasks hold the lock for "
        f"{parts.locked_in_tasks:,.0f} s. That is {figures['in_processes']:.1f} times one core in worker processes, "
        f"and {figures['in_threads']:.1f} times in the threads of one process. If tasks that work alone count as "
        f"serial, {figures['if_narrow_is_serial']:.1f} times. {caveat}",
        figures,
    )


def _serial_seconds(cohort: LinkedCohort, build: Build) -> tuple[float, float]:
    watch = ThreadWatch()
    command = build.command(*cohort.arguments, "--workers", 2, out=cohort.out)
    seconds_a_look = measure(*command, environment=build.environment, watch=watch).seconds / watch.n_looks
    return watch.n_serial * seconds_a_look, watch.n_narrow * seconds_a_look


def _running_threads(pid: int) -> Iterator[int]:
    for thread in Path(f"/proc/{pid}/task").glob("*"):
        with suppress(OSError):  # it has ended
            if (thread / "stat").read_text().rpartition(")")[2].split()[0] == "R":
                yield int(thread.name)


def _lock_seconds(bench: Bench, cohort: LinkedCohort, build: Build) -> tuple[float, float, float]:
    """In all, in tasks, and in helpers. The stacks stay in the work folder, folded as for a flame graph."""
    profile = build.place(bench.work / f"lock-{cohort.n_runs}-runs.txt")
    profile.unlink(missing_ok=True)
    spy = peer_program(bench.work, "py-spy", "py-spy"), "record", "--gil", "--subprocesses", "--nonblocking"
    options = "--rate", _SAMPLES_A_SECOND, "--format", "raw", "--output", profile
    command = build.command(*cohort.arguments, "--workers", 2, out=cohort.out)
    # py-spy's exit code is not the job's, and is 1 where it misses the job's end.
    printed = measure(*spy, *options, "--", *command, environment=build.environment, allowed=(0, 1)).printed
    errors = re.search(r"Errors: (\d+)", printed)
    if not errors or not (build.place(cohort.out) / "proteins.tsv").exists():
        raise RuntimeError(f"py-spy could not follow a whole job:\n{printed}")
    samples: Counter[str] = Counter()
    for line in profile.read_text().splitlines():
        stack, _, count = line.rpartition(" ")
        samples[_kind_of_thread(stack)] += int(count)
    # A stack that cannot be read was changing, so its thread had the lock.
    n_locked = samples.total() + int(errors[1])
    locked = n_locked / _SAMPLES_A_SECOND
    return locked, locked * samples["task"] / samples.total(), locked * samples["helper"] / samples.total()


def _kind_of_thread(stack: str) -> str:
    if "iontrace/__main__.py" in stack:
        return "main"
    # The cohort's one file of PSMs is a single task. A stack that was read only in part is most likely a task's.
    is_helper = "psm_file.py" in stack or ("concurrent/futures" in stack and "executor.py" not in stack)
    return "helper" if is_helper else "task"
