"""``extract_xics``: the chromatograms of a user's targets, as a labelled array."""

from collections.abc import Mapping
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from iontrace.backends.choice import choose_backend
from iontrace.backends.protocol import is_on_device
from iontrace.errors import InputError, listing
from iontrace.schema import MAP
from iontrace.settings import BackendName, RunSettings, check_range
from iontrace.signal.lazy_maps import LazyMaps
from iontrace.signal.lazy_xics import lazy_xics, map_sources
from iontrace.signal.run_xics import XicSettings, trace_run
from iontrace.signal.xic_targets import RunScales, XicTargets, ion_labels, place_in_run, read_apexes, read_targets
from iontrace.signal.xics import isotope_mz


def extract_xics(
    lcms: xr.Dataset | Mapping[str, xr.Dataset],
    targets: Any,
    *,
    ppm: float = 10.0,
    window_seconds: float = 120.0,
    n_isotopes: int = 3,
    mobility_window: float = RunSettings.mobility_window,
    runs: xr.Dataset | None = None,
    n_points: int | None = None,
    backend: BackendName = "auto",
) -> xr.DataArray:
    """Extract ion chromatograms (XICs): the first isotopes of each target, scan by scan, in one map or in many.

    Parameters
    ----------
    lcms
        One map, or many by run name: what ``open_maps`` gives, or any dict of maps.
    targets
        A library or evidence. Or a dict, data frame or Dataset with ``mz``, ``charge`` and ``rt_seconds``, and
        perhaps ``mobility`` and ``faims_volts``. Such a table may leave out ``charge`` for one isotope, and
        ``rt_seconds`` to trace the whole run.
    ppm
        Peaks count within this distance on either side of an isotope's m/z.
    window_seconds
        The whole length of each time window.
    n_isotopes
        How many isotopes to trace, from the monoisotopic one on.
    mobility_window
        Peaks count within this share on either side of a target's ion mobility.
    runs
        Each run's time warp and calibration, as ``align_runs`` gives them. A result's maps carry their own.
    n_points
        The length of the ``point`` axis. A window with more scans is an error. By default it is the longest window of
        one map. For many maps it is the most scans that a window could hold in any run. Finding that reads the scan
        times of stored maps, but the whole of a run file. With ``n_points``, no map is read until it is computed.
    backend
        ``"numpy"``, ``"numba"``, ``"cuda"`` or ``"auto"``.

    Returns
    -------
    xarray.DataArray
        For one map, the intensities along (target, isotope, point), in memory. For many, along (run, target, isotope,
        point) on Dask, with one task that reads and traces each run. They are on the GPU if the maps' peaks are.

        A scan without a peak gives 0, and a window that is shorter than the axis ends in NaN. Nothing is resampled:
        a point is one scan, and ``rt_seconds`` is its time in its own run. So runs with different scan rates fill
        different numbers of points. ``mz`` is each isotope's m/z before any calibration. With many maps, a library
        or evidence, ``centre_rt_seconds`` is the middle of each window, and ``target`` and ``ion`` name the ions.

    Notes
    -----
    **Time.** A window is centred on the first of these that there is:

    1. The targets' ``rt_seconds``, in every run. Such targets are used as given, with no warp or calibration.
    2. The run's own ``apex_rt_seconds`` in the evidence.
    3. ``reference_rt_seconds``, taken into the run by its warp.
    4. ``reference_rt_seconds`` as it is, for a map that has no warp, such as one read from a file.

    An ion with none of these is all NaN. A library in which no ion has a time yet is traced over the whole run, with
    a warning.

    **Mass and ion mobility.** A library's m/z is moved by the run's mass calibration, and its ``reference_mobility``
    by the run's ``mobility_factor``, if the run has them. A target without a mobility takes peaks of any.

    **FAIMS.** Each target is traced in the scans of its own ``faims_volts``, and is all NaN in a run that lacks that
    voltage. A run with several voltages needs one for every target. A map with just one is traced for every target
    of a plain table.

    Examples
    --------
    >>> import iontrace as it
    >>> evidence = it.open_evidence("result")
    >>> xics = it.extract_xics(it.open_maps("result"), evidence, window_seconds=60)
    >>> xics.dims
    ('run', 'target', 'isotope', 'point')
    >>> bool(xics.sel(run="A1").max() > 0)  # reads the map of A1 alone
    True
    >>> lcms = it.read_map("data/runs/A1.mzML")
    >>> it.extract_xics(lcms, {"mz": 500.25, "charge": 2, "rt_seconds": 300}).shape[:2]
    (1, 3)
    """
    check_range("ppm", ppm, 0, 1e5)
    check_range("window_seconds", window_seconds, 0)
    check_range("n_isotopes", n_isotopes, 1)
    check_range("mobility_window", mobility_window, 1e-3, 1)
    if n_points is not None and (not isinstance(n_points, int | np.integer) or n_points < 1):
        raise InputError(f"n_points is {n_points!r}. It must be a whole number, and at least 1.")
    settings = XicSettings(ppm, window_seconds, n_isotopes, mobility_window, n_points, on_device=False)
    # A Dataset is a Mapping too.
    if isinstance(lcms, Mapping) and not isinstance(lcms, xr.Dataset):
        return _of_many_maps(lcms, targets, runs, settings, backend)
    return _of_one_map(lcms, targets, runs, settings, backend)


