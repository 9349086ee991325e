"""FDR control of the library. Right identifications repeat from run to run, while wrong ones pile up.

A peptide's evidence is that of its best PSM in the cohort, and a protein group's is that of its best peptide.
Proteins are *picked*: of a group and its decoy twin, only the better one is counted.
"""

import numpy as np
import polars as pl
import xarray as xr

from iontrace.backends.protocol import Flags
from iontrace.identity.psms import target_decoy_q_values
from iontrace.io.decoy_names import target_twin


def peptide_q_values(ions: pl.DataFrame) -> pl.DataFrame:
    """From each ion's ``peptide``, ``is_decoy`` and ``evidence``, to each peptide's, with its ``q_value``."""
    peptides = ions.group_by("peptide", "is_decoy").agg(pl.col("evidence").max())
    # A decoy that is a target too says nothing about errors.
    peptides = peptides.filter(~(pl.col("is_decoy") & pl.col("peptide").is_duplicated()))
    q_values = target_decoy_q_values(peptides["evidence"].to_numpy(), peptides["is_decoy"].to_numpy())
    return peptides.with_columns(q_value=q_values)


def passing_proteins(library: xr.Dataset, fdr: float, decoy_prefix: str | None) -> Flags:
    """Mark the ions whose group passes, in a library with ``is_decoy`` and ``evidence``."""
    ions = pl.DataFrame({name: library[name].values.tolist() for name in ("protein", "is_decoy", "evidence")})
    twin = pl.col("protein").str.split(";").list.eval(target_twin(pl.element(), decoy_prefix))
    groups = (
        ions.group_by("protein", "is_decoy")
        .agg(pl.col("evidence").max())
        .with_columns(member=twin)
        .explode("member")
        .with_columns(best=pl.col("evidence").max().over("member"))
        .group_by("protein", "is_decoy")
        .agg(pl.col("evidence", "best").max())
    )
    picked = groups.filter((pl.col("evidence") >= pl.col("best")) | (fdr >= 1))
    passing = picked.filter(target_decoy_q_values(picked["evidence"].to_numpy(), picked["is_decoy"].to_numpy()) <= fdr)
    joined = ions.join(passing, on=["protein", "is_decoy"], how="left", maintain_order="left")
    return np.asarray(joined["best"].is_not_null())
