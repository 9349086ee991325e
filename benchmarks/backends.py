"""Every other backend that this machine has, beside ``numba``. Times include all copies to and from a GPU."""

from collections.abc import Callable, Iterator
from functools import partial
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl
import xarray as xr

import iontrace as it
from benchmarks.cubes import simulated_cube
from benchmarks.harness import Bench, Result, best_of
from iontrace.backends.cuda.device import NoDevice, list_devices


def run(bench: Bench) -> Iterator[Result]:
    return compare(bench, repeats=3)


def compare(bench: Bench, repeats: int) -> Iterator[Result]:
    others = {"numpy": "numpy"}
    try:
        others["cuda"] = f"cuda on {list_devices()[0].name}"
    except NoDevice as absent:
        print(f"Not measuring cuda: {absent.cause}.")
    for work, compute in _work(bench).items():
        floor_seconds, expected = bench.time_call(f"{work}, numba", repeats, partial(compute, "numba"))
        for name, label in others.items():
            seconds, found = best_of(repeats, partial(compute, name))
            xr.testing.assert_allclose(found, expected)
            yield Result(f"{work}, {label}", "numba", floor_seconds, seconds, "values within 1e-5")


def _work(bench: Bench) -> dict[str, Callable[[str], xr.DataArray]]:
    cube = simulated_cube(*((60, 400) if bench.quick else (2000, 10_000)))
    path = bench.simulated_run()
    folder, lcms = path.parent.parent, it.read_map(path)
    ions = pl.read_csv(folder / "truth_ions.tsv", separator="\t").rename({"apex_rt_seconds": "rt_seconds"})

    def whole_run(backend: str) -> xr.DataArray:
        with TemporaryDirectory(dir=folder.parent) as out:
            it.run(path, ids=folder / "psms.tsv", out=out, backend=backend)
            return it.open_evidence(out)["area"].compute()

    return {
        f"directLFQ of {np.prod(cube['intensity'].shape):,} simulated cells": lambda backend: it.quantify(
            it.normalize(cube, backend=backend), backend=backend
        )["intensity"],
        f"XICs of {ions.height:,} simulated ions": lambda backend: it.extract_xics(lcms, ions, backend=backend),
        "one simulated run, from mzML to proteins": whole_run,
    }
