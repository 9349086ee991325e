"""The library: every identified ion, with its m/z, envelope and protein group."""

from typing import NamedTuple

import numpy as np
import polars as pl
import xarray as xr

from iontrace.errors import InputError, counted
from iontrace.identity.groups import group_proteins, search_proteins
from iontrace.identity.peptides import PROTON_MASS, bare_sequence, masses_and_envelopes
from iontrace.schema import LIBRARY


class Library(NamedTuple):
    ions: xr.Dataset
    warnings: list[str]


def build_library(psms: pl.LazyFrame, fasta: pl.DataFrame | None, decoy_prefix: str | None) -> Library:
    """Reduce accepted PSMs, which are streamed, to ions in the cube's order. Reference times come later."""
    ions = (
        psms.unique(["run", "peptide", "charge"])
        .group_by("peptide", "charge")
        .len("n_runs_identified")
        .collect(engine="streaming")
    )
    ions = ions.with_columns(sequence=bare_sequence(ions["peptide"]), ion=pl.format("{}/{}", "peptide", "charge"))
    matches = psms.select("peptide", protein="proteins").explode("protein").unique().collect(engine="streaming")
    matches = matches.select("protein", sequence=bare_sequence(matches["peptide"])).drop_nulls()

    warnings = []
    if fasta is not None:
        sequences = ions["sequence"].unique()
        found = search_proteins(sequences, fasta, decoy_prefix)
        if absent := sequences.len() - found["sequence"].n_unique():
            warnings.append(
                f"{absent:,} of {counted(sequences.len(), 'peptide')} are not in the FASTA, "
                "and keep the search engine's proteins."
            )
        matches = pl.concat([found, matches.join(found, on="sequence", how="anti").select(found.columns)])
    if matches.is_empty():
        raise InputError("No accepted PSM names a protein. Pass the search's FASTA with --fasta.")
    grouped = ions.join(group_proteins(matches), on="sequence").sort("protein", "ion")
    if grouped.height < ions.height:
        warnings.append(
            f"Left out {counted(ions.height - grouped.height, 'ion')} without a protein. "
            "Pass the search's FASTA with --fasta."
        )

    mass, envelope = masses_and_envelopes(grouped["peptide"])
    dataset = LIBRARY.build(
        None,
        **grouped.to_dict(),
        mz=mass / grouped["charge"].to_numpy() + PROTON_MASS,
        envelope=envelope,
        reference_rt_seconds=np.full(grouped.height, np.nan),
    )
    return Library(dataset, warnings)
