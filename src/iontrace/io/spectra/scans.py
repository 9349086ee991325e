"""What every reader of spectra collects."""

import math
import re
from array import array
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise, starmap
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from iontrace.io.spectra.acquisition import Acquisition
from iontrace.io.spectra.arrays import MAX_ARRAY_LENGTH

#: By accession and by name. MS:1000038 and MS:1000039 are obsolete, but older files use them.
SECONDS_PER_UNIT = {
    **dict.fromkeys(("UO:0000010", "MS:1000039", "second"), 1.0),
    **dict.fromkeys(("UO:0000031", "MS:1000038", "minute"), 60.0),
    **dict.fromkeys(("UO:0000028", "millisecond"), 1e-3),
    **dict.fromkeys(("UO:0000032", "hour"), 3600.0),
}
#: By PSI-MS number, with mzXML's name and its own. Of several in one spectrum, the first here counts.
ACTIVATIONS = {
    1002631: ("EThcD", "electron-transfer/higher-energy collision dissociation"),
    1000598: ("ETD", "electron transfer dissociation"),
    1000250: ("ECD", "electron capture dissociation"),
    1000422: ("HCD", "beam-type collision-induced dissociation"),
    1002481: ("", "higher energy beam-type collision-induced dissociation"),
    1000133: ("CID", "collision-induced dissociation"),
}
#: A run's MS1 peaks are held together. It may have as many as one array, and this many for each byte of its file.
MAX_PEAKS_PER_BYTE = 10
#: What a reader may count in ``Scans.counts``: the raw peaks that it dropped, and the scans whose m/z are not exact.
LONE_COUNTS = "dropped_lone_counts"
APPROXIMATE_MASSES = "scans_with_approximate_masses"
_SCAN_NUMBER = re.compile(r"(?:^|\s)(?:scan|scanId|spectrum)=(\d{1,18})$|^(\d{1,18})$")


def scan_number(native_id: str, position: int) -> int:
    """The number in a spectrum's id, or else its place in the file, counted from 1."""
    match = scan_number_match(native_id)
    return int(match[1] or match[2]) if match else position + 1


def scan_number_match(native_id: str) -> re.Match[str] | None:
    """It ends with the number. Ids of frames and of functions have none, as they count their scans anew."""
    return None if "frame=" in native_id or "function=" in native_id else _SCAN_NUMBER.search(native_id)


class Recorded(NamedTuple):
    """One spectrum of any level, as the file has it. A number that it lacks is NaN."""

    level: int
    scan_number: int
    rt_seconds: float
    faims_volts: float
    mobility: float
    mz: NDArray[Any]
    intensity: NDArray[Any]
    #: As the file labels it.
    is_profile: bool
    precursor_mz: float
    charge: float
    #: The isolation window: its target, and how far it reaches below and above.
    target_mz: float
    below_th: float
    above_th: float
    #: One of ``ACTIVATIONS``, or 0.
    activation: int
    #: Of a fragment scan, only the analyser is certain to be read.
    acquisition: Acquisition


class Block(NamedTuple):
    """The peaks of consecutive scans, end to end."""

    mz: NDArray[Any]
    intensity: NDArray[Any]
    #: The peaks of each scan.
    sizes: NDArray[np.int64]


