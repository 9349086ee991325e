"""A stream of frames as one parquet file."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import polars as pl
from polars.io.plugins import register_io_source

from iontrace.io.sink import parquet_sink

#: The writer keeps a record of each column of each row group until the end, so wide tables have a limit.
MOST_COLUMNS = 2_000
#: Polars counts rows in 32 bits, unless its other runtime is installed.
MOST_ROWS = 2 ** (32 if pl.get_index_type() == pl.UInt32 else 63) - 1
_GROUP_ROWS = 1 << 19
_GROUP_CELLS = 1 << 23


def write_parquet(frames: Iterator[pl.DataFrame], path: Path) -> None:
    first = next(frames)
    failures: list[BaseException] = []

    def source(*_: object) -> Iterator[pl.DataFrame]:
        try:
            yield from chain([first], frames)
        except BaseException as error:  # polars would turn it into one of its own
            failures.append(error)

    with parquet_sink(path) as stream:
        lazy = register_io_source(source, schema=first.schema)
        lazy.sink_parquet(stream, row_group_size=min(_GROUP_ROWS, _GROUP_CELLS // first.width))
    if failures:
        raise failures[0]
