"""``measure_ions``: the peak of each identified ion in each run, and each run's calibration."""

from collections import Counter
from pathlib import Path

import numpy as np
import polars as pl
import xarray as xr

from iontrace.backends.choice import choose_backend
from iontrace.errors import InputError, listing
from iontrace.identity import notes, psm_notes
from iontrace.identity.fit_variables import calibration_variables, padded
from iontrace.identity.measuring import RunStats, measure_run, number_precursors
from iontrace.identity.placement import RunMatcher
from iontrace.identity.steps.in_memory import Maps, MemoryWorkspace, load_map, require_maps
from iontrace.identity.steps.psms import psms_by_run_and_file
from iontrace.io.files import run_name
from iontrace.labels import parse_labels
from iontrace.schema import PEAKS, PRECURSORS, PSMS, Origin
from iontrace.settings import BackendName, RunSettings
from iontrace.summary import Summary

#: The columns of a run's table of peaks.
_COLUMNS = [variable.name for variable in PEAKS if variable.dims == ("peak",) and not variable.is_label]


def measure_ions(
    maps: Maps,
    psms: xr.Dataset,
    library: xr.Dataset,
    *,
    ppm: float | None = None,
    mobility_window: float | None = RunSettings.mobility_window,
    backend: BackendName = "auto",
) -> xr.Dataset:
    """Calibrate each run on its PSMs, and measure the chromatographic peak of each ion that it identified.

    Parameters
    ----------
    maps
        Each run's map by its name, as ``open_maps`` gives them. A run without PSMs is kept, and has no peaks.
    psms
        What ``read_psms`` returned. PSMs of ions that the library lacks are not measured.
    library
        What ``build_library`` returned, or a selection of it in the same order.
    ppm
        Half the width of the m/z window. By default, each run's calibration sets it.
    mobility_window
        Half the width of the ion mobility window, as a share of the ion's mobility. None sums over mobility, which
        ``match_between_runs(method="demixq")`` needs.
    backend
        ``"auto"``, ``"cuda"``, ``"numba"`` or ``"numpy"``.

    Returns
    -------
    xarray.Dataset
        Along ``peak``, an entry for each run, identified ion and FAIMS voltage. ``origin`` says why one has no
        ``area``. Along ``run``, the calibration.

    Examples
    --------
    >>> import iontrace as it
    >>> psms = it.read_psms("data/psms.tsv")
    >>> peaks = it.measure_ions(it.open_maps("data/runs"), psms, it.build_library(psms))
    >>> bool((peaks.origin == it.Origin.IDENTIFIED).mean() > 0.9), bool((peaks.tolerance_ppm < 20).all())
    (True, True)
    """
    require_maps(maps)
    library = usable_library(library)
    psms = PSMS.conform(psms)
    labels = library.attrs.get("labels") or None
    window = RunSettings.mobility_window if mobility_window is None else mobility_window
    settings = RunSettings(tolerance_ppm=ppm, labels=labels, mobility_window=window)
    engine = choose_backend(backend, "runs").backend.name
    names = sorted(maps)
    psms_of_runs, summary = _psms_of_runs(psms, names)
    precursors = number_precursors(library)

    def measure(name: str) -> tuple[RunStats, pl.DataFrame]:
        return measure_run(
            name,
            load_map(maps, name),
            psms_of_runs[name],
            library=library,
            precursors=precursors,
            channels=settings.channels,
            tolerance_ppm=ppm,
            mobility_window=mobility_window,
            backend=engine,
        )

    run_stats, tables = zip(*MemoryWorkspace(engine).each("Measuring runs", measure, names), strict=True)
    if n_unplaced := sum(stats.n_unplaced for stats in run_stats):
        summary.left_out.append(notes.unplaced_psms(n_unplaced))
    offsets_ppm = [stats.calibration.offset_ppm for stats in run_stats]
    if uncalibrated := [name for name, offset in zip(names, offsets_ppm, strict=True) if np.isnan(offset)]:
        summary.warnings.append(notes.uncalibrated_runs(uncalibrated))
    summary.log_warnings()

    peaks = pl.concat(tables)
    # An attribute cannot be None in a file.
    chosen = {"ppm": ppm or 0.0, "mobility_window": mobility_window or 0.0, "labels": labels or ""}
    return PEAKS.build(
        chosen | {"n_precursors": library.sizes["ion"]} | summary.as_attrs(),
        peak_run=np.repeat(np.array(names, object), [table.height for table in tables]),
        peak_ion=library["ion"].values[peaks["precursor"].to_numpy()],
        **{name: peaks[name].to_numpy() for name in _COLUMNS},
        run=names,
        n_psms=[stats.n_psms for stats in run_stats],
        has_mobility=[stats.has_mobility for stats in run_stats],
        n_voltages=[len(stats.faims_volts) for stats in run_stats],
        run_faims_volts=padded([stats.faims_volts for stats in run_stats], max(len(s.faims_volts) for s in run_stats)),
        **calibration_variables([stats.calibration for stats in run_stats]),
    )


