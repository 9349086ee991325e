"""The column of a design that ``--transfer-within`` names."""

from pathlib import Path

import polars as pl

from iontrace.errors import InputError, listing
from iontrace.io.design.other_columns import OTHER
from iontrace.io.tables.table import loose_name

GROUP = "group of transfer"


def with_groups(path: Path, frame: pl.DataFrame, column: str) -> pl.DataFrame:
    """Add ``GROUP`` to a design's rows, which have their other columns. The name may be a role's, or the file's."""
    found = [name for name in frame.columns if loose_name(name.removeprefix(OTHER)) == loose_name(column)]
    if not found:
        known = listing([name.removeprefix(OTHER) for name in frame.columns], 12)
        raise InputError(
            f"{path}: --transfer-within names the column {column!r}, but the design has {known}. Name one."
        )
    cells = frame[found[0]].cast(pl.String).str.replace_all("\xa0", " ")
    if cells.has_nulls():
        lacking = frame["run" if "run" in frame else "sample"].filter(cells.is_null())
        raise InputError(
            f"{path}: {column!r} is empty for {listing(lacking)}, and --transfer-within needs it. Fill it in."
        )
    return frame.with_columns(cells.alias(GROUP))
