"""Accuracy of every protein estimator on two public spike-in tables, of the DeMix-Q preset on a simulated one, and of
match between runs beside FlashLFQ's.

python -m benchmarks.accuracy [estimators] [iprg] [transfer] [--data DIR] [--seeds N...]
"""

import argparse
import logging
import warnings
from collections.abc import Iterator
from itertools import combinations
from pathlib import Path
from typing import get_args

import numpy as np
import polars as pl
import xarray as xr

import iontrace as it
from benchmarks.harness import Bench
from benchmarks.transfer_peer import beside_flashlfq
from iontrace.settings import Estimator, SimulationSettings
from iontrace.simulate.cohort import simulate_cohort
from iontrace.simulate.physics import Physics

#: What marks a spiked protein, and its amount in each condition. A sample's name starts with its condition.
SPIKES = {
    "ionstar": ("_ECOLI", {"a": 3, "b": 4.5, "c": 6, "d": 7.5, "e": 9}),
    "ramus": ("UPS", {"e": 2.5, "f": 5, "g": 12.5, "h": 25, "i": 50}),
}
#: iBAQ is the sum over a constant of each protein, so its ratios are the sum's.
ESTIMATORS = [name for name in get_args(Estimator) if name != "ibaq"]
Row = dict[str, object]


def spiked_cube(data: Path, table: str) -> xr.Dataset:
    cube = it.normalize(it.read_ions(data / "tables" / f"{table}.tsv.gz"))
    return cube.assign_coords(condition=("sample", [name[0] for name in cube["sample"].values]))


def score(proteins: xr.Dataset, table: str) -> dict[str, float]:
    """A ratio is a protein in a pair of conditions, with two values on each side.

    The error is the mean of two medians of the absolute error in log2: of the spiked proteins, and of the others. The
    slope is the median of observed over true log2 ratios, and the spread the median deviation between replicates.
    """
    (marker, amounts), log2 = SPIKES[table], np.log2(proteins["intensity"].astype(float))
    groups, is_spiked = log2.groupby("condition"), np.array([marker in name for name in log2["protein"].values])
    with warnings.catch_warnings(action="ignore"):  # about groups without values
        means, spreads = (own.where(groups.count() >= 2) for own in (groups.mean(), groups.std(ddof=1)))
    pairs = list(combinations(amounts, 2))
    found = np.array([means.sel(condition=b).values - means.sel(condition=a).values for a, b in pairs])
    true = np.array([[np.log2(amounts[b] / amounts[a])] for a, b in pairs])
    return {
        "error": float(np.nanmedian(abs(found[:, is_spiked] - true)) + np.nanmedian(abs(found[:, ~is_spiked]))) / 2,
        "slope": float(np.nanmedian(found[:, is_spiked] / true)),
        "spread": float(spreads.sel(condition=list(amounts)).median()),
        "ratios": int(np.isfinite(found).sum()),
    }


def discoveries(proteins: xr.Dataset, **options: object) -> Row:
    """In b against a of `ionstar`, where E. coli is raised 1.5-fold. Any other call is false."""
    calls = it.compare(proteins, contrast="b vs a", **options).isel(contrast=0)
    is_spiked = np.array(["_ECOLI" in name for name in calls["protein"].values])
    is_true, is_called = is_spiked & (calls["log2_fold_change"].values > 0), calls["significant"].values
    ranked = is_true[np.argsort(calls["p_value"].values)[: int(calls["p_value"].count())]]
    is_within = np.cumsum(~ranked) <= 0.05 * np.arange(1, ranked.size + 1)
    return {
        "found at 5% false": int(np.cumsum(ranked)[is_within].max(initial=0)),
        "sensitivity %": round(100 * (is_called & is_true).sum() / is_spiked.sum(), 1),
        "false %": round(100 * (is_called & ~is_true).sum() / max(is_called.sum(), 1), 1),
    }


def estimators(data: Path) -> Iterator[list[Row]]:
    for table in SPIKES:
        cube, rows = spiked_cube(data, table), []
        for method in ESTIMATORS:
            proteins = it.quantify(cube, method=method)
            rows.append({table: method, **score(proteins, table)})
            if table == "ionstar":
                by_ican = discoveries(proteins, test="student", correction="none", min_fold=1.3)
                rows[-1] |= discoveries(proteins) | {f"ICan's rule: {name}": own for name, own in by_ican.items()}
        yield rows


def iprg(bench: Bench, seed: int, peptides: int) -> Iterator[Row]:
    with bench.scratch() as folder:
        settings = SimulationSettings(peptides=peptides, conditions=4, replicates=3, spike_in=True, seed=seed)
        simulate_cohort(data := folder / "data", settings, Physics(writes_fragments=False))
        psms = pl.read_csv(data / "psms.tsv", separator="\t")
        psms.filter(run="A1").write_csv(data / "one.tsv", separator="\t")
        for case, ids in (("all runs", "psms.tsv"), ("one run", "one.tsv")):
            out = folder / "out"
            it.run(data / "runs", ids=data / ids, design=data / "design.tsv", out=out, preset="demixq")
            calls = pl.read_csv(out / "comparison.tsv", separator="\t", infer_schema_length=None)
            called = calls.filter("significant")["protein"].unique()
            n_spiked = int(called.str.contains("SPIKE").sum())
            yield {
                "seed": seed,
                "identified in": case,
                "proteins": calls["protein"].n_unique(),
                "spiked called": n_spiked,
                "others called": called.len() - n_spiked,
            }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help="estimators, iprg or transfer; default: all")
    parser.add_argument("--data", type=Path, help="the public test data, for the estimators")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--work", type=Path, default=Path(__file__).parent / ".work")
    options = parser.parse_args()
    known = {"estimators", "iprg", "transfer"}
    parts = set(options.parts) or known
    if parts - known or ("estimators" in parts and not options.data):
        parser.error("the parts are estimators, which needs --data, iprg and transfer")
    logging.getLogger("iontrace").setLevel(logging.ERROR)
    tables = list(estimators(options.data)) if "estimators" in parts else []
    bench = Bench(options.work.absolute(), quick=False)
    if "transfer" in parts:
        rows = pl.DataFrame([{"seed": seed} | row for seed in options.seeds for row in beside_flashlfq(bench, seed)])
        tables += [rows.to_dicts(), rows.drop("seed").group_by("case", maintain_order=True).mean().to_dicts()]
    if "iprg" in parts:
        tables.append([row for seed in options.seeds for row in iprg(bench, seed, 24_000)])
    style = {"tbl_formatting": "MARKDOWN", "tbl_hide_column_data_types": True, "tbl_hide_dataframe_shape": True}
    with pl.Config(tbl_rows=-1, tbl_cols=-1, tbl_width_chars=400, float_precision=4, **style):
        for rows in tables:
            print(pl.DataFrame(rows), end="\n\n")


if __name__ == "__main__":
    main()
