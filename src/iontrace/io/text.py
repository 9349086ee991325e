"""A delimited text file as a header and a stream of UTF-8 chunks, each made of whole rows."""

import codecs
import gzip
import re
from collections.abc import Generator, Iterator
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np

from iontrace.errors import InputError
from iontrace.io.fields import end_of_rows
from iontrace.io.files import opened

_SEPARATORS = "\t,;"
_HEADER_READ = 1 << 16
_LAST_ASCII = 127
_LINE_END = re.compile(rb"\r\n|\n|\r(?=[^\n])")


class Chunk(NamedTuple):
    #: Ends with a line feed.
    text: bytes
    first_line: int
    n_lines: int
    #: The share of the file that has been read, which is exactly 1 only for the last chunk.
    progress: float


class TextFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        start = b""
        with closing(self._blocks(_HEADER_READ)) as blocks:
            for block, _ in blocks:
                start += block
                if _LINE_END.search(start.lstrip(b"\r\n")):
                    break
        blank = start[: len(start) - len(start.lstrip(b"\r\n"))]
        end = _LINE_END.search(start + b" ", len(blank))
        header = start[len(blank) : end.start() if end else None]
        self.header_line = len(blank.splitlines()) + 1
        self._check_encoding(header, self.header_line)
        self.header = header.decode()
        self.separator = "\t" if "\t" in self.header else max(_SEPARATORS, key=self.header.count)
        self._header_bytes = end.end() if end else len(start)
        self._ends_with_return = end is not None and end[0] == b"\r"

    def chunks(self, size: int) -> Iterator[Chunk]:
        """The lines below the header, in chunks of about ``size`` bytes, or of a row if that is longer."""
        rest, skip, line = b"", self._header_bytes, self.header_line + 1
        for block, progress in self._blocks(size):
            block, skip = block[skip:], max(0, skip - len(block))
            if self._ends_with_return:
                block = block.replace(b"\r", b"\n")
            if progress == 1:
                text = rest + block
                text += b"" if text.endswith(b"\n") else b"\n"
            elif b'"' in block or b'"' in rest:
                text = rest + block
                cut = end_of_rows(np.frombuffer(text, np.uint8), ord(self.separator))
                text, rest = text[:cut], text[cut:]
            elif cut := block.rfind(b"\n") + 1:
                text, rest = b"".join((rest, memoryview(block)[:cut])), block[cut:]
            else:
                text, rest = b"", rest + block
            if text:
                self._check_encoding(text, line)
                n_lines = _count_lines(text)
                yield Chunk(text, line, n_lines, progress)
                line += n_lines

    def _blocks(self, size: int) -> Generator[tuple[bytes, float], None, None]:
        """The file without a byte-order mark, and with UTF-16 turned into UTF-8."""
        with opened(self.path) as stream:
            on_disk = stream.fileobj if isinstance(stream, gzip.GzipFile) else stream
            n_bytes, n_lines = self.path.stat().st_size, 0
            block = stream.read(max(size, len(codecs.BOM_UTF8) + 1))
            is_utf16 = block.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
            decoder = codecs.getincrementaldecoder("utf-16")()
            block = block.removeprefix(codecs.BOM_UTF8)
            while True:
                is_last = not stream.peek(1)  # type: ignore[attr-defined]
                if is_utf16:
                    try:
                        block = decoder.decode(block, is_last).encode()
                    except UnicodeDecodeError as error:
                        raise self._not_utf8(n_lines + error.object.count(b"\n", 0, error.start) + 1) from None
                    n_lines += block.count(b"\n")
                yield block, 1 if is_last else min(on_disk.tell(), n_bytes) / (n_bytes + 1)
                if is_last:
                    return
                block = stream.read(size)

    def _check_encoding(self, text: bytes, first_line: int) -> None:
        try:
            if np.frombuffer(text, np.uint8).max(initial=0) > _LAST_ASCII:
                text.decode()
        except UnicodeDecodeError as error:
            raise self._not_utf8(first_line + text.count(b"\n", 0, error.start)) from None

    def _not_utf8(self, line: int) -> InputError:
        return InputError(f"{self.path}: line {line:,} is not UTF-8 text. Save the file as UTF-8 text.")


def _count_lines(text: bytes) -> int:
    """Several times as fast as ``bytes.count``, and other threads go on meanwhile."""
    codes, step = np.frombuffer(text, np.uint8), 1 << 20
    return sum(int(np.count_nonzero(codes[at : at + step] == ord("\n"))) for at in range(0, codes.size, step))
