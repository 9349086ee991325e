"""Names that a spreadsheet would take for formulas.

Such a name gets a leading apostrophe. So does one that only differs from it by leading apostrophes, and a reader can
therefore always take one off again.
"""

import polars as pl

from iontrace.io.export.grid import Grid

_FORMULA = r"^('*[=+\-@\t\r])"


def defuse(frame: pl.DataFrame) -> pl.DataFrame:
    """Columns of numbers stay as they are."""
    return frame.with_columns(pl.col(pl.String).str.replace(_FORMULA, "'${1}"))


def defuse_names(grid: Grid) -> Grid:
    return grid._replace(samples=defuse(grid.samples), keys=defuse(grid.keys))


def formula_names(grid: Grid) -> list[str]:
    """The names that ``defuse_names`` changes, each once."""
    columns = [column for column in (*grid.samples, *grid.keys) if column.dtype == pl.String]
    return list(dict.fromkeys(name for column in columns for name in column.filter(column.str.contains(_FORMULA))))
