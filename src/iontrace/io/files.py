"""Finding and opening input files."""

import glob
import gzip
import os
import re
import unicodedata
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import IO, cast

from iontrace.errors import InputError, listing
from iontrace.io.run_formats import RUN_FORMATS
from iontrace.settings import PathLike, local_path

RUN_SUFFIXES = tuple(suffix for run_format in RUN_FORMATS for suffix in run_format.suffixes)
ID_SUFFIXES = (
    *(".pep.xml", ".pepxml", ".idxml", ".mzid", ".mztab"),
    *(".tsv", ".csv", ".txt", ".psmtsv", ".pout", ".parquet"),
)
#: A gzip file may unpack to this many times its size, and this many bytes more.
MAX_GZIP_RATIO = 500
GZIP_ALLOWANCE_BYTES = 1 << 25
#: For text that is read whole: a list of 100,000 paths has some 20 MB.
MAX_LIST_BYTES = 1 << 26
MAX_LINE_BYTES = 1 << 24
_BLOCK_BYTES = 1 << 20
_LONGEST_PATH = 4096
#: Search engines name a run by whichever of its files they read or wrote.
_OTHER_SUFFIXES_OF_RUNS = (
    *(".gz", ".wiff", ".wiff2", ".htrms", ".mgf", ".mzmlb"),
    *(".pep.xml", ".pepxml", ".idxml"),
)
_RUN_NAME_SUFFIXES = re.compile(
    f"({'|'.join(map(re.escape, sorted({*RUN_SUFFIXES, *_OTHER_SUFFIXES_OF_RUNS})))})+$", flags=re.IGNORECASE
)

#: From a folder and suffixes, to the files that the folder stands for.
_Lister = Callable[[Path, tuple[str, ...]], list[Path]]


def run_name(path: PathLike) -> str:
    """A file's name less its folders, Windows ones too, and its extensions. Other dots stay."""
    name = re.split(r"[/\\]", os.fspath(path).strip().rstrip("/\\"))[-1]
    return unicodedata.normalize("NFC", _RUN_NAME_SUFFIXES.sub("", name) or name)


def has_suffix(path: Path, suffixes: tuple[str, ...]) -> bool:
    return path.name.lower().removesuffix(".gz").endswith(suffixes)


def files_inside(folder: Path, suffixes: tuple[str, ...]) -> list[Path]:
    return [file for file in folder.iterdir() if has_suffix(file, suffixes) and not file.name.startswith(".")]


def expand(
    given: PathLike | Iterable[PathLike], suffixes: tuple[str, ...], role: str, inside: _Lister = files_inside
) -> list[Path]:
    """List the files that paths, folders, globs and ``@list.txt`` stand for, each once, in order of name."""
    found: dict[tuple[str, str], Path] = {}
    real_folder = cache(os.path.realpath)  # on a cluster's file system, each look-up is slow
    entries = [given] if isinstance(given, str | os.PathLike) else given
    for entry in entries:
        for path in _expand_one(os.fspath(entry), suffixes, role, inside):
            folder, name = os.path.split(path.resolve() if path.is_symlink() else path)
            found.setdefault((real_folder(folder), name), path)
    if not found:
        raise InputError(f"No {role} were given. Name files, a folder, a quoted glob or @list.txt.")
    return sorted(found.values(), key=lambda path: (run_name(path), str(path)))


def read_lines(path: Path) -> list[str]:
    """The lines of a short list, stripped, without empty ones."""
    return [line.strip() for line in read_utf8(path).decode().splitlines() if line.strip()]


def read_utf8(path: Path, most_bytes: int = MAX_LIST_BYTES) -> bytes:
    """A whole text file, as UTF-8 without a byte-order mark."""
    data = _read_whole(path, most_bytes)
    try:
        if data.startswith((b"\xff\xfe", b"\xfe\xff")):
            return data.decode("utf-16").encode()
        if not data.isascii():
            data.decode()
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}: line {line:,} is not UTF-8 text. Save the file as UTF-8 text.") from None
    return data.removeprefix(b"\xef\xbb\xbf")


