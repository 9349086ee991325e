"""Delimited text and parquet, read so that no cell is misplaced or misread in silence."""

import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import polars as pl

from iontrace.cube import repeats
from iontrace.errors import InputError, listing
from iontrace.io.files import head, read_utf8

_SEPARATORS = "\t,;"
_PANDAS_INDEX = r"^__index_level_\d+__$"
_MISSING = ["", "na", "nan", "n/a", "#n/a", "null"]


class Table:
    """One table. Text stays text, even ``001`` or ``NA``; only the columns asked for become numbers."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._is_parquet = head(path, 4) == b"PAR1"
        if self._is_parquet:
            self._frame = self._read_parquet()
            self.columns = self._frame.columns
            if nested := [name for name, dtype in self._frame.schema.items() if dtype.is_nested()]:
                raise InputError(
                    f"{path}: column {listing(nested)} holds lists or records. Join them into text with ';'."
                )
            return
        self._text = read_utf8(path).lstrip(b"\r\n")
        first_line = re.match(rb"[^\r\n]*(\r\n|\n|\r)?", self._text)
        assert first_line is not None
        if first_line[1] == b"\r":
            self._text = self._text.replace(b"\r", b"\n")
        header = first_line[0].decode()
        self._separator = "\t" if "\t" in header else max(_SEPARATORS, key=header.count)
        self.columns = [name.strip() for name in next(self._rows(header), (0, []))[1]]
        if self.columns.count("") > 1:
            raise InputError(f"{path}: several columns have no name. The first line must be the header.")
        if repeated := repeats(self.columns):
            raise InputError(f"{path}: more than one column is named {listing(repeated)}. Rename them.")

    def find(self, name: str) -> str | None:
        """The column of this name, in any letter case."""
        return next((column for column in self.columns if column.lower() == name), None)

    def require(self, kind: str, *names: str) -> list[str]:
        found = [self.find(name) for name in names]
        if None in found:
            lacking = [name for name, column in zip(names, found, strict=True) if column is None]
            raise InputError(
                f"{self.path}: {kind} needs the columns {listing(names)}, but this lacks {listing(lacking)}. "
                f"It has {listing((name[:40] for name in self.columns), 8)}. Rename or add them."
            )
        return [column for column in found if column is not None]

    def read(self, numbers: Mapping[str, type[pl.Float32 | pl.Float64]]) -> pl.DataFrame:
        """All rows that have a value. Text is stripped; what is empty or missing is null."""
        if self._is_parquet:
            frame = self._frame
        else:
            self._check_field_counts()
            try:
                frame = self._read_text(numbers)
            except pl.exceptions.PolarsError:
                frame = self._read_text({})
        texts = [name for name in self.columns if name not in numbers]
        unparsed = [name for name in numbers if not frame.schema[name].is_numeric()]
        frame = frame.with_columns(
            *(frame[name].cast(pl.String).str.strip_chars().replace("", None) for name in texts),
            *(self._parse(frame[name].cast(pl.String)) for name in unparsed),
        ).cast(pl.Schema(numbers))
        return frame.filter(~pl.all_horizontal(pl.all().is_null())) if frame[:, 0].has_nulls() else frame

    def refuse(self, values: pl.Series, bad: pl.Series, expected: str) -> None:
        """Raise for the first bad cell of a column, if there is one."""
        if bad.any():
            row = int(bad.fill_null(False).arg_true()[0])
            found = "empty" if values[row] is None else repr(values[row])
            raise InputError(f"{self.path}: data row {row + 1:,}, column {values.name!r}, is {found}. {expected}")

    def _parse(self, column: pl.Series) -> pl.Series:
        text = column.str.strip_chars()
        numbers = text.cast(pl.Float64, strict=False)
        bad = numbers.is_null() & text.is_not_null() & ~text.str.to_lowercase().is_in(_MISSING)
        self.refuse(column, bad, "It must be a number with a decimal point, or empty. Correct or remove it.")
        return numbers

    def _read_parquet(self) -> pl.DataFrame:
        try:
            return pl.read_parquet(self.path.resolve(), glob=False).select(pl.exclude(_PANDAS_INDEX))
        except pl.exceptions.PolarsError:
            raise InputError(f"{self.path}: the parquet file is truncated or damaged. Copy it again.") from None

    def _read_text(self, numbers: Mapping[str, type[pl.Float32 | pl.Float64]]) -> pl.DataFrame:
        try:
            return pl.read_csv(
                self._text,
                separator=self._separator,
                has_header=False,
                skip_rows=1,
                schema={name: numbers.get(name, pl.String) for name in self.columns},
                raise_if_empty=False,
            )
        except pl.exceptions.PolarsError as error:
            if numbers:
                raise
            cause = str(error).splitlines()[0][:200]
            raise InputError(f"{self.path}: not a readable table ({cause}). Export it again.") from None

    def _check_field_counts(self) -> None:
        """Polars fills a short row with nulls, which would read as missing values."""
        separator, expected = self._separator.encode(), len(self.columns)
        if b'"' in self._text:
            counts = ((line, len(row)) for line, row in self._rows(self._text.decode()) if row)
        else:
            lines = enumerate(io.BytesIO(self._text), start=1)
            counts = ((number, line.count(separator) + 1) for number, line in lines if not line.isspace())
        for line, count in counts:
            if count != expected:
                cause = "The file may be truncated" if count < expected else "A name may hold the separator"
                raise InputError(
                    f"{self.path}: line {line:,} has {count:,} fields, but the header has {expected:,}. "
                    f"{cause}; correct the line or export the table again."
                )

    def _rows(self, text: str) -> Iterator[tuple[int, Sequence[str]]]:
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=self._separator, strict=True)
        try:
            for row in reader:
                yield reader.line_num, row
        except csv.Error as error:
            raise InputError(
                f"{self.path}: line {reader.line_num:,} is not delimited text ({error}). "
                "Check its quotes, or export the table again."
            ) from None
