"""directLFQ of the largest stored cube, as a whole process with default settings, and with one worker and two."""

from collections.abc import Iterator
from functools import partial

from benchmarks.builds import CURRENT
from benchmarks.cubes import SimulatedCube
from benchmarks.differences import difference
from benchmarks.harness import Bench, Finding, Outcome
from benchmarks.stored_cube import against_truth, quantify, write_cubes
from benchmarks.whole_run import workers_finding
from iontrace.errors import sized
from iontrace.settings import available_cores
from iontrace.store.files import bytes_under


def run(bench: Bench) -> Iterator[Outcome]:
    cube = SimulatedCube(*((3000, 2000) if bench.quick else (100_000, 40_000)))
    work = f"directLFQ of a stored cube of {cube.shape[0]:,} samples × {cube.shape[1]:,} ions"
    with bench.scratch() as folder:
        stores = write_cubes(bench, folder, cube)
        results = {build: store.with_name("proteins") for build, store in stores.items()}
        # On two cores, two workers are the default.
        counts = (1,) if available_cores() == 2 else (1, 2)
        others = {f"--workers {n}": partial(quantify, CURRENT, stores[CURRENT], "--workers", n) for n in counts}
        measured = bench.time_job(
            work, lambda build: quantify(build, stores[build]), rounds=bench.rounds, others=others
        )
        ours = measured[CURRENT.name]
        n_bytes = bytes_under(stores[CURRENT])
        yield Finding(
            f"{work} ({sized(n_bytes)}), {available_cores()} cores",
            f"{ours.seconds:.1f} s, at a peak of {sized(ours.peak_bytes)}",
            {"seconds": ours.seconds, "peak_bytes": ours.peak_bytes, "cube_bytes": n_bytes},
        )
        yield workers_finding(work, CURRENT, measured["--workers 1"], measured.get("--workers 2", ours))
        yield Finding("Its values against the truth", *against_truth(cube, results[CURRENT]))
        if baseline := bench.baseline:
            compared = results[CURRENT], baseline.place(results[baseline])
            yield difference(f"Its values beside those of {baseline.name}", *compared, levels=("protein",))
