"""From a text table to a written result, as whole processes."""

from collections.abc import Iterator

import numpy as np
import polars as pl

import iontrace as it
from benchmarks.builds import CURRENT
from benchmarks.harness import Bench, Finding, Outcome, Result
from benchmarks.table_files import write_long, write_wide
from iontrace.errors import sized
from iontrace.store.layout import finished_store


def wide(bench: Bench) -> Iterator[Outcome]:
    n_samples, n_ions = (500, 800) if bench.quick else (10_000, 4000)
    with bench.scratch() as folder:
        write_wide(table := folder / "ions.tsv", n_samples, n_ions)
        work = f"a TSV of {n_samples:,} samples × {n_ions:,} ions ({sized(table.stat().st_size)}) to a written result"
        measured = bench.time_job(
            work,
            lambda build: build.run("lfq", table, out=folder / "out"),
            rounds=bench.rounds,
            others={"peer": bench.peer_job("directlfq-rs", "directlfq_rs_file.py", table, folder / "rs")},
        )
        ours, peer = measured[CURRENT.name], measured["peer"]
        found, theirs = (
            pl.read_csv(path, separator="\t", infer_schema=False).sort("protein")
            for path in (folder / "out/proteins.tsv", folder / "rs")
        )
        np.testing.assert_array_equal(found["protein"], theirs["protein"])
        values, expected = (frame.drop("protein").cast(pl.Float64).to_numpy() for frame in (found, theirs))
        apart = np.abs(np.log2(values / np.where(expected > 0, expected, np.nan)))
        yield Result(
            work,
            "directlfq-rs 1.0.0",
            peer.seconds,
            ours.seconds,
            f"peaks of {sized(ours.peak_bytes)} against {sized(peer.peak_bytes)}; "
            f"values differ by {np.nanmedian(apart):.0e} log2 in the median, and {np.nanmax(apart):.0e} at most",
        )


def long(bench: Bench) -> Iterator[Outcome]:
    n_samples, n_ions = (100, 10_000) if bench.quick else (3600, 40_000)
    with bench.scratch() as folder:
        n_rows = write_long(table := folder / "report.tsv", n_samples, n_ions)
        work = f"a long TSV of {n_rows:,} rows ({sized(table.stat().st_size)}) to a written result"
        ours = bench.time_command(work, "lfq", table, "--memory", "2GB", out=folder / "out")
        np.testing.assert_equal(int(it.open_cube(folder / "out").intensity.count()), n_rows)
        reading = finished_store(folder / "out")[1]["seconds"]["Reading the table"]
        yield Finding(
            work,
            f"{ours.seconds:.1f} s, of which {reading:.1f} s to read it; a peak of {sized(ours.peak_bytes)}; "
            "every row is in the cube",
            {"rows": n_rows, "seconds": ours.seconds, "peak_bytes": ours.peak_bytes},
        )