def _read_whole(path: Path, most_bytes: int) -> bytes:
    blocks = []
    n_bytes = 0
    line_start = 0
    with opened(path) as stream:
        on_disk = path.stat().st_size
        while block := stream.read(_BLOCK_BYTES):
            if max(on_disk, n_bytes + len(block)) > most_bytes:
                raise InputError(
                    f"{path}: the file is over the limit of {most_bytes >> 20:,} MiB. "
                    "Check that it is the right one, or shorten it."
                )
            if line_end := max(block.rfind(b"\n"), block.rfind(b"\r")) + 1:
                line_start = n_bytes + line_end
            n_bytes += len(block)
            if n_bytes - line_start > MAX_LINE_BYTES:
                raise InputError(
                    f"{path}: a line is over the limit of {MAX_LINE_BYTES >> 20} MiB. Check that it is the right file."
                )
            blocks.append(block)
    return b"".join(blocks)


def head(path: Path, size: int = 1 << 14) -> bytes:
    """A file's first bytes, for telling its format. Zero bytes go, so that UTF-16 looks like ASCII."""
    with opened(path) as stream:
        return stream.read(size).replace(b"\0", b"")


class _BoundedGzip(gzip.GzipFile):
    """Refuses a small file that unpacks to a vast one."""

    def __init__(self, path: Path, raw: IO[bytes]) -> None:
        super().__init__(fileobj=raw)
        self._path = path
        self._raw = raw
        self._unchecked_bytes = 0

    def read(self, size: int | None = -1) -> bytes:
        if size is None or size < 0:
            return b"".join(iter(lambda: self.read(_BLOCK_BYTES), b""))
        return self._checked(super().read(size))

    def read1(self, size: int = -1) -> bytes:
        return self._checked(super().read1(size))

    def readline(self, size: int | None = -1) -> bytes:
        return self._checked(super().readline(size))

    def _checked(self, data: bytes) -> bytes:
        self._unchecked_bytes += len(data)
        if self._unchecked_bytes >= _BLOCK_BYTES:  # asking for the position costs more than a short line does
            self._unchecked_bytes = 0
            if self.tell() > GZIP_ALLOWANCE_BYTES + MAX_GZIP_RATIO * self._raw.tell():
                raise InputError(
                    f"{self._path}: the gzip file unpacks to over {MAX_GZIP_RATIO} times its size, which is the limit. "
                    "If it is sound, unpack it first."
                )
        return data


@contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
    """Open a plain or gzipped file. Whatever goes wrong in reading it becomes an ``InputError``."""
    try:
        with path.open("rb") as raw:
            stream = _BoundedGzip(path, raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
            if not stream.peek(1):
                raise InputError(f"{path}: the file is empty. Copy or export it again.")
            yield cast(IO[bytes], stream)
    except EOFError:
        raise InputError(f"{path}: the gzip file is truncated. Copy or download it again.") from None
    except (gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{path}: the gzip file is damaged ({error}). Copy or download it again.") from None
    except OSError as error:
        cause = (error.strerror or str(error)).lower()
        raise InputError(f"{path}: cannot be read: {cause}. Check the path and its permissions.") from None


def _expand_one(entry: str, suffixes: tuple[str, ...], role: str, inside: _Lister) -> list[Path]:
    if len(entry) > _LONGEST_PATH or "\0" in entry:
        raise InputError(f"{entry[:60]!r}... is not a path. A list of {role} has one on each line.")
    path = local_path(entry)
    if os.path.isdir(path):  # noqa: PTH112 - Path.is_dir raises for a name that is too long
        if not (files := inside(path, suffixes)):
            raise InputError(f"{path}: the folder holds no {role} ({listing(suffixes, 9)}). Name the files.")
        return files
    if os.path.exists(path):  # noqa: PTH110
        return [path]
    if entry.startswith("@"):
        lines = [line for line in read_lines(Path(entry[1:])) if not line.startswith("#")]
        entries = [os.path.join(".", line) for line in lines]  # noqa: PTH118
        return [file for listed in entries for file in _expand_one(listed, suffixes, role, inside)]
    matches = glob.glob(str(path), recursive=True)  # noqa: PTH207 - Path.glob takes no absolute pattern
    if not matches:
        raise InputError(f"{path}: no such file. Check the path.")
    return [file for match in matches for file in _expand_one(match, suffixes, role, inside)]
