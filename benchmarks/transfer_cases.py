"""Match between runs (MBR) on simulated cohorts with the faults of real ones, through the command line."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import polars as pl

import iontrace as it
from benchmarks.builds import CURRENT, Build
from benchmarks.harness import Bench
from iontrace.schema import Origin
from iontrace.settings import SimulationSettings
from iontrace.simulate.accuracy import judged_cells
from iontrace.simulate.cohort import simulate_cohort
from iontrace.simulate.physics import Physics
from iontrace.simulate.sample import FOLDS_FALLEN

Row = dict[str, object]
TRANSFERRED = pl.col("origin") == Origin.TRANSFERRED.value
CELLS = {"peptides": 8000, "replicates": 8, "load": 0.12, "blanks": 2, "library_runs": 1, "two_species": True}
HARD = dict.fromkeys(("charge_states", "isomers", "repeating_errors", "large_changes"), True)
EIGHT_RUNS = {"peptides": 8000, "replicates": 4}
_SIZES = {
    "8 runs": EIGHT_RUNS | HARD,
    "40 runs": {"peptides": 4000, "replicates": 20} | HARD,
    "200 runs": {"peptides": 2500, "replicates": 100} | HARD,
    "single cells": CELLS | {"charge_states": True, "repeating_errors": True},
}
_GAPS = {
    "charge states": EIGHT_RUNS | {"charge_states": True},
    "and all other faults": EIGHT_RUNS | HARD,
    "and a short gradient": EIGHT_RUNS | HARD | {"short_gradient": True},
    "and a new column": EIGHT_RUNS | HARD | {"column_change": True},
}
#: A clear peak is resolved, and so many times as high as the detection limit.
_CLEAR_HEIGHT = 10


@contextmanager
def simulated(bench: Bench, seed: int, options: dict[str, Any]) -> Iterator[Path]:
    """The folder is removed afterwards. Single cells differ more from each other than bulk samples do."""
    if bench.quick:
        options = options | {"peptides": 1500, "replicates": 2}
    physics = Physics(writes_fragments=False, **({"biological_log2_spread": 0.5} if "load" in options else {}))
    with bench.scratch() as folder:
        simulate_cohort(folder / "data", SimulationSettings(**options, seed=seed), physics)
        yield folder / "data"


def quantified_by(build: Build, data: Path, *flags: object, ids: str = "psms.tsv") -> pl.DataFrame:
    """The judged cells. Work that an earlier call did on the same data is reused."""
    out = build.place(data.with_name("out"))
    if library_runs := sorted(data.glob("runs/library*")):
        flags = (*flags, "--library-runs", *library_runs)
    build.run("run", data / "runs", "--ids", data / ids, "--design", data / "design.tsv", "--out", out, *flags)
    return judged_cells(data, it.open_evidence(out))


def without_decoys(data: Path, *dropped: str) -> str:
    """Write the PSMs as ``--no-decoys`` lists them, less some columns. Returns the file's name."""
    name = "-".join(["filtered", *dropped]) + ".tsv"
    psms = pl.read_csv(data / "psms.tsv", separator="\t")
    accepted = psms.filter(pl.col("q_value") <= 0.01, ~pl.col("protein").str.starts_with("DECOY_"))
    accepted.drop(dropped).write_csv(data / name, separator="\t")
    return name


def errors_and_gaps(cells: pl.DataFrame) -> Row:
    transfers = cells.filter(TRANSFERRED)
    return {
        "transfers": transfers.height,
        "false %": 100 * (transfers["is_false"].mean() or 0),
        "missing %": 100 * (1 - cells.filter("detectable")["measured"].mean()),
    }


def rates(bench: Bench, seed: int) -> Iterator[Row]:
    """The true error rate at a nominal 1%, by what the PSMs tell of their errors."""
    for size, options in _SIZES.items():
        with simulated(bench, seed, options) as data:
            files = {"decoys": "psms.tsv", "q-values": without_decoys(data)}
            if size in ("8 runs", "40 runs"):
                files |= {
                    "scores": without_decoys(data, "q_value"),
                    "nothing": without_decoys(data, "q_value", "score"),
                }
            for kind, ids in files.items():
                yield {"case": f"{size}, {kind}"} | errors_and_gaps(quantified_by(CURRENT, data, ids=ids))
            if bench.baseline and size != "200 runs":
                cells = quantified_by(bench.baseline, data, ids=files["q-values"])
                yield {"case": f"{size}, q-values, {bench.baseline.name}"} | errors_and_gaps(cells)


def gaps(bench: Bench, seed: int) -> Iterator[Row]:
    """Missing values at 1%, and the transfers of proteins that fell."""
    for case, options in _GAPS.items():
        with simulated(bench, seed, options) as data:
            for build in bench.builds:
                cells = quantified_by(build, data)
                row = {"case": f"{case}, {build.name}"} | errors_and_gaps(cells)
                yield row | (large_changes(data, cells) if "large_changes" in options else {})


def large_changes(data: Path, cells: pl.DataFrame) -> Row:
    """In the runs of condition B, by how many-fold a protein fell there."""
    amounts = pl.read_csv(data / "truth_proteins.tsv", separator="\t")
    log2_fall = pl.mean_horizontal(pl.col("^A.*$").log(2)) - pl.mean_horizontal(pl.col("^B.*$").log(2))
    falls = amounts.select("protein", log2_fall=log2_fall)
    cells = cells.filter(pl.col("run").str.starts_with("B")).join(falls, on="protein")
    is_high = pl.col("true_area") / pl.col("width_seconds") >= _CLEAR_HEIGHT * Physics.detection_limit
    is_clear = pl.col("resolved") & is_high & (pl.col("origin") != Origin.IDENTIFIED.value)
    row: Row = {}
    for fold in (1, *FOLDS_FALLEN):
        of_fold = cells.filter((pl.col("log2_fall") - pl.lit(fold).log(2)).abs() < 0.4)
        row[f"{fold}-fold: clear transferred %"] = of_fold.filter(is_clear).select(100 * TRANSFERRED.mean()).item()
        row[f"{fold}-fold: false %"] = of_fold.filter(TRANSFERRED).select(100 * pl.col("is_false").mean()).item()
    return row


def thresholds(bench: Bench, seed: int) -> Iterator[Row]:
    """Whether all that passes at 1% passes at 5%, where some runs are pooled and some are blanks."""
    with simulated(bench, seed, _SIZES["single cells"] | {"peptides": 3000}) as data:
        for build in bench.builds:
            strict, lenient = (quantified_by(build, data, "--transfer-fdr", fdr) for fdr in (0.01, 0.05))
            passes, still_passes = (cells.select(TRANSFERRED).to_series() for cells in (strict, lenient))
            is_blank = strict["run"].str.starts_with("blank")
            yield {
                "case": build.name,
                "at 1%": passes.sum(),
                "of those, not at 5%": (passes & ~still_passes).sum(),
                "q-values that differ": (passes & (strict["q_value"] != lenient["q_value"])).sum(),
                "in blanks at 1%": (passes & is_blank).sum(),
                "in blanks at 5%": (still_passes & is_blank).sum(),
            }
