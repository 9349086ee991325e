"""The generic PSM table."""

from collections.abc import Iterator
from pathlib import Path

import polars as pl

from iontrace.errors import InputError
from iontrace.io.psms.columns import PSM_COLUMNS, PsmFile
from iontrace.io.table import Piece, Table


def read_generic(path: Path, piece_bytes: int) -> Iterator[PsmFile]:
    """The table in pieces, of which there is at least one."""
    table = Table(path)
    run, peptide, charge, protein = table.require("a PSM table", "run", "peptide", "charge", "protein")
    optional = {
        role: table.find(role) for role in ("scan", "rt_seconds", "q_value", "score", "faims_volts", "mobility")
    }
    places = [column for column in (optional["scan"], optional["rt_seconds"]) if column]
    if not places:
        raise InputError(f"{path}: a PSM table needs a column 'scan' or 'rt_seconds'. Add one.")
    numbers = [charge, *(column for column in optional.values() if column)]

    def read(piece: Piece) -> pl.DataFrame:
        frame = table.read_piece(piece, dict.fromkeys(numbers, pl.Float64)).fill_nan(None)

        for column in (run, peptide, charge):
            table.refuse(frame[column], frame[column].is_null(), "Every PSM needs one.")
        unplaced = frame.select(pl.all_horizontal(pl.col(places).is_null())).to_series()
        table.refuse(frame[places[0]], unplaced, "Every PSM needs a scan or a time.")
        for whole in filter(None, (charge, optional["scan"])):
            table.refuse(frame[whole], (frame[whole] % 1 != 0) | (frame[whole].abs() > 1e15), "It must be whole.")
        if q_value := optional["q_value"]:
            table.refuse(frame[q_value], ~frame[q_value].is_between(0, 1), "A q-value lies from 0 to 1.")

        psms = frame.select(
            run=pl.col(run),
            peptide=pl.col(peptide),
            charge=pl.col(charge),
            proteins=pl.col(protein).fill_null("").str.extract_all(r"[^;\s](?:[^;]*[^;\s])?"),
            **{role: pl.col(column) if column else None for role, column in optional.items()},
            is_decoy=None,
        )
        return psms.select(PSM_COLUMNS.names()).cast(PSM_COLUMNS)

    return (PsmFile(psms, "PSM table", optional["score"]) for psms in table.map(read, len, table.pieces(piece_bytes)))
