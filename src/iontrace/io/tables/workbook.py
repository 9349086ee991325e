"""The sheets of an xlsx workbook, as tab-separated text."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from iontrace.errors import InputError, listing
from iontrace.io.files import head

#: The most bytes of all parts together, unpacked.
LARGEST_UNPACKED = 1 << 29
#: The same as a multiple of the file's size, which real workbooks keep below 30.
LARGEST_RATIO = 100
#: Excel's own limit.
MOST_ROWS = 1 << 20
#: Of a sheet, with the empty cells between the others.
MOST_CELLS = 20_000_000

#: Up to this many bytes unpacked, the ratio does not count.
_ALWAYS_ALLOWED = 1 << 24
#: The parts are searched in blocks that overlap.
_READ = 1 << 20
_OVERLAP = 1 << 14
_FORMULA_WITHOUT_VALUE = re.compile(rb'<c r="(\w+)"(?![^<>]*t="str")[^<>]*><f[^<>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')
_AS_TEXT = "Save the sheet as tab-separated text."
#: Enough to find a header below titles and empty rows.
_START_ROWS = 300
#: Where a zip file has the name of its first member.
_FIRST_NAME_AT = 30
#: How that name begins in a workbook.
_WORKBOOK_PARTS = (b"[Content_Types]", b"_rels/", b"docProps/", b"xl/")


class Sheet(NamedTuple):
    name: str
    #: Each row has the same number of fields.
    text: bytes
    #: The workbook has other sheets too.
    has_others: bool


def is_workbook(path: Path) -> bool:
    """True for any zip file. Reading it says so if it is another kind."""
    start = head(path, 8)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: this is an xls workbook, or one with a password. Save it as plain xlsx, or as text.")
    return start.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def sheet_names(path: Path) -> list[str]:
    with _worksheets(path) as sheets:
        return [sheet.title for sheet in sheets]


def read_sheet(path: Path, name: str | None = None) -> Sheet:
    """The sheet of this name, in any letter case. Without a name, the first visible one that holds a table."""
    with _worksheets(path) as sheets:
        if name is None:
            wanted = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        else:
            wanted = [sheet for sheet in sheets if sheet.title.casefold() == name.casefold()]
        for sheet in wanted:
            if text := _as_text(path, sheet.iter_rows(values_only=True)):
                return Sheet(sheet.title, text, has_others=len(sheets) > 1)
    if name is not None:
        raise InputError(f"{path}: the sheet {name!r} holds no table. Give --sheet another.")
    raise _no_table(path)


def read_sheet_starts(path: Path) -> list[Sheet]:
    """The first rows of each visible sheet that holds a table. There is at least one."""
    starts = []
    with _worksheets(path) as sheets:
        for sheet in sheets:
            first_rows = islice(sheet.iter_rows(values_only=True), _START_ROWS)
            if sheet.sheet_state == "visible" and (text := _as_text(path, first_rows)):
                starts.append(Sheet(sheet.title, text, has_others=len(sheets) > 1))
    if not starts:
        raise _no_table(path)
    return starts


@contextmanager
def _worksheets(path: Path) -> Iterator[list[Any]]:
    try:
        _check_parts(path)
        import openpyxl  # type: ignore[import-untyped, unused-ignore]  # slow to import, and seldom needed

        # An open file, since openpyxl judges a path by its extension. It warns of styles, which are not read.
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            sheets = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False).worksheets
            for sheet in sheets:
                sheet.reset_dimensions()  # some programs state them wrongly
            yield sheets
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        if not head(path, 64)[_FIRST_NAME_AT:].startswith(_WORKBOOK_PARTS):
            raise InputError(
                f"{path}: this is a zip archive that is truncated or damaged. Copy it again, and unpack it."
            ) from None
        raise InputError(f"{path}: the workbook is damaged ({str(error)[:100]}). Copy or save it again.") from None


def _no_table(path: Path) -> InputError:
    return InputError(f"{path}: no sheet holds a table. Check the workbook.")


def _refuse_other_archives(path: Path, members: list[str]) -> None:
    if "xl/workbook.bin" in members or {"mimetype", "content.xml"} <= set(members):
        raise InputError(f"{path}: this is an xlsb or OpenDocument file. Save it as xlsx, or as text.")
    if "[Content_Types].xml" not in members or not any(name.startswith("xl/") for name in members):
        files = [name for name in members if not name.endswith("/")]
        raise InputError(
            f"{path}: this is a zip archive, and its files are {listing(files, 3)}. Unpack it, and give the table."
        )


def _check_parts(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        _refuse_other_archives(path, archive.namelist())
        # zipfile gives no more of a deflated part than its stated size.
        allowed = min(LARGEST_UNPACKED, max(_ALWAYS_ALLOWED, LARGEST_RATIO * path.stat().st_size))
        if sum(part.file_size for part in archive.infolist()) > allowed:
            raise InputError(
                f"{path}: the workbook unpacks to more than {LARGEST_UNPACKED >> 20} MiB or {LARGEST_RATIO} times "
                f"its size, which is the limit. {_AS_TEXT}"
            )
        for part in archive.infolist():
            if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise InputError(f"{path}: the workbook is packed in a way that xlsx does not allow. Save it again.")
            with archive.open(part) as stream:
                text = b""
                while block := stream.read(_READ):
                    text = text[-_OVERLAP:] + block.replace(b"\0", b"")
                    if b"<!ENTITY" in text:
                        raise InputError(f"{path}: the workbook's XML defines entities. {_AS_TEXT}")
                    if b"</f>" in text and (cell := _FORMULA_WITHOUT_VALUE.search(text)):
                        raise InputError(
                            f"{path}: the formula in cell {cell[1].decode()} was never calculated. "
                            "Open the workbook in a spreadsheet, and save it."
                        )


def _as_text(path: Path, sheet: Iterable[Sequence[object]]) -> bytes:
    """Empty if no row has two values, as on a sheet of notes."""
    rows: list[Sequence[object]] = []
    width = n_cells = n_characters = 0
    is_table = False
    for row in sheet:
        filled = [at for at, value in enumerate(row) if value is not None]
        rows.append(row[: filled[-1] + 1] if filled else ())
        width = max(width, len(rows[-1]))
        n_cells += len(row)
        is_table = is_table or len(filled) > 1
        # Any number of cells may share one long text.
        n_characters += sum(len(value) for value in rows[-1] if isinstance(value, str))
        if len(rows) > MOST_ROWS or n_cells > MOST_CELLS or n_characters > LARGEST_UNPACKED:
            raise _too_large(path)
    if width * sum(map(bool, rows)) > MOST_CELLS:
        raise _too_large(path)
    if not is_table:
        return b""
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t")
    writer.writerows([*map(_shown, row), *[""] * (width - len(row))] if row else () for row in rows)
    return text.getvalue().encode()


def _too_large(path: Path) -> InputError:
    return InputError(
        f"{path}: a sheet is past the limit of {MOST_ROWS:,} rows, {MOST_CELLS:,} cells "
        f"or {LARGEST_UNPACKED >> 20} MiB of text. {_AS_TEXT}"
    )


def _shown(value: object) -> object:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date()
    return str(value).upper() if isinstance(value, bool) else value
