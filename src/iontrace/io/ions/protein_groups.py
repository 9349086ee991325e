"""MaxQuant's proteinGroups.txt."""

from pathlib import Path

import polars as pl

from iontrace.io.ions.roles import TRUE
from iontrace.io.tables.sheets import open_first_fitting
from iontrace.io.tables.table import LARGE_PIECE, Table

_FLAGS = {
    "is_decoy": ("Reverse", "Decoy"),
    "is_contaminant": ("Potential contaminant", "Contaminant"),
    "is_by_site": ("Only identified by site",),
}


def _id_column(table: Table) -> str:
    return table.require("MaxQuant's proteinGroups.txt", "Protein IDs")[0]


def read_protein_groups(path: Path) -> pl.DataFrame:
    """Each ``member`` with its ``group``, and the group's flags."""
    table = open_first_fitting(path, _id_column)
    ids = _id_column(table)
    flags = {flag: table.first(*names) for flag, names in _FLAGS.items()}
    wanted = [ids, *filter(None, flags.values())]
    pieces = table.map(lambda piece: table.read_piece(piece, {}, wanted).select(wanted), len, table.pieces(LARGE_PIECE))
    groups = pl.concat(pieces).select(
        group=pl.col(ids),
        member=pl.col(ids).str.extract_all(r"[^;\s](?:[^;]*[^;\s])?"),
        **{flag: pl.col(name).str.contains(TRUE).fill_null(False) if name else False for flag, name in flags.items()},
    )
    return groups.explode("member").drop_nulls("member").sort("group").unique("member", keep="first")
