"""A delimited text file, or a workbook's sheet, as a header and a stream of UTF-8 chunks, each made of whole rows."""

import codecs
import csv
import gzip
import re
from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from iontrace.errors import InputError
from iontrace.io.files import opened
from iontrace.io.tables.fields import end_of_rows
from iontrace.io.tables.header import SEPARATORS, find_shape
from iontrace.io.tables.notes import chosen_sheet, windows_encoding
from iontrace.io.tables.workbook import Sheet, is_workbook, read_sheet
from iontrace.notes import Note

#: A row of 100,000 samples takes about 2 MB, and a header with as many paths about 10 MB.
LONGEST_LINE = 1 << 26
MOST_COLUMNS = 1_000_000

#: The shape is told from the first lines: about ``_START_BYTES`` of them, but between these two numbers.
_FEWEST_LINES, _MOST_LINES = 8, 256
_START_BYTES = 1 << 15
_START_READ = 1 << 14
_LAST_ASCII = 127
_LINE = re.compile(rb"[^\r\n]*(?:\r\n|\n|\r)")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1a]")
#: UTF-32's little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ENCODING_READ = 256


class Chunk(NamedTuple):
    #: Ends with a line feed.
    text: bytes
    first_line: int
    n_lines: int
    #: The share of the file that has been read, which is exactly 1 only for the last chunk.
    progress: float
    #: The file ends within the last line, and the line feed was added.
    is_cut: bool = False