def usable_library(library: xr.Dataset) -> xr.Dataset:
    library = PRECURSORS.conform(library)
    if (np.diff(library["is_decoy"].values.astype(int)) < 0).any():
        raise InputError("The library's decoys no longer come last. Select its ions without changing their order.")
    if "channel" in library.coords and not _has_whole_multiplets(library):
        raise InputError(
            "The library no longer has each ion in all of its channels, side by side. Select whole multiplets, and "
            "keep their order and the attribute `labels`."
        )
    return library


def _has_whole_multiplets(library: xr.Dataset) -> bool:
    """The methods find an ion's other channels by their places."""
    channels = list(parse_labels(library.attrs["labels"])) if library.attrs.get("labels") else []
    if not channels or library.sizes["ion"] % len(channels):
        return False
    channel, multiplet = (library[name].values.reshape(-1, len(channels)) for name in ("channel", "multiplet"))
    return bool((channel == np.array(channels, object)).all() and (multiplet == multiplet[:, :1]).all())


def peaks_by_run(peaks: xr.Dataset) -> dict[str, pl.DataFrame]:
    """The dataset as the tables that the methods take. A peak whose area a user has masked is left out."""
    table = pl.DataFrame({name: peaks[name].values for name in _COLUMNS})
    runs = pl.Series("run", peaks["peak_run"].values.tolist(), dtype=pl.String)
    is_masked = (pl.col("origin") == Origin.IDENTIFIED.value) & pl.col("area").is_nan()
    parts = table.with_columns(runs).filter(~is_masked).partition_by("run", as_dict=True, include_key=False)
    return {name: parts.get((name,), table.clear()) for name in peaks["run"].values.tolist()}


def _psms_of_runs(psms: xr.Dataset, names: list[str]) -> tuple[dict[str, list[tuple[str, pl.DataFrame]]], Summary]:
    """For each run, its PSMs file by file."""
    matcher = RunMatcher(names)
    of_runs: dict[str, list[tuple[str, pl.DataFrame]]] = {name: [] for name in names}
    unmatched = Counter[str]()
    for run, file, table in psms_by_run_and_file(psms):
        if matches := matcher.match([run], run_name(Path(file).name)):
            of_runs[names[matches[run]]].append((file, table))
        else:
            unmatched[run] += table.height
    if not any(of_runs.values()):
        raise InputError(
            f"The PSMs match no run. They name {listing(unmatched)}, and the maps are {listing(names)}. "
            "Give the maps the names that the runs had in the search."
        )
    summary = Summary()
    if unmatched:
        summary.left_out.append(psm_notes.psms_of_other_runs(unmatched.total()))
        summary.warnings.append(psm_notes.psm_runs_without_map(list(unmatched)))
    return of_runs, summary
