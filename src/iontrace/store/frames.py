"""Tables that pass from one stage to the next. A batch of runs shares a file, which bounds the number of files."""

import io
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from iontrace.store.files import atomic_write
from iontrace.store.tiles import damaged

_COUNT_BYTES = 8


def write_parts(path: Path, parts: Iterable[tuple[str, pl.DataFrame]]) -> None:
    """Named tables, one at a time: each in Arrow's format, then a table of their places, then where that starts."""
    with atomic_write(path) as draft, draft.open("wb") as stream:
        places = []
        for name, table in parts:
            start = stream.tell()
            size = stream.write(_packed(table))
            places.append((name, start, size))
        start = stream.tell()
        stream.write(_packed(pl.DataFrame(places, schema=["name", "start", "size"], orient="row")))
        stream.write(start.to_bytes(_COUNT_BYTES, "little"))


def read_part(path: Path, name: str) -> pl.DataFrame:
    with _reading(path), path.open("rb") as stream:
        end = stream.seek(-_COUNT_BYTES, io.SEEK_END)
        start = stream.seek(int.from_bytes(stream.read(), "little"))
        _, start, size = pl.read_ipc(stream.read(end - start)).row(by_predicate=pl.col("name") == name)
        stream.seek(start)
        return pl.read_ipc(stream.read(size))


def _packed(table: pl.DataFrame) -> bytes:
    """Uncompressed, as a table is read several times, and measured values hardly compress."""
    stream = io.BytesIO()
    table.rechunk().write_ipc(stream)
    return stream.getvalue()


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, pl.exceptions.PolarsError) as error:
        raise damaged(path, error) from None
