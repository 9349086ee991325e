"""`iontrace run` as a whole process under a budget: its peak memory beside the budget and beside its own forecast."""

import re
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from benchmarks.areas import warm_up
from benchmarks.harness import Bench, Finding, measure_iontrace
from iontrace.errors import sized
from iontrace.settings import SimulationSettings, parse_bytes
from iontrace.simulate.cohort import MARKER, simulate_cohort

BUDGET = "1GB"
#: Peptides, runs that are simulated, and the names that each run is linked under.
COHORTS = [(25_000, 6, 4), (25_000, 6, 40), (1400, 8, 64)]
QUICK_COHORTS = [(1400, 8, 2)]


def run(bench: Bench) -> Iterator[Finding]:
    warm_up(bench)
    for n_peptides, n_simulated, n_names in QUICK_COHORTS if bench.quick else COHORTS:
        data = bench.work / f"memory-{n_peptides}"
        if not (data / MARKER).exists():
            simulate_cohort(data, SimulationSettings(peptides=n_peptides, replicates=n_simulated // 2))
        with bench.scratch() as folder:
            _link_runs(data, folder, n_names)
            command = "run", folder / "runs", "--ids", folder / "psms.tsv", "--out", folder / "out", "--memory", BUDGET
            plan = measure_iontrace(*command, "--dry-run").printed
            forecast = parse_bytes(re.search(r"^in all +\S+ +(\S+ \S+)", plan, re.MULTILINE)[1])
            seconds, peak, _ = measure_iontrace(*command)
        yield Finding(
            f"`iontrace run --memory {BUDGET}` on {n_simulated * n_names} runs of "
            f"{sized((data / 'runs/A1.mzML').stat().st_size)}",
            f"a peak of {sized(peak)}: {peak / parse_bytes(BUDGET):.0%} of the budget, and {peak / forecast:.0%} of "
            f"the {sized(forecast)} that --dry-run forecast; {seconds:.0f} s",
            {"peak_bytes": peak, "forecast_bytes": forecast, "seconds": seconds},
        )


def _link_runs(data: Path, folder: Path, n_names: int) -> None:
    (folder / "runs").mkdir()
    psms = pl.read_csv(data / "psms.tsv", separator="\t", infer_schema=False)
    with (folder / "psms.tsv").open("wb") as stream:
        for copy in range(n_names):
            for path in (data / "runs").iterdir():
                (folder / "runs" / f"{path.stem}_{copy}.mzML").hardlink_to(path)
            psms.with_columns(run=pl.col("run") + f"_{copy}").write_csv(stream, separator="\t", include_header=not copy)
