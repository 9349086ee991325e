"""Cohorts of any size from a few simulated runs, each of which is linked under several names."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import polars as pl

from benchmarks.builds import Build
from benchmarks.harness import Bench, fill_file_cache
from benchmarks.processes import Measured
from iontrace.errors import sized
from iontrace.settings import SimulationSettings
from iontrace.simulate.cohort import MARKER, simulate_cohort


class LinkedCohort(NamedTuple):
    folder: Path
    n_runs: int
    run_bytes: int

    @property
    def description(self) -> str:
        return f"{self.n_runs} runs of {sized(self.run_bytes)}"

    @property
    def arguments(self) -> list[object]:
        return ["run", self.folder / "runs", "--ids", self.folder / "psms.tsv"]

    @property
    def out(self) -> Path:
        return self.folder / "out"

    def run(self, build: Build, *options: object) -> Measured:
        return build.run(*self.arguments, *options, out=self.out)


def simulated_runs(bench: Bench, n_peptides: int, n_runs: int) -> Path:
    data = bench.work / f"memory-{n_peptides}"
    if not (data / MARKER).exists():
        simulate_cohort(data, SimulationSettings(peptides=n_peptides, replicates=n_runs // 2))
    return data


def standard_runs(bench: Bench) -> Path:
    """Those of `iontrace simulate --peptides 25000`: six, each of 2.7 million MS1 peaks."""
    return simulated_runs(bench, 1000 if bench.quick else 25_000, 6)


@contextmanager
def linked_cohort(bench: Bench, data: Path, n_names: int) -> Iterator[LinkedCohort]:
    runs = sorted((data / "runs").iterdir())
    psms = pl.read_csv(data / "psms.tsv", separator="\t", infer_schema=False)
    with bench.scratch() as folder:
        (folder / "runs").mkdir()
        with (folder / "psms.tsv").open("wb") as stream:
            for copy in range(n_names):
                for path in runs:
                    (folder / "runs" / f"{path.stem}_{copy}.mzML").hardlink_to(path)
                renamed = psms.with_columns(run=pl.col("run") + f"_{copy}")
                renamed.write_csv(stream, separator="\t", include_header=not copy)
        fill_file_cache(data / "runs")
        yield LinkedCohort(folder, len(runs) * n_names, runs[0].stat().st_size)
