"""directLFQ in memory: sample normalisation and protein estimation, on all cores."""

from collections.abc import Iterator

import numpy as np

import iontrace as it
from benchmarks.cubes import simulated_cube
from benchmarks.harness import Bench, Result
from iontrace.settings import available_cores


def run(bench: Bench) -> Iterator[Result]:
    n_samples, n_ions = (100, 2000) if bench.quick else (1000, 10_000)
    cube = simulated_cube(n_samples, n_ions)
    work = f"directLFQ of {n_samples:,} samples × {n_ions:,} simulated ions in memory, {available_cores()} cores"
    seconds, proteins = bench.time_call(
        work, 5, lambda: it.quantify(it.normalize(cube, backend="numba"), backend="numba")
    )

    given, returned = bench.work / "lfq-in.npz", bench.work / "lfq-out.npz"
    labels = {name: cube[name].values.astype(str) for name in ("protein", "ion", "sample")}
    np.savez(given, intensity=cube["intensity"].values, **labels)
    peer = bench.call_peer("directlfq", "directlfq_in_memory.py", given, returned, available_cores())
    expected = np.load(returned)
    ours = proteins["intensity"].dropna("protein", how="all")
    np.testing.assert_array_equal(ours["protein"], expected["protein"])
    np.testing.assert_array_equal(ours.notnull(), expected["intensity"] > 0)
    worst = np.nanmax(np.abs(np.log2(ours.values / expected["intensity"])))
    np.testing.assert_array_less(worst, 1e-3)
    yield Result(
        work,
        peer["name"],
        peer["seconds"],
        seconds,
        f"the same missing cells, values within {worst:.0e} log2",
    )
