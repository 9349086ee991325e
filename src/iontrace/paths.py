"""The paths that a user gives, and their check."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from iontrace.errors import InputError

PathLike = str | os.PathLike[str]
Paths = PathLike | Iterable[PathLike]


def local_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A path is needed, but this is a {type(path).__name__}. Write it to a file, and give that.")
    if re.match(r"\w{2,}://", os.fspath(path)):
        raise InputError(f"{path}: iontrace uses only local files. Copy or mount it first.")
    return Path(os.path.expanduser(path))  # noqa: PTH111 - Path.expanduser raises for a name such as ~draft
