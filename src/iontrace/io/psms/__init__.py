"""Reading identifications. Every format gives the columns of ``columns.PSM_COLUMNS``, and a tool's a few more."""

import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import polars as pl

from iontrace.columns import parse_columns
from iontrace.errors import InputError
from iontrace.io.files import head
from iontrace.io.psms.columns import PsmFile
from iontrace.io.psms.formats import ROLES
from iontrace.io.psms.idxml import read_idxml
from iontrace.io.psms.mzid import read_mzid
from iontrace.io.psms.mztab import read_mztab
from iontrace.io.psms.pepxml import read_pepxml
from iontrace.io.psms.tables import read_table
from iontrace.io.tables.table import LARGE_PIECE
from iontrace.threads import Workers

_Reader = Callable[[Path, int, int], Iterable[PsmFile]]
_XML_FORMATS: dict[bytes, _Reader] = {
    rb"<(?:\w+:)?MzIdentML\b": read_mzid,
    rb"msms_pipeline_analysis": lambda path, _, max_rank: [read_pepxml(path, max_rank)],
    rb"<IdXML": lambda path, _, max_rank: [read_idxml(path, max_rank)],
}


def read_psms(path: Path, columns: Iterable[str] = (), max_rank: int = 1) -> PsmFile:
    """Read a whole file of PSMs."""
    pieces = list(stream_psms(path, LARGE_PIECE, columns, max_rank))
    warnings = tuple(dict.fromkeys(warning for piece in pieces for warning in piece.warnings))
    notes = tuple(dict.fromkeys(note for piece in pieces for note in piece.notes))
    return pieces[0]._replace(psms=pl.concat(piece.psms for piece in pieces), warnings=warnings, notes=notes)


def stream_psms(
    path: Path, piece_bytes: int, columns: Iterable[str] = (), max_rank: int = 1, workers: int | Workers = 1
) -> Iterator[PsmFile]:
    """Read a file of PSMs in one piece or more, telling its format from its content.

    ``columns`` and ``workers`` are for a table. Of the hits to a spectrum, the best ``max_rank`` count.
    """
    start = head(path)
    for mark, reader in _XML_FORMATS.items():
        if re.search(mark, start):
            return _read_xml(reader, path, piece_bytes, max_rank)
    if start.lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").startswith(b"<"):
        raise InputError(
            f"{path}: this XML is not pepXML, idXML or mzIdentML 1.1 or later. Export the PSMs as one, or as a table."
        )
    if is_mztab(start):
        return read_mztab(path, piece_bytes, max_rank)
    return read_table(path, piece_bytes, parse_columns(columns, ROLES), max_rank, workers)


def is_mztab(start: bytes) -> bool:
    return re.match(rb"\W*+(?:COM\b[^\r\n]*+\s++)*+MTD\t", start) is not None


def _read_xml(reader: _Reader, path: Path, piece_bytes: int, max_rank: int) -> Iterator[PsmFile]:
    try:
        yield from reader(path, piece_bytes, max_rank)
    except InputError:
        raise
    except (KeyError, ValueError, IndexError, OverflowError, pl.exceptions.ComputeError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).partition("\n")[0]
        raise InputError(f"{path}: a PSM cannot be read: {cause}. Export the file again.") from None
