"""Writing split spectra for a search engine, as MGF or as indexed mzML.

MGF keeps each spectrum's scan number. In mzML the numbers must be unique, so the spectra are numbered anew, and each
one's id holds the original number. Both keep the scan's time, and start with a note of how the file was made.
"""

import json
import math
import re
from html import unescape
from pathlib import Path
from typing import IO, Any, NamedTuple
from urllib.parse import quote

import numpy as np
import pybase64
from numpy.typing import NDArray

from iontrace.io.spectra.peak_lines import peak_lines
from iontrace.io.spectra.scans import ACTIVATIONS, Recorded
from iontrace.io.spectra.writer import COUNT_UNIT, MOBILITY_UNIT, MZ_UNIT, VOLT_UNIT, IndexedMzml, param

_MARK = "iontrace split-chimeras "
_NOTE = re.compile(re.escape(_MARK) + r"(\{.*\})")
#: The note is written last, when its counts are known.
_NOTE_SLACK = 400
_NOTE_BYTES = 1 << 13
_ENDINGS = (b"END IONS\n", b"</indexedmzML>\n")
#: Search engines keep ids in buffers of a fixed size.
_LONGEST_NAME = 80
_SECOND_UNIT = ' unitCvRef="UO" unitAccession="UO:0000010" unitName="second"'


class SplitSpectra(NamedTuple):
    """A batch. The spectra of one scan follow each other, the primary one first."""

    #: Each one's place in the batch of recorded scans.
    source: NDArray[np.int64]
    #: 0 for the primary spectrum.
    part: NDArray[np.int64]
    precursor_mz: NDArray[np.float64]
    charge: NDArray[np.int64]
    n_pairs: NDArray[np.int64]
    offsets: NDArray[np.int64]
    mz: NDArray[np.float64]
    intensity: NDArray[np.float32]


def read_note(path: Path) -> dict[str, Any] | None:
    """What an earlier split wrote of itself; empty if the file is incomplete, and None if it is not ours."""
    try:
        with path.open("rb") as stream:
            match = _NOTE.search(unescape(stream.read(_NOTE_BYTES).decode("latin-1")))
            stream.seek(max(path.stat().st_size - 20, 0))
            return match and (json.loads(match[1]) if stream.read().endswith(_ENDINGS) else {})
    except (OSError, ValueError):
        return None


class MgfFile:
    def __init__(self, stream: IO[bytes], run: str, note: dict[str, Any]) -> None:
        self._stream = stream
        self._run = _safe(run)
        self._note_size = stream.write(b"# " + _text(note).encode() + b" " * _NOTE_SLACK + b"\n")

    def add(self, scans: list[Recorded], split: SplitSpectra) -> None:
        text, ends = peak_lines(split.mz, split.intensity, split.offsets)
        rows = zip(*(column.tolist() for column in split[:4]), ends[:-1].tolist(), ends[1:].tolist(), strict=True)
        pieces: list[bytes | memoryview] = []
        for source, part, mz, charge, start, end in rows:
            scan = scans[source]
            number = scan.scan_number
            header = (
                f"BEGIN IONS\nTITLE={self._run}.{number}.{number}.{charge} original={number} part={part}\n"
                f"SCANS={number}\nRTINSECONDS={scan.rt_seconds:.4f}\nPEPMASS={mz:.6f}\nCHARGE={charge}+\n"
            )
            pieces += header.encode(), text[start:end], b"END IONS\n"
        self._stream.write(b"".join(pieces))

    def finish(self, note: dict[str, Any]) -> None:
        line = b"# " + _text(note).encode()
        assert len(line) < self._note_size
        self._stream.seek(0)
        self._stream.write(line)


