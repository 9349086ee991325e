"""The columns of a design that play no role in quantification, such as age or sex."""

from collections.abc import Sequence

import polars as pl

from iontrace.io.design.notes import unreadable_design_columns, varying_design_columns
from iontrace.io.tables.table import Table, parse_numbers
from iontrace.notes import File, Note

#: Such a column shares a frame with the roles. Its name gets this prefix, so that it cannot be taken for a role.
OTHER = "other column: "


def marked(table: Table, cells: pl.DataFrame, names: Sequence[str]) -> list[pl.Series]:
    """These columns of ``cells``, which are text, each with its type and under its marked name."""
    return [_typed(table, cells[name]).alias(OTHER + name) for name in names]


def unreadable(table: Table) -> list[Note]:
    """A warning for the columns that cannot be kept, if there are any."""
    names = [name for name in table.columns if name and name not in table.plain_columns]
    if not names:
        return []
    return [unreadable_design_columns(columns=names).about_file(table.path)]


def without_varying(file: File, frame: pl.DataFrame, keys: Sequence[str]) -> tuple[pl.DataFrame, list[Note]]:
    """Drop each other column that differs among the rows of one sample, and warn of it. ``keys`` name a sample."""
    n_samples = frame.n_unique(keys)
    varying = [name for name in frame.columns if name.startswith(OTHER) and frame.n_unique([*keys, name]) > n_samples]
    if not varying:
        return frame, []
    names = [name.removeprefix(OTHER) for name in varying]
    return frame.drop(varying), [varying_design_columns(columns=names).about_file(file)]


def _typed(table: Table, text: pl.Series) -> pl.Series:
    if table.text is None:
        stored = table.stored_type(text.name)
        if stored == pl.Boolean:
            return text == "true"
        if not stored.is_numeric():
            return text
    # A code such as 007 is a name.
    elif text.str.contains(r"^0\d").any():
        return text
    numbers, is_text = parse_numbers(text, pl.Float64)
    if is_text.any() or numbers.is_null().all():
        return text
    integers = text.cast(pl.Int64, strict=False)
    return numbers if integers.has_nulls() else integers
