"""Delimited text, xlsx and parquet, read piece by piece so that no cell is misplaced or misread in silence."""

import os
import re
import threading
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, TypeVar

import polars as pl

from iontrace.cube import repeats
from iontrace.errors import InputError, listing
from iontrace.io.files import head
from iontrace.io.frames import FrameFile
from iontrace.io.tables import decimals
from iontrace.io.tables.delimited import read_fields
from iontrace.io.tables.notes import number_format
from iontrace.io.tables.text import Chunk, TextFile
from iontrace.io.tables.workbook import Sheet
from iontrace.notes import Note
from iontrace.threads import Workers, map_in_order

Result = TypeVar("Result")
Float = type[pl.Float32 | pl.Float64]

#: The piece size of a reader that holds the whole table anyway.
LARGE_PIECE = 1 << 25

_PANDAS_INDEX = re.compile(r"__index_level_\d+__")
_MISSING = ["", "na", "nan", "n/a", "#n/a", "null", "filtered"]
#: A name that a spreadsheet would take for a formula is written after one more apostrophe.
_GUARDED = re.compile(r"^'('*[=+\-@\t\r])")
_SURVEY_PIECE = 1 << 23
#: What a cell of parquet is taken to weigh, where a piece is sized in bytes of text.
_CELL_BYTES = 12
#: Each piece of parquet decodes its row group's metadata and dictionaries anew.
_FEWEST_ROWS = 1 << 10
_FIRST_ROWS = 256


class RowRange(NamedTuple):
    start: int
    n_rows: int
    progress: float


Piece = Chunk | RowRange


class BadCell(InputError):
    """Holds the path, the row and the rest of the message apart, so that ``Table.map`` can add the earlier rows."""

    def __str__(self) -> str:
        path, row, rest = self.args
        return f"{path}: data row {row + 1:,}, {rest}"


def loose_name(name: str) -> str:
    """What ``# PSMs``, ``#psms`` and R's ``X..PSMs`` have in common."""
    return re.sub(r"^x(?=\.)|[\W_]+", "", name.lower())


def stripped(column: pl.Series) -> pl.Series:
    """As text without the space around it and with accents composed, and null where that leaves nothing."""
    text = column.cast(pl.String).str.strip_chars()
    if not text.str.len_bytes().equals(text.str.len_chars()):
        text = text.str.normalize("NFC")
    is_empty = (text == "").fill_null(False)
    return text.set(is_empty, None) if is_empty.any() else text


def parse_numbers(column: pl.Series, dtype: Float) -> tuple[pl.Series, pl.Series]:
    """The nearest numbers of that type, and which cells are neither a number nor missing."""
    text = column.cast(pl.String).str.strip_chars()
    numbers = text.cast(dtype, strict=False)
    return numbers, numbers.is_null() & text.is_not_null() & ~text.str.to_lowercase().is_in(_MISSING)


