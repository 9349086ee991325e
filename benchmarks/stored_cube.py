"""directLFQ from a stored cube to stored proteins, as a whole process, beside merely reading that cube."""

import os
import shutil
import subprocess
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from functools import partial
from pathlib import Path

import numpy as np
import zarr

import iontrace as it
from benchmarks.builds import CURRENT, Build
from benchmarks.cubes import SimulatedCube
from benchmarks.harness import Bench, Finding, Outcome, Result, Scaling, available_backends, best_of, fill_file_cache
from benchmarks.processes import Measured
from iontrace.errors import sized
from iontrace.pipeline.cube.stages import store_cube
from iontrace.pipeline.engine import plan
from iontrace.pipeline.engine.job import start_job
from iontrace.pipeline.engine.steps import CacheKey
from iontrace.settings import Resources, available_cores
from iontrace.store.files import bytes_under
from iontrace.store.layout import finished_store
from iontrace.store.tiles import ALL, Matrix

MEMORY = "2GB"
#: The definition is far slower than the others, so it gets this share of the samples.
_NUMPY_SHARE = 100
_WRITE_CUBE = """
import pathlib, sys
from benchmarks.stored_cube import SimulatedCube, write_cube
write_cube(pathlib.Path(sys.argv[1]), SimulatedCube(*map(int, sys.argv[2:])))
"""


def run(bench: Bench) -> Iterator[Outcome]:
    sizes, n_ions = ([2500, 5000, 10_000], 4000) if bench.quick else ([10_000, 30_000, 100_000], 40_000)
    for backend in available_backends():
        with bench.scratch() as folder:
            # What a process costs whatever the samples.
            start_up = _time_cube(bench, folder, SimulatedCube(4, 16), backend).seconds
            counts = [size // _NUMPY_SHARE if backend == "numpy" else size for size in sizes]
            cubes = [SimulatedCube(n_samples, n_ions) for n_samples in counts]
            measured = [_time_cube(bench, folder, cube, backend) for cube in cubes]
            work = f"directLFQ of stored cubes of {n_ions:,} ions, {backend}, less {start_up:.1f} s of start-up"
            seconds, peaks = [each.seconds - start_up for each in measured], [each.peak_bytes for each in measured]
            yield Scaling(work, "sample", counts, seconds, peaks)
            if backend != "numpy":
                yield from _largest(folder / "data/cube", cubes[-1], measured[-1], backend)


def write_cube(folder: Path, cube: SimulatedCube) -> Path:
    """A store with nothing but the cube, generated shard by shard. It replaces the one before."""
    for name in ("cube", "proteins"):
        shutil.rmtree(folder / name, ignore_errors=True)
    with start_job(folder / "cube", [], Resources.resolve("numpy", None, MEMORY), "directlfq", progress=False) as job:
        stored = store_cube(job, cube.labels, cube, {"simulated": CacheKey(f"{cube.shape}")})
        job.summary.read.append("a simulated cube")
        job.ions_summary = asdict(job.summary)
        job.commit("simulate", {}, cube=stored.made.key)
    return folder / "cube"


def write_cubes(bench: Bench, folder: Path, cube: SimulatedCube) -> dict[Build, Path]:
    """Each build stores the cube in its own way, since the layout and the codec are part of what is compared."""
    stores = {CURRENT: write_cube(folder / "data", cube)}
    if baseline := bench.baseline:
        place = baseline.place(folder / "data")
        command = [str(word) for word in (baseline.python, "-c", _WRITE_CUBE, place, *cube.shape)]
        subprocess.run(command, cwd=baseline.source, env=baseline.environment, check=True)
        stores[baseline] = place / "cube"
    # Or the first job would wait for these writes.
    os.sync()
    return stores


def quantify(build: Build, store: Path, *options: object) -> Measured:
    """The cube is read first, since another build's may have taken its place in the file cache."""
    fill_file_cache(store)
    return build.run("lfq", store, *options, out=store.with_name("proteins"))


def _time_cube(bench: Bench, folder: Path, cube: SimulatedCube, backend: str) -> Measured:
    stores = write_cubes(bench, folder, cube)
    work = f"directLFQ of {cube.shape[0]:,} samples × {cube.shape[1]:,} ions, {backend}"
    options = "--backend", backend, "--memory", MEMORY
    measured = bench.time_job(work, lambda build: quantify(build, stores[build], *options), rounds=bench.rounds)
    return measured[CURRENT.name]


def _largest(store: Path, cube: SimulatedCube, measured: Measured, backend: str) -> Iterator[Outcome]:
    path, out = store / "store.zarr/cube/intensity", store.with_name("proteins")
    work = f"directLFQ of {cube.shape[0]:,} samples × {cube.shape[1]:,} ions ({sized(bytes_under(path))}), {backend}"
    stages, agreement = finished_store(out)[1]["seconds"], against_truth(cube, out)
    matrix, array = Matrix(path), zarr.open_array(path)
    floors: dict[str, Callable[[slice], object]] = {
        "reading it with zarr": lambda rows: np.shape(array[rows]),
        "reading it with our reader": lambda rows: matrix[rows, ALL].shape,
        "decoding its tiles into one buffer": lambda rows: deque(matrix.stacks((rows, ALL)), 0),
    }
    for name, read in floors.items():
        with ThreadPoolExecutor(available_cores()) as pool:
            shards = plan.slices(cube.shape[0], matrix.tiling.shard[0])
            seconds, _ = best_of(2, partial(_read_all, pool, read, shards))
        yield Result(work, name, seconds, measured.seconds, f"a peak of {sized(measured.peak_bytes)}")
    yield Finding(f"{work}, against the truth", *agreement)
    shares = ", ".join(f"{label.lower()} {seconds:.1f} s" for label, seconds in stages.items())
    yield Finding(f"{work}, by stage", shares, stages)


def _read_all(pool: ThreadPoolExecutor, read: Callable[[slice], object], shards: list[slice]) -> None:
    list(pool.map(read, shards))


def against_truth(cube: SimulatedCube, out: Path) -> tuple[str, dict[str, float]]:
    """In every 100th sample. Each protein has a unit of its own, so its median error does not count."""
    samples = np.arange(0, cube.shape[0], 100)
    found = np.log2(it.open_proteins(out).intensity[samples].values)
    truth = np.array([cube.log2_proteins(sample) for sample in samples.tolist()])
    has_value = ~np.isnan(found).all(axis=0)
    errors = (found - truth)[:, has_value]
    error, spread = (np.nanmedian(np.abs(own - np.nanmedian(own, axis=0))) for own in (errors, truth))
    np.testing.assert_array_less(error, spread / 2)
    missing = np.isnan(found).mean()
    text = f"median error {error:.3f} log2, where the true changes have {spread:.3f}; {missing:.1%} missing"
    return text, {"median_log2_error": float(error), "missing": float(missing)}
