"""The instrument's own calibration: from a TOF index to m/z, and from a scan's number to 1/K0.

With s = √(m/z + C4), an ion's flight time is C0 + √(10¹² / (C1 k)) s + C2 s² / k + C3 s³. The factor k follows the
temperature of the flight tube. A scan's voltage V falls linearly along the ramp, and 1/K0 = 1 / (C6 + C7 / V).
"""

from typing import NamedTuple

import numpy as np

from iontrace.errors import InputError
from iontrace.io.spectra.bruker.tables import CONVERT, Columns, Floats, Tables

#: ModelType 2 adds a correction of a few ppm whose form is not public, and is left out.
EXACT_MODEL, APPROXIMATED_MODEL = 1, 2
_MOBILITY_MODEL = 2
_NEWTON_STEPS = 3


class MzCalibration(NamedTuple):
    """Of one frame. Times are in nanoseconds, and the three terms are those of s, s² and s³."""

    model_type: int
    timebase: float
    #: The flight time at TOF index 0, less C0.
    start: float
    linear: float
    square: float
    cubic: float
    mz_offset: float

    def mz(self, tof_index: Floats) -> Floats:
        time = self.start + self.timebase * tof_index
        half_linear = self.linear / 2
        root = time / (half_linear + np.sqrt(half_linear * half_linear + self.square * time))
        for _ in range(_NEWTON_STEPS if self.cubic else 0):
            excess = root * (self.linear + root * (self.square + root * self.cubic)) - time
            root = root - excess / (self.linear + root * (2 * self.square + 3 * root * self.cubic))
        return root * root - self.mz_offset


class MobilityCalibration(NamedTuple):
    volts_at_scan_0: float
    volts_per_scan: float
    c6: float
    c7: float

    def mobility(self, scan: Floats) -> Floats:
        """1/K0, in V·s/cm²."""
        return 1 / (self.c6 + self.c7 / (self.volts_at_scan_0 + self.volts_per_scan * scan))


def mz_calibrations(tables: Tables, frames: Columns) -> list[MzCalibration]:
    """One for each of the frames, which have ``MzCalibration``, ``T1`` and ``T2``."""
    models = _used_models(tables, "MzCalibration", frames, (EXACT_MODEL, APPROXIMATED_MODEL))
    terms = tables.columns(
        "MzCalibration",
        integers="Id",
        floats="DigitizerTimebase DigitizerDelay T1 T2 dC1 dC2 C0 C1",
        optional="C2 C3 C4",
    )
    of_frames = {name: np.nan_to_num(values[models["row"]]) for name, values in terms.items()}
    is_exact = models["type"] == EXACT_MODEL
    drift_ppm = sum(of_frames[f"dC{n}"] * (of_frames[f"T{n}"] - frames[f"T{n}"]) for n in (1, 2))
    factor = 1 + drift_ppm / 1e6
    with np.errstate(all="ignore"):  # what is no number is refused with the frame's other faults
        columns = (
            models["type"],
            of_frames["DigitizerTimebase"],
            of_frames["DigitizerDelay"] - of_frames["C0"],
            np.sqrt(1e12 / (of_frames["C1"] * factor)),
            of_frames["C2"] / factor,
            of_frames["C3"] * is_exact,
            of_frames["C4"] * is_exact,
        )
    return list(map(MzCalibration, *(column.tolist() for column in columns)))


def mobility_calibrations(tables: Tables, frames: Columns) -> list[MobilityCalibration]:
    """One for each of the frames, which have ``TimsCalibration``."""
    models = _used_models(tables, "TimsCalibration", frames, (_MOBILITY_MODEL,))
    terms = tables.columns("TimsCalibration", integers="Id", floats="C0 C1 C2 C3 C4 C6 C7")
    c0, c1, c2, c3, c4, c6, c7 = (terms[f"C{n}"][models["row"]] for n in (0, 1, 2, 3, 4, 6, 7))
    with np.errstate(all="ignore"):
        volts_per_scan = (c3 - c2) / c1
        columns = c2 - volts_per_scan * (c4 + c0), volts_per_scan, c6, c7
    return list(map(MobilityCalibration, *(column.tolist() for column in columns)))


def _used_models(tables: Tables, table: str, frames: Columns, known: tuple[int, ...]) -> Columns:
    """Each frame's ``row`` in a table of calibrations, and that row's ``type``."""
    models = tables.columns(table, integers="Id ModelType")
    rows = tables.rows_of(models["Id"], frames[table], table)
    types = models["ModelType"][rows]
    if unknown := sorted(set(types.tolist()) - set(known)):
        raise InputError(f"{tables.path}: {table} has ModelType {unknown[0]}, which iontrace does not know. {CONVERT}")
    return {"row": rows, "type": types}
