"""Bytes that are put aside and read back once, on disk or in memory."""

import io
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import TracebackType
from typing import IO, Any, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from iontrace.errors import InputError


def damaged(path: Path | None) -> InputError:
    return InputError(
        f"{path}: the scratch file is missing, or not as it was written. "
        "Check the disk, leave the folder alone while iontrace works, and run again."
    )


@contextmanager
def writing_in(folder: Path) -> Iterator[None]:
    """The system's error for a full disk names no file."""
    try:
        yield
    except OSError as error:
        cause = (error.strerror or str(error)).lower()
        raise InputError(f"{folder}: cannot hold scratch files: {cause}. Free some space, or use another.") from None


class Scratch:
    """A file that is removed on leaving the context; without a path, memory. Threads may read it at once.

    It holds arrays made of 32-bit words. Every word must be read exactly once, in any order, so that the sum of
    what was read can be checked against the sum of what was written.
    """

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self._stream: IO[bytes] = path.open("w+b") if path else io.BytesIO()
        self._lock = threading.Lock()
        self._balance = 0
        self.size = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        try:
            self._stream.close()
        finally:
            if self._path:
                self._path.unlink(missing_ok=True)
        if error is None and self._balance % (1 << 32):
            raise damaged(self._path)

    def clear(self) -> None:
        self._stream.truncate(0)
        self.size = self._balance = 0

    def append(self, array: NDArray[Any]) -> None:
        words = array.reshape(-1).view(np.uint32)
        self._stream.seek(self.size)
        self._stream.write(words.data)
        self._balance += int(words.sum(dtype=np.uint32))
        self.size += words.nbytes

    def read(self, offset: int, n_words: int, dtype: DTypeLike) -> NDArray[Any]:
        words = np.empty(n_words, np.uint32)
        with self._lock:
            self._stream.seek(offset)
            if self._stream.readinto(words.data) != words.nbytes:  # type: ignore[attr-defined]
                raise damaged(self._path)
            self._balance -= int(words.sum(dtype=np.uint32))
        return words.view(dtype)
