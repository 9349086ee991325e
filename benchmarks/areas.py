"""From mzML to ion areas: beside FeatureFinderIdentification. Our time is all of ``run``."""

import shutil
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

import iontrace as it
from benchmarks.harness import Bench, Result
from benchmarks.transfer import BULK
from iontrace.settings import SimulationSettings, available_cores
from iontrace.simulate.cohort import MARKER, simulate_cohort

_KEY = ["run", "peptide", "charge"]


def cohort(bench: Bench, **settings: int) -> Path:
    folder = bench.work / "-".join(["cohort", *map(str, settings.values())])
    if not (folder / MARKER).exists():
        simulate_cohort(folder, SimulationSettings(**settings))
    return folder


def timed_run(bench: Bench, runs: list[Path], ids: Path) -> float:
    """Into a new folder, so that no map is stored already."""
    shutil.rmtree(bench.work / "areas", ignore_errors=True)
    started = time.perf_counter()
    it.run(runs, ids=ids, out=bench.work / "areas", backend="numba")
    return time.perf_counter() - started


def warm_up(bench: Bench) -> None:
    small = cohort(bench, peptides=500, replicates=1)
    timed_run(bench, sorted((small / "runs").iterdir()), small / "psms.tsv")


def beside_peer(bench: Bench) -> Iterator[Result]:
    data, returned = (
        cohort(bench, **BULK | ({"peptides": 2000} if bench.quick else {}), seed=1),
        bench.work / "ffid.csv",
    )
    warm_up(bench)
    seconds = timed_run(bench, sorted((data / "runs").iterdir()), data / "psms.tsv")
    peer = bench.call_peer("pyopenms", "openms_ffid.py", data, returned, available_cores())

    ours = pl.read_csv(bench.work / "areas/evidence.tsv", separator="\t").select(*_KEY, ours="area")
    theirs = pl.read_csv(returned).filter(pl.col("area") > 0).group_by(_KEY).agg(theirs=pl.col("area").max())
    both = pl.read_csv(data / "truth_ions.tsv", separator="\t").join(ours, on=_KEY).join(theirs, on=_KEY)
    # Each tool's areas are in a unit of its own, which may also depend on the ion's envelope.
    errors = both.filter(pl.len().over(_KEY[1:]) > 2).select(*_KEY, (pl.col("ours", "theirs") / pl.col("area")).log(2))
    errors = errors.select(pl.col("ours", "theirs") - pl.col("ours", "theirs").median().over(_KEY[1:])).to_numpy()
    (median, their_median), (mean, their_mean) = np.median(np.abs(errors), axis=0), np.abs(errors).mean(axis=0)
    yield Result(
        f"12 simulated runs to {ours.height:,} ion areas (the peer's: {theirs.height:,}), {available_cores()} cores",
        f"{peer['name']} FeatureFinderIdentification",
        peer["seconds"],
        seconds,
        f"log2 error on {len(errors):,} common values: median {median:.3f} against {their_median:.3f}, "
        f"mean {mean:.3f} against {their_mean:.3f}",
    )
