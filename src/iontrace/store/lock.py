"""One job at a time in a result folder."""

import errno
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import locket

from iontrace.errors import InputError
from iontrace.store.layout import LOCK

_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL)


class NoLocks(InputError):
    """The file system has none."""


@contextmanager
def locked(store: Path) -> Iterator[None]:
    """The operating system drops the lock when its holder dies."""
    with ExitStack() as stack:
        try:
            stack.enter_context(locket.lock_file(str(store / LOCK), timeout=0))
        except locket.LockError:
            raise InputError(f"{store.parent}: another job is writing here. Wait, or choose another --out.") from None
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            raise NoLocks(
                f"{store.parent}: this file system has no file locks (flock), which keep two jobs from writing one "
                "result. Choose an --out on another, such as a local disk, and move the result afterwards; or have it "
                "mounted with locks, which on Lustre is the option `flock`, and on NFS needs the lock service."
            ) from None
        yield
