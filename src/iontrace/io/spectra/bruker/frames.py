"""The frames of ``analysis.tdf_bin``. A frame is one ramp of mobility, with a TOF spectrum, or *scan*, at each step.

A frame starts with its length in bytes and its number of scans, n. The rest is zstd, and unpacks to the four byte
planes of an array of uint32. Values 1 to n − 1 are twice the peak counts of all scans but the last. From value n on
come pairs of a TOF step and an intensity. A peak's TOF index is the running sum within its scan, less 1.
"""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from threading import Lock, local
from typing import IO, NamedTuple

import numpy as np
import zstandard
from numpy.typing import NDArray

from iontrace.errors import InputError
from iontrace.io.spectra.bruker.calibration import (
    MobilityCalibration,
    MzCalibration,
    mobility_calibrations,
    mz_calibrations,
)
from iontrace.io.spectra.bruker.tables import CONVERT, FRAMES_FILE, Columns, Floats, Ints, Tables, damaged
from iontrace.jit import kernel

ZSTD_COMPRESSION = 2
HEADER = struct.Struct("<II")
#: Real frames have up to 2,000 scans, two million peaks, and a million steps of the digitiser.
MAX_SCANS = 1 << 15
MAX_FRAME_PEAKS = 1 << 24
MAX_TOF_INDEX = 1 << 23
#: Real frames take over 2 bytes a peak.
MAX_PEAKS_PER_BYTE = 10
#: Intensities are scaled to this accumulation time, as converters do it.
STANDARD_ACCUMULATION_MS = 100.0
_SPARE_TOF_INDICES = 1000
_TIMEBASES_NS = (0.02, 1.0)


class RawPeaks(NamedTuple):
    """In order of scan, and then of TOF index."""

    scan: Ints
    tof_index: Ints
    intensity: Ints


class Frame(NamedTuple):
    number: int
    #: The peaks of scan s are those from ``offsets[s]`` up to ``offsets[s + 1]``.
    offsets: Ints
    #: Each peak's TOF step, and then its intensity. The next frame that this thread reads overwrites them.
    pairs: NDArray[np.uint32]
    mz_calibration: MzCalibration
    mobility_calibration: MobilityCalibration
    intensity_factor: float

    def raw_peaks(self) -> RawPeaks:
        n_peaks = np.diff(self.offsets)
        running_sum = np.r_[0, np.cumsum(self.pairs[::2], dtype=np.int64)]
        return RawPeaks(
            scan=np.repeat(np.arange(n_peaks.size), n_peaks),
            tof_index=running_sum[1:] - np.repeat(running_sum[self.offsets[:-1]], n_peaks) - 1,
            intensity=self.pairs[1::2].astype(np.int64),
        )


class _Room(local):
    """Each thread's own. It serves every frame, since fresh memory takes as long to map as to fill."""

    def __init__(self, n_values: int) -> None:
        self.decompressor = zstandard.ZstdDecompressor()
        self.values = np.empty(n_values, np.uint32)
        self.unpacked = np.empty(self.values.nbytes + 1, np.uint8)


