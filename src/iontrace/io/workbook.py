"""The first sheet of an xlsx workbook that holds a table, as tab-separated text."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path

from iontrace.errors import InputError

#: Of all parts together, unpacked; and as a multiple of the file's size, which real workbooks keep below 30.
LARGEST_UNPACKED, LARGEST_RATIO = 1 << 29, 100
#: Excel's own limit on rows; and on the cells of a sheet, with the empty ones between them.
MOST_ROWS, MOST_CELLS = 1 << 20, 20_000_000

_ALWAYS_ALLOWED, _READ, _OVERLAP = 1 << 24, 1 << 20, 1 << 14
_FORMULA_WITHOUT_VALUE = re.compile(rb'<c r="(\w+)"(?![^<>]*t="str")[^<>]*><f[^<>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')
_AS_TEXT = "Save the sheet as tab-separated text."


def is_workbook(path: Path, start: bytes) -> bool:
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: this is an xls workbook, or one with a password. Save it as plain xlsx, or as text.")
    return start.startswith(b"PK\x03\x04")


def read_sheet(path: Path) -> tuple[bytes, list[str]]:
    """The text, in which each row has the same number of fields, and any notice."""
    try:
        _check_parts(path)
        import openpyxl  # type: ignore[import-untyped, unused-ignore]  # slow to import, and seldom needed

        # An open file, since openpyxl judges a path by its extension. It warns of styles, which are not read.
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            sheets = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False).worksheets
            for sheet in sheets:
                sheet.reset_dimensions()  # some programs state them wrongly
                if sheet.sheet_state == "visible" and (text := _as_text(path, sheet.iter_rows(values_only=True))):
                    return text, [f"{path}: read the sheet {sheet.title!r}, and no other."] * (len(sheets) > 1)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(
            f"{path}: this zip file is damaged, or no xlsx workbook ({str(error)[:100]}). Unpack it, or save it again."
        ) from None
    raise InputError(f"{path}: no sheet holds a table. Check the workbook.")


def _check_parts(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        archive.getinfo("[Content_Types].xml")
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
    width, n_cells, n_characters, is_table = 0, 0, 0, False
    for row in sheet:
        filled = [at for at, value in enumerate(row) if value is not None]
        rows.append(row[: filled[-1] + 1] if filled else ())
        width, n_cells, is_table = max(width, len(rows[-1])), n_cells + len(row), is_table or len(filled) > 1
        # Any number of cells may share one long text.
        n_characters += sum(len(value) for value in rows[-1] if isinstance(value, str))
        if len(rows) > MOST_ROWS or n_cells > MOST_CELLS or n_characters > LARGEST_UNPACKED:
            raise _too_large(path)
    if width * sum(map(bool, rows)) > MOST_CELLS:
        raise _too_large(path)
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t")
    writer.writerows([*map(_shown, row), *[""] * (width - len(row))] if row else () for row in rows if is_table)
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
