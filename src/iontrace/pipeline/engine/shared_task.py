"""Handing a stage's task to other processes.

What the tasks of a stage have in common, such as the library, goes through the file system. Only a path then travels
with each item, and a worker that joins late, or takes over from a dead one, needs nothing from the others.
"""

import hashlib
import pickle
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from iontrace.errors import InputError
from iontrace.store.layout import code_fingerprint

_loading = threading.Lock()


class SharedTask(NamedTuple):
    file: str
    digest: bytes
    code: str

    def load(self) -> tuple[Callable[[Any], Any], threading.Semaphore | None]:
        """In a worker: the task, and the turns that the worker's threads take at it."""
        if self.code != code_fingerprint():
            raise InputError("A worker has another version of iontrace than this command. Install the same one on all.")
        with _loading:
            return _load(self.file, self.digest)


@contextmanager
def shared(folder: Path, task: Callable[[Any], Any], threads: int | None) -> Iterator[SharedTask]:
    """No worker runs more than ``threads`` of these tasks at once."""
    data = pickle.dumps((task, threads))
    file = folder / f"{uuid.uuid4().hex}.task"
    file.write_bytes(data)
    yield SharedTask(str(file), hashlib.sha256(data).digest(), code_fingerprint())
    file.unlink()


@lru_cache(maxsize=1)
def _load(file: str, digest: bytes) -> tuple[Callable[[Any], Any], threading.Semaphore | None]:
    try:
        data = Path(file).read_bytes()
    except OSError:
        data = b""
    # The digest came with the item, so only what this job wrote is unpickled.
    if hashlib.sha256(data).digest() != digest:
        raise InputError(
            f"{Path(file).parents[2]}: a worker does not see this folder. "
            "Put the inputs and --out on a file system that all workers have under the same path."
        )
    task, threads = pickle.loads(data)
    return task, threading.Semaphore(threads) if threads else None
