"""A result's accepted PSMs, decoys included, as the table that ``--ids`` reads."""

from collections.abc import Iterator

import polars as pl

from iontrace.errors import InputError
from iontrace.paths import PathLike
from iontrace.store.layout import COHORT, finished_store
from iontrace.store.records import load_record


class StoredPsmTable:
    """It is read a run at a time."""

    def __init__(self, result: PathLike) -> None:
        self._store, _ = finished_store(result)
        has_runs = (self._store / COHORT).exists()
        runs = load_record(self._store / COHORT).intake.runs if has_runs else []
        self.runs = [run for run in runs if run.psms]
        self.n_rows = 0
        if not self.runs:
            raise InputError(
                f"{result}: the result has no PSMs. Only one that `iontrace run` made with --ids or --fasta has them."
            )

    def __iter__(self) -> Iterator[pl.DataFrame]:
        for run in self.runs:
            psms = pl.concat(source.read(self._store) for source in run.psms)
            self.n_rows += psms.height
            yield psms.select(
                pl.lit(run.name).alias("run"),
                "peptide",
                "charge",
                pl.col("proteins").list.join(";").alias("protein"),
                *("scan", "rt_seconds", "q_value", "score"),
                pl.col("is_decoy").alias("decoy"),
            )
