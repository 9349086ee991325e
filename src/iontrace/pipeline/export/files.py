"""Where an export may be written, and how it appears: whole or not at all, and never in another file's place."""

import gzip
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

from polars.exceptions import PolarsError

from iontrace.errors import InputError
from iontrace.store.durable import durable_write
from iontrace.store.layout import STORE, read_record
from iontrace.store.output import TEXT_FILES

_GZIP_LEVEL = 3


def check_target(path: Path) -> None:
    """A result does not list its inputs, so the way to spare them is to replace nothing."""
    real = Path(os.path.realpath(path))
    if any(read_record(folder) is not None for folder in real.parents):
        raise InputError(f"{path}: this is inside a result's store. Choose another --out.")
    if real.name.lower() in TEXT_FILES and (real.parent / STORE).exists():
        raise InputError(f"{path}: this name belongs to the result in that folder. Choose another for --out.")
    if os.path.lexists(path):
        raise InputError(f"{path}: this exists, and an export replaces nothing. Remove it, or choose another --out.")


@contextmanager
def appearing(path: Path) -> Iterator[Path]:
    """Yields the place for a draft."""
    try:
        with durable_write(path) as draft:
            yield draft
            check_target(path)  # a large export takes long
    except (OSError, PolarsError) as error:
        # Polars wraps the system's error in words of its own.
        code = re.search(r"(?:\(os error |\[Errno )(\d+)", str(error))
        if not code and not isinstance(error, OSError):
            raise
        cause = os.strerror(int(code[1])) if code else str(error)
        raise InputError(f"{path}: cannot write here: {cause.lower()}. Mend that, or choose another --out.") from None


@contextmanager
def text_stream(draft: Path, *, gzipped: bool) -> Iterator[IO[bytes]]:
    with draft.open("wb") as stream:
        if gzipped:
            # Without a name or a time, so that the same table gives the same bytes.
            with gzip.GzipFile("", "wb", _GZIP_LEVEL, stream, mtime=0) as packed:
                yield cast(IO[bytes], packed)
        else:
            yield stream
