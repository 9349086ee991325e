"""The chromatograms of targets in one run: the work under ``extract_xics``, for one map or for each of many."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from iontrace.backends.batches import in_batches
from iontrace.backends.protocol import Backend, Flags, Floats, Ints
from iontrace.errors import InputError, listing
from iontrace.signal.xic_targets import XicTargets, host_values
from iontrace.signal.xics import IndexedRun, isotope_mz

#: Rounding may make a window this much longer than was asked.
_ROUNDING_SECONDS = 1e-6


class XicSettings(NamedTuple):
    ppm: float
    window_seconds: float
    n_isotopes: int
    mobility_window: float
    #: The length of the point axis. None makes it as long as the longest window.
    n_points: int | None
    #: Leave the intensities on the GPU.
    on_device: bool


class RunXics(NamedTuple):
    #: (target, isotope, point)
    intensity: Any
    #: (target, point)
    rt_seconds: NDArray[np.float32]


class ScanSeries(NamedTuple):
    """The scans of one FAIMS voltage, or all those of a run without FAIMS, and the targets to trace in them."""

    scans: Flags
    targets: Flags


def trace_run(lcms: xr.Dataset, targets: XicTargets, settings: XicSettings, backend: Backend, run: str) -> RunXics:
    """Trace targets that have been placed in the run. The map is in memory."""
    parts = []
    for series in scan_series(lcms, targets, run):
        scans = lcms if series.scans.all() else lcms.isel(scan=series.scans)
        indexed = IndexedRun(scans, backend, None if targets.mobility is None else settings.mobility_window)
        rows = np.flatnonzero(series.targets)
        parts.append((rows, _trace_series(indexed, targets, rows, settings)))

    longest = max(part.rt_seconds.shape[1] for _, part in parts)
    n_points = settings.n_points or longest
    if longest > n_points:
        raise InputError(
            f"A window of run {run!r} has {longest:,} scans, but n_points is {n_points:,}. "
            "Raise n_points or leave it out, or shorten window_seconds."
        )
    n_targets = targets.mz.size
    for _, part in parts:
        if part.rt_seconds.shape == (n_targets, n_points):
            return part
    xp = backend.xp if settings.on_device else np
    intensity = xp.full((n_targets, settings.n_isotopes, n_points), np.nan, np.float32)
    rt_seconds = np.full((n_targets, n_points), np.nan, np.float32)
    for rows, part in parts:
        width = part.rt_seconds.shape[1]
        intensity[xp.asarray(rows), :, :width] = part.intensity
        rt_seconds[rows, :width] = part.rt_seconds
    return RunXics(intensity, rt_seconds)


def scan_series(scans: xr.Dataset, targets: XicTargets, run: str) -> list[ScanSeries]:
    """Pair each target with the scans of its own FAIMS voltage. A target whose voltage the run lacks is in no pair."""
    voltages, voltage_of_scan = np.unique(host_values(scans["faims_volts"]), return_inverse=True)
    has_no_voltage = np.isnan(targets.faims_volts)
    # Among ions that have voltages, one without is of a run without FAIMS, and so in no pair.
    lacks_voltages = has_no_voltage.all() if targets.is_library else has_no_voltage.any()
    if voltages.size > 1 and has_no_voltage.size and lacks_voltages:
        voltages = voltages.astype(np.float32)
        raise InputError(
            f"The scans of {f'run {run!r}' if run else 'the map'} alternate between FAIMS voltages "
            f"({listing(voltages)}), which would cut every peak to pieces. Give each target its faims_volts. "
            f"Or select one: lcms.isel(scan=lcms.faims_volts == {voltages[0]:g})."
        )
    # With a plain table, a map of one voltage is one that the user has chosen.
    if voltages.size == 1 and (np.isnan(voltages[0]) or not targets.is_library):
        return [ScanSeries(voltage_of_scan == 0, np.ones(targets.mz.size, bool))]
    target_volts = targets.faims_volts.astype(np.float32)  # as the map has them
    takes_any = has_no_voltage & lacks_voltages
    return [ScanSeries(voltage_of_scan == at, takes_any | (target_volts == volts)) for at, volts in enumerate(voltages)]


def most_points(scans: xr.Dataset, targets: XicTargets, window_seconds: float, run: str) -> int:
    """The most scans that a window can hold in a run, wherever it is centred."""
    if targets.rt_seconds is None:
        window_seconds = np.inf
    rt_seconds = host_values(scans["rt_seconds"])
    most = 0
    for series in scan_series(scans, targets, run):
        starts = rt_seconds[series.scans]
        ends = np.searchsorted(starts, starts + window_seconds + _ROUNDING_SECONDS, side="right")
        most = max(most, int((ends - np.arange(starts.size)).max()))
    return most


def _trace_series(run: IndexedRun, targets: XicTargets, rows: Ints, settings: XicSettings) -> RunXics:
    if targets.rt_seconds is None:
        first_scan = np.zeros(rows.size, np.int64)
        n_scans = np.full(rows.size, run.rt_seconds.size)
    else:
        # NaN sorts after every scan, so a target without a time gets an empty window.
        centre = targets.rt_seconds[rows]
        half = settings.window_seconds / 2
        first_scan, n_scans = run.scans_between(centre - half, centre + half)
    mz = isotope_mz(targets.mz[rows], targets.charge[rows], np.arange(settings.n_isotopes))
    mobility = np.full(rows.size, np.nan) if targets.mobility is None else targets.mobility[rows]
    if run.backend.name == "cuda" and not settings.on_device:
        intensity = _extract_to_host(run, mz, settings.ppm, first_scan, n_scans, mobility)
    else:
        intensity = run.extract(mz, settings.ppm, first_scan, n_scans, mobility=mobility).intensity
    return RunXics(intensity, _window_times(run.rt_seconds, first_scan, n_scans, intensity.shape[2]))


def _window_times(rt_seconds: Floats, first_scan: Ints, n_scans: Ints, n_points: int) -> NDArray[np.float32]:
    """The time of each point of each window, and NaN past its end."""
    padded = np.pad(rt_seconds.astype(np.float32), (0, n_points))
    times: NDArray[np.float32] = sliding_window_view(padded, n_points)[first_scan]
    shortest = n_scans.min(initial=n_points)
    np.copyto(times[:, shortest:], np.nan, where=np.arange(shortest, n_points) >= n_scans[:, None])
    return times


def _extract_to_host(run: IndexedRun, mz: Floats, ppm: float, first_scan: Ints, n_scans: Ints, mobility: Floats) -> Any:
    """The result need not fit the device."""
    intensity = np.full((*mz.shape, n_scans.max(initial=0)), np.nan, np.float32)

    def extract(batch: slice) -> Any:
        xics = run.extract(mz[batch], ppm, first_scan[batch], n_scans[batch], mobility=mobility[batch])
        return run.backend.to_host(xics.intensity)

    for batch, part in in_batches(run.backend, np.full(len(mz), intensity[:1].size), extract):
        intensity[batch, :, : part.shape[2]] = part
    return intensity
