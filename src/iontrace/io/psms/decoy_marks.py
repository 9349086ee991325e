"""A table's column that tells decoys from targets, in whatever words, letters or numbers it does so."""

import re
from collections.abc import Collection, Sequence
from functools import cached_property

import polars as pl

from iontrace.io.tables.table import LARGE_PIECE, Table, loose_name

#: These mean the same whatever the column is called. Percolator's label for a decoy is -1.
_DECOY_WORDS = ("decoy", "d", "reverse", "reversed", "rev", "-1")
_TARGET_WORDS = ("target", "target+decoy", "forward", "fwd", "contaminant", "c")
#: These answer the question that the column's name asks.
_YES = ("true", "t", "yes", "y", "1", "+", "x")
_NO = ("false", "f", "no", "n", "0", "-")
_EMPTY = ("", "na", "nan", "null", "none")
#: ``T`` is "true" beside ``F``, but "target" beside ``D``. ``1`` is a yes beside ``0``, but a target beside ``-1``.
_TARGET_BESIDE = {"t": "d", "1": "-1"}
#: Patterns of the values that draw attention to a column of any name.
_DECOY_LABEL = r"(?:decoy|reversed?|shuffled|scrambled)s?(?:[ _-]?(?:hit|psm|match|peptide|protein|db))?"
_LABEL = rf"{_DECOY_LABEL}|(?:target|forward|normal|real)s?(?:[ _+-]?(?:hit|psm|match|peptide|protein|db|decoy))?"
#: A pass over a single column needs no large pieces.
_PIECE_BYTES = LARGE_PIECE // 16


def count_values(table: Table, column: str) -> dict[str, int]:
    """How often the whole table has each value in a column, in lower case and without a trailing ``.0``."""
    pieces = table.pieces(_PIECE_BYTES, 1)
    counts = pl.DataFrame(schema={"value": pl.String, "count": pl.Int64})
    for cells in table.map(lambda piece: table.read_piece(piece, {}, [column]).to_series(), len, pieces):
        more = _plain(cells).alias("value").value_counts().cast({"count": pl.Int64})
        counts = pl.concat([counts, more]).group_by("value").sum()
    return dict(counts.iter_rows())


def are_decoy_labels(values: Collection[str]) -> bool:
    """Whether these tell targets from decoys by themselves, without a telling name above them."""
    if "d" in values and "t" not in values:  # the letter could be a condition's
        return False
    return set(values) <= {*_DECOY_WORDS, *_TARGET_WORDS, "t", "1"}


def columns_of_labels(table: Table, columns: Sequence[str], *, is_of_tool: bool) -> dict[str, bool]:
    """The columns whose values seem to mark decoys, whatever their names, each with whether that is certain.

    ``target`` and ``decoy`` are certain. ``forward`` and ``reverse`` could also be strands, or swapped labels.
    """
    found = {}
    plain = [column for column in columns if column in table.plain_columns]
    for column, cells in table.first_cells(plain).items():
        first = {cell.lower() for cell in cells} - {""}
        # Only a promising column is worth a pass over the table. One that starts empty may mark just the decoys.
        has_words = any(re.fullmatch(_LABEL, cell) for cell in first)
        has_marks = not is_of_tool and (first <= {"t", "d"} or first == {"1", "-1"})
        if not (has_words or has_marks):
            continue
        values = count_values(table, column).keys() - set(_EMPTY)
        if "decoy" in values and values <= {*_DECOY_WORDS, *_TARGET_WORDS}:
            found[column] = True
        elif values in ({"t", "d"}, {"1", "-1"}) or any(re.fullmatch(_DECOY_LABEL, value) for value in values):
            found[column] = False
    return found


def are_truth_values(values: Collection[str]) -> bool:
    return set(values) <= {*_YES, *_NO}


class DecoyMarks:
    """Reads the column of the role ``decoy``, where a yes is a decoy, or of ``target``, where it is a target."""

    def __init__(self, table: Table, column: str, role: str) -> None:
        self._table = table
        self._column = column
        self._role = role

    def is_decoy(self, cells: pl.Series) -> pl.Series:
        marks = _plain(cells)
        decoys = set(_DECOY_WORDS)
        targets = set(_TARGET_WORDS)
        if self._role == "target":
            decoys.update(_NO)
            targets.update(_YES)
        else:
            targets.update(_NO, _EMPTY, (mark for mark in _TARGET_BESIDE if mark in marks and self._is_target(mark)))
            decoys.update(set(_YES) - targets)
        expected = "It must tell decoys from targets: write true or false, 1 or 0, or target or decoy."
        self._table.refuse(cells, ~marks.is_in(sorted(decoys | targets)), expected)
        return marks.is_in(sorted(decoys))

    def _is_target(self, mark: str) -> bool:
        if _TARGET_BESIDE[mark] in self._values:
            return True
        # A file may have been rid of its decoys.
        name = loose_name(self._column)
        return len(self._values) == 1 and (name == "label" or "target" in name)

    @cached_property
    def _values(self) -> Collection[str]:
        return count_values(self._table, self._column).keys()


def _plain(cells: pl.Series) -> pl.Series:
    return cells.cast(pl.String).fill_null("").str.to_lowercase().str.replace(r"^\+?(-?\d+)(?:[.,]0+)?$", "${1}")
