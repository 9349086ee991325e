"""Cohorts that grow: many runs, the plan for very many, and samples that come later."""

import re
import shutil
import time
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import xarray as xr

import iontrace as it
from benchmarks.builds import CURRENT, Build
from benchmarks.cubes import SimulatedCube
from benchmarks.harness import Bench, Finding, Outcome, Scaling
from benchmarks.processes import Measured
from benchmarks.stored_cube import write_cubes
from iontrace.errors import sized
from iontrace.store.tiles import ALL


def many_runs(bench: Bench) -> Iterator[Outcome]:
    sizes, measured = [4, 40] if bench.quick else [200, 2000], []
    data = bench.cohort(peptides=200, conditions=4, replicates=sizes[-1] // 4)
    runs, psms = sorted((data / "runs").iterdir()), pl.read_csv(data / "psms.tsv", separator="\t")
    work = "`iontrace run` on mzML files of 200 peptides"
    for size in sizes:
        with bench.scratch() as folder:
            own = runs[:: len(runs) // size]
            (folder / "runs.txt").write_text("\n".join(map(str, own)))
            psms.filter(pl.col("run").is_in([run.stem for run in own])).write_csv(folder / "psms.csv")
            given = f"@{folder / 'runs.txt'}", "--ids", folder / "psms.csv", "--memory", "2GB"
            measured.append(bench.time_command(f"{work}, {size:,} runs", "run", *given, out=folder / "out"))
    yield Scaling(work, "run", sizes, [job.seconds for job in measured], [job.peak_bytes for job in measured])


def large_plan(bench: Bench) -> Iterator[Outcome]:
    """Every run, and every file of PSMs, is a link to the same full-sized one."""
    n_runs, run = 1000 if bench.quick else 100_000, bench.simulated_run()
    work = f"`--dry-run` for {n_runs:,} runs of {sized(run.stat().st_size)}, each with a file of PSMs"
    with bench.scratch() as folder:
        for name, target in (("runs", run), ("ids", run.parent.parent / "psms.tsv")):
            (folder / name).mkdir()
            for number in range(n_runs):
                # A file can have only so many names, and two symbolic links to one would count as one run.
                if number % 50_000 == 0:
                    copy = Path(shutil.copy(target, folder / f"{number}{target.suffix}"))
                (folder / name / f"run{number}{target.suffix}").hardlink_to(copy)
        given = folder / "runs", "--ids", folder / "ids", "--memory", "2GB", "--dry-run"
        # The disk here is too small for the job, which is the plan's last word and exit code.
        planned = bench.time_command(work, "run", *given, out=folder / "out", allowed=(0, 2))
    tasks, memory, disk, files = re.split(r"\s\s+", re.findall(r"^in all +(.+)", planned.printed, re.MULTILINE)[0])
    yield Finding(
        work,
        f"{planned.seconds:.1f} s; {tasks} tasks, {files} files, and an estimated {memory} of memory, {disk} of disk",
        {"seconds": planned.seconds, "files": int(files.replace(",", ""))},
    )


def adding(bench: Bench) -> Iterator[Outcome]:
    sizes, n_new, n_ions = ([200, 400], 20, 2000) if bench.quick else ([10_000, 30_000], 100, 40_000)
    for n_old in sizes:
        with bench.scratch() as folder:
            out, whole = folder / "out", SimulatedCube(n_old + n_new, n_ions)
            stores = write_cubes(bench, folder, SimulatedCube(n_old, n_ions))
            new = pl.DataFrame(whole[slice(n_old, None), ALL], schema=[f"new{at}" for at in range(n_new)], orient="col")
            keys = {name: whole.labels[name].values.tolist() for name in ("protein", "ion")}
            pl.DataFrame(keys).hstack(new).write_parquet(folder / "new.parquet")
            work = f"adding {n_new} samples to {n_old:,}, of {n_ions:,} ions"
            first = {build: ["lfq", store] for build, store in stores.items()}
            if bench.baseline:
                bench.time_job(work, partial(_time_addition, first, [folder / "new.parquet"], folder / "timed"))
            it.lfq(stores[CURRENT], out=out)
            yield _add_and_refit(work, out, folder / "new.parquet")

    data = bench.cohort(peptides=500 if bench.quick else 3000, conditions=2, replicates=12)
    runs = sorted((data / "runs").iterdir())
    with bench.scratch() as folder:
        work, ids = "adding 4 runs to 20", data / "psms.tsv"
        later = runs[::6]
        earlier = sorted(set(runs) - set(later))
        if bench.baseline:
            first = {build: ["run", *earlier, "--ids", ids] for build in bench.builds}
            bench.time_job(work, partial(_time_addition, first, [*later, "--ids", ids], folder / "timed"))
        it.run(earlier, ids=ids, out=folder / "out")
        yield _add_and_refit(work, folder / "out", later, ids=ids)


def _time_addition(first: Mapping[Build, Sequence[object]], new: list[object], out: Path, build: Build) -> Measured:
    """To a result that the same build has made, with the command ``first``."""
    build.run(*first[build], out=out)
    return build.run("add", build.place(out), *new)


def _add_and_refit(work: str, out: Path, new: Any, **options: Any) -> Finding:
    before = it.open_proteins(out).compute()
    started = time.perf_counter()
    after = it.add(out, new, **options)
    seconds, n_old, after = time.perf_counter() - started, before.sizes["sample"], after.compute()
    xr.testing.assert_identical(after.isel(sample=slice(n_old)), before)
    started = time.perf_counter()
    refitted = it.add(out, refit=True)
    refit_seconds, ratio = time.perf_counter() - started, np.log2(after.intensity / refitted.intensity.compute())
    is_new = ~ratio["sample"].isin(before["sample"])
    # The first linked sample sets the scale of all, and a refit may choose another.
    level = float(ratio[~is_new].median())
    raw, centred = (float(np.abs(ratio[is_new] - offset).median()) for offset in (0, level))
    return Finding(
        work,
        f"{seconds:.1f} s, and a refit {refit_seconds:.1f} s; earlier values bit-identical; the new ones a median of "
        f"{raw:.4f} log2 from the refit, or {centred:.4f} less the {level:+.4f} by which it moved the earlier ones",
        {"seconds": seconds, "refit_seconds": refit_seconds, "median_log2": raw, "centred_median_log2": centred},
    )
