"""Delimited text and parquet, read piece by piece so that no cell is misplaced or misread in silence."""

import csv
import io
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, TypeVar

import polars as pl

from iontrace.cube import repeats
from iontrace.errors import InputError, listing
from iontrace.io.files import head
from iontrace.io.text import Chunk, TextFile
from iontrace.io.threads import map_in_order

Result = TypeVar("Result")
Float = type[pl.Float32 | pl.Float64]

#: The piece size of a reader that holds the whole table anyway.
LARGE_PIECE = 1 << 25

_PANDAS_INDEX = re.compile(r"__index_level_\d+__")
_MISSING = ["", "na", "nan", "n/a", "#n/a", "null"]
#: What a cell of parquet is taken to weigh, where a piece is sized in bytes of text.
_CELL_BYTES = 12
#: Each piece of parquet decodes its row group's metadata and dictionaries anew.
_FEWEST_ROWS = 1 << 10


class RowRange(NamedTuple):
    start: int
    n_rows: int
    progress: float


Piece = Chunk | RowRange


class BadCell(InputError):
    """Made of the path, the row and the rest of the message, as a piece does not know how many rows precede it."""

    def __str__(self) -> str:
        path, row, rest = self.args
        return f"{path}: data row {row + 1:,}, {rest}"


def loose_name(name: str) -> str:
    """What ``# PSMs``, ``#psms`` and R's ``X..PSMs`` have in common."""
    return re.sub(r"^x(?=\.)|[\W_]+", "", name.lower())


def stripped(column: pl.Series) -> pl.Series:
    """As text without the space around it, and null where that leaves nothing."""
    text = column.cast(pl.String).str.strip_chars()
    return text.set(is_empty, None) if (is_empty := (text == "").fill_null(False)).any() else text


def parse_numbers(column: pl.Series, dtype: Float) -> tuple[pl.Series, pl.Series]:
    """The nearest numbers of that type, and which cells are neither a number nor missing."""
    text = column.cast(pl.String).str.strip_chars()
    numbers = text.cast(dtype, strict=False)
    return numbers, numbers.is_null() & text.is_not_null() & ~text.str.to_lowercase().is_in(_MISSING)


