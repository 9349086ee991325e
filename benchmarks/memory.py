"""`iontrace run` as a whole process under a budget: its peak memory beside the budget and beside its own forecast."""

import re
from collections.abc import Iterator

from benchmarks.builds import CURRENT
from benchmarks.harness import Bench, Finding
from benchmarks.linked_cohort import linked_cohort, simulated_runs
from iontrace.errors import sized
from iontrace.settings import parse_bytes

BUDGET = "1GB"
#: Peptides, runs that are simulated, and the names that each run is linked under.
COHORTS = [(25_000, 6, 4), (25_000, 6, 40), (1400, 8, 64)]
QUICK_COHORTS = [(1400, 8, 2)]


def run(bench: Bench) -> Iterator[Finding]:
    for n_peptides, n_simulated, n_names in QUICK_COHORTS if bench.quick else COHORTS:
        with linked_cohort(bench, simulated_runs(bench, n_peptides, n_simulated), n_names) as cohort:
            work = f"`iontrace run --memory {BUDGET}` on {cohort.description}"
            plan = cohort.run(CURRENT, "--memory", BUDGET, "--dry-run").printed
            forecast = parse_bytes(re.findall(r"^in all +\S+ +(\S+ \S+)", plan, re.MULTILINE)[0])
            measured = bench.time_command(work, *cohort.arguments, "--memory", BUDGET, out=cohort.out)
        seconds, peak = measured.seconds, measured.peak_bytes
        yield Finding(
            work,
            f"a peak of {sized(peak)}: {peak / parse_bytes(BUDGET):.0%} of the budget, and {peak / forecast:.0%} of "
            f"the {sized(forecast)} that --dry-run forecast; {seconds:.0f} s",
            {"peak_bytes": peak, "forecast_bytes": forecast, "seconds": seconds},
        )