class MzmlFile:
    """Arrays are not compressed: those of fragment scans are too short to gain much.

    Each spectrum's isolation target is its own precursor, since Comet may search the target, not the selected ion.
    """

    _BEFORE_TIME = (
        param(1000580, "MSn spectrum")
        + param(1000511, "ms level", 2)
        + param(1000130, "positive scan")
        + param(1000127, "centroid spectrum")
    )
    _WINDOW = (
        param(1000827, "isolation window target m/z", "%.6f", MZ_UNIT)
        + param(1000828, "isolation window lower offset", "%.4f", MZ_UNIT)
        + param(1000829, "isolation window upper offset", "%.4f", MZ_UNIT)
    )
    _SELECTED = param(1000744, "selected ion m/z", "%.6f", MZ_UNIT) + param(1000041, "charge state", "%d")
    _ARRAYS = "".join(
        f'<binaryDataArray encodedLength="%d">\n{kind}{param(1000576, "no compression")}'
        "<binary>%b</binary>\n</binaryDataArray>\n"
        for kind in (
            param(1000523, "64-bit float") + param(1000514, "m/z array", "", MZ_UNIT),
            param(1000521, "32-bit float") + param(1000515, "intensity array", "", COUNT_UNIT),
        )
    )
    _TEMPLATE = (
        '<spectrum index="%d" id="%b" defaultArrayLength="%d">\n%b'
        f'<precursorList count="1">\n<precursor>\n<isolationWindow>\n{_WINDOW}</isolationWindow>\n'
        f'<selectedIonList count="1">\n<selectedIon>\n{_SELECTED}</selectedIon>\n</selectedIonList>\n%b'
        f'</precursor>\n</precursorList>\n<binaryDataArrayList count="2">\n{_ARRAYS}</binaryDataArrayList>\n'
        "</spectrum>\n"
    ).encode()
    _ACTIVATIONS = {  # noqa: RUF012
        code: f"<activation>\n{param(code or 1000044, name)}</activation>\n".encode()
        for code, (_, name) in (ACTIVATIONS | {0: ("", "dissociation method")}).items()
    }

    def __init__(self, stream: IO[bytes], run: str, note: dict[str, Any]) -> None:
        self._document = IndexedMzml(stream, _text(note))
        self._prefix = f"run={_safe(run)} ".encode() if len(_safe(run)) <= _LONGEST_NAME else b""

    def add(self, scans: list[Recorded], split: SplitSpectra) -> None:
        mz, intensity = (
            np.asarray(column, kind).data.cast("B") for column, kind in zip(split[6:], ("<f8", "<f4"), strict=True)
        )
        document = self._document
        offsets = split.offsets.tolist()
        shared = b""
        rows = zip(*(column.tolist() for column in split[:4]), offsets[:-1], offsets[1:], strict=True)
        for source, part, precursor_mz, charge, start, end in rows:
            scan = scans[source]
            shared = shared if part else self._describe(scan)
            # The new number comes last, where programs that do not know the other fields look for it.
            native_id = b"%boriginal=%d scan=%d" % (self._prefix, scan.scan_number, document.count + 1)
            first, second = (
                pybase64.b64encode(mz[8 * start : 8 * end]),
                pybase64.b64encode(intensity[4 * start : 4 * end]),
            )
            off_centre = precursor_mz - scan.target_mz
            window = precursor_mz, max(scan.below_th + off_centre, 0), max(scan.above_th - off_centre, 0)
            fields = (
                *(document.count, native_id, end - start, shared, *window, precursor_mz, charge),
                *(self._ACTIVATIONS[scan.activation], len(first), first, len(second), second),
            )
            document.add(native_id, self._TEMPLATE % fields)

    def finish(self, note: dict[str, Any]) -> None:
        self._document.finish(_text(note))

    def _describe(self, scan: Recorded) -> bytes:
        """What the spectra of one scan share."""
        volts = param(1001581, "FAIMS compensation voltage", scan.faims_volts, VOLT_UNIT)
        mobility = param(1002815, "inverse reduced ion mobility", scan.mobility, MOBILITY_UNIT)
        return (
            self._BEFORE_TIME
            + ("" if math.isnan(scan.faims_volts) else volts)
            + f'<scanList count="1">\n{param(1000795, "no combination")}<scan>\n'
            + param(1000016, "scan start time", f"{scan.rt_seconds:.4f}", _SECOND_UNIT)
            + ("" if math.isnan(scan.mobility) else mobility)
            + "</scan>\n</scanList>\n"
        ).encode()


def _text(note: dict[str, Any]) -> str:
    return _MARK + json.dumps(note, separators=(",", ":"))


def _safe(run: str) -> str:
    return quote(run, safe="")