@dataclass
class Scans:
    """MS1 scans in file order, with their arrays in the file's precision, and the times of the others."""

    #: How many more peaks may come.
    room: int
    scan_number: list[int] = field(default_factory=list)
    rt_seconds: list[float] = field(default_factory=list)
    faims_volts: list[float] = field(default_factory=list)
    #: As the file labels them.
    is_profile: list[bool] = field(default_factory=list)
    acquisition: list[Acquisition] = field(default_factory=list)
    mz: list[NDArray[Any]] = field(default_factory=list)
    intensity: list[NDArray[Any]] = field(default_factory=list)
    #: The same peaks, in the memory that those two refer to. NumPy lets go of Python's lock for each array that it
    #: joins, so thousands of them would have threads wait for each other.
    blocks: list[Block] = field(default_factory=list)
    #: None for a scan without ion mobility.
    mobility: list[NDArray[Any] | None] = field(default_factory=list)
    ms2_scan_number: "array[int]" = field(default_factory=lambda: array("q"))
    ms2_rt_seconds: "array[float]" = field(default_factory=lambda: array("d"))
    ms2_faims_volts: "array[float]" = field(default_factory=lambda: array("d"))
    ms2_mobility: "array[float]" = field(default_factory=lambda: array("d"))
    #: Only where the fragment scans are numbered by precursor, apart from the MS1 scans.
    ms2_precursor_mz: NDArray[np.float64] | None = None
    #: Where the reader has centroided the scans itself: the m/z, intensity and mobility that they are views of.
    map_columns: list[NDArray[np.float32]] | None = None
    #: They become attributes of the map.
    counts: Counter[str] = field(default_factory=Counter)

    @classmethod
    def of(cls, path: Path) -> "Scans":
        """None yet."""
        return cls(MAX_ARRAY_LENGTH + MAX_PEAKS_PER_BYTE * path.stat().st_size)

    def add_ms1(
        self,
        number: int,
        rt_seconds: float,
        mz: NDArray[Any],
        intensity: NDArray[Any],
        is_profile: bool,
        acquisition: Acquisition,
        faims_volts: float,
        mobility: NDArray[Any] | float = math.nan,
    ) -> None:
        """``mobility`` is each peak's, or the whole scan's."""
        if not math.isfinite(rt_seconds):
            raise ValueError("it has no scan start time")
        if mz.size != intensity.size:
            raise ValueError(f"it has {mz.size:,} m/z values but {intensity.size:,} intensities")
        self.room -= mz.size
        if self.room < 0:
            raise ValueError(f"the arrays so far unpack to over the limit of {MAX_PEAKS_PER_BYTE} peaks a byte")
        if isinstance(mobility, float):
            self.mobility.append(None if math.isnan(mobility) else np.full(mz.size, mobility, np.float32))
        elif mobility.size == mz.size:
            self.mobility.append(mobility)
        else:
            raise ValueError(f"it has {mz.size:,} m/z values but {mobility.size:,} ion mobilities")
        self.scan_number.append(number)
        self.rt_seconds.append(rt_seconds)
        self.faims_volts.append(faims_volts)
        self.is_profile.append(is_profile)
        self.acquisition.append(acquisition)
        self.mz.append(mz)
        self.intensity.append(intensity)
        self.blocks.append(Block(mz, intensity, np.array([mz.size])))

    def extend_ms1(
        self,
        block: Block,
        *,
        numbers: list[int],
        rt_seconds: list[float],
        is_profile: list[bool],
        acquisition: list[Acquisition],
        faims_volts: list[float],
    ) -> None:
        """For scans that have been checked, and have no ion mobility."""
        spans = list(starmap(slice, pairwise([0, *block.sizes.cumsum().tolist()])))
        self.room -= block.mz.size
        self.scan_number += numbers
        self.rt_seconds += rt_seconds
        self.faims_volts += faims_volts
        self.is_profile += is_profile
        self.acquisition += acquisition
        self.mz += map(block.mz.__getitem__, spans)
        self.intensity += map(block.intensity.__getitem__, spans)
        self.blocks.append(block)
        self.mobility += [None] * len(spans)

    def blocks_of(self, peaks: Sequence[Sequence[NDArray[Any]]]) -> list[Block]:
        """Of scans that begin with their m/z and intensity. They are few if the scans are just those of the file."""
        is_as_recorded = len(peaks) == len(self.mz) and all(
            columns[0] is mz and columns[1] is intensity
            for columns, mz, intensity in zip(peaks, self.mz, self.intensity, strict=True)
        )
        if is_as_recorded:
            return self.blocks
        return [Block(columns[0], columns[1], np.array([columns[0].size])) for columns in peaks]

    def add_ms2(
        self, number: int, rt_seconds: float, faims_volts: float = math.nan, mobility: float = math.nan
    ) -> None:
        self.ms2_faims_volts.append(faims_volts)
        self.ms2_mobility.append(mobility)
        self.ms2_scan_number.append(number)
        self.ms2_rt_seconds.append(rt_seconds)

    def extend_ms2(
        self,
        numbers: NDArray[np.int64],
        rt_seconds: NDArray[np.float64],
        faims_volts: NDArray[np.float64],
        mobility: NDArray[np.float64],
    ) -> None:
        self.ms2_faims_volts.frombytes(faims_volts.tobytes())
        self.ms2_mobility.frombytes(mobility.tobytes())
        self.ms2_scan_number.frombytes(numbers.tobytes())
        self.ms2_rt_seconds.frombytes(rt_seconds.tobytes())