class TextFile:
    def __init__(self, path: Path, sheet: Sheet | None = None) -> None:
        """Without a ``sheet``, a workbook gives the first that holds a table."""
        self.path = path
        #: What a user should know of how the file was read. Reading it may add to them.
        self.notes: list[Note] = []
        if sheet is None and is_workbook(path):
            sheet = read_sheet(path)
        self._sheet = sheet.text if sheet else None
        if sheet and sheet.has_others:
            self._add_note(chosen_sheet(sheet=sheet.name))
        raw = self._first_lines()
        lines = [self._as_utf8(line, number).decode() for number, line in enumerate(raw, start=1)]
        if (shape := find_shape(lines)) is None:
            raise InputError(f"{path}: the first {_MOST_LINES} lines hold no header. Export the table again.")
        self.shape = shape
        self.separator = shape.separator
        self.header_line = shape.lines.stop
        self.header = "".join(lines[shape.lines.start : shape.lines.stop]).rstrip("\r\n")
        if len(_CONTROL.findall(self.header)) > (1 if len(shape.names) > 2 else 0):  # one may be a stray in a name
            raise InputError(f"{path}: this is no table. Give delimited text, parquet or xlsx.")
        for note in shape.notes:
            self._add_note(note)
        self._header_bytes = sum(map(len, raw[: shape.lines.stop]))
        self._ends_with_return = raw[shape.lines.stop - 1].endswith(b"\r")
        self._first_body_lines = lines[shape.lines.stop :]

    def first_rows(self) -> Iterator[list[str]]:
        """The fields of the rows that the shape was told from, as far as they can be read."""
        with suppress(csv.Error):  # reading the table names the fault
            yield from csv.reader(self._first_body_lines, delimiter=self.separator, skipinitialspace=True)

    def _add_note(self, note: Note) -> None:
        if (line := note.about_file(self.path)) not in self.notes:
            self.notes.append(line)

    def chunks(self, size: int) -> Iterator[Chunk]:
        """The lines below the header, in chunks of about ``size`` bytes, or of a row if that is longer."""
        rest = bytearray()
        n_to_skip = self._header_bytes
        line = self.header_line + 1
        for block, progress in self._blocks(min(size, LONGEST_LINE)):
            n_skipped = min(n_to_skip, len(block))
            block = block[n_skipped:]
            n_to_skip -= n_skipped
            if self._ends_with_return:
                block = block.replace(b"\r", b"\n")
            first_end = block.find(b"\n")
            if len(rest) + (len(block) if first_end < 0 else first_end) > LONGEST_LINE:
                raise self._too_long(line)
            is_cut = False
            if progress == 1:
                text = b"".join((rest, block))
                is_cut = not text.endswith(b"\n")
                if is_cut:
                    text += b"\n"
            elif first_end < 0:
                rest += block
                continue
            elif b'"' in block or b'"' in rest:
                text = b"".join((rest, block))
                cut = end_of_rows(np.frombuffer(text, np.uint8), ord(self.separator))
                rest = bytearray(text[cut:])
                text = text[:cut]
            else:
                cut = block.rfind(b"\n") + 1
                text = b"".join((rest, memoryview(block)[:cut]))
                rest = bytearray(block[cut:])
            if text:
                text = self._as_utf8(text, line)
                if self.shape.is_spaced:  # a quote opens only at the very start of a field
                    text = text.replace(f'{self.separator} "'.encode(), f'{self.separator}"'.encode())
                n_lines = _count_lines(text)
                yield Chunk(text, first_line=line, n_lines=n_lines, progress=progress, is_cut=is_cut)
                line += n_lines

    def _first_lines(self) -> list[bytes]:
        lines: list[bytes] = []
        rest = bytearray()
        with closing(self._blocks(_START_READ)) as blocks:
            for block, progress in blocks:
                rest += block
                # A carriage return at the very end may be half of a line end.
                if end := max(block.rfind(b"\n"), block.rfind(b"\r", 0, -1)) + 1:
                    end += len(rest) - len(block)
                    lines += (found[0] for found in islice(_LINE.finditer(bytes(rest[:end])), _MOST_LINES))
                    del rest[:end]
                if len(rest) > LONGEST_LINE:
                    raise self._too_long(len(lines) + 1)
                if progress == 1 and rest:
                    lines.append(bytes(rest))
                most_bytes = _START_BYTES if len(lines) >= _FEWEST_LINES else LONGEST_LINE
                if len(lines) >= _MOST_LINES or sum(map(len, lines)) > most_bytes:
                    break
        for number, line in enumerate(lines, start=1):
            if len(line) > MOST_COLUMNS and max(map(line.count, SEPARATORS.encode())) >= MOST_COLUMNS:
                raise InputError(
                    f"{self.path}: line {number:,} has more than {MOST_COLUMNS:,} fields, which is the limit. "
                    "Check that the file is a table, and has line ends."
                )
        return lines[:_MOST_LINES]

    def _blocks(self, size: int) -> Generator[tuple[bytes, float], None, None]:
        """The file without a byte-order mark, and with UTF-16 and UTF-32 turned into UTF-8."""
        if self._sheet is not None:
            for start in range(0, len(self._sheet), size):
                yield self._sheet[start : start + size], min(1, (start + size) / len(self._sheet))
            return
        with opened(self.path) as stream:
            on_disk = stream.fileobj if isinstance(stream, gzip.GzipFile) else stream
            n_bytes = self.path.stat().st_size
            n_lines = 0
            block = stream.read(max(size, _ENCODING_READ))
            encoding = _wide_encoding(block[:_ENCODING_READ])
            decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
            block = block.removeprefix(codecs.BOM_UTF8)
            while True:
                is_last = not stream.peek(1)  # type: ignore[attr-defined]
                if decoder:
                    try:
                        block = decoder.decode(block, is_last).encode()
                    except UnicodeDecodeError as error:
                        raise self._not_utf8(n_lines + error.object.count(b"\n", 0, error.start) + 1) from None
                    n_lines += block.count(b"\n")
                yield block, 1 if is_last else min(on_disk.tell(), n_bytes) / (n_bytes + 1)
                if is_last:
                    return
                block = stream.read(size)

    def _as_utf8(self, text: bytes, first_line: int) -> bytes:
        """Each line is judged alone, so that its place in the file and in a chunk cannot matter."""
        if np.frombuffer(text, np.uint8).max(initial=0) <= _LAST_ASCII or _is_utf8(text):
            return text
        lines = text.split(b"\n")
        for at, line in enumerate(lines):
            if not line.isascii() and not _is_utf8(line):
                try:
                    lines[at] = line.decode("cp1252").encode()
                except UnicodeDecodeError:
                    raise self._not_utf8(first_line + at) from None
        self._add_note(windows_encoding())
        return b"\n".join(lines)

    def _not_utf8(self, line: int) -> InputError:
        return InputError(f"{self.path}: line {line:,} is not UTF-8 text. Save the file as UTF-8 text.")

    def _too_long(self, line: int) -> InputError:
        return InputError(
            f"{self.path}: line {line:,} is longer than {LONGEST_LINE >> 20} MiB, which is the limit. "
            "Check that the file is a table, and has line ends."
        )


def _wide_encoding(start: bytes) -> str | None:
    """Without a mark, UTF-16 shows in the zero that goes with each ASCII character."""
    if marked := next((encoding for mark, encoding in _MARKS.items() if start.startswith(mark)), None):
        return marked
    n_even, n_odd = start[::2].count(0), start[1::2].count(0)
    if abs(n_even - n_odd) * 8 <= len(start):
        return None
    return "utf-16-le" if n_odd > n_even else "utf-16-be"


def _is_utf8(text: bytes) -> bool:
    try:
        text.decode()
    except UnicodeDecodeError:
        return False
    return True


def _count_lines(text: bytes) -> int:
    """Several times as fast as ``bytes.count``, and other threads go on meanwhile."""
    codes = np.frombuffer(text, np.uint8)
    step = 1 << 20
    return sum(int(np.count_nonzero(codes[at : at + step] == ord("\n"))) for at in range(0, codes.size, step))
