"""Frames that are put aside between the passes over a file."""

import io
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import google_crc32c
import polars as pl

from iontrace.io.scratch import damaged


class Shelf:
    """Frames in numbered groups. Iterating gives those of group 0, in the order they came.

    The first ``held_bytes`` of them stay in memory, and the others go to a scratch file. They are bytes even in
    memory, since a frame may keep alive all the text that its cells were cut from. Any thread may pack and unpack.
    """

    def __init__(self, path: Path, cleanup: ExitStack, held_bytes: int) -> None:
        self._path = path
        self._room = held_bytes
        cleanup.callback(path.unlink, missing_ok=True)
        self._stream: IO[bytes] = cleanup.enter_context(path.open("w+b"))
        #: Each frame; or its offset, size and checksum.
        self._entries: dict[int, list[bytes | tuple[int, int, int]]] = defaultdict(list)

    def pack(self, frame: pl.DataFrame) -> bytes:
        return frame.write_ipc_stream(None, compression="uncompressed" if self._room > 0 else "lz4").getvalue()

    def put(self, packed: bytes, group: int = 0) -> None:
        if self._room > 0:
            self._room -= len(packed)
            self._entries[group].append(packed)
        else:
            self._entries[group].append((self._stream.seek(0, io.SEEK_END), len(packed), google_crc32c.value(packed)))
            self._stream.write(packed)

    def packed(self, group: int = 0) -> Iterator[bytes]:
        for entry in self._entries[group]:
            yield entry if isinstance(entry, bytes) else self._read(*entry)

    def __iter__(self) -> Iterator[pl.DataFrame]:
        return map(unpack, self.packed())

    def _read(self, offset: int, size: int, checksum: int) -> bytes:
        self._stream.seek(offset)
        data = self._stream.read(size)
        if google_crc32c.value(data) != checksum:
            raise damaged(self._path)
        return data


def unpack(packed: bytes) -> pl.DataFrame:
    return pl.read_ipc_stream(packed)