class Frames:
    """``table`` has a row for each frame, in order. Several threads may read at once."""

    def __init__(self, tables: Tables, stream: IO[bytes]) -> None:
        self.path = tables.path.with_name(FRAMES_FILE)
        if (compression := tables.number("TimsCompressionType")) != ZSTD_COMPRESSION:
            raise InputError(
                f"{tables.path}: the run has TimsCompressionType {compression:g}, and iontrace reads only type "
                f"{ZSTD_COMPRESSION}. {CONVERT}"
            )
        self.table = read_frame_table(tables)
        self.n_tof_indices = int(tables.number("DigitizerNumSamples")) + _SPARE_TOF_INDICES
        self.mz_calibrations = mz_calibrations(tables, self.table)
        self.mobility_calibrations = mobility_calibrations(tables, self.table)
        self._stream = stream
        self._n_bytes = stream.seek(0, 2)
        self._check_table(tables.path)
        most_values = (self.table["NumScans"] + 2 * self.table["NumPeaks"]).max(initial=0)
        self._reading = Lock()
        self._room = _Room(most_values)

    def read(self, row: int) -> Frame:
        number, n_scans, n_peaks = (int(self.table[name][row]) for name in ("Id", "NumScans", "NumPeaks"))
        values = self._room.values[: n_scans + 2 * n_peaks]
        offsets = np.zeros(n_scans + 1, np.int64)
        # An empty frame may have no bytes at all.
        if n_peaks:
            _join_planes(self._planes(row, values.nbytes), values)
            offsets[1:] = *np.cumsum(values[1:n_scans] // 2), n_peaks
        if offsets[-2] > n_peaks:
            raise damaged(self.path, f"the scans of frame {number:,} have more peaks than the frame")
        return Frame(
            number=number,
            offsets=offsets,
            pairs=values[n_scans:],
            mz_calibration=self.mz_calibrations[row],
            mobility_calibration=self.mobility_calibrations[row],
            intensity_factor=STANDARD_ACCUMULATION_MS / self.table["AccumulationTime"][row],
        )

    def beyond_digitiser(self, frame: Frame) -> InputError:
        return damaged(self.path, f"frame {frame.number:,} has a peak beyond the digitiser's range")

    def _planes(self, row: int, n_bytes: int) -> NDArray[np.uint8]:
        name = f"frame {self.table['Id'][row]:,}"
        start = int(self.table["TimsId"][row])
        length, n_scans = HEADER.unpack(self._bytes_at(start, HEADER.size).ljust(HEADER.size, b"\0"))
        if n_scans != self.table["NumScans"][row] or not HEADER.size < length < 2 * n_bytes + 1024:
            raise damaged(self.path, f"{name} does not begin as the table of frames says")
        if start + length > self._n_bytes:
            raise damaged(self.path, f"the file ends within {name}")
        packed = self._bytes_at(start + HEADER.size, length - HEADER.size)
        # With a byte to spare, which shows a frame that is too long.
        planes = self._room.unpacked[: n_bytes + 1]
        try:
            n_unpacked = self._room.decompressor.stream_reader(packed).readinto(planes)
        except zstandard.ZstdError as error:
            raise damaged(self.path, f"{name} cannot be unpacked ({error})") from None
        if n_unpacked != n_bytes:
            raise damaged(self.path, f"{name} does not have the peaks that the table of frames states")
        return planes[:n_bytes].reshape(4, -1)

    def _bytes_at(self, start: int, size: int) -> bytes:
        with self._reading:
            self._stream.seek(start)
            return self._stream.read(size)

    def _check_table(self, tables_path: Path) -> None:
        table = self.table
        is_cut_off = (table["NumPeaks"] > 0) & (table["TimsId"] + HEADER.size > self._n_bytes)
        if is_cut_off.any():
            raise damaged(self.path, f"the file ends before frame {table['Id'][is_cut_off][0]:,}")
        limits = {
            "NumScans": (1, MAX_SCANS),
            "NumPeaks": (0, MAX_FRAME_PEAKS),
            "TimsId": (0, np.inf),
            "AccumulationTime": (1e-3, 1e6),
        }
        for name, (least, most) in limits.items():
            if (is_outside := (table[name] < least) | (table[name] > most)).any():
                raise damaged(tables_path, f"frame {table['Id'][is_outside][0]:,} has an impossible {name}")
        if table["NumPeaks"].sum() > MAX_FRAME_PEAKS + MAX_PEAKS_PER_BYTE * self._n_bytes:
            raise damaged(tables_path, f"the frames have over the limit of {MAX_PEAKS_PER_BYTE} peaks a byte")
        if not _SPARE_TOF_INDICES < self.n_tof_indices <= MAX_TOF_INDEX:
            raise damaged(tables_path, "DigitizerNumSamples is impossible")
        tof_ends = np.array([0.0, self.n_tof_indices])
        with np.errstate(all="ignore"):
            for of_mz in set(self.mz_calibrations):
                if not (_ascend(of_mz.mz(tof_ends)) and _TIMEBASES_NS[0] <= of_mz.timebase <= _TIMEBASES_NS[1]):
                    raise damaged(tables_path, "its calibration gives impossible m/z")
            for of_mobility, n_scans in set(zip(self.mobility_calibrations, table["NumScans"].tolist(), strict=True)):
                if not _ascend(of_mobility.mobility(np.array([n_scans, 0.0]))):
                    raise damaged(tables_path, "its calibration gives impossible mobilities")


def read_frame_table(tables: Tables) -> Columns:
    return tables.columns(
        "Frames",
        integers="Id MsMsType IsNegative TimsId NumScans NumPeaks MzCalibration TimsCalibration",
        floats="Time AccumulationTime T1 T2",
    )


@contextmanager
def open_frames(tables: Tables) -> Iterator[Frames]:
    path = tables.path.with_name(FRAMES_FILE)
    try:
        with path.open("rb") as stream:
            yield Frames(tables, stream)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}. Check the disk and the permissions.") from None


def _ascend(ends: Floats) -> bool:
    return bool(0 < ends[0] < ends[1] < 1e7)


@kernel
def _join_planes(planes: NDArray[np.uint8], values: NDArray[np.uint32]) -> None:
    lowest, second, third, highest = planes[0], planes[1], planes[2], planes[3]
    for at in range(values.size):
        values[at] = lowest[at] | second[at] << 8 | third[at] << 16 | highest[at] << 24
