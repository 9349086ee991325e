"""The first stage of ``run``: read identifications, keep the accepted ones on disk, and build the library."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
import xarray as xr

from iontrace.errors import InputError, counted, listing
from iontrace.identity.cohort_fdr import passing_proteins, peptide_q_values
from iontrace.identity.library import build_decoys, build_library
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
    #: Targets, then the decoys that transfer will use; with ``is_decoy``, and the ``evidence`` of the best PSM.
    library: xr.Dataset
    has_decoys: bool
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
    has_decoys: bool
    #: The score's name, if it ranks the PSMs as their q-values do.
    ranked_by: str | None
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
        library = _controlled_library(job, psms, receipts, proteins, settings)
    by_run: list[list[PsmSource]] = [[] for _ in runs]
    for receipt in receipts:
        for run in receipt.runs:
            by_run[run].append(receipt.source)
    return Identifications(library, any(receipt.has_decoys for receipt in receipts), by_run)


def _controlled_library(
    job: Job, psms: pl.LazyFrame, receipts: list[_Receipt], fasta: pl.DataFrame | None, settings: RunSettings
) -> xr.Dataset:
    fdr = settings.max_q if settings.library_fdr is None else settings.library_fdr
    used = [receipt for receipt in receipts if receipt.runs]
    # Scores tell apart the many PSMs that share a q-value, but only those of one kind can be compared.
    scores = {receipt.ranked_by for receipt in used}
    evidence = pl.col("score") if len(scores) == 1 and None not in scores else -pl.col("q_value").fill_null(0)
    ions = psms.group_by("peptide", "charge", "is_decoy").agg(evidence=evidence.max()).collect(engine="streaming")
    peptides = peptide_q_values(ions)
    passing = peptides.filter(pl.col("q_value") <= fdr)
    psms = psms.join(passing.lazy(), on=["peptide", "is_decoy"], how="semi")
    n_peptides, n_passing = (int((~table["is_decoy"]).sum()) for table in (peptides, passing))
    if not n_passing:
        raise _nothing_passes(used, "peptide", fdr)

    targets = build_library(psms.filter(~pl.col("is_decoy")), fasta, settings.decoy_prefix)
    job.summary.warnings += targets.warnings
    parts = [targets.ions, *([build_decoys(psms.filter("is_decoy"))] if passing["is_decoy"].any() else [])]
    library = xr.concat(parts, "ion")
    is_decoy = np.arange(library.sizes["ion"]) >= targets.ions.sizes["ion"]
    keys = pl.DataFrame(
        {name: library[name].values.tolist() for name in ("peptide", "charge")} | {"is_decoy": is_decoy}
    )
    best = keys.join(ions, on=keys.columns, how="left", maintain_order="left")["evidence"].to_numpy()
    library = library.assign(is_decoy=("ion", is_decoy), evidence=("ion", best))

    kept = passing_proteins(library, fdr, settings.decoy_prefix) & ~is_decoy
    if not kept.any():
        raise _nothing_passes(used, "protein", fdr)
    proteins = library["protein"].values
    if n_passing < n_peptides:
        job.summary.left_out.append(f"{counted(n_peptides - n_passing, 'peptide')}: cohort-wide FDR above {fdr:g}")
    if (dropped := ~kept & ~is_decoy).any():
        groups = counted(len(set(proteins[dropped])), "protein group")
        job.summary.left_out.append(f"{groups} of {counted(dropped.sum(), 'ion')}: cohort-wide FDR above {fdr:g}")
    plain = [receipt.source.original for receipt in used if not receipt.has_decoys]
    job.summary.found.append(
        f"a library of {counted(kept.sum(), 'ion')} in {counted(len(set(proteins[kept])), 'protein group')}, "
        + ("with no decoys to control its FDR" if len(plain) == len(used) else f"at a cohort-wide FDR of {fdr:g}")
    )
    if 0 < len(plain) < len(used):
        job.summary.warnings.append(
            f"No decoys in {listing(plain, 3)}, so the library's FDR does not count their errors."
        )
    # All decoys stay, as a wrong peptide stays that falls in a protein which is there.
    return library.isel(ion=kept | (is_decoy & (settings.transfer == "learned")))


def _nothing_passes(receipts: list[_Receipt], kind: str, fdr: float) -> InputError:
    return InputError(
        f"{listing((receipt.source.original for receipt in receipts), 3)}: no {kind} passes a cohort-wide FDR of "
        f"{fdr:g}, as decoys are among the best. Check the search, or raise --library-fdr."
    )


def _stage_file(runs: Sequence[str], settings: RunSettings, source: PsmSource) -> _Receipt:
    file = read_psms(source.original)
    # Runs are matched last, because the PSMs of all runs in a file inform its q-values.
    accepted = accept_psms(source.original, file.psms, file.score_name, settings)
    matches = match_runs(file.psms["run"].unique(), runs, source.original.name)
    psms = pl.concat([accepted.psms, accepted.decoys])
    psms = psms.with_columns(match=pl.col("run").replace_strict(matches, default=None, return_dtype=pl.Int64))
    unmatched = dict.fromkeys(set(file.psms["run"].unique()) - set(matches), 0)
    unmatched |= dict(psms.filter(pl.col("match").is_null(), ~pl.col("is_decoy"))["run"].value_counts().iter_rows())
    psms = psms.drop_nulls("match").with_columns(run="match").drop("match").sort("run")
    psms = psms.filter(~pl.col("is_decoy").all().over("run"))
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
        "decoy" in accepted.left_out,
        file.score_name if accepted.is_scored else None,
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
