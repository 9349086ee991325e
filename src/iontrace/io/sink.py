"""Parquet files whose writing fails with the system's own error."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, cast


class _Watched(io.RawIOBase):
    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream
        self.failure: OSError | None = None

    def write(self, data: Any) -> int:
        try:
            return self._stream.write(data)
        except OSError as error:
            self.failure = error
            raise


@contextmanager
def parquet_sink(path: Path) -> Iterator[IO[bytes]]:
    """A stream for polars to write to. If the disk fills in a file's footer, polars only speaks of a bad format."""
    with path.open("wb") as stream:
        watched = _Watched(stream)
        try:
            yield cast(IO[bytes], watched)
        finally:
            if watched.failure:
                raise watched.failure
