"""`iontrace run` on the 24-run cohort, as a whole process: as it comes, by its workers, and on a busy machine."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack
from functools import partial

from benchmarks.builds import CURRENT, Build
from benchmarks.differences import difference
from benchmarks.harness import Bench, Finding, Outcome
from benchmarks.linked_cohort import LinkedCohort, linked_cohort, standard_runs
from benchmarks.processes import Measured, interleave
from iontrace.errors import sized
from iontrace.settings import Resources, available_cores

_BUSY_PROCESSES = 2


def with_defaults(bench: Bench) -> Iterator[Outcome]:
    budget = Resources.resolve("numba", None, None).memory_bytes
    with _cohort(bench) as cohort:
        work = f"`iontrace run` on {cohort.description}, {available_cores()} cores"
        ours = bench.time_job(work, cohort.run, rounds=bench.rounds)[CURRENT.name]
        yield Finding(
            work,
            f"{ours.seconds:.1f} s, and {ours.cpu_seconds:.1f} s of CPU time; a peak of {sized(ours.peak_bytes)}, "
            f"{ours.peak_bytes / budget:.0%} of the default budget",
            {"seconds": ours.seconds, "cpu_seconds": ours.cpu_seconds, "peak_bytes": ours.peak_bytes},
        )
        if baseline := bench.baseline:
            yield difference(f"Its values beside those of {baseline.name}", cohort.out, baseline.place(cohort.out))


def two_workers(bench: Bench) -> Iterator[Outcome]:
    bench.warm_up()
    with _cohort(bench) as cohort:
        work = f"`iontrace run` on {cohort.description}"
        jobs = {(build, n): partial(cohort.run, build, "--workers", n) for n in (1, 2) for build in bench.builds}
        measured = interleave(jobs, bench.rounds)
    for build in bench.builds:
        one, two = measured[build, 1], measured[build, 2]
        yield workers_finding(work, build, one, two)
    if baseline := bench.baseline:
        for n in (1, 2):
            bench.note_ratio(f"{work}, --workers {n}", measured[CURRENT, n], measured[baseline, n])


def workers_finding(work: str, build: Build, one: Measured, two: Measured) -> Finding:
    return Finding(
        f"{work}, two workers beside one, {build.name}",
        f"{two.seconds:.1f} s against {one.seconds:.1f} s: {one.seconds / two.seconds:.2f} times as fast; "
        f"CPU time {two.cpu_seconds:.1f} s against {one.cpu_seconds:.1f} s, "
        f"peaks of {sized(two.peak_bytes)} against {sized(one.peak_bytes)}",
        {"one_seconds": one.seconds, "two_seconds": two.seconds},
    )


def on_a_busy_machine(bench: Bench) -> Iterator[Outcome]:
    """A thread that spins while it waits for another costs little on idle cores, and much on shared ones."""
    bench.warm_up()
    with _cohort(bench) as cohort:
        work = f"`iontrace run` on {cohort.description}, beside {_BUSY_PROCESSES} busy processes"
        loads = 0, _BUSY_PROCESSES
        jobs = {(build, n): partial(_run_under_load, cohort, build, n) for n in loads for build in bench.builds}
        measured = interleave(jobs, bench.rounds)
    for build in bench.builds:
        alone, busy = (measured[build, n].cpu_seconds for n in loads)
        yield Finding(
            f"{work}, {build.name}",
            f"{busy:.1f} s of CPU time, against {alone:.1f} s without them: {busy / alone - 1:+.0%}",
            {"cpu_seconds": busy, "cpu_seconds_alone": alone},
        )
    if baseline := bench.baseline:
        bench.note_ratio(work, measured[CURRENT, _BUSY_PROCESSES], measured[baseline, _BUSY_PROCESSES])


def _run_under_load(cohort: LinkedCohort, build: Build, n_processes: int) -> Measured:
    # Each ends by itself if this process is killed.
    spin = "import os\nparent = os.getppid()\nwhile os.getppid() == parent: sum(range(100_000))"
    with ExitStack() as stack:
        for _ in range(n_processes):
            process = stack.enter_context(subprocess.Popen([sys.executable, "-c", spin]))
            stack.callback(process.kill)
        return cohort.run(build)


def _cohort(bench: Bench) -> AbstractContextManager[LinkedCohort]:
    return linked_cohort(bench, standard_runs(bench), 1 if bench.quick else 4)
