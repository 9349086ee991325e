"""The first look at a run: place its PSMs, calibrate it, and measure its identified ions."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import polars as pl
import xarray as xr

from iontrace.backends import get_backend
from iontrace.identity.channels import respell_labelled
from iontrace.identity.identified import measure_identified
from iontrace.identity.placement import place_psms, separation_of_psms
from iontrace.labels import Channels
from iontrace.signal.calibration import Calibration
from iontrace.signal.maps import scan_counts
from iontrace.signal.xics import index_voltages

_PRECURSOR = ["peptide", "charge", "is_decoy"]
_PLACED = pl.Schema(
    {"precursor": pl.Int64()} | dict.fromkeys(("rt_seconds", "q_value", "faims_volts", "mobility"), pl.Float64())
)


class RunStats(NamedTuple):
    """What is learned about a run by itself. Decoys are not counted."""

    calibration: Calibration
    faims_volts: tuple[float, ...]
    has_mobility: bool
    n_scans: int
    n_peaks: int
    #: What was done to the scans, as ``scan_counts`` gives it.
    scan_counts: dict[str, int]
    n_psms: int
    n_unplaced: int
    #: PSMs of ions that the library lacks.
    n_foreign: int
    n_ions: int
    #: Identified ions that have a whole peak.
    n_anchors: int
    scans_ignored: bool


def number_precursors(library: xr.Dataset) -> pl.DataFrame:
    """Each ``precursor``, which is a place in the library, with the columns that PSMs are joined by."""
    keys = pl.DataFrame({name: library[name].values.tolist() for name in _PRECURSOR})
    return keys.with_columns(precursor=pl.int_range(pl.len()))


def count_anchors(peaks: pl.DataFrame) -> int:
    """The targets that have a whole peak."""
    return int((peaks["is_anchor"] & ~peaks["is_decoy"]).sum())


def measure_run(
    name: str,
    lcms: xr.Dataset,
    psms_by_file: Iterable[tuple[str, pl.DataFrame]],
    *,
    library: xr.Dataset,
    precursors: pl.DataFrame,
    channels: Channels,
    tolerance_ppm: float | None,
    mobility_window: float | None,
    backend: str,
) -> tuple[RunStats, pl.DataFrame]:
    """``precursors`` is what ``number_precursors`` gives. The table has a row for each identified ion and voltage."""
    parts = [pl.DataFrame(schema=_PLACED)]
    scans_ignored = False
    n_given = 0
    for file, psms in psms_by_file:
        if channels:
            psms = psms.with_columns(peptide=respell_labelled(psms["peptide"], channels))
        placed = place_psms(psms, lcms, file, name)
        psms = psms.with_columns(scan=pl.Series(placed.scan).fill_nan(None).cast(pl.Int64))
        psms = psms.with_columns(rt_seconds=placed.seconds, **separation_of_psms(psms, placed.seconds, lcms))
        parts.append(psms.join(precursors, on=_PRECURSOR, maintain_order="left").select(_PLACED.names()))
        scans_ignored |= placed.scans_ignored
        n_given += int((~psms["is_decoy"]).sum())
    psms = pl.concat(parts)

    voltages = index_voltages(lcms, get_backend(backend), mobility_window)
    has_voltage = np.any([voltage.has_voltage(psms["faims_volts"].to_numpy()) for voltage in voltages], axis=0)
    is_placed = has_voltage & np.isfinite(psms["rt_seconds"].to_numpy())
    calibration, peaks = measure_identified(voltages, library, psms.filter(is_placed), tolerance_ppm)

    is_target = ~library["is_decoy"].values[psms["precursor"].to_numpy()]
    stats = RunStats(
        calibration=calibration,
        faims_volts=tuple(voltage.faims_volts for voltage in voltages),
        has_mobility="mobility" in lcms,
        n_scans=lcms.sizes["scan"],
        n_peaks=lcms.sizes["peak"],
        scan_counts=scan_counts(lcms),
        n_psms=int((is_placed & is_target).sum()),
        n_unplaced=int((~is_placed & is_target).sum()),
        n_foreign=n_given - int(is_target.sum()),
        n_ions=int((~peaks["is_decoy"]).sum()),
        n_anchors=count_anchors(peaks),
        scans_ignored=scans_ignored,
    )
    return stats, peaks
