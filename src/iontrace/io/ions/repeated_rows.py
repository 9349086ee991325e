"""The rows that are merged, since they have the same protein, ion and sample: is any column able to tell them apart?

Reading a table shows which cells had several rows. Only then are the table's other columns read, and only the rows of
those cells are kept. So a table without repeats is read once, and memory does not grow with the table.
"""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from iontrace.errors import InputError, listing
from iontrace.io.ions.column_meanings import IDENTIFYING, describes_observation, is_among, is_annotation, meaning_of
from iontrace.io.ions.foreign_rows import ForeignRows
from iontrace.io.ions.formats import MAPPED
from iontrace.io.ions.layout import Layout
from iontrace.io.ions.roles import CHANNEL_MARK, ROLES
from iontrace.io.ions.rows import RowReader
from iontrace.io.ions.strips import EQUAL, UNEQUAL, Budget, Contents
from iontrace.io.tables.table import Piece, Table

#: How many repeated cells are looked into, in all.
MOST_CELLS = 20_000
#: However many samples there are, each may have this many looked into.
FEWEST_OF_A_SAMPLE = 2
#: A report of fragments repeats every precursor's quantity. If all repeats are equal, only its start is read again.
_START_PIECE_BYTES = 1 << 20
_START_PIECES = 4
#: A column of an unknown meaning is taken to name samples or ions if it differs in this share of the cells.
_SYSTEMATIC_SHARE = 0.8
_FRACTIONAL = r"^[-+]?\d*[.,]\d+(?:[eE][-+]?\d+)?$|^[-+]?\d+[eE]-\d+$"


class RepeatedCells(NamedTuple):
    #: Places in the cube. In a wide table, rows repeat in all samples, and ``sample`` is 0.
    sample: NDArray[np.int64]
    ion: NDArray[np.int64]
    #: How the rows compare, as one of the levels in ``strips.py``.
    agreement: NDArray[np.uint8]


