"""From mzML and PSMs to intensities, as whole processes: beside FeatureFinderIdentification and FlashLFQ.

Our time is all of `iontrace run`, with match between runs and proteins.
"""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.builds import CURRENT
from benchmarks.flashlfq_files import read_peptides, write_psmtsv
from benchmarks.harness import Bench, Result, figures_of, fill_file_cache
from benchmarks.processes import Measured
from benchmarks.transfer import BULK
from iontrace.errors import sized
from iontrace.settings import available_cores

_ION, _PEPTIDE = ["peptide", "charge"], ["peptide"]
#: On the larger cohort, it takes over 11 minutes.
_FOR_FLASHLFQ = {"peptides": 10_000, "conditions": 2, "replicates": 4}


def beside_openms(bench: Bench) -> Iterator[Result]:
    data = _cohort(bench, BULK)
    with bench.scratch() as folder:
        job = bench.peer_job("pyopenms", "openms_ffid.py", data, folder / "ffid.csv", available_cores())
        work, ours, peer = _time_both(bench, data, folder / "out", job)
        features = pl.read_csv(folder / "ffid.csv").filter(pl.col("area") > 0)
        areas = features.group_by("run", *_ION).agg(pl.col("area").max())
        accuracy = _accuracy(data, folder / "out", areas, _ION)
    figures = figures_of(peer)
    remark = f"{figures['seconds']:.1f} s of the peer's are within OpenMS; {_peaks(ours, peer)}; of ions, {accuracy}"
    yield Result(work, f"{figures['name']} FeatureFinderIdentification", peer.seconds, ours.seconds, remark)


def beside_flashlfq(bench: Bench) -> Iterator[Result]:
    data = _cohort(bench, _FOR_FLASHLFQ)
    with bench.scratch() as folder:
        n_psms = write_psmtsv(data / "psms.tsv", psms := folder / "psms.psmtsv")
        job = bench.peer_job("flashlfq", "flashlfq_runs.py", psms, data / "runs", folder / "peer", available_cores())
        work, ours, peer = _time_both(bench, data, folder / "out", job)
        accuracy = _accuracy(data, folder / "out", read_peptides(folder / "peer"), _PEPTIDE)
    figures = figures_of(peer)
    np.testing.assert_equal(figures["psms"], n_psms)
    yield Result(work, figures["name"], peer.seconds, ours.seconds, f"{_peaks(ours, peer)}; of peptides, {accuracy}")


def _cohort(bench: Bench, size: dict[str, int]) -> Path:
    data = bench.cohort(**size | ({"peptides": 1000} if bench.quick else {}), seed=1)
    fill_file_cache(data)
    return data


def _time_both(bench: Bench, data: Path, out: Path, peer: Callable[[], Measured]) -> tuple[str, Measured, Measured]:
    runs = list((data / "runs").iterdir())
    work = f"{len(runs)} simulated runs of {sized(runs[0].stat().st_size)} from their PSMs, {available_cores()} cores"
    arguments = "run", data / "runs", "--ids", data / "psms.tsv"
    measured = bench.time_job(
        work, lambda build: build.run(*arguments, out=out), rounds=bench.rounds, others={"peer": peer}
    )
    return work, measured[CURRENT.name], measured["peer"]


def _peaks(ours: Measured, peer: Measured) -> str:
    return f"peaks of {sized(ours.peak_bytes)} against {sized(peer.peak_bytes)}"


def _accuracy(data: Path, out: Path, peer_areas: pl.DataFrame, analyte: list[str]) -> str:
    """Both tools against the truth, on the values that both have. An analyte's ions are summed."""
    key = ["run", *analyte]

    def summed(table: pl.DataFrame, name: str) -> pl.DataFrame:
        return table.group_by(key).agg(pl.col("area").sum().alias(name))

    truth = summed(pl.read_csv(data / "truth_ions.tsv", separator="\t"), "truth")
    ours = summed(pl.read_csv(out / "evidence.tsv", separator="\t"), "ours")
    theirs = summed(peer_areas, "theirs")
    both = truth.join(ours, on=key).join(theirs, on=key).filter(pl.len().over(analyte) > 2)
    tools = pl.col("ours", "theirs")
    # Each tool's values are in a unit of its own, which may also depend on the ion's envelope.
    log2_ratios = both.select(*key, (tools / pl.col("truth")).log(2))
    errors = np.abs(log2_ratios.select(tools - tools.median().over(analyte)).to_numpy())
    (median, their_median), (mean, their_mean) = np.median(errors, axis=0), errors.mean(axis=0)
    return (
        f"{ours.height:,} values against {theirs.height:,}; log2 error on {len(errors):,} common ones: "
        f"median {median:.3f} against {their_median:.3f}, mean {mean:.3f} against {their_mean:.3f}"
    )