class Table:
    """One table. Text stays text, even ``001`` or ``NA``; only the columns asked for become numbers."""

    def __init__(self, path: Path, sheet: Sheet | None = None) -> None:
        self.path = path
        #: None for parquet.
        self.text = None if head(path, 4) == b"PAR1" else TextFile(path, sheet)
        #: What a user should know of how the table was read, each with ``about_file``. Reading rows may add more.
        self.notes: list[Note] = self.text.notes if self.text else []
        self._forms: dict[frozenset[str], Collection[str]] = {}
        self._surveying = threading.Lock()
        if self.text is None:
            with self._reading_parquet():
                self._scan = pl.scan_parquet(os.path.realpath(path), glob=False)
                self._schema = self._scan.collect_schema()
            fields = [None if _PANDAS_INDEX.fullmatch(name) else name for name in self._schema]
        else:
            fields = [
                name and _GUARDED.sub(r"\1", unicodedata.normalize("NFC", name)) for name in self.text.shape.names
            ]
        self._fields = fields
        #: Each column's place among the fields of a row.
        self.places = {name: place for place, name in enumerate(fields) if name is not None}
        #: Each name once.
        self.columns = list(self.places)
        #: The names that several columns have. Reading one of them is refused.
        self.repeated: list[str] = repeats(name for name in fields if name is not None)

    def add_note(self, note: Note) -> None:
        """Say this about the table's file, unless it has been said."""
        if (line := note.about_file(self.path)) not in self.notes:
            self.notes.append(line)

    def find(self, name: str) -> str | None:
        """The column of this name, in any letter case; or else with other punctuation, as R writes it."""
        exact = next((column for column in self.columns if column.lower() == name.lower()), None)
        return exact or self._loose_names.get(loose_name(name))

    def first(self, *names: str) -> str | None:
        """The column of the first of these names that ``find`` finds."""
        return next(filter(None, map(self.find, names)), None)

    def find_all(self, *names: str) -> list[str]:
        """The columns of those names that ``find`` finds."""
        return list(filter(None, map(self.find, names)))

    def shown_columns(self, most: int = 8) -> str:
        """For a message. Long names differ as often at their end as at their start."""
        return listing((name if len(name) <= 40 else f"{name[:24]}…{name[-15:]}" for name in self.columns), most)

    @cached_property
    def _loose_names(self) -> dict[str, str]:
        return {loose_name(column): column for column in reversed(self.columns)}

    @cached_property
    def plain_columns(self) -> list[str]:
        """The columns that can be read as text: each has a name of its own, and single values."""
        names = [name for name in self.columns if name and name not in self.repeated]
        if self.text:
            return names
        opaque = (pl.Binary, pl.Duration, pl.Object)
        return [name for name in names if not (self._schema[name].is_nested() or self._schema[name] in opaque)]

    def stored_type(self, column: str) -> pl.DataType:
        """The type that a column has in parquet."""
        return self._schema[column]

    def without_plain_numbers(self, columns: Sequence[str]) -> list[str]:
        """The columns that show no number in their first rows; in parquet, those that are not stored as numbers."""
        if self.text is None:
            return [name for name in columns if not self._schema[name].is_numeric()]
        left = {name: self.places[name] for name in columns}
        for row in self.text.first_rows():
            left = {name: at for name, at in left.items() if at >= len(row) or not row[at].replace(".", "").isdigit()}
            if not left:
                break
        return list(left)

    def first_cells(self, columns: Sequence[str]) -> dict[str, list[str]]:
        """The cells of the first rows, as stripped text. A missing value is empty."""
        if not columns:
            return {}
        if self.text:
            rows = list(self.text.first_rows())
            places = {name: self.places[name] for name in columns}
            cells = {name: [row[at].strip() if at < len(row) else "" for row in rows] for name, at in places.items()}
        else:
            frame = self.read_parquet(columns, RowRange(0, _FIRST_ROWS, 0))
            cells = {column.name: stripped(column.alias("")).fill_null("").to_list() for column in frame}
        return {name: ["" if cell.lower() in _MISSING else cell for cell in cells[name]] for name in columns}

    def name_fields_after(self, column: str) -> list[str] | None:
        """Make columns of the nameless fields after this one. None if any there has a name."""
        names = self.text.shape.names if self.text else []
        start = self.places[column] + 1
        if any(names[start:]):
            return None
        added = {f"number {place + 1}": place for place in range(start, len(names))}
        names[start:] = added
        self.places = {name: place for name, place in self.places.items() if name or place < start} | added
        self.columns = list(self.places)
        return list(added)

    def number_repeats(self, column: str) -> list[str]:
        """Make a column of each field that has this name. The first keeps it, and the others get a number."""
        places = [place for place, name in enumerate(self._fields) if name == column]
        named = {f"{column} #{number}" if number > 1 else column: place for number, place in enumerate(places, 1)}
        self.places |= named
        self.columns = list(self.places)
        self.repeated = [name for name in self.repeated if name != column]
        return list(named)

    def require(self, kind: str, *names: str) -> list[str]:
        found = [self.find(name) for name in names]
        if None in found:
            lacking = [name for name, column in zip(names, found, strict=True) if column is None]
            raise InputError(
                f"{self.path}: {kind} needs the columns {listing(names)}, but this lacks {listing(lacking)}. "
                f"It has {self.shown_columns()}. Rename or add them."
            )
        return [column for column in found if column is not None]

    def read(self, numbers: Mapping[str, Float], only: Sequence[str] = ()) -> pl.DataFrame:
        """The whole table, as ``read_piece`` gives it."""
        return pl.concat(self.map(lambda piece: self.read_piece(piece, numbers, only), len, self.pieces(LARGE_PIECE)))

    def pieces(self, size: int, n_columns: int | None = None) -> Iterator[Piece]:
        """At least one piece, each worth about ``size`` bytes of text if ``n_columns`` of them are read."""
        if self.text:
            yield from self.text.chunks(size)
            return
        step = max(_FEWEST_ROWS, size // (_CELL_BYTES * (n_columns or len(self.columns))))
        for start in range(0, self.n_parquet_rows or 1, step):
            yield RowRange(start, step, min(1, (start + step) / (self.n_parquet_rows or 1)))

    def map(
        self,
        read: Callable[[Piece], Result],
        count_rows: Callable[[Result], int],
        pieces: Iterator[Piece],
        workers: int | Workers = 1,
    ) -> Iterator[Result]:
        """Read pieces in order. A cell that ``read`` refuses is reported with its row in the whole table."""
        n_rows = 0
        try:
            for result in map_in_order(read, pieces, workers):
                n_rows += count_rows(result)
                yield result
        except BadCell as error:
            path, row, rest = error.args
            raise InputError(str(BadCell(path, n_rows + row, rest))) from None

    def read_piece(self, piece: Piece, numbers: Mapping[str, Float], only: Sequence[str] = ()) -> pl.DataFrame:
        """All rows that have a value. Text is stripped; what is empty or missing is null.

        Just the columns in ``only`` are read, if there are any.
        """
        names = list(dict.fromkeys(only or self.columns))
        cells = self._cells(piece, names, numbers)
        spare = []
        if isinstance(piece, Chunk):
            spare = [stripped(column) for column in cells[len(names) :]]
            cells = cells[: len(names)]
        columns = []
        faults = []
        for column in cells:
            if column.name not in numbers:
                columns.append(self.as_names(column))
            elif column.dtype.is_numeric():
                columns.append(column.cast(numbers[column.name]))
            else:
                parsed, bad = self.as_numbers(column, numbers[column.name], numbers)
                columns.append(parsed)
                if bad.any():
                    faults.append((column, bad))
        frame = pl.DataFrame(columns)
        has_value = pl.repeat(True, frame.height, eager=True)
        if all(column.has_nulls() for column in columns):
            marks = [bad for _, bad in faults] + [column.is_not_null() for column in spare]
            has_value = frame.select(pl.any_horizontal(pl.all().is_not_null(), *marks)).to_series()
            if isinstance(piece, Chunk) and not has_value.all():
                has_value |= self._has_other_values(piece, names)
            frame = frame.filter(has_value)
        for column in spare:
            values = column.filter(has_value)
            self.refuse(values, values.is_not_null(), "That column has no name, so others may have shifted. Name it.")
        for column, bad in faults:
            self.refuse_text(column.filter(has_value), bad.filter(has_value))
        return frame

    def as_names(self, column: pl.Series) -> pl.Series:
        """Stripped, and without the apostrophe that keeps a name in a text table from being taken for a formula."""
        if isinstance(self.path, FrameFile) and column.dtype.is_float():
            # pandas makes floats of whole numbers as soon as one is missing.
            return stripped(column).str.strip_suffix(".0")
        text = stripped(column)
        return text.str.replace(_GUARDED.pattern, "${1}") if self.text and text.str.starts_with("'").any() else text

    def as_numbers(self, cells: pl.Series, dtype: Float, columns: Collection[str]) -> tuple[pl.Series, pl.Series]:
        """As ``parse_numbers``, and with decimal commas and grouped digits. ``columns`` are all that hold numbers."""
        parsed, bad = parse_numbers(cells, dtype)
        if not bad.any():
            return parsed, bad
        text = stripped(cells)
        forms = decimals.forms_of(text)
        if not (bad & forms.is_not_null()).any():
            return parsed, bad
        with self._surveying:
            if (key := frozenset(columns)) not in self._forms:
                self._forms[key] = self._survey([name for name in self.columns if name in key])
        return parse_numbers(decimals.with_points(text, forms, self._forms[key]), dtype)

    def places_to_be_empty(self, used: Collection[str]) -> list[int]:
        """Fields past the header's end; and where every column is used, those without a name too."""
        if self.text is None:
            return []
        shape = self.text.shape
        start = shape.first_column if len(set(used)) == len(self.columns) else shape.n_headed
        return [place for place in range(start, len(shape.names)) if shape.names[place] is None]

    def refuse_repeated(self, used: Collection[str]) -> None:
        if twice := [name for name in self.repeated if name in used]:
            named = "has no name" if twice == [""] else f"is named {listing(twice)}"
            raise InputError(f"{self.path}: more than one column {named}. Rename or remove them.")

    @cached_property
    def n_parquet_rows(self) -> int:
        with self._reading_parquet():
            return self._scan.select(pl.len()).collect().item()

    def read_parquet(self, columns: Sequence[str], rows: RowRange | None = None) -> pl.DataFrame:
        """Columns as they are stored."""
        if nested := [name for name in columns if self._schema[name].is_nested()]:
            raise InputError(
                f"{self.path}: column {listing(nested)} holds lists or records. Join them into text with ';'."
            )
        # By place, since a name such as '*' would be taken for a pattern.
        scan = self._scan.select(pl.nth([self.places[name] for name in columns]))
        with self._reading_parquet():
            return (scan.slice(rows.start, rows.n_rows) if rows else scan).collect()

    def refuse(self, values: pl.Series, bad: pl.Series, expected: str, rows: pl.Series | None = None) -> None:
        """Raise for the first bad cell of a column, if any. ``rows`` number the cells, if some were dropped."""
        if bad.any():
            row = int(bad.fill_null(False).arg_true()[0])
            found = "empty" if values[row] is None else repr(values[row])
            place = row if rows is None else rows[row]
            raise BadCell(self.path, place, f"column {values.name!r}, is {found}. {expected}")

    def refuse_text(self, values: pl.Series, bad: pl.Series) -> None:
        """Raise for the first cell that ``parse_numbers`` found to be no number."""
        expected = "It must be a number, or empty. Correct or remove it."
        self.refuse(values.cast(pl.String), bad, expected)

    @contextmanager
    def _reading_parquet(self) -> Iterator[None]:
        try:
            yield
        except pl.exceptions.PolarsError:
            raise InputError(f"{self.path}: the parquet file is truncated or damaged. Copy it again.") from None

    def _cells(self, piece: Piece, names: Sequence[str], numbers: Mapping[str, Float]) -> list[pl.Series]:
        """These columns with their empty rows, and after them the fields that must be empty."""
        if isinstance(piece, RowRange):
            return self.read_parquet(names, piece).get_columns()
        assert self.text
        self.refuse_repeated(names)
        n_needed = max((self.places[name] + 1 for name in names if name in numbers), default=2)
        wanted = {self.places[name]: name for name in names}
        spare = {place: f"number {place + 1}" for place in self.places_to_be_empty(names)}
        types = {place: numbers.get(name, pl.String) for place, name in wanted.items()}
        fields = read_fields(self.text, piece, types | dict.fromkeys(spare, pl.String), n_needed)
        return [fields[place].alias(name) for place, name in (wanted | spare).items()]

    def _has_other_values(self, chunk: Chunk, names: Collection[str]) -> pl.Series | bool:
        """A row that is empty only in the columns that are read must not vanish."""
        assert self.text
        if not (others := [self.places[name] for name in set(self.columns).difference(names)]):
            return False
        frame = pl.DataFrame(map(stripped, read_fields(self.text, chunk, dict.fromkeys(others, pl.String)).values()))
        return frame.select(pl.any_horizontal(pl.all().is_not_null())).to_series()

    def _survey(self, columns: list[str]) -> Collection[str]:
        """The forms of number in these columns, from a pass over the whole table, which only odd numbers cause."""
        examples: dict[str, tuple[str, str]] = {}
        for piece in self.pieces(_SURVEY_PIECE, len(columns)):
            cells = self._cells(piece, columns, {})[: len(columns)]
            text = stripped(pl.concat([column.cast(pl.String).alias("") for column in cells], rechunk=True))
            forms = decimals.forms_of(text)
            for at in forms.arg_unique():
                examples.setdefault(forms[at], (columns[at // cells[0].len()], text[at]))
        for form in decimals.unsettled(examples):
            self._refuse_unsettled(*examples[form])
        is_grouped = any(form and form.startswith("grouping") for form in examples)
        has_comma = decimals.has_decimal_commas(examples)
        self.add_note(number_format(has_decimal_comma=has_comma, has_thousands_separators=is_grouped))
        return examples.keys()

    def _refuse_unsettled(self, column: str, cell: str) -> None:
        expected = (
            f"That may be {cell.replace(',', '.')} or {re.sub('[,.]', '', cell)}, and the other numbers do not settle "
            "which. Save the table with decimal points and without thousands separators."
        )

        def count_rows(piece: Piece) -> int:
            cells = self.read_piece(piece, {}, [column]).to_series()
            self.refuse(cells, cells == cell, expected)
            return cells.len()

        sum(self.map(count_rows, int, self.pieces(_SURVEY_PIECE, 1)))
