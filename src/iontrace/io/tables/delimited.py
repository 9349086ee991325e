"""A chunk of delimited text as columns, with every row held to the table's shape."""

import csv
import io
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

import numpy as np
import polars as pl

from iontrace.errors import InputError, counted
from iontrace.io.tables.text import Chunk, TextFile


def read_fields(
    file: TextFile, chunk: Chunk, types: Mapping[int, type[pl.DataType]], n_needed: int = 0
) -> dict[int, pl.Series]:
    """The fields at these places. If one is not of its type, all are text.

    In a table whose rows leave out their last empty fields, a row needs only ``n_needed``.
    """
    is_regular = _is_regular(file, chunk)
    if not is_regular:
        _check_field_counts(file, chunk, n_needed)
    # Where it skips columns, polars may split rows wrongly at a stray quote, and not say so.
    is_safe = is_regular or b'"' not in chunk.text or not any('"' in "".join(row) for _, row in rows_of(file, chunk))
    with suppress(pl.exceptions.PolarsError):
        return _parse(file, chunk.text if is_safe else _requoted(file, chunk), types)
    try:
        return _parse(file, _requoted(file, chunk), dict.fromkeys(types, pl.String))
    except pl.exceptions.PolarsError as error:
        cause = str(error).splitlines()[0][:200]
        raise InputError(f"{file.path}: not a readable table ({cause}). Export it again.") from None


def _is_regular(file: TextFile, chunk: Chunk) -> bool:
    """Each line has every field, and quotes only stand around whole fields that hold no separator."""
    separator = file.separator.encode()
    width = len(file.shape.names)
    if b'"' not in chunk.text:
        return bool((_count_in_lines(chunk.text, separator[0]) == width - 1).all())
    # The skeleton is the text with only its separators, line feeds and quotes.
    other_bytes = bytes(set(range(256)) - {*separator, *b'\n"'})
    skeleton = chunk.text.translate(None, other_bytes)
    text = b"\n" + chunk.text
    n_opening = text.count(separator + b'"') + text.count(b'\n"')
    n_closing = sum(text.count(b'"' + end) for end in (separator, b"\n", b"\r\n"))
    if not skeleton.count(b'"') == 2 * n_opening == 2 * n_closing or b'"""' in skeleton:
        return False
    skeleton = skeleton.replace(b'""', b"")
    return skeleton == (separator * (width - 1) + b"\n") * (len(skeleton) // width)


def _count_in_lines(text: bytes, code: int) -> np.ndarray:
    """How often each line holds a byte. Unlike the methods of ``bytes``, this lets other threads go on."""
    codes = np.frombuffer(text, np.uint8)
    ends = np.flatnonzero(codes == ord("\n"))
    bits = np.packbits(codes == code, bitorder="little")
    words = np.pad(bits, (0, -bits.size % 8)).view("<u8")
    word = ends >> 6
    bit = (ends & 63).astype(np.uint64)
    before = np.cumsum(np.bitwise_count(words), dtype=np.int64)[word] - np.bitwise_count(words[word] >> bit)
    return np.diff(before, prepend=0)


def _check_field_counts(file: TextFile, chunk: Chunk, n_needed: int) -> None:
    """Polars fills a short row with nulls, which would read as missing values."""
    separator = file.separator.encode()
    expected = len(file.shape.names)
    if b'"' in chunk.text:
        rows = rows_of(file, chunk)
        counts = ((line, len(row)) for line, row in rows if len(row) != expected and "".join(row).strip())
    else:
        lines = enumerate(io.BytesIO(chunk.text), start=chunk.first_line)
        counts = ((number, line.count(separator) + 1) for number, line in lines if line.strip(separator + b" \t\r\n"))
    cut_line = chunk.first_line + chunk.n_lines - 1 if chunk.is_cut else 0
    for line, count in counts:
        # The last field of a line that the file ends in may be incomplete, so it must not be a needed one.
        fewest = n_needed + 1 if line == cut_line else n_needed
        if count == expected or (file.shape.is_ragged and fewest <= count < expected):
            continue
        cause = "The file may be truncated" if count < expected else "A name may hold the separator"
        usual = "the header has" if expected == file.shape.n_headed else "the first rows have"
        raise InputError(
            f"{file.path}: line {line:,} has {counted(count, 'field')}, but {usual} {expected:,}. "
            f"{cause}, or a column lack its name; correct that or export the table again."
        )


def _parse(file: TextFile, text: bytes, types: Mapping[int, type[pl.DataType]]) -> dict[int, pl.Series]:
    width = len(file.shape.names)
    places = sorted(types)
    # Under a first line of our own, polars cannot take the data for compressed, or skip its first bytes.
    rows = pl.scan_csv(
        b"-\n" + file.separator.encode() * (width - 1) + b"\n" + text,
        separator=file.separator,
        has_header=False,
        skip_rows=1,
        schema={str(place): types.get(place, pl.String) for place in range(width)},
        raise_if_empty=False,
        truncate_ragged_lines=True,
    )
    frame = (rows if len(places) == width else rows.select(pl.nth(places))).collect().slice(1)
    return dict(zip(places, frame, strict=True))


def _requoted(file: TextFile, chunk: Chunk) -> bytes:
    """Polars trips over a quote inside a field that is not quoted, such as ``5"``."""
    if b'"' not in chunk.text:
        return chunk.text
    text = io.StringIO()
    csv.writer(text, delimiter=file.separator).writerows(row for _, row in rows_of(file, chunk))
    return text.getvalue().encode()


def rows_of(file: TextFile, chunk: Chunk) -> Iterator[tuple[int, Sequence[str]]]:
    """The fields of each row, after the number of its line."""
    reader = csv.reader(io.StringIO(chunk.text.decode(), newline=""), delimiter=file.separator, strict=True)
    try:
        for row in reader:
            yield chunk.first_line - 1 + reader.line_num, row
    except csv.Error as error:
        raise InputError(
            f"{file.path}: line {chunk.first_line - 1 + reader.line_num:,} is not delimited text ({error}). "
            "Check its quotes, or export the table again."
        ) from None
