"""``extract_xics``: the chromatograms of a user's targets, as a labelled array."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from iontrace.backends.batches import in_batches
from iontrace.backends.choice import choose_backend
from iontrace.backends.protocol import Floats, Ints, is_on_device
from iontrace.errors import InputError, listing
from iontrace.schema import MAP
from iontrace.settings import BackendName, RunSettings, check_range
from iontrace.signal.xics import IndexedRun, isotope_mz


def extract_xics(
    lcms: xr.Dataset,
    targets: Any,
    *,
    ppm: float = 10.0,
    window_seconds: float = 120.0,
    n_isotopes: int = 3,
    mobility_window: float = RunSettings.mobility_window,
    backend: BackendName = "auto",
) -> xr.DataArray:
    """Trace the first isotopes of each target, within ± ``ppm`` and a time window centred on it.

    ``targets`` is a dict, data frame or Dataset with ``mz``, ``charge`` and ``rt_seconds``. Without
    ``rt_seconds`` the whole run is traced; ``charge`` may be left out for one isotope. With ``mobility``, peaks
    count within ± ``mobility_window`` times that. Of a FAIMS run, select the scans of one voltage first.

    The result has dimensions (target, isotope, point), and the coordinate ``rt_seconds`` per target and
    point. A scan without a peak in the window gives 0. Windows with fewer scans than the longest end in NaN.
    The result is on the GPU if the map's peaks are.
    """
    MAP.validate(lcms)
    check_range("ppm", ppm, 0, 1e5)
    check_range("window_seconds", window_seconds, 0)
    check_range("n_isotopes", n_isotopes, 1)
    check_range("mobility_window", mobility_window, 1e-3, 1)
    engine = choose_backend(backend, lcms["mz"].data).backend
    run = IndexedRun(lcms.compute(), engine, mobility_window if "mobility" in targets else None)
    if (volts := np.unique(engine.to_host(lcms["faims_volts"].compute().data))).size > 1:
        raise InputError(
            f"The map's scans alternate between FAIMS voltages ({listing(volts)}), which would cut every peak to "
            f"pieces. Select one: lcms.isel(scan=lcms.faims_volts == {volts[0]:g})."
        )
    mz = _target_column(targets, "mz")
    mobility = _target_column(targets, "mobility", mz.size) if run.mobility_window else np.full(mz.size, np.nan)
    charge = _target_column(targets, "charge", mz.size) if n_isotopes > 1 else np.ones(mz.size)
    if (mz <= 0).any() or (charge == 0).any():
        raise InputError("A target has an m/z of 0 or less, or no charge. Correct or remove it.")
    if "rt_seconds" in targets:
        centre = _target_column(targets, "rt_seconds", mz.size)
        first, count = run.scans_between(centre - window_seconds / 2, centre + window_seconds / 2)
    else:
        first, count = np.zeros(mz.size, np.int64), np.full(mz.size, run.rt_seconds.size)

    isotopes = np.arange(n_isotopes)
    traced_mz = isotope_mz(mz, np.abs(charge), isotopes)
    if run.backend.name == "cuda" and not is_on_device(lcms["mz"].data):
        intensity = _extract_to_host(run, traced_mz, ppm, first, count, mobility)
    else:
        intensity = run.extract(traced_mz, ppm, first, count, mobility=mobility).intensity
    n_points = intensity.shape[2]
    padded = np.pad(run.rt_seconds.astype(np.float32), (0, n_points))
    times = sliding_window_view(padded, n_points)[first]
    shortest = count.min(initial=n_points)
    np.copyto(times[:, shortest:], np.nan, where=np.arange(shortest, n_points) >= count[:, None])
    coords = {
        "isotope": isotopes,
        "mz": (("target", "isotope"), traced_mz),
        "rt_seconds": (("target", "point"), times),
    }
    # A Dataset takes its coordinates as they are; a DataArray would copy them.
    attrs = {"ppm": ppm, "backend": run.backend.name}
    return xr.Dataset({"intensity": (("target", "isotope", "point"), intensity, attrs)}, coords)["intensity"]


def _extract_to_host(run: IndexedRun, mz: Floats, ppm: float, first_scan: Ints, n_scans: Ints, mobility: Floats) -> Any:
    """The result need not fit the device."""
    out = np.full((*mz.shape, n_scans.max(initial=0)), np.nan, np.float32)

    def extract(batch: slice) -> Any:
        xics = run.extract(mz[batch], ppm, first_scan[batch], n_scans[batch], mobility=mobility[batch])
        return run.backend.to_host(xics.intensity)

    for batch, part in in_batches(run.backend, np.full(len(mz), out[:1].size), extract):
        out[batch, :, : part.shape[2]] = part
    return out


def _target_column(targets: Any, name: str, size: int | None = None) -> Floats:
    if name not in targets:
        raise InputError(f"The targets have no {name!r}. Pass a dict or table with mz, charge and rt_seconds.")
    column = targets[name].data if isinstance(targets[name], xr.DataArray) else targets[name]
    values = np.atleast_1d(np.asarray(column.get() if is_on_device(column) else column, dtype=np.float64))
    if (
        values.ndim > 1
        or values.size not in (1, values.size if size is None else size)
        or not np.isfinite(values).all()
    ):
        raise InputError(f"The targets' {name!r} must be one finite number for each target, or one for all.")
    return values if size is None else np.broadcast_to(values, size)
