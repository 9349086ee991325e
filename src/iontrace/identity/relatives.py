"""Which ions of a library belong together: the charge states of a peptide, and the peptides of a protein."""

from typing import NamedTuple

import numpy as np
import polars as pl
import xarray as xr

from iontrace.backends.protocol import Ints
from iontrace.io.decoy_names import target_twin


class Relatives(NamedTuple):
    """Per ion, a number that it shares with its relatives."""

    peptide: Ints
    #: A decoy counts towards the protein that it was made from, as a wrong target does towards the one that it names.
    protein: Ints

    @classmethod
    def of(cls, library: xr.Dataset, decoy_prefix: str | None) -> "Relatives":
        ions = _columns(library, "protein", "is_decoy")
        members = ions.unique().with_columns(member=pl.col("protein").str.split(";")).explode("member")
        members = members.with_columns(target_twin(pl.col("member"), decoy_prefix))
        twins = members.filter("is_decoy").join(members.filter(~pl.col("is_decoy")), on="member", suffix="_twin")
        twins = twins.group_by("protein", "is_decoy").agg(pl.col("protein_twin").min())
        ions = ions.join(twins, on=["protein", "is_decoy"], how="left", maintain_order="left")
        protein = ions.select(pl.coalesce("protein_twin", "protein").rank("dense")).to_series()
        return cls(peptide=peptide_numbers(library), protein=protein.to_numpy().astype(np.int64) - 1)


def peptide_numbers(library: xr.Dataset) -> Ints:
    """Ions that differ only in charge or FAIMS voltage get the same number."""
    return _columns(library, "peptide")["peptide"].rank("dense").to_numpy().astype(np.int64) - 1


def pairs_of(left: Ints, right: Ints) -> tuple[Ints, Ints]:
    """The places of every pair of equal numbers, in order of the left one."""
    order = np.argsort(right, kind="stable")
    n_of_number = np.bincount(right, minlength=left.max(initial=0) + 1)
    n_partners = n_of_number[left]
    first_partner = (np.cumsum(n_of_number) - n_of_number)[left]
    first_pair = np.cumsum(n_partners) - n_partners
    in_left = np.repeat(np.arange(left.size), n_partners)
    return in_left, order[np.arange(in_left.size) + (first_partner - first_pair)[in_left]]


def _columns(library: xr.Dataset, *names: str) -> pl.DataFrame:
    return pl.DataFrame({name: library[name].values.tolist() for name in names})
