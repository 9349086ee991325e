"""Data frames of pandas or polars as input. Each is written to a scratch file, so that one reader serves both."""

import hashlib
import logging
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import polars as pl

from iontrace.cube import repeats
from iontrace.errors import InputError, listing
from iontrace.io.scratch import writing_in
from iontrace.io.sink import parquet_sink
from iontrace.notes import Note
from iontrace.settings import PathLike, local_path

if TYPE_CHECKING:
    _SystemPath = Path
else:
    _SystemPath = type(Path())  # before Python 3.12, Path itself cannot be subclassed


class _PandasFrame(Protocol):
    @property
    def iloc(self) -> Any: ...


Frame = pl.DataFrame | pl.LazyFrame | _PandasFrame


class FrameFile(_SystemPath):
    """The scratch file of a frame. Messages show only its name, which is like ``the data frame (design)``."""

    def __fspath__(self) -> str:
        return os.path.join(*self.parts)  # noqa: PTH118 - pathlib would ask __str__

    def __str__(self) -> str:
        return self.name


def is_frame(source: object) -> bool:
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(source, pandas.DataFrame):
        return True
    return isinstance(source, pl.DataFrame | pl.LazyFrame)


@contextmanager
def as_files(source: Any, name: str) -> Iterator[Any]:
    """Yield ``source`` as it is, unless it is a frame; then yield the path of a parquet file that holds it.

    ``name`` says what the frame is for. Errors and logged warnings speak of ``the data frame (name)``.
    """
    if isinstance(source, list | tuple) and any(map(is_frame, source)):
        raise InputError(f"{name}: a list cannot hold data frames. Join them into one frame, and pass that.")
    if not is_frame(source):
        yield source
        return
    label = f"the data frame ({name})"
    table = _as_polars(source, label)
    with tempfile.TemporaryDirectory(prefix="iontrace-", ignore_cleanup_errors=True) as scratch:
        folder = Path(scratch).resolve()
        with writing_in(folder), parquet_sink(folder / label) as stream:
            table.write_parquet(stream, compression="lz4", statistics=False)
        del table
        with _hiding(folder):
            yield FrameFile(folder, label)


def table_path(source: PathLike) -> Path:
    """As ``local_path``, but a frame's file goes on being shown as the frame."""
    return source if isinstance(source, FrameFile) else local_path(source)


def placed_in(folder: Path, path: Path) -> Path:
    """Copy a frame's file into a job's folder, where a cluster can reach it. Any other path is returned as it is.

    A job knows its inputs by path, size and time. The copy is named by its contents and has a fixed time, so the
    same frame reuses earlier work, and a changed one does not.
    """
    if not isinstance(path, FrameFile):
        return path
    with path.open("rb") as stream:
        digest = hashlib.file_digest(stream, "sha256").hexdigest()[:32]
    (folder / digest).mkdir(exist_ok=True)
    copy = FrameFile(folder, digest, path.name)
    shutil.copyfile(os.fspath(path), os.fspath(copy))
    os.utime(copy, (0, 0))
    return copy


@contextmanager
def _hiding(folder: Path) -> Iterator[None]:
    """Take a scratch folder out of errors and warnings, for code that has made a plain path of a ``FrameFile``."""
    prefix = f"{folder}{os.sep}"

    def hidden(message: str) -> str:
        return message.replace(prefix, "").replace(repr(prefix)[1:-1], "")

    def hide_in_record(record: logging.LogRecord) -> bool:
        message = hidden(record.getMessage())
        if isinstance(record.msg, Note):
            message = Note(message, record.msg.code, record.msg.facts)
        record.msg = message
        record.args = None
        return True

    logger = logging.getLogger("iontrace")
    logger.addFilter(hide_in_record)
    try:
        yield
    except InputError as error:
        if hidden(str(error)) == str(error):
            raise
        raise InputError(hidden(str(error))) from None
    finally:
        logger.removeFilter(hide_in_record)


def _as_polars(frame: Any, label: str) -> pl.DataFrame:
    if isinstance(frame, pl.LazyFrame):
        frame = frame.collect()
    columns = frame.get_columns() if isinstance(frame, pl.DataFrame) else _pandas_columns(frame, label)
    table = pl.DataFrame([_plain(column) for column in columns])
    if table.is_empty():
        raise InputError(f"{label}: it has no rows or no columns. Check the selection that made it.")
    return table.rechunk()


def _plain(column: pl.Series) -> pl.Series:
    """As a file would have it: NaN is an empty cell, and a list of proteins is joined by semicolons."""
    if column.dtype.is_float():
        return column.fill_nan(None)
    if column.dtype == pl.List(pl.String):
        return column.list.join(";")
    if column.dtype == pl.Object:
        return pl.Series(column.name, [None if cell is None else _text(cell) for cell in column], pl.String)
    if column.dtype in (pl.Categorical, pl.Enum, pl.Null):
        return column.cast(pl.String)
    return column


def _pandas_columns(frame: Any, label: str) -> list[pl.Series]:
    """Each named level of the index is a column too. Polars' own conversion would need pyarrow."""
    if frame.columns.nlevels > 1:
        raise InputError(f"{label}: its columns have {frame.columns.nlevels} levels. Give each column one name.")
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    named = [(str(name), frame.index.get_level_values(name).to_series()) for name in levels]
    named += [(str(name), column) for name, column in frame.items()]
    if repeated := repeats(name for name, _ in named):
        raise InputError(f"{label}: more than one column is named {listing(repeated)}. Rename or remove them.")
    return [_pandas_column(name, column) for name, column in named]


def _pandas_column(name: str, column: Any) -> pl.Series:
    missing = np.flatnonzero(column.isna().to_numpy())
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub":
        return pl.Series(name, column.to_numpy())
    if column.dtype.kind in "fiub":  # a nullable type
        values = column.to_numpy(column.dtype.numpy_dtype, na_value=column.dtype.numpy_dtype.type(0), copy=True)
        return pl.Series(name, values).scatter(missing, None)
    cells = column.to_numpy(object, copy=True)
    cells[missing] = None
    try:
        return pl.Series(name, cells.tolist(), pl.String)
    except TypeError:  # not all cells are text
        return pl.Series(name, [None if cell is None else _text(cell) for cell in cells], pl.String)


def _text(cell: object) -> str:
    return ";".join(map(str, cell)) if isinstance(cell, list | tuple | np.ndarray) else str(cell)