def _of_one_map(
    lcms: xr.Dataset, table: Any, runs: xr.Dataset | None, settings: XicSettings, backend_name: str
) -> xr.DataArray:
    MAP.validate(lcms)
    backend = choose_backend(backend_name, "runs", lcms["mz"].data).backend
    settings = settings._replace(on_device=is_on_device(lcms["mz"].data))
    targets = read_targets(table, settings.n_isotopes)
    run = lcms.attrs.get("run", "")
    scales = RunScales.of(lcms if runs is None else _fit_of_run(runs, run))
    apex_seconds = None
    if (apexes := read_apexes(table)) and (row := apexes.row(run, scales)) is not None:
        apex_seconds = apexes.seconds[row]
    placed = place_in_run(targets, scales, apex_seconds)
    xics = trace_run(lcms.compute(), placed, settings, backend, run)

    coords: dict[str, Any] = {"rt_seconds": (("target", "point"), xics.rt_seconds)}
    if targets.is_library:
        coords["centre_rt_seconds"] = ("target", placed.centres)
        coords |= ion_labels(table, targets.mz.size)
    return _labelled(("target", "isotope", "point"), xics.intensity, coords, targets, settings, backend.name)


def _of_many_maps(
    maps: Mapping[str, xr.Dataset], table: Any, runs: xr.Dataset | None, settings: XicSettings, backend_name: str
) -> xr.DataArray:
    sources = map_sources(maps)
    # Peaks on a GPU decide the backend, and where the result is.
    peaks = [] if isinstance(maps, LazyMaps) else [source.open()["mz"].data for source in sources.values()]
    meta = da.utils.meta_from_array(next(filter(is_on_device, peaks), np.empty(0)))
    backend = choose_backend(backend_name, "runs", da.from_array(meta, asarray=False, name=False)).backend
    settings = settings._replace(on_device=is_on_device(meta))
    targets = read_targets(table, settings.n_isotopes)
    scales = {
        run: RunScales.of(source.fit() if runs is None else _fit_of_run(runs, run)) for run, source in sources.items()
    }
    xics = lazy_xics(sources, scales, targets, read_apexes(table), settings, backend.name, meta)

    coords = {
        "run": np.array(list(sources), dtype=object),
        "rt_seconds": (("run", "target", "point"), xics.rt_seconds),
        "centre_rt_seconds": (("run", "target"), xics.centre_rt_seconds),
        **ion_labels(table, targets.mz.size),
    }
    return _labelled(("run", "target", "isotope", "point"), xics.intensity, coords, targets, settings, backend.name)


def _fit_of_run(runs: xr.Dataset, run: str) -> xr.Dataset:
    if not isinstance(runs, xr.Dataset) or "run" not in runs.indexes or "warp_rt_seconds" not in runs:
        raise InputError(
            "`runs` holds no time warps. Pass what align_runs gives. To choose runs, use .sel(run=...) on the result."
        )
    if run not in runs.indexes["run"]:
        raise InputError(f"`runs` has no run {run!r}, only {listing(runs['run'].values)}. Align all the maps' runs.")
    return runs.sel(run=run)


def _labelled(
    dims: tuple[str, ...],
    intensity: Any,
    coords: dict[str, Any],
    targets: XicTargets,
    settings: XicSettings,
    backend_name: str,
) -> xr.DataArray:
    isotopes = np.arange(settings.n_isotopes)
    mz = isotope_mz(targets.mz, targets.charge, isotopes)
    coords = {"isotope": isotopes, "mz": (("target", "isotope"), mz), **coords}
    attrs = {"ppm": settings.ppm, "backend": backend_name}
    # A Dataset takes its coordinates as they are; a DataArray would copy them.
    return xr.Dataset({"intensity": (dims, intensity, attrs)}, coords)["intensity"]
