"""The reader of Thermo's ``.raw`` files, through opentfraw.

opentfraw has worked the format out from files, and is known to misread the scan events of some. So what it says of a
scan is checked against the scan's trailer, which it reads by another route.
"""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iontrace.errors import InputError
from iontrace.extras import import_extra
from iontrace.io.files import opened
from iontrace.io.spectra.acquisition import Acquisition, acquisition_of
from iontrace.io.spectra.formats import Ms1Size, Value
from iontrace.io.spectra.scans import ACTIVATIONS, Recorded, Scans

#: A centroid's descriptor has this bit if it is a lock mass's or an artefact, which Thermo's own library hides.
_HIDDEN = 1 << 20
#: A centroid takes about this much of a file, and more where its profile is kept too.
_BYTES_PER_PEAK = 24
_ACTIVATION_CODES = {short.lower(): code for code, (short, _) in ACTIVATIONS.items() if short}
#: In a filter string, as in ``ms2 781.0256@hcd42.00``.
_ISOLATED_MZ = re.compile(r"(\d+\.\d+)@")
#: Old filter strings have two decimals.
_FILTER_ROUNDING_TH = 0.011
_CONVERT = "Convert it to mzML with ThermoRawFileParser or msconvert."

Row = dict[str, Any]


def read_scans(path: Path) -> Scans:
    with _reading(path):
        raw, rows = _open(path)
        scans = Scans.of(path)
        for row in rows:
            number, seconds, volts = row["scan_number"], 60 * row["retention_time"], _faims_volts(row)
            if row["ms_level"] == 1:
                scans.add_ms1(number, seconds, *_peaks(raw, row), _acquisition(row), volts)
            else:
                scans.add_ms2(number, seconds, volts)
    return scans


def with_spectra(path: Path, use: Callable[[Iterator[Recorded]], Value], *, with_ms1: bool) -> Value:
    return use(_spectra(path, with_ms1))


def estimate_ms1(path: Path) -> Ms1Size:
    return Ms1Size(n_points=path.stat().st_size // _BYTES_PER_PEAK, has_mobility=False)


def _spectra(path: Path, with_ms1: bool) -> Iterator[Recorded]:
    with _reading(path):
        raw, rows = _open(path)
        for row in rows:
            is_ms1 = row["ms_level"] == 1
            if is_ms1 and not with_ms1:
                continue
            mz, intensity, is_profile = _peaks(raw, row)
            precursor_mz, target_mz = _precursor(row)
            half_width = (row["isolation_width"] or math.nan) / 2
            yield Recorded(
                level=row["ms_level"],
                scan_number=row["scan_number"],
                rt_seconds=60 * row["retention_time"],
                faims_volts=_faims_volts(row),
                mobility=math.nan,
                mz=mz,
                intensity=intensity,
                is_profile=is_profile,
                precursor_mz=precursor_mz,
                charge=row["charge"] or math.nan,
                target_mz=target_mz,
                below_th=half_width,
                above_th=half_width,
                activation=_ACTIVATION_CODES.get(row["activation"], 0),
                acquisition=_acquisition(row) if is_ms1 else Acquisition(analyser=row["analyzer"] or ""),
            )


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except BaseException as error:
        # A panic of the library's Rust code is no Exception, and its class cannot be imported.
        if not isinstance(error, OSError | ValueError | OverflowError) and type(error).__name__ != "PanicException":
            raise
        raise InputError(
            f"{path}: the Thermo file is truncated or damaged, or of a kind that opentfraw cannot read ({error}). "
            f"Copy it again. If it is sound: {_CONVERT}"
        ) from None


def _open(path: Path) -> tuple[Any, Iterator[Row]]:
    with opened(path) as stream:
        if hasattr(stream, "fileobj"):
            raise InputError(f"{path}: a Thermo file cannot be read while it is gzipped. Unpack it first.")
    raw = import_extra("thermo").RawFile(str(path))
    table = raw.scan_table()
    rows = (dict(zip(table, values, strict=True)) for values in zip(*table.values(), strict=True))
    return raw, (_checked(path, raw, row) for row in rows)


def _checked(path: Path, raw: Any, row: Row) -> Row:
    """A scan that has a parent scan and a precursor of its own cannot be a full scan."""
    if row["ms_level"] == 1:
        trailer = raw.scan_parameters(row["scan_number"]) or {}
        has_precursor = all(_is_positive(trailer.get(key)) for key in ("Master Scan Number:", "Monoisotopic M/Z:"))
        if has_precursor and " SIM " not in (row["filter_string"] or ""):
            raise InputError(
                f"{path}: opentfraw reads scan {row['scan_number']:,} as a full scan, although it has a precursor, so "
                f"it misreads this file. {_CONVERT}"
            )
    return row


def _is_positive(value: object) -> bool:
    return isinstance(value, int | float) and value > 0


def _peaks(raw: Any, row: Row) -> tuple[NDArray[Any], NDArray[Any], bool]:
    """The instrument's centroids; or the profile, where it has none, as in an ion trap."""
    labels = raw.centroid_labels(row["scan_number"])
    if not labels["mz"].size and row["scan_mode"] == "profile":
        mz, intensity = raw.profile(row["scan_number"])
        return mz, intensity, True
    is_shown = (labels["descriptor"] & np.uint32(_HIDDEN)) == 0
    return labels["mz"][is_shown], labels["intensity"][is_shown], False


def _acquisition(row: Row) -> Acquisition:
    return acquisition_of(
        is_negative=row["polarity"] == "-",
        filter_string=row["filter_string"] or "",
        windows=[(row["low_mz"], row["high_mz"])],
    )


def _faims_volts(row: Row) -> float:
    """Instruments without FAIMS state a voltage of 0."""
    is_on = row["extra"].get("opentfraw.faims_voltage_on", "true" if row["faims_cv"] else "false") == "true"
    return row["faims_cv"] if is_on and row["faims_cv"] is not None else math.nan


def _precursor(row: Row) -> tuple[float, float]:
    """Its m/z, and the centre of its isolation window. For the second, opentfraw may give the first."""
    isolated = _ISOLATED_MZ.findall(row["filter_string"] or "")
    target_mz = row["isolation_target_mz"] or math.nan
    if isolated and not abs(target_mz - float(isolated[-1])) < _FILTER_ROUNDING_TH:
        target_mz = float(isolated[-1])
    precursor_mz = row["precursor_mz"] or math.nan
    # The monoisotopic peak lies at most a few Th from the one that was isolated.
    return (precursor_mz if abs(precursor_mz - target_mz) < target_mz / 2 else target_mz), target_mz
