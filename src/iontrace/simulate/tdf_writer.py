"""Writing a timsTOF's ``.d`` folder, with the tables and columns that a reader of ddaPASEF needs."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import zstandard

from iontrace.backends.protocol import Floats
from iontrace.io.spectra.bruker.frames import HEADER, STANDARD_ACCUMULATION_MS, ZSTD_COMPRESSION, RawPeaks
from iontrace.io.spectra.bruker.tables import DDA_PASEF, FRAMES_FILE, MS1, TABLES_FILE

N_SCANS = 927
N_TOF_INDICES = 397_000
# A calibration like a timsTOF Pro's, from m/z 100 to 1,700 and from a 1/K0 of 1.64 to 0.6.
_TIMEBASE_NS, _DELAY_NS, _C0, _C1, _C2 = 0.2, 25_567.0, 322.0, 156_861.0, 0.0016
_RAMP = {"C0": 1, "C1": N_SCANS - 1, "C2": 211.6, "C3": 75.2, "C4": 33.3, "C6": -0.009, "C7": 134.2}
_CELSIUS = 25.0
_TABLES = {
    "GlobalMetadata": "Key, Value",
    "MzCalibration": "Id, ModelType, DigitizerTimebase, DigitizerDelay, T1, T2, dC1, dC2, C0, C1, C2, C3, C4",
    "TimsCalibration": f"Id, ModelType, {', '.join(_RAMP)}",
    "Frames": "Id, Time, Polarity, ScanMode, MsMsType, TimsId, NumScans, NumPeaks, MzCalibration, T1, T2, "
    "TimsCalibration, AccumulationTime",
    "Precursors": "Id, LargestPeakMz, AverageMz, MonoisotopicMz, Charge, ScanNumber, Intensity, Parent",
    "PasefFrameMsMsInfo": "Frame, ScanNumBegin, ScanNumEnd, IsolationMz, IsolationWidth, CollisionEnergy, Precursor",
}


class PackedFrame(NamedTuple):
    data: bytes
    n_peaks: int


def tof_index_of(mz: Floats) -> Floats:
    return (_C0 + np.sqrt(1e12 / _C1 * mz) + _C2 * mz - _DELAY_NS) / _TIMEBASE_NS


def scan_of(mobility: Floats) -> Floats:
    volts = _RAMP["C7"] / (1 / mobility - _RAMP["C6"])
    return _RAMP["C4"] + _RAMP["C0"] + _RAMP["C1"] * (volts - _RAMP["C2"]) / (_RAMP["C3"] - _RAMP["C2"])


def pack_frame(peaks: RawPeaks) -> PackedFrame:
    """The peaks may be in any order. Those of one place are summed, and those outside the frame are left out."""
    is_inside = (peaks.scan >= 0) & (peaks.scan < N_SCANS) & (peaks.tof_index >= 0) & (peaks.tof_index < N_TOF_INDICES)
    places, place = np.unique((peaks.scan * N_TOF_INDICES + peaks.tof_index)[is_inside], return_inverse=True)
    scan, tof_index = np.divmod(places, N_TOF_INDICES)
    values = np.empty(N_SCANS + 2 * places.size, "<u4")
    values[:N_SCANS] = N_SCANS, *2 * np.bincount(scan, minlength=N_SCANS)[:-1]
    values[N_SCANS::2] = np.where(np.diff(scan, prepend=-1) > 0, tof_index + 1, np.diff(tof_index, prepend=0))
    values[N_SCANS + 1 :: 2] = np.bincount(place, peaks.intensity[is_inside])
    packed = zstandard.compress(values.view(np.uint8).reshape(-1, 4).T.tobytes(), 1)
    return PackedFrame(HEADER.pack(HEADER.size + len(packed), N_SCANS) + packed, places.size)


class TdfWriter:
    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream
        self.rows: dict[str, list[Sequence[object]]] = {table: [] for table in _TABLES}

    def add_frame(self, frame: PackedFrame, rt_seconds: float, *, is_ms1: bool) -> int:
        """Returns its number."""
        number = len(self.rows["Frames"]) + 1
        kind = MS1 if is_ms1 else DDA_PASEF
        place = (number, rt_seconds, "+", DDA_PASEF, kind, self._stream.tell(), N_SCANS, frame.n_peaks)
        self.rows["Frames"].append((*place, 1, _CELSIUS, _CELSIUS, 1, STANDARD_ACCUMULATION_MS))
        self._stream.write(frame.data)
        return number


@contextmanager
def writing_tdf(folder: Path) -> Iterator[TdfWriter]:
    folder.mkdir()
    with (folder / FRAMES_FILE).open("wb") as stream:
        yield (writer := TdfWriter(stream))
    metadata = {
        "SchemaType": "TDF",
        "Description": "Simulated, not measured",
        "TimsCompressionType": ZSTD_COMPRESSION,
        "DigitizerNumSamples": N_TOF_INDICES,
        "MzAcqRangeLower": 100,
        "MzAcqRangeUpper": 1700,
    }
    rows: dict[str, Sequence[Sequence[object]]] = writer.rows | {
        "GlobalMetadata": [(key, str(value)) for key, value in metadata.items()],
        "MzCalibration": [(1, 1, _TIMEBASE_NS, _DELAY_NS, _CELSIUS, _CELSIUS, 0, 0, _C0, _C1, _C2, 0, 0)],
        "TimsCalibration": [(1, 2, *_RAMP.values())],
    }
    with closing(sqlite3.connect(folder / TABLES_FILE)) as connection, connection:
        for table, columns in _TABLES.items():
            connection.execute(f"CREATE TABLE {table} ({columns})")
            connection.executemany(f"INSERT INTO {table} VALUES (?{', ?' * columns.count(',')})", rows[table])
