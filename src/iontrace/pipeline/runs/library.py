"""The cohort's library, from a tally of each run's PSMs. Its FDR is controlled over all runs at once."""

import hashlib
from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
import xarray as xr

from iontrace.errors import InputError, counted, listing
from iontrace.identity.channels import INDISTINCT, MISLABELLED, read_channels, with_channels
from iontrace.identity.cohort_fdr import passing_proteins, peptide_q_values
from iontrace.identity.library import build_decoys, build_library, join_tallies, tally_run
from iontrace.pipeline.engine import plan
from iontrace.pipeline.engine.job import Job
from iontrace.pipeline.engine.steps import CacheKey
from iontrace.pipeline.runs.cohort import PsmSource, StoredRun
from iontrace.settings import RunSettings
from iontrace.store.layout import fingerprint
from iontrace.store.records import pack
from iontrace.summary import Summary

#: Runs whose tallies are held before they are joined to those of the runs before.
_HELD_RUNS = 16


class Precursors(NamedTuple):
    #: Targets, then the decoys that transfer will use; with ``is_decoy``, and the ``evidence`` of the best PSM.
    library: xr.Dataset
    #: Of what a run's survey sees, which further runs may leave as it is.
    made: CacheKey
    #: Of all of it.
    scored: CacheKey
    summary: dict[str, list[str]]


def make_library(job: Job, runs: Sequence[StoredRun], fasta: pl.DataFrame | None, settings: RunSettings) -> Precursors:
    identified = [run.psms for run in runs if run.psms]
    fdr = settings.max_q if settings.library_fdr is None else settings.library_fdr
    step = job.step(
        "library",
        **{"the PSMs": CacheKey(fingerprint([[(s.key, s.spellings) for s in sources] for sources in identified]))},
        **{"the FASTA": CacheKey(_digest(None if fasta is None else fasta.rows()))},
        library_fdr=fdr,
        decoy_prefix=settings.decoy_prefix,
        labels=settings.labels,
        learned_transfer=settings.transfer == "learned",
    )

    def work() -> Precursors:
        groups = plan.batches(identified, job.resources.reducers)
        tally = join_tallies(job.executor.map("Tallying PSMs", partial(_tally, job.output.store), groups))
        summary, used = Summary(), list({source.key: source for own in identified for source in own}.values())
        if settings.channels:
            tally = _with_a_channel(tally, used, settings, summary)
            merged = join_tallies([tally.with_columns(peptide="unlabelled")])
            library = _controlled_library(merged, used, fasta, fdr, settings, summary)
            library = with_channels(library, tally, settings.channels)
        else:
            summary.warnings += _unexpected_labels(tally)
            library = _controlled_library(tally, used, fasta, fdr, settings, summary)
        seen = library.drop_vars(["evidence", "n_runs_identified"])
        return Precursors(library, CacheKey(_digest(seen)), CacheKey(_digest(library)), asdict(summary))

    return step.once("Building the library", work)


def _digest(value: object) -> str:
    return hashlib.blake2b(pack(value), digest_size=16).hexdigest()


def _tally(store: Path, runs: Sequence[list[PsmSource]]) -> pl.DataFrame:
    tallies: list[pl.DataFrame] = []
    for sources in runs:
        tallies.append(tally_run(pl.concat([source.read(store) for source in sources])))
        if len(tallies) > _HELD_RUNS:
            tallies = [join_tallies(tallies)]
    return join_tallies(tallies)


