"""The first stage of ``run``: read identifications, keep the accepted ones on disk, and build the library."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import polars as pl
import xarray as xr

from iontrace.errors import InputError, counted, listing
from iontrace.identity.library import build_library
from iontrace.identity.placement import match_runs
from iontrace.identity.psms import accept_psms
from iontrace.io.fasta import read_fasta
from iontrace.io.files import run_name
from iontrace.io.psms import read_psms
from iontrace.pipeline.job import Job
from iontrace.settings import RunSettings

_ROW_GROUP = 1 << 16


class PsmSource(NamedTuple):
    """The accepted PSMs of one of the user's files, sorted by run."""

    original: Path
    staged: Path

    def of_run(self, run: int) -> pl.DataFrame:
        return pl.scan_parquet(self.staged, glob=False).filter(pl.col("run") == run).collect()


class Identifications(NamedTuple):
    library: xr.Dataset
    #: For each run, the files that hold its PSMs.
    sources: list[list[PsmSource]]


class _Receipt(NamedTuple):
    source: PsmSource
    description: str
    n_psms: int
    runs: list[int]
    unmatched: dict[str, int]
    left_out: dict[str, int]
    has_q_values: bool
    best_q: float | None
    #: The run that a file without run names was given to, if only the start of its own name says so.
    guessed_run: str | None


def read_identifications(
    job: Job, files: Sequence[Path], runs: Sequence[str], fasta: Path | None, settings: RunSettings
) -> Identifications:
    proteins = None if fasta is None else read_fasta(fasta)
    sources = [PsmSource(file, job.output.staging / f"psms-{at}.parquet") for at, file in enumerate(files)]
    receipts = job.executor.map("Reading PSMs", partial(_stage_file, runs, settings), sources)
    _account(job, receipts, runs, settings)

    with job.executor.step("Building the library"):
        psms = pl.scan_parquet([source.staged for source in sources], glob=False)
        library = build_library(psms, proteins, settings.decoy_prefix)
    job.summary.warnings += library.warnings
    job.summary.found.append(
        f"a library of {counted(library.ions.sizes['ion'], 'ion')} "
        f"in {counted(len(set(library.ions['protein'].values)), 'protein group')}"
    )
    by_run: list[list[PsmSource]] = [[] for _ in runs]
    for receipt in receipts:
        for run in receipt.runs:
            by_run[run].append(receipt.source)
    return Identifications(library.ions, by_run)


def _stage_file(runs: Sequence[str], settings: RunSettings, source: PsmSource) -> _Receipt:
    file = read_psms(source.original)
    # Runs are matched last, because the PSMs of all runs in a file inform its q-values.
    accepted = accept_psms(source.original, file.psms, file.score_name, settings)
    matches = match_runs(file.psms["run"].unique(), runs, source.original.name)
    psms = accepted.psms.with_columns(match=pl.col("run").replace_strict(matches, default=None, return_dtype=pl.Int64))
    unmatched = dict.fromkeys(set(file.psms["run"].unique()) - set(matches), 0)
    unmatched |= dict(psms.filter(pl.col("match").is_null())["run"].value_counts().iter_rows())
    psms = psms.drop_nulls("match").with_columns(run="match").drop("match").sort("run")
    psms.write_parquet(source.staged, row_group_size=_ROW_GROUP)
    own_name = source.original.name
    guessed = runs[matches[own_name]] if own_name in matches else None
    return _Receipt(
        source,
        f"{file.format}, with {accepted.q_source or 'neither q-values nor decoys'}",
        file.psms.height,
        psms["run"].unique().to_list(),
        unmatched,
        accepted.left_out,
        accepted.q_source is not None,
        accepted.best_q if matches else None,
        guessed if guessed and guessed.casefold() != run_name(own_name).casefold() else None,
    )


def _account(job: Job, receipts: list[_Receipt], runs: Sequence[str], settings: RunSettings) -> None:
    """Count every PSM as accepted or left out, and say why if none is left."""
    left_out, unmatched = Counter[str](), Counter[str]()
    for receipt in receipts:
        left_out.update(receipt.left_out)
        for spelling, count in receipt.unmatched.items():
            unmatched[run_name(spelling)] += count
    reasons = [f"{counted(count, 'PSM')}: {reason}" for reason, count in left_out.items()]

    if not any(receipt.runs for receipt in receipts):
        files = listing((receipt.source.original for receipt in receipts), 3)
        best = [receipt.best_q for receipt in receipts if receipt.best_q is not None]
        if best and min(best) > settings.max_q:
            cause = f"no PSM passes --max-q {settings.max_q:g}; the best q-value is {min(best):.3g}. Raise --max-q"
        elif unmatched:
            cause = (
                f"the PSMs match no run. They name {listing(sorted(unmatched))}, and the runs are {listing(runs)}. "
                "Give the files that were searched, under the names they had"
            )
        else:
            cause = f"there is no PSM to use ({'; '.join(reasons) or 'none is listed'}). Check the search"
        raise InputError(f"{files}: {cause}.")

    for description in dict.fromkeys(receipt.description for receipt in receipts):
        alike = [receipt.n_psms for receipt in receipts if receipt.description == description]
        job.summary.read.append(f"{counted(sum(alike), 'PSM')} in {counted(len(alike), 'file')}: {description}")
    job.summary.left_out += reasons
    if unmatched:
        job.summary.left_out.append(f"{counted(unmatched.total(), 'PSM')}: of no run that was given")
        job.summary.warnings.append(f"PSMs name runs that were not given: {listing(sorted(unmatched))}.")
    if guesses := [f"{r.source.original.name} -> {r.guessed_run}" for r in receipts if r.guessed_run]:
        job.summary.warnings.append(f"Some files name no run, and were paired by their own names: {listing(guesses)}.")
    if unchecked := [receipt.source.original for receipt in receipts if receipt.n_psms and not receipt.has_q_values]:
        job.summary.warnings.append(
            f"No q-values and no decoys in {listing(unchecked, 3)}, so every PSM was taken as correct. "
            "If there are decoys, give their --decoy-prefix."
        )
