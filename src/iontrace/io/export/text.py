"""Tables as delimited text. Names are written as they are given, quoted where they must be."""

import io
from collections.abc import Callable, Iterable
from itertools import chain, pairwise
from typing import IO, Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from iontrace.io.export.grid import Grid, spans
from iontrace.threads import map_in_order

#: As text, cells take several times the room, so a block is written in parts.
_TEXT_CELLS = 1 << 18
_TEXT_ROWS = 1 << 16
_FEW_COLUMNS = 128


def write_rows(frames: Iterable[pl.DataFrame], stream: IO[bytes], separator: str = "\t", missing: str = "") -> None:
    for position, frame in enumerate(frames):
        stream.write(_text(frame, separator=separator, null_value=missing, include_header=position == 0))


def write_long(grid: Grid, rows_of: Callable[[Grid], Iterable[pl.DataFrame]], stream: IO[bytes], workers: int) -> None:
    """As ``write_rows`` of ``rows_of(grid)``. Each worker reads a few samples, and turns their rows into text."""

    def texts(samples: slice) -> list[memoryview]:
        frames = enumerate(rows_of(grid.of_samples(samples)))
        return [_text(frame, separator="\t", include_header=at == samples.start == 0) for at, frame in frames]

    for parts in map_in_order(texts, spans(grid.samples.height, _TEXT_ROWS // max(grid.keys.height, 1)), workers):
        stream.writelines(parts)


def write_wide(grid: Grid, stream: IO[bytes], separator: str = "\t", workers: int = 1) -> None:
    """One row per key, with a column for each sample."""
    header = pl.DataFrame({"name": [*grid.keys.columns, *grid.samples.to_series()]})
    stream.write(separator.encode().join(_lines(header, separator)) + b"\n")
    parts = (
        (grid.keys[keys][part], block[:, part].T)
        for keys, block in grid.by_keys()
        for part in spans(block.shape[1], min(_TEXT_ROWS, _TEXT_CELLS // grid.samples.height))
    )
    stream.writelines(map_in_order(lambda part: _rows(*part, separator), parts, workers))


def _rows(names: pl.DataFrame, values: NDArray[Any], separator: str) -> bytes | memoryview:
    if values.shape[1] <= _FEW_COLUMNS:
        numbers = [pl.Series(str(place), column, nan_to_null=True) for place, column in enumerate(values.T)]
        return _text(names.hstack(numbers), separator=separator)
    # Polars is slow with thousands of columns, so it is given the numbers as one.
    lines = zip(_lines(names, separator), _number_lines(values, separator), strict=True)
    return b"".join(chain.from_iterable((name, separator.encode(), numbers, b"\n") for name, numbers in lines))


def _lines(frame: pl.DataFrame, separator: str) -> list[memoryview]:
    """Each row as text, quoted where it must be."""
    text = _text(frame, separator=separator)
    codes = np.frombuffer(text, np.uint8)
    ends = np.flatnonzero(codes == ord("\n"))
    quotes = np.flatnonzero(codes == ord('"'))
    return _cut(text, ends[quotes.searchsorted(ends) % 2 == 0])


def _number_lines(values: NDArray[Any], separator: str) -> list[memoryview]:
    cells = pl.Series(values.reshape(-1), nan_to_null=True)
    text = _text(cells.to_frame(), line_terminator=separator, quote_style="never")
    width = values.shape[1]
    return _cut(text, np.flatnonzero(np.frombuffer(text, np.uint8) == ord(separator))[width - 1 :: width])


def _text(frame: pl.DataFrame, include_header: bool = False, **options: Any) -> memoryview:
    buffer = io.BytesIO()
    frame.write_csv(buffer, include_header=include_header, **options)
    return memoryview(buffer.getvalue())


def _cut(text: memoryview, ends: NDArray[np.intp]) -> list[memoryview]:
    return [text[before + 1 : end] for before, end in pairwise([-1, *ends.tolist()])]
