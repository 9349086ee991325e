"""Accuracy of transfer and alignment: against simulated truths, and on real runs.

python -m benchmarks.transfer [bulk] [cells] [rates] [gaps] [thresholds] [hiding] [signal] [--seeds N...] [--data DIR]
"""

import argparse
import logging
import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

import iontrace as it
from benchmarks import aligning, hiding
from benchmarks.builds import CURRENT, RELEASE, install_baseline
from benchmarks.harness import Bench
from benchmarks.transfer_cases import (
    CELLS,
    TRANSFERRED,
    Row,
    errors_and_gaps,
    gaps,
    quantified_by,
    rates,
    simulated,
    thresholds,
)
from iontrace.settings import SimulationSettings
from iontrace.simulate.accuracy import judged_cells
from iontrace.simulate.cohort import simulate_cohort
from iontrace.simulate.physics import Physics

BULK = {"peptides": 25_000, "conditions": 4, "replicates": 3}


def quantified(data: Path, out: Path, **options: object) -> pl.DataFrame:
    donors = sorted(data.glob("runs/library*")) or None
    it.run(data / "runs", library_runs=donors, ids=data / "psms.tsv", design=data / "design.tsv", out=out, **options)
    return judged_cells(data, it.open_evidence(out))


def median_cv(result: Path, method: str) -> float:
    """Of the ions that have a value in every replicate of a condition."""
    cube = it.normalize(it.open_cube(result).compute(), method=method)
    log2 = cube["log2_shift"]
    if "log2_drift" in cube:
        seconds, knots = cube["reference_rt_seconds"].values, cube["drift_knot_seconds"].values
        log2 = log2.values[:, None] + np.array([np.interp(seconds, knots, row) for row in cube["log2_drift"].values])
    groups = (cube["intensity"] * 2**log2).groupby("condition")
    return float((groups.std(skipna=False, ddof=1) / groups.mean(skipna=False)).median())


def bulk(bench: Bench, seed: int) -> Iterator[Row]:
    data, out = bench.work / f"bulk-{seed}", bench.work / f"bulk-{seed}-result"
    settings = SimulationSettings(**BULK | ({"peptides": 2000} if bench.quick else {}), seed=seed)
    simulate_cohort(data, settings, Physics(writes_fragments=False))
    for method in ("learned", "demixq", "frames"):
        cells = quantified(data, out, transfer=method, transfer_fdr=0.05)
        cvs = {f"CV % {kind}": 100 * median_cv(out, kind) for kind in ("none", "directlfq", "rt")}
        # A stricter rate only cuts at another q-value.
        for fdr in (1,) if method == "frames" else (0.05, 0.01):
            kept = cells.with_columns(pl.col("measured") & ~(TRANSFERRED & (pl.col("q_value").fill_nan(0) > fdr)))
            moved = kept.filter("measured", TRANSFERRED)
            yield {
                "case": method if method == "frames" else f"{method} at {fdr:.0%}",
                "unidentified %": 100 * (1 - cells["identified"].mean()),
                "transfers": moved.height,
                "false %": 100 * moved["is_false"].mean(),
                **{
                    f"{kind} missing %": 100 * (1 - kept.filter(kind)["measured"].mean())
                    for kind in ("detectable", "resolved")
                },
                **({} if fdr == 0.01 else cvs),
            }
    for folder in (data, out):
        shutil.rmtree(folder)


def cells(bench: Bench, seed: int) -> Iterator[Row]:
    with simulated(bench, seed, CELLS) as data:
        judged = quantified_by(CURRENT, data)
    in_blanks = judged.filter(pl.col("run").str.starts_with("blank")).group_by("run").agg(share=TRANSFERRED.mean())
    yield {"case": "learned at 1%", "fullest blank % of library": 100 * in_blanks["share"].max()} | errors_and_gaps(
        judged
    )


def hidden(bench: Bench, seed: int, data: Path) -> Iterator[Row]:
    for name in hiding.SETS:
        found = hiding.hide_and_seek(data / "runs" / name, bench.work / f"hiding-{name}", seed)
        yield {
            "case": name,
            "hidden": found.n_hidden,
            "back %": 100 * found.n_back / found.n_hidden,
            "alike %": 100 * found.n_alike / max(found.n_back, 1),
            "made-up transferred %": 100 * found.n_taken / found.n_offered,
        }


_SIMULATED = {"bulk": bulk, "cells": cells, "rates": rates, "gaps": gaps, "thresholds": thresholds}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.transfer", description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="+", choices=(*_SIMULATED, "hiding", "signal"))
    parser.add_argument(
        "--baseline", nargs="?", const=RELEASE, metavar="COMMIT", help="also run this; by default the release"
    )
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3, 4, 5])
    parser.add_argument("--data", type=Path, help="the public test data, for hiding and signal")
    parser.add_argument("--quick", action="store_true", help="small inputs, to see that everything works")
    parser.add_argument("--work", type=Path, default=Path(__file__).parent / ".work", help="for peers and data")
    options = parser.parse_args()
    if options.data is None and {"hiding", "signal"} & set(options.names):
        parser.error("hiding and signal need --data")
    logging.getLogger("iontrace").setLevel(logging.ERROR)
    bench = Bench(options.work.absolute(), options.quick)
    if options.baseline:
        bench.baseline = install_baseline(bench.work, options.baseline)
    seeded = _SIMULATED | {"hiding": lambda bench, seed: hidden(bench, seed, options.data)}
    with pl.Config(tbl_rows=-1, tbl_cols=-1, tbl_width_chars=320, float_precision=2, tbl_formatting="MARKDOWN"):
        for name in options.names:
            if name == "signal":
                print(*aligning.report(bench, options.data), sep="\n")
                continue
            rows = pl.DataFrame([{"seed": seed} | row for seed in options.seeds for row in seeded[name](bench, seed)])
            print(
                name,
                rows,
                "Means over seeds",
                rows.drop("seed").group_by("case", maintain_order=True).mean(),
                sep="\n",
                flush=True,
            )


if __name__ == "__main__":
    main()
