"""Where a text table's header is, what separates its fields, and how its rows lie below it, told from its first lines.

A wrong guess at the header ends in a message, since columns are asked for by name. Every row is held to the shape.
"""

import csv
import re
from collections.abc import Sequence
from statistics import median_high
from typing import NamedTuple

from iontrace.io.tables.notes import ignored_row_names, lines_above_header, ragged_rows, trailing_empty_field
from iontrace.notes import Note

SEPARATORS = "\t,;"

_EXCEL_HINT = re.compile(r'"?sep=(.)"?[\t,; ]*', re.IGNORECASE)
#: What pandas and readr call an index column that they read without a name.
_INDEX_NAMES = ("", "Unnamed: 0", "...1")
_MOST_TITLE_CELLS = 4


class Shape(NamedTuple):
    separator: str
    #: The lines that the header takes, counted from 0.
    lines: range
    #: For each field of a row, its column's name. None if it is no column: an index, or nameless and empty.
    names: list[str | None]
    #: The fields from here on have no place in the header, and must be empty.
    n_headed: int
    #: The fields before this one are an index, or a margin.
    first_column: int
    #: Rows leave out the empty fields at their end.
    is_ragged: bool
    #: A space follows each separator.
    is_spaced: bool
    notes: list[Note]


class _Row(NamedTuple):
    lines: range
    cells: list[str]
    n_filled: int
    #: Up to the last cell that is filled.
    extent: int


def find_shape(lines: Sequence[str]) -> Shape | None:
    """None if the lines hold nothing."""
    hint = _EXCEL_HINT.fullmatch(lines[0].rstrip("\r\n")) if lines else None
    separators = hint[1] if hint and hint[1] in SEPARATORS + "|" else SEPARATORS
    first_line = 1 if hint else 0
    readings = {separator: _rows(lines, separator, first_line) for separator in separators}
    tables = {separator: rows[_header_place(rows) :] for separator, rows in readings.items() if rows}
    if not tables:
        return None
    separator = max(tables, key=lambda candidate: _fit(candidate, tables[candidate]))
    header, *body = tables[separator]
    notes = []
    if len(readings[separator]) > len(tables[separator]):
        notes.append(lines_above_header(header_line=header.lines.start + 1))

    cells = header.cells
    n_headed = len(header.cells)
    widths = {len(row.cells) for row in body}
    if widths == {n_headed + 1} and _has_row_names(body, lines):
        if any(row.cells[-1] for row in body):  # or else the field too many could be at either end
            cells = ["", *cells]
            n_headed += 1
    elif len(widths) == 1 and (width := min(widths)) >= header.extent:
        if width <= n_headed:
            cells = cells[:width]
        elif all(row.extent <= n_headed for row in body):
            cells = cells + [""] * (width - n_headed)
            notes.append(trailing_empty_field())

    first = next((at for at, name in enumerate(cells) if name not in _INDEX_NAMES), 0)
    if any(cell for row in body for cell in row.cells[:first]):
        notes.append(ignored_row_names())
    names = [
        name if at >= first and (name or any(at < row.extent and row.cells[at] for row in body)) else None
        for at, name in enumerate(cells)
    ]
    is_ragged = sum(len(row.cells) < header.extent for row in body) > 1 and all(row.cells[-1] for row in body)
    if is_ragged:
        notes.append(ragged_rows())
    line = lines[header.lines.start]
    is_spaced = line.count(separator + " ") == line.count(separator) > 0
    return Shape(
        separator=separator,
        lines=header.lines,
        names=names,
        n_headed=n_headed,
        first_column=first,
        is_ragged=is_ragged,
        is_spaced=is_spaced,
        notes=notes,
    )


def _rows(lines: Sequence[str], separator: str, first: int) -> list[_Row]:
    """The rows that are not empty, as far as they can be read."""
    reader = csv.reader(lines[first:], delimiter=separator, skipinitialspace=True)
    rows = []
    start = first
    try:
        for fields in reader:
            cells = list(map(str.strip, fields))
            stop = first + reader.line_num
            if n_filled := len(cells) - cells.count(""):
                extent = next(at for at in range(len(cells), 0, -1) if cells[at - 1])
                rows.append(_Row(lines=range(start, stop), cells=cells, n_filled=n_filled, extent=extent))
            start = stop
    except csv.Error:  # a field too long for csv, as a wide line is under the wrong separator
        pass
    return rows


def _header_place(rows: list[_Row]) -> int:
    return next((at for at, row in enumerate(rows) if not _is_title(row, rows[at + 1 :])), 0)


def _is_title(row: _Row, later: list[_Row]) -> bool:
    if row.n_filled < 2 or row.cells[0].endswith(":"):
        return True
    if not (below := [other for other in later if not other.cells[0].startswith("#")]):
        return False
    if row.cells[0].startswith("#"):  # a comment, or a header that starts like one
        is_prose = ":" in row.cells[0] or (row.cells[0].startswith("# ") and row.n_filled == 2)
        return is_prose or row.n_filled < below[0].n_filled or len(row.cells) != len(below[0].cells)
    usual = median_high(other.extent for other in below)
    is_slight = row.n_filled <= _MOST_TITLE_CELLS or row.n_filled < row.extent
    return is_slight and 2 * row.n_filled <= usual


def _fit(separator: str, table: list[_Row]) -> tuple[bool, bool, int]:
    """How well a separator fits, as a key to sort by. Tabs win, as names and numbers hardly ever hold them.

    They often hold commas and semicolons.
    """
    header, *body = table
    is_split = header.n_filled > 1 and 2 * sum(len(row.cells) > 1 for row in table) > len(table)
    # Rows may have lost their empty ends.
    n_alike = sum(0.75 * header.extent <= len(row.cells) <= len(header.cells) + 1 for row in body)
    return separator == "\t" and is_split, is_split and 2 * n_alike > len(body), header.n_filled


def _has_row_names(body: list[_Row], lines: Sequence[str]) -> bool:
    """Whether the field that rows have more than the header is their first, as R's ``write.table`` leaves it."""
    firsts = [row.cells[0] for row in body]
    if len(set(firsts) - {""}) < len(body):
        return False
    is_quoted = all(lines[row.lines.start].startswith('"') for row in body)
    if is_quoted and all(name.isdecimal() for name in firsts):
        return True
    # A stray separator, wherever it is, leaves a column that is always empty.
    is_stray = not all(map(any, zip(*(row.cells for row in body), strict=True)))
    if set(firsts) == {str(number + 1) for number in range(len(body))}:
        return not is_stray or not any(row.cells[-1] for row in body)
    if not is_quoted or is_stray:
        return False
    are_all_fields_quoted = all(lines[row.lines.start].count('"') >= 2 * len(row.cells) for row in body)
    return not are_all_fields_quoted
