"""The table that MSstats' ``dataProcess`` takes: a row for each feature in each run, missing ones too."""

import polars as pl

from iontrace.errors import InputError, listing
from iontrace.io.export.grid import Grid
from iontrace.notes import Note
from iontrace.pipeline.export import notes
from iontrace.quant.study import FRAGMENT, peptide_names

_FEATURE = ("PeptideSequence", "PrecursorCharge", "FragmentIon")


def require_conditions(samples: pl.DataFrame, place: object) -> None:
    lacking = samples.filter(pl.col("condition").is_null()) if "condition" in samples else samples
    if lacking.height:
        raise InputError(
            f"{place}: MSstats needs a condition for every sample, and there is none for "
            f"{listing(lacking['sample'], 3)}. Give a --design."
        )


def as_msstats(ions: Grid) -> tuple[Grid, list[Note]]:
    """Under MSstats' names, with warnings."""
    runs, run_warnings = _runs(ions.samples)
    features, feature_warnings = _features(ions.keys)
    return Grid(runs, features, {"Intensity": ions.layers["intensity"]}), run_warnings + feature_warnings


def _runs(samples: pl.DataFrame) -> tuple[pl.DataFrame, list[Note]]:
    """To MSstats, one BioReplicate in two conditions is one subject measured twice. A design here does not mean so."""
    if "replicate" not in samples:
        samples = samples.with_columns(replicate="sample")
    alone = pl.when(pl.col("replicate").is_null()).then("sample")
    first_row = samples.with_row_index().select(pl.col("index").min().over("condition", "replicate", alone)).to_series()
    replicate = samples["replicate"]
    warnings = []
    if replicate.has_nulls() or replicate.n_unique() != first_row.n_unique():
        replicate = first_row.rank("dense")
        warnings.append(notes.msstats_renumbered_replicates())
    return samples.select(Condition="condition", BioReplicate=replicate, Run="sample"), warnings


def _features(ions: pl.DataFrame) -> tuple[pl.DataFrame, list[Note]]:
    peptide = pl.lit(peptide_names(ions["ion"]))
    rest = pl.col("ion").str.strip_prefix(peptide)
    parts = ions.with_columns(
        PeptideSequence=peptide,
        PrecursorCharge=rest.str.extract(r"(\d+)").cast(pl.Int64, strict=False),
        FragmentIon=pl.coalesce(rest.str.extract(FRAGMENT, 2), "FAIMS" + rest.str.extract(r"@(.+)")),
    )
    # Two spellings of one peptide and charge are two ions, and must stay two features.
    is_alike = pl.len().over("protein", *_FEATURE) > 1
    features = parts.select(
        ProteinName="protein",
        PeptideSequence=pl.when(is_alike).then("ion").otherwise("PeptideSequence"),
        PrecursorCharge="PrecursorCharge",
        FragmentIon="FragmentIon",
        ProductCharge=pl.lit(None, pl.Int8),
        IsotopeLabelType=pl.lit("L"),
    )
    shared = features.filter(pl.len().over(_FEATURE) > 1)["PeptideSequence"].unique(maintain_order=True)
    if shared.is_empty():
        return features, []
    examples = shared.head(notes.N_EXAMPLES).to_list()
    return features, [notes.msstats_shared_peptides(n_peptides=shared.len(), examples=examples)]
