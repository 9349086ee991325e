"""The cohort's library, from a tally of each run's PSMs. Its FDR is controlled over all runs."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
import xarray as xr

from iontrace.errors import InputError, counted, listing
from iontrace.identity import notes
from iontrace.identity.channels import INDISTINCT, MISLABELLED, read_channels, with_channels
from iontrace.identity.cohort_fdr import passing_proteins, peptide_q_values
from iontrace.identity.library import build_decoys, build_targets, join_tallies, tally_run
from iontrace.settings import RunSettings
from iontrace.summary import Summary

#: Runs whose tallies are held before they are joined to those of the runs before.
_HELD_RUNS = 16


class Search(NamedTuple):
    """What the library must know of a file of PSMs."""

    original: str
    has_decoys: bool
    #: The score's name, if it ranks the PSMs as their q-values do.
    ranked_by: str | None


def tally_runs(psms_of_runs: Iterable[pl.DataFrame]) -> pl.DataFrame:
    """In memory that does not grow with the runs."""
    tallies: list[pl.DataFrame] = []
    for psms in psms_of_runs:
        tallies.append(tally_run(psms))
        if len(tallies) > _HELD_RUNS:
            tallies = [join_tallies(tallies)]
    return join_tallies(tallies)


def cohort_library(
    tally: pl.DataFrame, searches: Sequence[Search], fasta: pl.DataFrame | None, settings: RunSettings
) -> tuple[xr.Dataset, Summary]:
    """The targets, and then the decoys if the way of transfer uses them."""
    summary = Summary()
    if not settings.channels:
        summary.warnings += _unexpected_labels(tally)
        return _controlled_library(tally, searches, fasta, settings, summary), summary
    tally = _with_a_channel(tally, searches, settings, summary)
    unlabelled = join_tallies([tally.with_columns(peptide="unlabelled")])
    library = _controlled_library(unlabelled, searches, fasta, settings, summary)
    return with_channels(library, tally, settings.channels), summary


def _with_a_channel(
    tally: pl.DataFrame, searches: Sequence[Search], settings: RunSettings, summary: Summary
) -> pl.DataFrame:
    """The precursors whose labels are those of one channel, with the columns of ``read_channels``."""
    tally = tally.join(read_channels(tally["peptide"], settings.channels), on="peptide").sort("peptide", "charge")
    targets = tally.filter(~pl.col("is_decoy"))
    wrong, alike = (targets.filter(channel=code)["peptide"] for code in (MISLABELLED, INDISTINCT))
    cause = f"labels that fit no one channel of {settings.labels}, such as {listing(wrong.head(2))}"
    if wrong.len() + alike.len() == targets.height:
        raise InputError(
            f"{listing((search.original for search in searches), 3)}: the peptides have "
            f"{cause if wrong.len() else 'no residue that tells the channels apart'}. "
            "Search with the labels as modifications, or correct --labels."
        )
    if wrong.len():
        summary.left_out.append(f"{counted(wrong.len(), 'identified ion')}: {cause}")
    if wrong.len() > targets.height / 10:
        summary.warnings.append(f"{wrong.len() / targets.height:.0%} of the ions fit no channel. Check --labels.")
    if alike.len():
        summary.left_out.append(f"{counted(alike.len(), 'identified ion')}: no residue tells the channels apart")
    found = [f"{(targets['channel'] == number).sum():,} {name}" for number, name in enumerate(settings.channels)]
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
    searches: Sequence[Search],
    fasta: pl.DataFrame | None,
    settings: RunSettings,
    summary: Summary,
) -> xr.Dataset:
    fdr = settings.cohort_fdr
    # Scores tell apart the many PSMs that share a q-value, but only those of one kind can be compared.
    scores = {search.ranked_by for search in searches}
    evidence = pl.col("score") if len(scores) == 1 and None not in scores else -pl.col("q_value")
    ions = tally.select("peptide", "charge", "is_decoy", evidence=evidence)
    peptides = peptide_q_values(ions)
    passing = peptides.filter(pl.col("q_value") <= fdr)
    tally = tally.join(passing, on=["peptide", "is_decoy"], how="semi")
    n_peptides, n_passing = (int((~table["is_decoy"]).sum()) for table in (peptides, passing))
    if not n_passing:
        raise _nothing_passes(searches, "peptide", fdr)

    targets = build_targets(tally.filter(~pl.col("is_decoy")), fasta, settings.decoy_prefix)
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
        raise _nothing_passes(searches, "protein", fdr)
    proteins = library["protein"].values
    if n_passing < n_peptides:
        summary.left_out.append(f"{counted(n_peptides - n_passing, 'peptide')}: cohort-wide FDR above {fdr:g}")
    if (dropped := ~kept & ~is_decoy).any():
        groups = counted(len(set(proteins[dropped])), "protein group")
        summary.left_out.append(f"{groups} of {counted(dropped.sum(), 'ion')}: cohort-wide FDR above {fdr:g}")
    without_decoys = [search.original for search in searches if not search.has_decoys]
    size = {"n_ions": int(kept.sum()), "n_proteins": len(set(proteins[kept]))}
    if len(without_decoys) == len(searches):
        summary.found.append(notes.uncontrolled_library(**size))
    else:
        summary.found.append(notes.controlled_library(fdr=float(fdr), **size))
    if 0 < len(without_decoys) < len(searches):
        summary.warnings.append(
            f"No decoys in {listing(without_decoys, 3)}, so the library's FDR does not count their errors."
        )
    # All decoys stay, as a wrong peptide stays that falls in a protein which is there.
    return library.isel(ion=kept | (is_decoy & settings.transfer_method.seeks_decoy_peptides))


def _nothing_passes(searches: Sequence[Search], kind: str, fdr: float) -> InputError:
    return InputError(
        f"{listing((search.original for search in searches), 3)}: no {kind} passes a cohort-wide FDR of "
        f"{fdr:g}, as decoys are among the best. Check the search, or raise --library-fdr."
    )
