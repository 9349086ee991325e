"""A new HDF5 file that survives a full disk. Once the library has seen a write fail, it may crash the process."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any


@contextmanager
def create_hdf5(path: Path) -> Iterator[tuple[Any, Callable[[], None]]]:
    """Yields the root group, and a function that raises if a write has failed. Call that after each large write."""
    with _FailureDeferringFile(path) as stream:
        with import_module("h5py").File(stream, "w") as root:
            yield root, stream.check
        stream.check()


class _FailureDeferringFile(io.FileIO):
    """From its first error on, it keeps in memory what is written, as HDF5 reads some of that back."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self._failure: OSError | None = None
        self._kept: list[tuple[int, bytes]] = []

    def write(self, data: Any) -> int:
        start = self.tell()
        whole = memoryview(data).cast("B")
        with self._noting_failure():
            while not self._failure and self.tell() < start + len(whole):
                super().write(whole[self.tell() - start :])
        if self._failure:
            self._kept.append((start, bytes(whole)))
        return len(whole)

    def readinto(self, buffer: Any) -> int:
        start = self.tell()
        whole = memoryview(buffer).cast("B")
        n_read = super().readinto(whole) or 0
        whole[n_read:] = bytes(len(whole) - n_read)
        for place, data in self._kept:
            first, end = max(place, start), min(place + len(data), start + len(whole))
            if first < end:
                whole[first - start : end - start] = data[first - place : end - place]
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        with self._noting_failure():
            super().truncate(size)
        return size or 0

    def check(self) -> None:
        if self._failure:
            raise self._failure

    @contextmanager
    def _noting_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            # Without its traceback, which would keep HDF5's buffer.
            self._failure = OSError(error.errno, error.strerror)