class Table:
    """One table. Text stays text, even ``001`` or ``NA``; only the columns asked for become numbers."""

    def __init__(self, path: Path) -> None:
        self.path = path
        #: None for parquet.
        self.text = None if head(path, 4) == b"PAR1" else TextFile(path)
        if self.text is None:
            with self._reading_parquet():
                self._scan = pl.scan_parquet(path.resolve(), glob=False)
                self._schema = self._scan.collect_schema()
            self.columns = [name for name in self._schema if not _PANDAS_INDEX.fullmatch(name)]
            return
        self._separator = self.text.separator
        header = next(self._rows(self.text.header, self.text.header_line), (0, []))[1]
        self.columns = [name.strip() for name in header]
        if self.columns.count("") > 1:
            raise InputError(f"{path}: several columns have no name. The first line must be the header.")
        if repeated := repeats(self.columns):
            raise InputError(f"{path}: more than one column is named {listing(repeated)}. Rename them.")

    def find(self, name: str) -> str | None:
        """The column of this name, in any letter case; or else with other punctuation, as R writes it."""
        exact = next((column for column in self.columns if column.lower() == name.lower()), None)
        return exact or self._loose_names.get(loose_name(name))

    @cached_property
    def _loose_names(self) -> dict[str, str]:
        return {loose_name(column): column for column in reversed(self.columns)}

    def require(self, kind: str, *names: str) -> list[str]:
        found = [self.find(name) for name in names]
        if None in found:
            lacking = [name for name, column in zip(names, found, strict=True) if column is None]
            raise InputError(
                f"{self.path}: {kind} needs the columns {listing(names)}, but this lacks {listing(lacking)}. "
                f"It has {listing((name[:40] for name in self.columns), 8)}. Rename or add them."
            )
        return [column for column in found if column is not None]

    def read(self, numbers: Mapping[str, Float]) -> pl.DataFrame:
        """The whole table, as ``read_piece`` gives it."""
        return pl.concat(self.map(lambda piece: self.read_piece(piece, numbers), len, self.pieces(LARGE_PIECE)))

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
        workers: int = 1,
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

        Parquet is read just for the columns in ``only``, if there are any.
        """
        if isinstance(piece, RowRange):
            frame = self.read_parquet(only or self.columns, piece)
        else:
            self._check_field_counts(piece)
            try:
                frame = self._read_text(piece.text, numbers)
            except pl.exceptions.PolarsError:
                frame = self._read_text(self._requoted(piece), {})
        columns, faults = [], []
        for column in frame:
            if column.name not in numbers:
                columns.append(stripped(column))
            elif column.dtype.is_numeric():
                columns.append(column.cast(numbers[column.name]))
            else:
                parsed, bad = parse_numbers(column, numbers[column.name])
                columns.append(parsed)
                faults += [(column, bad)] if bad.any() else []
        frame = pl.DataFrame(columns)
        has_value = pl.repeat(True, frame.height, eager=True)
        if all(column.has_nulls() for column in columns):
            has_value = frame.select(pl.any_horizontal(pl.all().is_not_null(), *(bad for _, bad in faults))).to_series()
            frame = frame.filter(has_value)
        for column, bad in faults:
            self.refuse_text(column.filter(has_value), bad.filter(has_value))
        return frame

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
        scan = self._scan.select(pl.nth([self._places[name] for name in columns]))
        with self._reading_parquet():
            return (scan.slice(rows.start, rows.n_rows) if rows else scan).collect()

    def refuse(self, values: pl.Series, bad: pl.Series, expected: str) -> None:
        """Raise for the first bad cell of a column, if there is one."""
        if bad.any():
            row = int(bad.fill_null(False).arg_true()[0])
            found = "empty" if values[row] is None else repr(values[row])
            raise BadCell(self.path, row, f"column {values.name!r}, is {found}. {expected}")

    def refuse_text(self, values: pl.Series, bad: pl.Series) -> None:
        """Raise for the first cell that ``parse_numbers`` found to be no number."""
        expected = "It must be a number with a decimal point, or empty. Correct or remove it."
        self.refuse(values.cast(pl.String), bad, expected)

    @cached_property
    def _places(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self._schema)}

    @contextmanager
    def _reading_parquet(self) -> Iterator[None]:
        try:
            yield
        except pl.exceptions.PolarsError:
            raise InputError(f"{self.path}: the parquet file is truncated or damaged. Copy it again.") from None

    def _read_text(self, text: bytes, numbers: Mapping[str, Float]) -> pl.DataFrame:
        try:
            # Under a first line of our own, polars cannot take the data for compressed, or skip its first bytes.
            return pl.read_csv(
                b"-\n" + self._separator.encode() * (len(self.columns) - 1) + b"\n" + text,
                separator=self._separator,
                has_header=False,
                skip_rows=1,
                schema={name: numbers.get(name, pl.String) for name in self.columns},
                raise_if_empty=False,
            ).slice(1)
        except pl.exceptions.PolarsError as error:
            if numbers:
                raise
            cause = str(error).splitlines()[0][:200]
            raise InputError(f"{self.path}: not a readable table ({cause}). Export it again.") from None

    def _requoted(self, chunk: Chunk) -> bytes:
        """Polars trips over a quote inside a field that is not quoted, such as ``5"``."""
        if b'"' not in chunk.text:
            return chunk.text
        text = io.StringIO()
        rows = (row for _, row in self._rows(chunk.text.decode(), chunk.first_line))
        csv.writer(text, delimiter=self._separator).writerows(rows)
        return text.getvalue().encode()

    def _check_field_counts(self, chunk: Chunk) -> None:
        """Polars fills a short row with nulls, which would read as missing values."""
        separator, expected = self._separator.encode(), len(self.columns)
        if b'"' in chunk.text:
            rows = self._rows(chunk.text.decode(), chunk.first_line)
            counts = ((line, len(row)) for line, row in rows if row)
        else:
            skeleton = chunk.text.translate(None, bytes(set(range(256)) - {*separator, *b"\n"}))
            if skeleton == (separator * (expected - 1) + b"\n") * (len(skeleton) // max(1, expected)):
                return
            lines = enumerate(io.BytesIO(chunk.text), start=chunk.first_line)
            counts = ((number, line.count(separator) + 1) for number, line in lines if not line.isspace())
        for line, count in counts:
            if count != expected:
                cause = "The file may be truncated" if count < expected else "A name may hold the separator"
                raise InputError(
                    f"{self.path}: line {line:,} has {count:,} fields, but the header has {expected:,}. "
                    f"{cause}; correct the line or export the table again."
                )

    def _rows(self, text: str, first_line: int) -> Iterator[tuple[int, Sequence[str]]]:
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=self._separator, strict=True)
        try:
            for row in reader:
                yield first_line - 1 + reader.line_num, row
        except csv.Error as error:
            raise InputError(
                f"{self.path}: line {first_line - 1 + reader.line_num:,} is not delimited text ({error}). "
                "Check its quotes, or export the table again."
            ) from None
