"""Reading identifications. Every format gives the columns of ``columns.PSM_COLUMNS``."""

from collections.abc import Callable, Iterator
from pathlib import Path

import polars as pl

from iontrace.errors import InputError
from iontrace.io.files import head
from iontrace.io.psms.columns import PsmFile
from iontrace.io.psms.generic import read_generic
from iontrace.io.psms.idxml import read_idxml
from iontrace.io.psms.pepxml import read_pepxml
from iontrace.io.table import LARGE_PIECE

_XML_FORMATS: dict[bytes, Callable[[Path], PsmFile]] = {
    b"msms_pipeline_analysis": read_pepxml,
    b"<IdXML": read_idxml,
}


def read_psms(path: Path) -> PsmFile:
    """Read a whole file of PSMs."""
    pieces = list(stream_psms(path, LARGE_PIECE))
    return pieces[0]._replace(psms=pl.concat(piece.psms for piece in pieces))


def stream_psms(path: Path, piece_bytes: int) -> Iterator[PsmFile]:
    """Read a file of PSMs in one piece or more, telling its format from its content. XML comes in one."""
    start = head(path)
    for mark, reader in _XML_FORMATS.items():
        if mark in start:
            try:
                return iter([reader(path)])
            except InputError:
                raise
            except (KeyError, ValueError, IndexError) as error:
                cause = f"{error} is missing" if isinstance(error, KeyError) else error
                raise InputError(f"{path}: a PSM cannot be read: {cause}. Export the file again.") from None
    if start.lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").startswith(b"<"):
        raise InputError(f"{path}: this XML is neither pepXML nor idXML. Export the PSMs as one, or as a table.")
    return read_generic(path, piece_bytes)
