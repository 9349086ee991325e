"""Run benchmarks on simulated data. The figures are printed, and saved as JSON, a table and plots."""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks import (
    areas,
    backends,
    cohorts,
    decoding,
    device_share,
    estimators,
    largest_cube,
    lfq,
    memory,
    psms,
    reading,
    recovery,
    report,
    scan_methods,
    serial_part,
    splitting,
    stored_cube,
    tables,
    whole_run,
    xics,
)
from benchmarks.builds import RELEASE, install_baseline
from benchmarks.harness import Bench, Outcome

BENCHMARKS: dict[str, Callable[[Bench], Iterator[Outcome]]] = {
    "cohort": whole_run.with_defaults,
    "workers": whole_run.two_workers,
    "busy": whole_run.on_a_busy_machine,
    "serial": serial_part.run,
    "decoding": decoding.run,
    "reading": reading.run,
    "xics": xics.run,
    "lfq": lfq.run,
    "psms": psms.run,
    "splitting": splitting.run,
    "backends": backends.run,
    "device-share": device_share.run,
    "areas": areas.beside_openms,
    "flashlfq": areas.beside_flashlfq,
    "scans": scan_methods.run,
    "estimators": estimators.run,
    "cube": stored_cube.run,
    "largest-cube": largest_cube.run,
    "table": tables.wide,
    "long": tables.long,
    "runs": cohorts.many_runs,
    "memory": memory.run,
    "plan": cohorts.large_plan,
    "adding": cohorts.adding,
    "faults": recovery.run,
}


def _outcomes_of(name: str, bench: Bench) -> Iterator[Outcome]:
    """With the ratios to a baseline, as they come."""
    for outcome in BENCHMARKS[name](bench):
        yield outcome
        yield from bench.take_ratios()
    yield from bench.take_ratios()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(BENCHMARKS)}; default: all")
    parser.add_argument("--quick", action="store_true", help="small inputs, to see that everything works")
    parser.add_argument("--work", type=Path, default=Path(__file__).parent / ".work", help="for peers and data")
    parser.add_argument(
        "--baseline",
        nargs="?",
        const=RELEASE,
        metavar="COMMIT",
        help=f"also time this commit of the repository, in turn with the code at hand; default: the release, {RELEASE}",
    )
    parser.add_argument(
        "--rounds",
        type=int,
        metavar="N",
        help="of processes that are compared; the best counts. Default: 2, or 1 if quick",
    )
    options = parser.parse_args()
    if unknown := set(options.names) - set(BENCHMARKS):
        parser.error(f"no benchmark is named {', '.join(sorted(unknown))}")
    if options.rounds is not None and options.rounds < 1:
        parser.error("--rounds must be at least 1")
    work = options.work.absolute()
    try:
        baseline = install_baseline(work, options.baseline) if options.baseline else None
    except LookupError as error:
        parser.error(
            f"--baseline {options.baseline}: {error}. Name a commit in this clone, after the benchmarks' names"
        )

    bench = Bench(work, options.quick, baseline, rounds=options.rounds or (1 if options.quick else 2))
    machine = report.describe_machine()
    outcomes: list[tuple[str, Outcome]] = []
    print(", ".join(f"{key}: {value}" for key, value in machine.items()), flush=True)
    for name in options.names or BENCHMARKS:
        for outcome in _outcomes_of(name, bench):
            outcomes.append((name, outcome))
            print(f"{outcome.work}\n    {outcome.outcome}", flush=True)
            # Each time, so that a suite which is cut short leaves what it has.
            saved = report.save(bench, machine, outcomes)
    print(f"Saved to {', '.join(map(str, saved))}")


if __name__ == "__main__":
    main()
