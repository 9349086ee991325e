"""Run benchmarks on simulated data. The figures are printed, and saved as JSON, a table and plots."""

import argparse
from pathlib import Path

from benchmarks import (
    areas,
    backends,
    cohorts,
    estimators,
    lfq,
    memory,
    psms,
    reading,
    recovery,
    report,
    scan_methods,
    splitting,
    stored_cube,
    tables,
    xics,
)
from benchmarks.harness import Bench

BENCHMARKS = {
    "reading": reading.run,
    "xics": xics.run,
    "lfq": lfq.run,
    "psms": psms.run,
    "splitting": splitting.run,
    "backends": backends.run,
    "areas": areas.beside_peer,
    "scans": scan_methods.run,
    "estimators": estimators.run,
    "cube": stored_cube.run,
    "table": tables.wide,
    "long": tables.long,
    "runs": cohorts.many_runs,
    "memory": memory.run,
    "plan": cohorts.large_plan,
    "adding": cohorts.adding,
    "faults": recovery.run,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(BENCHMARKS)}; default: all")
    parser.add_argument("--quick", action="store_true", help="small inputs, to see that everything works")
    parser.add_argument("--work", type=Path, default=Path(__file__).parent / ".work", help="for peers and data")
    options = parser.parse_args()
    if unknown := set(options.names) - set(BENCHMARKS):
        parser.error(f"no benchmark is named {', '.join(sorted(unknown))}")

    bench, machine, outcomes = Bench(options.work.absolute(), options.quick), report.describe_machine(), []
    print(", ".join(f"{key}: {value}" for key, value in machine.items()), flush=True)
    for name in options.names or BENCHMARKS:
        for outcome in BENCHMARKS[name](bench):
            outcomes.append((name, outcome))
            print(f"{outcome.work}\n    {outcome.outcome}", flush=True)
            # Each time, so that a suite which is cut short leaves what it has.
            saved = report.save(bench, machine, outcomes)
    print(f"Saved to {', '.join(map(str, saved))}")


if __name__ == "__main__":
    main()
