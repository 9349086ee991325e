"""The cohort's library, from a tally of each run's PSMs. Its FDR is controlled over all runs."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
import xarray as xr

from iontrace.errors import InputError, listing
from iontrace.identity import notes
from iontrace.identity.channels import INDISTINCT, MISLABELLED, read_channels, with_channels
from iontrace.identity.cohort_fdr import passing_proteins, peptide_q_values
from iontrace.identity.library import build_decoys, build_targets, join_tallies, tally_run
from iontrace.identity.psm_errors import ERROR_SOURCES, N_ERRORS, N_PSMS, with_errors_by_tier
from iontrace.schema import PRECURSORS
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


def tally_runs(psms_of_runs: Iterable[Sequence[tuple[Search, pl.DataFrame]]], max_q: float) -> pl.DataFrame:
    """Each run has its PSMs by file. The memory does not grow with the runs."""
    tallies: list[pl.DataFrame] = []
    for psms_by_file in psms_of_runs:
        parts = [
            psms if search.has_decoys else with_errors_by_tier(psms, search.ranked_by, max_q)
            for search, psms in psms_by_file
        ]
        tallies.append(tally_run(pl.concat(parts, how="diagonal")))
        if len(tallies) > _HELD_RUNS:
            tallies = [join_tallies(tallies)]
    return join_tallies(tallies)


def cohort_library(
    tally: pl.DataFrame, searches: Sequence[Search], fasta: pl.DataFrame | None, settings: RunSettings
) -> tuple[xr.Dataset, Summary]:
    """The targets, and then the decoys if the way of transfer uses them.

    The attribute ``errors_from`` is the least sure ``ErrorSource`` of any PSM.
    """
    summary = Summary()
    attrs = {
        "errors_from": ERROR_SOURCES[tally.select(pl.max("error_source")).item() if "error_source" in tally else 0]
    }
    if not settings.channels:
        if _has_many_labels(tally):
            summary.warnings.append(notes.unexpected_isotope_labels())
        return _controlled_library(tally, searches, fasta, settings, summary).assign_attrs(attrs), summary
    tally = _with_a_channel(tally, searches, settings, summary)
    unlabelled = join_tallies([tally.with_columns(peptide="unlabelled")])
    library = _controlled_library(unlabelled, searches, fasta, settings, summary)
    return with_channels(library, tally, settings.channels).assign_attrs(attrs), summary


def _with_a_channel(
    tally: pl.DataFrame, searches: Sequence[Search], settings: RunSettings, summary: Summary
) -> pl.DataFrame:
    """The precursors whose labels are those of one channel, with the columns of ``read_channels``."""
    tally = tally.join(read_channels(tally["peptide"], settings.channels), on="peptide").sort("peptide", "charge")
    targets = tally.filter(~pl.col("is_decoy"))
    mislabelled = targets.filter(channel=MISLABELLED)["peptide"]
    n_mislabelled = mislabelled.len()
    n_alike = targets.filter(channel=INDISTINCT).height
    examples = mislabelled.head(2).to_list()
    if n_mislabelled + n_alike == targets.height:
        cause = "no residue that tells the channels apart"
        if n_mislabelled:
            cause = notes.unfitting_labels(settings.labels, examples)
        raise InputError(
            f"{listing((search.original for search in searches), 3)}: the peptides have {cause}. "
            "Search with the labels as modifications, or correct --labels."
        )
    if n_mislabelled:
        summary.left_out.append(notes.mislabelled_ions(n_mislabelled, settings.labels, examples))
    if n_mislabelled > targets.height / 10:
        summary.warnings.append(notes.many_mislabelled_ions(n_mislabelled / targets.height))
    if n_alike:
        summary.left_out.append(notes.ions_alike_in_channels(n_alike))
    n_ions = {name: int((targets["channel"] == number).sum()) for number, name in enumerate(settings.channels)}
    summary.found.append(notes.identified_ions_by_channel(n_ions))
    if absent := [name for name, count in n_ions.items() if not count]:
        summary.warnings.append(notes.channels_without_psms(absent))
    return tally.filter(pl.col("channel") >= 0)


def _has_many_labels(tally: pl.DataFrame) -> bool:
    return tally["peptide"].str.contains(r"\[(?:Label|Dimethyl):").sum() > tally.height / 20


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
    parts = [targets.ions]
    if passing["is_decoy"].any():
        parts.append(build_decoys(tally.filter("is_decoy")))
    library = xr.concat(parts, "ion")
    is_decoy = np.arange(library.sizes["ion"]) >= targets.ions.sizes["ion"]
    keys = pl.DataFrame(
        {name: library[name].values.tolist() for name in ("peptide", "charge")} | {"is_decoy": is_decoy}
    )
    in_order = keys.join(tally.with_columns(evidence=evidence), on=keys.columns, how="left", maintain_order="left")
    library = library.assign(is_decoy=("ion", is_decoy), evidence=("ion", in_order["evidence"].to_numpy()))
    if N_PSMS[0] in tally:
        # Rounded, since the last digits of a sum depend on the order of the runs.
        n_psms, n_errors = (in_order[columns].to_numpy().astype(np.float32) for columns in (N_PSMS, N_ERRORS))
        library = library.assign(PRECURSORS.build(n_psms_by_tier=n_psms, n_errors_by_tier=n_errors).data_vars)

    kept = passing_proteins(library, fdr, settings.decoy_prefix) & ~is_decoy
    if not kept.any():
        raise _nothing_passes(searches, "protein", fdr)
    proteins = library["protein"].values
    if n_passing < n_peptides:
        summary.left_out.append(notes.peptides_above_library_fdr(n_peptides - n_passing, fdr))
    if (dropped := ~kept & ~is_decoy).any():
        summary.left_out.append(notes.proteins_above_library_fdr(len(set(proteins[dropped])), dropped.sum(), fdr))
    without_decoys = [search.original for search in searches if not search.has_decoys]
    size = {"n_ions": int(kept.sum()), "n_proteins": len(set(proteins[kept]))}
    if len(without_decoys) == len(searches):
        summary.found.append(notes.uncontrolled_library(**size))
    else:
        summary.found.append(notes.controlled_library(fdr=float(fdr), **size))
    if 0 < len(without_decoys) < len(searches):
        summary.warnings.append(notes.searches_without_decoys(without_decoys))
    # Decoys skip the protein filter, because a wrong target peptide also passes it if its protein is truly there.
    return library.isel(ion=kept | (is_decoy & settings.transfer_method.seeks_decoy_peptides))


def _nothing_passes(searches: Sequence[Search], kind: str, fdr: float) -> InputError:
    return InputError(
        f"{listing((search.original for search in searches), 3)}: no {kind} passes a cohort-wide FDR of "
        f"{fdr:g}, as decoys are among the best. Check the search, or raise --library-fdr."
    )
