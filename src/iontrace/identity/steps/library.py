"""``build_library``: the ions that a cohort's PSMs identify."""

from collections import defaultdict
from itertools import chain

import numpy as np
import polars as pl
import xarray as xr

from iontrace.backends.protocol import Floats
from iontrace.identity.channels import respell_labelled
from iontrace.identity.cohort_library import Search, cohort_library, tally_runs
from iontrace.identity.measuring import number_precursors
from iontrace.identity.steps.psms import psms_by_run_and_file
from iontrace.io.fasta import read_fasta
from iontrace.labels import Channels
from iontrace.schema import PRECURSORS, PSMS
from iontrace.settings import PathLike, RunSettings, local_path


def build_library(psms: xr.Dataset, *, fasta: PathLike | None = None, fdr: float | None = None) -> xr.Dataset:
    """Make an ion of each identified peptide and charge, group the proteins, and control the FDR over all runs.

    Parameters
    ----------
    psms
        What ``read_psms`` returned, or a selection of it. Keep the decoys, which the FDR is estimated from.
    fasta
        Find each peptide's proteins here, not in the PSMs.
    fdr
        For the cohort's peptides and proteins. By default it is the PSMs' ``max_q``, and 1 turns it off.

    Returns
    -------
    xarray.Dataset
        One entry for each ``ion``: the targets in order of protein, and then the decoys, which match between runs needs
        for its own FDR. With labels, each channel is an ion. ``psm_rt_seconds`` is the median time of
        an ion's PSMs. Reference times are NaN, since they come from the peaks in ``match_between_runs``.

    Examples
    --------
    >>> import iontrace as it
    >>> library = it.build_library(it.read_psms("data/psms.tsv"))
    >>> targets = library.isel(ion=~library.is_decoy.values)
    >>> bool(targets.n_runs_identified.max() == 4)
    True
    """
    psms = PSMS.conform(psms)
    searches = {search.original: search for search in _searches(psms)}
    by_run = defaultdict(list)
    for run, file, table in psms_by_run_and_file(psms):
        by_run[run].append((searches[file], table))
    settings = RunSettings(
        max_q=psms.attrs.get("max_q", RunSettings.max_q),
        library_fdr=fdr,
        labels=psms.attrs.get("labels") or None,
        decoy_prefix=psms.attrs.get("decoy_prefix") or None,
    )
    tally = tally_runs(by_run.values(), settings.max_q)
    proteins = None if fasta is None else read_fasta(local_path(fasta))
    library, summary = cohort_library(tally, list(searches.values()), proteins, settings)
    summary.log_warnings()
    attrs = {"labels": settings.labels or "", "errors_from": library.attrs["errors_from"]}
    arrays = {variable.name: library[variable.name].values for variable in PRECURSORS if variable.name in library}
    all_psms = pl.concat(table for _, table in chain(*by_run.values()))
    arrays["psm_rt_seconds"] = _median_seconds(library, all_psms, settings.channels)
    return PRECURSORS.build(attrs | summary.as_attrs(), **arrays)


def _median_seconds(library: xr.Dataset, psms: pl.DataFrame, channels: Channels) -> Floats:
    """The channels of a multiplet share theirs."""
    if channels:
        psms = psms.with_columns(peptide=respell_labelled(psms["peptide"], channels))
    precursors = number_precursors(library)
    of_precursors = psms.group_by("peptide", "charge", "is_decoy").agg(pl.col("rt_seconds").median())
    seconds = precursors.join(of_precursors, on=["peptide", "charge", "is_decoy"], how="left", maintain_order="left")
    if channels:
        multiplet = pl.Series("multiplet", library["multiplet"].values.tolist())
        seconds = seconds.with_columns(multiplet).select(pl.col("rt_seconds").median().over("multiplet"))
    return seconds["rt_seconds"].to_numpy()


def _searches(psms: xr.Dataset) -> list[Search]:
    firsts = psms.isel(psm=np.sort(np.unique(psms["file"].values, return_index=True)[1]))
    columns = (firsts[name].values.tolist() for name in ("file", "file_has_decoys", "score_name"))
    return [Search(file, has_decoys, score_name or None) for file, has_decoys, score_name in zip(*columns, strict=True)]
