"""The library: every identified ion, with its m/z, envelope and protein group."""

from typing import NamedTuple

import numpy as np
import polars as pl
import xarray as xr

from iontrace.errors import InputError
from iontrace.identity import notes
from iontrace.identity.groups import group_proteins, search_proteins
from iontrace.identity.peptides import PROTON_MASS, bare_sequence, masses_and_envelopes
from iontrace.identity.psm_errors import N_ERRORS, N_PSMS
from iontrace.notes import Note
from iontrace.schema import LIBRARY

_PRECURSOR = ("peptide", "charge", "is_decoy")
#: Only PSMs without decoys have these.
_BY_TIER = pl.selectors.by_name(*N_PSMS, *N_ERRORS, require_all=False)
_ERROR_SOURCE = pl.selectors.by_name("error_source", require_all=False)


class Library(NamedTuple):
    ions: xr.Dataset
    warnings: list[Note]


def tally_run(psms: pl.DataFrame) -> pl.DataFrame:
    """All that the library needs of a run's PSMs, for ``join_tallies``. Each precursor's first row counts the run."""
    n_runs = pl.struct(_PRECURSOR).is_first_distinct().cast(pl.Int64)
    return psms.select(
        *_PRECURSOR, "proteins", "score", pl.col("q_value").fill_null(0), _BY_TIER, _ERROR_SOURCE, n_runs=n_runs
    )


def join_tallies(tallies: list[pl.DataFrame]) -> pl.DataFrame:
    """A row for each precursor, with its proteins, its best score and q-value, and its number of runs."""
    proteins = pl.col("proteins").explode().drop_nulls().unique()
    best = pl.col("score").max(), pl.col("q_value").min()
    sums = pl.col("n_runs").sum(), _BY_TIER.sum()
    return pl.concat(tallies, how="diagonal").group_by(_PRECURSOR).agg(proteins, *best, *sums, _ERROR_SOURCE.max())


def build_targets(tally: pl.DataFrame, fasta: pl.DataFrame | None, decoy_prefix: str | None) -> Library:
    """Make ions, in the cube's order, of a tally of targets. Reference times come later."""
    ions = _ions(tally)
    matches = _matches(tally)
    warnings = []
    if fasta is not None:
        sequences = ions["sequence"].unique()
        found = search_proteins(sequences, fasta, decoy_prefix)
        if n_absent := sequences.len() - found["sequence"].n_unique():
            warnings.append(notes.peptides_not_in_fasta(n_absent, sequences.len()))
        matches = pl.concat([found, matches.join(found, on="sequence", how="anti").select(found.columns)])
    if matches.is_empty():
        raise InputError("No accepted PSM names a protein. Pass the search's FASTA with --fasta.")
    grouped = ions.join(group_proteins(matches), on="sequence").sort("protein", "ion")
    if grouped.height < ions.height:
        warnings.append(notes.identified_ions_without_protein(ions.height - grouped.height))
    return Library(_dataset(grouped), warnings)


def build_decoys(tally: pl.DataFrame) -> xr.Dataset:
    """A library of decoys. A peptide without a protein stands for a protein itself."""
    ions = _ions(tally)
    matches = _matches(tally)
    alone = ions.join(matches, on="sequence", how="anti").select("sequence", protein="sequence")
    groups = group_proteins(pl.concat([matches, alone.select(matches.columns)]))
    return _dataset(ions.join(groups, on="sequence").sort("protein", "ion"))


def split_by_voltage(library: xr.Dataset, seen: pl.DataFrame) -> tuple[xr.Dataset, pl.DataFrame]:
    """Make an ion of each ``precursor``, a place in the library, at each of the ``faims_volts`` it was ``seen`` at.

    Returns the new library, and the ``ion`` for each precursor and voltage. Decoys stay last.
    """
    titles = [name for name in ("ion", "multiplet") if name in library.coords]
    names = {name: library[name].values.tolist() for name in ("is_decoy", "protein", *titles)}
    suffix = pl.format("@{}V", pl.col("faims_volts").cast(pl.Float32).cast(pl.String).str.strip_suffix(".0"))
    ions = (
        pl.DataFrame(names | {"unplaced": library["n_runs_identified"].values})
        .with_columns(precursor=pl.int_range(pl.len()))
        .join(seen, on="precursor", how="left")
        .with_columns(pl.col("faims_volts").fill_null(np.nan), pl.col("n_runs").fill_null(pl.col("unplaced")))
        .with_columns(pl.col(titles) + pl.when(pl.col("faims_volts").is_nan()).then(pl.lit("")).otherwise(suffix))
        .sort("is_decoy", "protein", "ion")
    )
    fresh = LIBRARY.build(
        None, **ions[titles].to_dict(), faims_volts=ions["faims_volts"], n_runs_identified=ions["n_runs"]
    )
    library = library.isel(ion=ions["precursor"].to_numpy()).assign_coords(fresh.coords).assign(fresh.data_vars)
    return library, ions.select("precursor", "faims_volts", ion=pl.int_range(pl.len()))


def _ions(tally: pl.DataFrame) -> pl.DataFrame:
    ions = tally.select("peptide", "charge", n_runs_identified="n_runs")
    return ions.with_columns(sequence=bare_sequence(ions["peptide"]), ion=pl.format("{}/{}", "peptide", "charge"))


def _matches(tally: pl.DataFrame) -> pl.DataFrame:
    matches = tally.select("peptide", protein="proteins").explode("protein").unique()
    return matches.select("protein", sequence=bare_sequence(matches["peptide"])).drop_nulls()


def _dataset(grouped: pl.DataFrame) -> xr.Dataset:
    mass, envelope = masses_and_envelopes(grouped["peptide"])
    unknown = ("faims_volts", "reference_rt_seconds", "reference_mobility")
    return LIBRARY.build(
        None,
        **grouped.to_dict(),
        mz=mass / grouped["charge"].to_numpy() + PROTON_MASS,
        envelope=envelope,
        **{name: np.full(grouped.height, np.nan) for name in unknown},
    )
