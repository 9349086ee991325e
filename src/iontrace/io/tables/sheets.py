"""Which sheet of a workbook holds the table that is wanted."""

from collections.abc import Callable
from pathlib import Path

from iontrace.errors import InputError, listing
from iontrace.io.tables.table import Table
from iontrace.io.tables.workbook import is_workbook, read_sheet, read_sheet_starts, sheet_names

#: Raises an ``InputError`` for a table that lacks the wanted columns.
ColumnCheck = Callable[[Table], object]


def open_first_fitting(path: Path, check_columns: ColumnCheck) -> Table:
    """A table of any format. Of a workbook, this is the first sheet that has the columns."""
    if not is_workbook(path):
        return Table(path)
    return Table(path, read_sheet(path, _fitting_sheets(path, check_columns)[0]))


def require_sheet(path: Path, sheet: str | None) -> None:
    """Refuse a ``--sheet`` that the file lacks."""
    if sheet is None:
        return
    if not is_workbook(path):
        raise InputError(f"{path}: this is no xlsx workbook, so it has no sheet {sheet!r}. Drop --sheet.")
    if not _has_sheet(path, sheet):
        raise InputError(f"{path}: there is no sheet {sheet!r}. Give --sheet one of {listing(sheet_names(path), 12)}.")


def open_only_fitting(path: Path, check_columns: ColumnCheck, sheet: str | None) -> Table:
    """A table of any format. Of a workbook, this is the named sheet, or else the only one that has the columns.

    A table that is added to a result need not have the sheet that the first table had.
    """
    if not is_workbook(path):
        return Table(path)
    if sheet is None or not _has_sheet(path, sheet):
        sheet, *others = _fitting_sheets(path, check_columns)
        if others:
            raise InputError(
                f"{path}: the sheets {listing([sheet, *others], 12)} each hold such a table. "
                "Name one with --sheet, or save it as a file of its own."
            )
    return Table(path, read_sheet(path, sheet))


def _has_sheet(path: Path, sheet: str) -> bool:
    return sheet.casefold() in map(str.casefold, sheet_names(path))


def _fitting_sheets(path: Path, check_columns: ColumnCheck) -> list[str]:
    """The names of the sheets that have the columns. There is at least one."""
    starts = read_sheet_starts(path)
    if len(starts) == 1:
        return [starts[0].name]
    faults: dict[str, str] = {}
    for start in starts:
        try:
            check_columns(Table(path, start))
        except InputError as error:
            faults[start.name] = str(error).removeprefix(f"{path}: ")
    fitting = [start.name for start in starts if start.name not in faults]
    if not fitting:
        # The sheet with the most text is the likeliest to be meant.
        largest = max(starts, key=lambda start: len(start.text)).name
        raise InputError(f"{path}: none of the sheets {listing(faults, 12)} fits. In {largest!r}, {faults[largest]}")
    return fitting