def _with_a_channel(
    tally: pl.DataFrame, used: list[PsmSource], settings: RunSettings, summary: Summary
) -> pl.DataFrame:
    """The precursors whose labels are those of one channel, with the columns of ``read_channels``."""
    tally = tally.join(read_channels(tally["peptide"], settings.channels), on="peptide").sort("peptide", "charge")
    targets, found = tally.filter(~pl.col("is_decoy")), []
    wrong, alike = (targets.filter(channel=code)["peptide"] for code in (MISLABELLED, INDISTINCT))
    cause = f"labels that fit no one channel of {settings.labels}, such as {listing(wrong.head(2))}"
    if wrong.len() + alike.len() == targets.height:
        raise InputError(
            f"{listing((source.original for source in used), 3)}: the peptides have "
            f"{cause if wrong.len() else 'no residue that tells the channels apart'}. "
            "Search with the labels as modifications, or correct --labels."
        )
    if wrong.len():
        summary.left_out.append(f"{counted(wrong.len(), 'identified ion')}: {cause}")
    if wrong.len() > targets.height / 10:
        summary.warnings.append(f"{wrong.len() / targets.height:.0%} of the ions fit no channel. Check --labels.")
    if alike.len():
        summary.left_out.append(f"{counted(alike.len(), 'identified ion')}: no residue tells the channels apart")
    for number, name in enumerate(settings.channels):
        found.append(f"{(targets['channel'] == number).sum():,} {name}")
    summary.found.append(f"identified ions by channel: {', '.join(found)}")
    if absent := [name for number, name in enumerate(settings.channels) if number not in targets["channel"]]:
        summary.warnings.append(
            f"No PSM is of the channel {listing(absent)}. If the runs lack it, its values are chance signals. "
            "Check --labels, and that the search allowed for each label."
        )
    return tally.filter(pl.col("channel") >= 0)


def _unexpected_labels(tally: pl.DataFrame) -> list[str]:
    if tally["peptide"].str.contains(r"\[(?:Label|Dimethyl):").sum() <= tally.height / 20:
        return []
    return [
        "Many peptides carry isotope labels, and each was taken for an ion of its own. For channels, give --labels."
    ]


def _controlled_library(
    tally: pl.DataFrame,
    used: list[PsmSource],
    fasta: pl.DataFrame | None,
    fdr: float,
    settings: RunSettings,
    summary: Summary,
) -> xr.Dataset:
    # Scores tell apart the many PSMs that share a q-value, but only those of one kind can be compared.
    scores = {source.ranked_by for source in used}
    evidence = pl.col("score") if len(scores) == 1 and None not in scores else -pl.col("q_value")
    ions = tally.select("peptide", "charge", "is_decoy", evidence=evidence)
    peptides = peptide_q_values(ions)
    passing = peptides.filter(pl.col("q_value") <= fdr)
    tally = tally.join(passing, on=["peptide", "is_decoy"], how="semi")
    n_peptides, n_passing = (int((~table["is_decoy"]).sum()) for table in (peptides, passing))
    if not n_passing:
        raise _nothing_passes(used, "peptide", fdr)

    targets = build_library(tally.filter(~pl.col("is_decoy")), fasta, settings.decoy_prefix)
    summary.warnings += targets.warnings
    parts = [targets.ions, *([build_decoys(tally.filter("is_decoy"))] if passing["is_decoy"].any() else [])]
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
        summary.left_out.append(f"{counted(n_peptides - n_passing, 'peptide')}: cohort-wide FDR above {fdr:g}")
    if (dropped := ~kept & ~is_decoy).any():
        groups = counted(len(set(proteins[dropped])), "protein group")
        summary.left_out.append(f"{groups} of {counted(dropped.sum(), 'ion')}: cohort-wide FDR above {fdr:g}")
    plain = [source.original for source in used if not source.has_decoys]
    summary.found.append(
        f"a library of {counted(kept.sum(), 'ion')} in {counted(len(set(proteins[kept])), 'protein group')}, "
        + ("with no decoys to control its FDR" if len(plain) == len(used) else f"at a cohort-wide FDR of {fdr:g}")
    )
    if 0 < len(plain) < len(used):
        summary.warnings.append(f"No decoys in {listing(plain, 3)}, so the library's FDR does not count their errors.")
    # All decoys stay, as a wrong peptide stays that falls in a protein which is there.
    return library.isel(ion=kept | (is_decoy & (settings.transfer == "learned")))


def _nothing_passes(used: list[PsmSource], kind: str, fdr: float) -> InputError:
    return InputError(
        f"{listing((source.original for source in used), 3)}: no {kind} passes a cohort-wide FDR of "
        f"{fdr:g}, as decoys are among the best. Check the search, or raise --library-fdr."
    )
