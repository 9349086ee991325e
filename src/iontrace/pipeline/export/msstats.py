"""The table that MSstats' ``dataProcess`` takes: a row for each feature in each run, missing ones too."""

import polars as pl

from iontrace.errors import InputError, counted, listing
from iontrace.io.export.grid import Grid
from iontrace.quant.study import FRAGMENT, peptide_names

_FEATURE = ("PeptideSequence", "PrecursorCharge", "FragmentIon")


def require_conditions(samples: pl.DataFrame, place: object) -> None:
    lacking = samples.filter(pl.col("condition").is_null()) if "condition" in samples else samples
    if lacking.height:
        raise InputError(
            f"{place}: MSstats needs a condition for every sample, and there is none for "
            f"{listing(lacking['sample'], 3)}. Give a --design."
        )


def as_msstats(ions: Grid) -> tuple[Grid, list[str]]:
    """Under MSstats' names, with warnings."""
    (runs, of_runs), (features, of_features) = _runs(ions.samples), _features(ions.keys)
    return Grid(runs, features, {"Intensity": ions.layers["intensity"]}), of_runs + of_features


def _runs(samples: pl.DataFrame) -> tuple[pl.DataFrame, list[str]]:
    """To MSstats, one BioReplicate in two conditions is one subject measured twice. A design here does not mean so."""
    if "replicate" not in samples:
        samples = samples.with_columns(replicate="sample")
    alone = pl.when(pl.col("replicate").is_null()).then("sample")
    first = samples.with_row_index().select(pl.col("index").min().over("condition", "replicate", alone)).to_series()
    is_own = not samples["replicate"].has_nulls() and samples["replicate"].n_unique() == first.n_unique()
    replicate = samples["replicate"] if is_own else first.rank("dense")
    renumbered = (
        "Replicates are numbered through all conditions, as MSstats takes a BioReplicate that is in two conditions "
        "for one subject. If the samples are paired, edit that column."
    )
    return samples.select(Condition="condition", BioReplicate=replicate, Run="sample"), [] if is_own else [renumbered]


def _features(ions: pl.DataFrame) -> tuple[pl.DataFrame, list[str]]:
    rest = pl.col("ion").str.strip_prefix(peptide := pl.lit(peptide_names(ions["ion"])))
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
    warning = (
        f"{counted(shared.len(), 'peptide')} in more than one protein: {listing(shared, 3)}. "
        "MSstats expects each in one, so remove or rename them first."
    )
    return features, [warning] if shared.len() else []
