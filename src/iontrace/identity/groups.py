"""Protein groups by parsimony.

1. Proteins with the same peptides are one group, named by all of them in order, joined with ``;``.
2. The group that explains the most peptides not yet explained is taken, and so on until none is left.
   A tie goes to the group with more peptides in all, then to the first by name.
3. A taken group is dropped again if the others explain all of its peptides.
4. A peptide that several remaining groups share counts towards the one taken first: the razor rule.
"""

import heapq

import numpy as np
import polars as pl

from iontrace.io.decoy_names import is_decoy_name


def group_proteins(matches: pl.DataFrame) -> pl.DataFrame:
    """From pairs of ``sequence`` and ``protein`` to each ``sequence``, its group and whether it is ``shared``."""
    sequences = matches["sequence"].unique().sort()
    groups = (
        matches.select("protein", peptides=pl.col("sequence").rank("dense") - 1)
        .group_by("protein")
        .agg(pl.col("peptides").unique().sort())
        .group_by("peptides")
        .agg(pl.col("protein").sort().str.join(";"))
        .sort("protein")
    )
    peptides = np.split(groups["peptides"].explode().to_numpy(), np.cumsum(groups["peptides"].list.len())[:-1])

    taken = []
    n_groups = np.zeros(sequences.len(), np.int64)
    queue = [(-of_group.size, -of_group.size, group) for group, of_group in enumerate(peptides)]
    heapq.heapify(queue)
    while queue:
        claimed, size, group = heapq.heappop(queue)
        unexplained = int((n_groups[peptides[group]] == 0).sum())
        if unexplained == -claimed:
            taken.append(group)
            n_groups[peptides[group]] += 1
        elif unexplained:
            heapq.heappush(queue, (-unexplained, size, group))

    owner = np.zeros(sequences.len(), np.int64)
    for group in reversed(taken):
        if (n_groups[peptides[group]] > 1).all():
            n_groups[peptides[group]] -= 1
        else:
            owner[peptides[group]] = group
    return pl.DataFrame({"sequence": sequences, "protein": groups["protein"].gather(owner), "shared": n_groups > 1})


def search_proteins(sequences: pl.Series, fasta: pl.DataFrame, decoy_prefix: str | None) -> pl.DataFrame:
    """Pair each ``sequence`` with every target ``protein`` that contains it. I and L count as the same."""
    wanted = pl.DataFrame({"sequence": sequences}).with_columns(key=pl.col("sequence").str.replace_all("I", "L"))
    keys = wanted["key"].unique().to_list()
    return (
        fasta.filter(~is_decoy_name(pl.col("protein"), decoy_prefix))
        .select(
            "protein",
            key=pl.col("sequence").str.replace_all("I", "L").str.extract_many(keys, overlapping=True),
        )
        .explode("key")
        .join(wanted, on="key")
        .select("sequence", "protein")
    )