def pick_cells(samples: NDArray[np.int64], agreement: NDArray[np.uint8], n_samples: int) -> RepeatedCells:
    """Choose the repeated cells to look into, unequal ones first. ``agreement`` has a row for each of ``samples``."""
    quota = max(FEWEST_OF_A_SAMPLE, MOST_CELLS // n_samples)
    rows = []
    ions = []
    for row in np.flatnonzero(agreement.any(axis=1)):
        room = quota
        for level in range(UNEQUAL, EQUAL - 1, -1):
            found = np.flatnonzero(agreement[row] == level)
            found = found[np.linspace(0, found.size - 1, min(room, found.size)).astype(np.int64)]
            rows.append(np.full(found.size, row))
            ions.append(found)
            room -= found.size
    row_places = np.concatenate([np.empty(0, np.int64), *rows])
    ion_places = np.concatenate([np.empty(0, np.int64), *ions])
    return RepeatedCells(sample=samples[row_places], ion=ion_places, agreement=agreement[row_places, ion_places])


def check_repeats(
    table: Table,
    layout: Layout,
    reader: RowReader | ForeignRows,
    contents: Contents,
    picked: Sequence[RepeatedCells],
    budget: Budget,
) -> list[str]:
    """Refuse rows that must not be merged. Returns the columns in which the others were seen to differ."""
    cells = _named_cells(contents, picked)
    form = layout.match.format if layout.match else MAPPED
    must_be_equal = layout.repeats == "same"
    is_unequal = must_be_equal and cells["agreement"].max() == UNEQUAL

    others = [name for name in table.plain_columns if name not in layout.used]
    telling = [name for name in others if _tells_apart(name, layout)]
    # A tool's other columns are known to describe its peaks. Those of any other table may be anything.
    columns = others if is_unequal or not form.marks else telling
    if must_be_equal and cells["agreement"].max() == EQUAL:
        pieces: Iterator[Piece] = islice(table.pieces(_START_PIECE_BYTES), _START_PIECES)
    else:
        pieces = table.pieces(budget.piece_bytes, len(layout.used) + len(columns))
    differences = _differences(table, reader, cells, columns, pieces, budget.workers) if columns else {}

    causes = [name for meaning in (*IDENTIFYING, None) for name in telling if meaning_of(name) == meaning]
    if not form.marks:
        causes += [name for name, found in differences.items() if _names_rows(name, found, cells.height)]
    for name in causes:
        if name in differences:
            example = differences[name].row(0, named=True)
            raise InputError(
                f"{table.path}: {_shown(example)} has rows that differ in {name!r}: "
                f"{listing([example['least'], example['most']])}. They would be pooled. {_remedy(name, layout)}"
            )
    if is_unequal:
        example = cells.filter(agreement=UNEQUAL).row(0, named=True)
        also = f" They also differ in {listing(differences, 4)}." if differences else ""
        raise InputError(
            f"{table.path}: {_shown(example)} has rows with different intensities in {listing(layout.quantities, 2)}, "
            f"but {layout.kind} has just one for each.{also} {form.unequal_remedy}"
        )
    return list(differences)


def _named_cells(contents: Contents, picked: Sequence[RepeatedCells]) -> pl.DataFrame:
    """``protein``, ``ion``, the ``sample`` of a long table as it is written, and ``agreement``; in order."""
    sample, ion, agreement = map(np.concatenate, zip(*picked, strict=True))
    cells = contents.ions[ion]
    if contents.written_samples:
        cells = cells.with_columns(sample=pl.Series(contents.written_samples).gather(sample))
    return cells.with_columns(agreement=pl.Series(agreement)).sort(cells.columns)


def _tells_apart(column: str, layout: Layout) -> bool:
    """Whether the column's name says that it tells ions or samples apart."""
    if layout.match is None:
        return meaning_of(column) in IDENTIFYING
    form = layout.match.format
    if is_among(column, form.may_differ):
        return False
    if meaning_of(column) == "channel" and layout.sample and layout.match.values:
        return False  # the channels have a column each
    return meaning_of(column) in IDENTIFYING or is_among(column, form.telling)


def _differences(
    table: Table,
    reader: RowReader | ForeignRows,
    cells: pl.DataFrame,
    columns: list[str],
    pieces: Iterator[Piece],
    workers: int,
) -> dict[str, pl.DataFrame]:
    """For each column in which the rows of some cells differ: those cells, with its ``least`` and ``most`` value."""
    keys = [name for name in cells.columns if name != "agreement"]
    places = [str(place) for place in range(len(columns))]

    def extremes(rows: pl.DataFrame) -> pl.DataFrame:
        """Two rows for each cell."""
        by_cell = rows.group_by(keys)
        return pl.concat([by_cell.min(), by_cell.max()])

    def read(piece: Piece) -> pl.DataFrame:
        rows = reader.named_rows(piece, columns).join(cells, on=keys, how="semi")
        # A whole number may have been saved as 2.0.
        text = pl.col(places).cast(pl.String).fill_null("").str.replace(r"^(-?\d+)[.,]0+$", "${1}")
        return extremes(rows.select(*keys, text))

    found = table.map(read, lambda _: 0, pieces, workers)
    seen = next(found)
    for rows in found:
        if rows.height:
            seen = extremes(pl.concat([seen, rows]))
    differences = {}
    for place, name in zip(places, columns, strict=True):
        spans = seen.group_by(keys).agg(least=pl.col(place).min(), most=pl.col(place).max())
        if (differing := spans.filter(pl.col("least") != pl.col("most"))).height:
            differences[name] = differing.sort(keys)
    return differences


def _names_rows(column: str, differing: pl.DataFrame, n_cells: int) -> bool:
    """Whether a column of an unknown meaning acts like a label: the same few values tell most cells' rows apart."""
    if meaning_of(column) or describes_observation(column) or is_annotation(column):
        return False
    values = pl.concat([differing["least"], differing["most"]]).unique()
    is_few = values.len() <= max(2, differing.height)
    is_measured = values.str.contains(_FRACTIONAL).any()
    return is_few and not is_measured and differing.height >= _SYSTEMATIC_SHARE * n_cells


def _shown(cell: dict[str, str]) -> str:
    sample = f" in sample {cell['sample'].replace(CHANNEL_MARK, '_')!r}" if "sample" in cell else ""
    return f"the ion {cell['ion']!r} of {cell['protein']!r}{sample}"


def _remedy(column: str, layout: Layout) -> str:
    if layout.match:
        for name, remedy in layout.match.format.telling.items():
            if is_among(column, [name]):
                return remedy
    meaning = meaning_of(column)
    merging = "To have them merged, remove the column."
    if meaning in ("sample", "channel") and not layout.sample:
        return f"Give each its own column of intensities, or keep the rows of one. {merging}"
    if meaning == "sample":
        return f'Pass --columns "sample={column}", or "channel={column}" to join it to the sample\'s name. {merging}'
    if meaning == "ion":
        return f'Pass --columns "ion={column}", or "modifications={column}" to join it to the ion\'s name. {merging}'
    if meaning in ROLES:
        return f'Pass --columns "{meaning}={column}". {merging}'
    of_samples = f'"channel={column}" if it tells samples apart, or ' if layout.sample else ""
    return f'Pass --columns {of_samples}"modifications={column}" if it tells ions apart. {merging}'
