"""Run benchmarks, print a table, and save the figures with the hardware and versions as JSON."""

import argparse
import json
import platform
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path

from benchmarks import areas, backends, lfq, psms, reading, xics
from benchmarks.harness import Bench
from iontrace.settings import available_cores

BENCHMARKS = {
    "reading": reading.run,
    "xics": xics.run,
    "lfq": lfq.run,
    "psms": psms.run,
    "backends": backends.run,
    "areas": areas.beside_peer,
    "scaling": areas.scaling,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(BENCHMARKS)}; default: all")
    parser.add_argument("--quick", action="store_true", help="small inputs, to see that everything works")
    parser.add_argument("--work", type=Path, default=Path(__file__).parent / ".work", help="for peers and data")
    options = parser.parse_args()
    if unknown := set(options.names) - set(BENCHMARKS):
        parser.error(f"no benchmark is named {', '.join(sorted(unknown))}")

    bench, results = Bench(options.work.absolute(), options.quick), []
    machine = {"processor": processor(), "cores": available_cores(), "python": platform.python_version()}
    machine |= {name: version(name) for name in ("iontrace", "numpy", "numba", "zarr", "dask")}
    print(", ".join(f"{key}: {value}" for key, value in machine.items()), flush=True)
    for name in options.names or BENCHMARKS:
        for result in BENCHMARKS[name](bench):
            results.append(result)
            print(result, flush=True)
    path = bench.work / "results.json"
    path.write_text(json.dumps({"machine": machine, "results": [asdict(r) for r in results]}, indent=2))
    print(f"Saved to {path}")


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    return next((line.split(": ")[1] for line in lines if line.startswith("model name")), platform.machine())


main()
