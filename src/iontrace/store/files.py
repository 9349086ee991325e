"""Files that appear whole or not at all, and checksums of files."""

import ctypes
import os
import shutil
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import IO

import google_crc32c

DRAFT_SUFFIX = ".partial"
_READ_BYTES = 1 << 20
_LEAST_WRITEBACK_BYTES = 1 << 18
_SYNC_FILE_RANGE_WRITE = 2


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Write to a name of one's own, and rename. Two runs of one task can then never tear each other's file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(uuid.uuid4().hex + DRAFT_SUFFIX)
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def start_writeback(stream: IO[bytes]) -> None:
    """Have Linux start on a large file now, so that the commit need not wait for the disk. It is only a hint."""
    if sys.platform == "linux" and stream.tell() >= _LEAST_WRITEBACK_BYTES:
        stream.flush()
        whole_file = ctypes.c_int64(0), ctypes.c_int64(0)
        _libc().sync_file_range(stream.fileno(), *whole_file, _SYNC_FILE_RANGE_WRITE)


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)


def checksum(path: Path) -> list[int] | None:
    """The size and CRC-32C of a file; None if it cannot be read."""
    size = crc = 0
    try:
        with path.open("rb", buffering=0) as stream:
            while data := stream.read(_READ_BYTES):
                size, crc = size + len(data), google_crc32c.extend(crc, data)
    except OSError:
        return None
    return [size, crc]


def share(source: Path, target: Path) -> None:
    """Give a file a second name, or copy it where links are impossible. Stored files are never changed in place."""
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(source, target)
    except OSError:
        with atomic_write(target) as draft:
            shutil.copyfile(source, draft)


def share_folder(source: Path, target: Path) -> None:
    for file in filter(Path.is_file, source.rglob("*")):
        share(file, target / file.relative_to(source))


def remove(path: Path) -> None:
    """A file or a folder, if it is there."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def bytes_under(folder: Path) -> int:
    return sum(Path(home, name).lstat().st_size for home, _, names in os.walk(folder) for name in names)
