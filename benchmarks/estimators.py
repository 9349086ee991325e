"""The time of each protein estimator, beside that of directLFQ, as the cohort grows."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import iontrace as it
from benchmarks.accuracy import ESTIMATORS
from benchmarks.cubes import simulated_cube
from benchmarks.harness import Bench, Finding, Outcome


def run(bench: Bench) -> Iterator[Outcome]:
    n_ions = 1000 if bench.quick else 4000
    for n_samples in (20, 200) if bench.quick else (200, 2000, 20_000):
        cube = it.normalize(simulated_cube(n_samples, n_ions), backend="numba")
        cube = cube.assign_coords(condition=("sample", np.resize(["a", "b"], n_samples)))
        seconds = {
            name: bench.time_call(
                f"{name} on {n_samples:,} samples × {n_ions:,} ions in memory",
                1 if name == "maxlfq" and n_samples > 2000 else 3,
                partial(it.quantify, cube, method=name, backend="numba"),
            )[0]
            for name in ESTIMATORS
        }
        ratios = ", ".join(f"{name} {own / seconds['directlfq']:.1f}" for name, own in seconds.items())
        yield Finding(
            f"estimators on {n_samples:,} samples × {n_ions:,} ions in memory",
            f"directlfq {1e6 * seconds['directlfq'] / n_samples:.0f} µs a sample; times as long: {ratios}",
            seconds,
        )
