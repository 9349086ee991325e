"""How much MS1 data a run holds, estimated from a few pieces of its file."""

import re
from contextlib import suppress
from importlib import import_module
from pathlib import Path

from iontrace.errors import InputError
from iontrace.io.files import opened
from iontrace.io.run_formats import parts_of
from iontrace.io.spectra.formats import Ms1Size, format_of

_PIECES = 8
_PIECE_BYTES = 1 << 19
_GZIP_RATIO = 3
#: For a file whose pieces show no MS1 scan: it may be all MS1, and a packed point takes at least about this much.
_LEAST_BYTES_PER_POINT = 8
_OPENING = re.compile(rb"<(?:spectrum|scan)\s([^<>]*)>")
_MOST_BYTES_TO_LEVEL = 1000
_LENGTH = re.compile(rb'(?:defaultArrayLength|peaksCount)="(\d{1,9})"')
_LEVEL = re.compile(rb'(?:msLevel=|"MS:1000511"[^<>]*?\svalue=)"(\d)"')
_MOBILITY_ARRAYS = b"mobility array", b"drift time array"


def plain_bytes(file: Path) -> int:
    """An estimate for a gzipped file, and 0 for one that cannot be read."""
    try:
        if file.is_dir():
            return sum(part.stat().st_size for part in parts_of(file))
        return file.stat().st_size * (_GZIP_RATIO if _is_gzipped(file) else 1)
    except OSError:
        return 0


def estimate_ms1(path: Path) -> Ms1Size:
    with suppress(InputError):  # its reader will say what is wrong
        if (run_format := format_of(path)).is_vendor:
            return import_module(run_format.reader).estimate_ms1(path)
    pieces = _pieces(path)
    n_points = 0
    for piece in pieces:
        for opening in _OPENING.finditer(piece):
            length = _LENGTH.search(opening[1])
            level = _LEVEL.search(piece, opening.start(), opening.end() + _MOST_BYTES_TO_LEVEL)
            # A spectrum whose level is in a group of parameters may be MS1.
            if length and (level is None or level[1] == b"1"):
                n_points += int(length[1])
    points_per_byte = n_points / sum(map(len, pieces)) if n_points else 1 / _LEAST_BYTES_PER_POINT
    has_mobility = any(name in piece for piece in pieces for name in _MOBILITY_ARRAYS)
    return Ms1Size(int(points_per_byte * plain_bytes(path)), has_mobility)


def _pieces(path: Path) -> list[bytes]:
    """From all over the file, or from the start of one that cannot be read out of order."""
    with suppress(InputError, OSError):  # its reader will say what is wrong
        size = path.stat().st_size
        if _is_gzipped(path) or size <= _PIECES * _PIECE_BYTES:
            with opened(path) as stream:
                return [stream.read(_PIECES * _PIECE_BYTES)]
        with path.open("rb") as raw:
            pieces = []
            for start in range(size // _PIECES // 2, size, size // _PIECES):
                raw.seek(start)
                pieces.append(raw.read(_PIECE_BYTES))
            return pieces
    return []


def _is_gzipped(file: Path) -> bool:
    return file.suffix.lower() == ".gz"
