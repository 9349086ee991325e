"""Making files outlast a loss of power.

A rename is atomic, but the system may store it before the file's contents, which leaves an empty file after a crash.
So a file is synced before it is renamed, and its folder after.
"""

import errno
import os
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

from iontrace.store.files import atomic_write

#: A sync mostly waits, and a file system serves many that wait together with one write of its journal.
_THREADS = 16
_BATCH_FILES = 4096
#: Some file systems cannot sync, or not a folder. They offer nothing better.
_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EROFS)


def sync(path: Path) -> None:
    """A file's contents, or a folder's list of names."""
    is_windows = os.name == "nt"
    if is_windows and path.is_dir():  # it cannot open a folder
        return
    descriptor = os.open(path, os.O_RDWR if is_windows else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise
    finally:
        os.close(descriptor)


def sync_trees(roots: Iterable[Path]) -> None:
    """Files, and folders with all that is in them."""
    paths = (path for root in roots if root.exists() for path in _tree(root))
    with ThreadPoolExecutor(_THREADS) as pool:
        while batch := list(islice(paths, _BATCH_FILES)):
            list(pool.map(sync, batch))


@contextmanager
def durable_write(path: Path) -> Iterator[Path]:
    """As ``atomic_write``, for a file that no checksum guards and no later job would make again."""
    with atomic_write(path) as draft:
        yield draft
        sync(draft)
    sync(path.parent)


def _tree(root: Path) -> Iterator[Path]:
    if not root.is_dir():
        yield root
    for folder, _, names in os.walk(root):
        yield from (Path(folder, name) for name in names)
        yield Path(folder)
