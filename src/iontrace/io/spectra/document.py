"""An mzML file as a stream of spectra, of which only one block is held at a time.

It checks the count of spectra and the document's end.
"""

import re
from collections.abc import Iterator
from io import BufferedIOBase
from pathlib import Path
from typing import IO, cast

from iontrace.errors import InputError
from iontrace.io.spectra.markup import END_TAG, ID, MAX_PARAMS_BYTES, Unrecognised, attribute, required
from iontrace.io.xml import MAX_ELEMENT_BYTES, check_xml, past_limit

BLOCK_BYTES = 1 << 22
_COUNT = attribute(b"count")
# Each of these ends at the next tag or at the end of the text, so that none takes quadratic time on unclosed ones.
_GROUP = re.compile(rb"<referenceableParamGroup(\s[^<>]*?)(?:/>|>(.*?)(?:</referenceableParamGroup>|\Z))", re.DOTALL)
_LIST_START = re.compile(rb"<spectrumList(\s[^<>]*)?>")
_COMMENT = re.compile(rb"<!--.*?(-->|\Z)", re.DOTALL)
_ROOT = re.compile(rb"<mzML[\s>]")


class Document:
    """Places refer to ``text``, and hold until the next block is read."""

    def __init__(self, stream: IO[bytes], path: Path) -> None:
        self._stream = cast(BufferedIOBase, stream)
        self.path = path
        self.text = bytearray()
        #: Where the spectra that have been read end, and how many they are.
        self.position = self.n_read = 0
        #: The markup of each group of parameters.
        self.groups: dict[bytes, bytes] = {}
        self._n_declared = self._read_header()

    def spectra(self) -> Iterator[tuple[int, int]]:
        """Where each starts and ends."""
        while True:
            while span := self.next_in_block():
                yield span
            if not self.read_block():
                return

    def pass_over(self, n_spectra: int, end: int) -> None:
        """For spectra that have been read from ``text`` directly."""
        self.n_read += n_spectra
        self.position = end

    def next_in_block(self) -> tuple[int, int] | None:
        """Where the next spectrum starts, and where its end tag does. None if the block has no further whole one."""
        end = self.text.find(END_TAG, self.position)
        checked = self.position, (end if end >= 0 else len(self.text))
        if self.text.find(b"!", *checked) >= 0 and self.text.find(b"<!", *checked) >= 0:
            raise Unrecognised("comments or CDATA")
        if end < 0:
            return None
        start = self.text.find(b"<spectrum", self.position, end)
        if start < 0:
            raise Unrecognised("layout of spectra")
        self.pass_over(1, end + len(END_TAG))
        return start, end

    def read_block(self) -> bool:
        """Once the block's spectra have been read. False if they were the last."""
        if any(self.text.find(tag, self.position) >= 0 for tag in (b"</spectrumList", b"</run")):
            self._read_end()
            return False
        self._read_more(f"after {self.n_read:,} of {self._n_declared:,} spectra")
        return True

    def _read_end(self) -> None:
        while self.text.find(b"</mzML", self.position) < 0:
            self.position = max(self.position, len(self.text) - 16)
            self._read_more("after its spectra")
        while self._stream.read(BLOCK_BYTES):  # gzip checks its checksum at the end
            pass
        # A slice of a run often keeps the whole run's count. What matters is that no spectrum was passed over.
        count, declared = self.n_read, self._n_declared
        if count > declared > 0 or (count != declared and count != check_xml(self.path, "spectrum")):
            raise Unrecognised("layout of spectra")

    def _read_header(self) -> int:
        self._read_more("in its header")
        if not _ROOT.search(self.text) and len(self.text) > 1000:
            raise Unrecognised("encoding or namespace prefix")
        while not (start := _LIST_START.search(self.text)):
            if b"</mzML" in self.text:
                raise Unrecognised("lack of a spectrum list")
            if len(self.text) > MAX_PARAMS_BYTES:
                raise Unrecognised("long header")
            self._read_more("in its header")
        header = _COMMENT.sub(lambda comment: b"" if comment[1] else b"<!", self.text[: start.start()])
        count = _COUNT.search(start[0])
        if b"<!" in header or count is None or not count[1].isdigit():
            raise Unrecognised("style of XML")
        for attributes, params in _GROUP.findall(header):
            self.groups[required(ID, attributes)] = params
        declared = int(count[1])
        self.position = start.end()
        return declared

    def _read_more(self, place: str) -> None:
        """Keep what has not been read, and fill the same memory up again."""
        n_kept = len(self.text) - self.position
        if n_kept >= MAX_ELEMENT_BYTES:
            raise past_limit(self.path, f"an element {place} is over the limit of {MAX_ELEMENT_BYTES >> 20} MiB")
        self.text[:n_kept] = self.text[self.position :]
        self.position = 0
        # Doubling keeps the searches of a long element linear.
        size = min(max(BLOCK_BYTES, 2 * n_kept), MAX_ELEMENT_BYTES)
        self.text += bytes(max(size - len(self.text), 0))
        with memoryview(self.text)[n_kept:size] as room:
            n_new = self._stream.readinto(room)
        if not n_new:
            raise InputError(f"{self.path}: the file is truncated: it ends {place}. Copy or convert it again.")
        del self.text[n_kept + n_new :]
