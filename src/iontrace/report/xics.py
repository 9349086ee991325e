"""One ion's chromatograms across runs, with the borders of what was measured."""

from collections.abc import Callable, Iterable, Mapping
from difflib import get_close_matches
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from iontrace.backends import get_backend
from iontrace.errors import InputError, listing
from iontrace.identity.alignment import Warp
from iontrace.identity.donors import RunFit
from iontrace.schema import NOT_SOUGHT, RUNS, Origin
from iontrace.settings import PathLike, RunSettings, check_range, stored_settings
from iontrace.signal.calibration import Calibration
from iontrace.signal.curves import Curve
from iontrace.signal.peaks import Targets
from iontrace.signal.xics import index_voltages, isotope_mz
from iontrace.store.layout import MAPS, finished_store
from iontrace.store.maps import load_map
from iontrace.store.results import open_datasets, open_evidence

#: Without a choice of runs, at most this many panels are drawn.
MOST_RUNS = 24
_ISOTOPES = {"M": "#0b4f8a", "M+1": "#3d9bd1", "M+2": "#9ccbe8"}
_DRAWN = (
    *("run", "ion", "origin", "q_value", "start_rt_seconds", "end_rt_seconds"),
    *("mz", "charge", "envelope", "faims_volts", "reference_rt_seconds", "reference_mobility"),
)
_SHADES = {Origin.IDENTIFIED: "#4daf4a", Origin.TRANSFERRED: "#ff9f1c"}


class _Runs(NamedTuple):
    """Where the chromatograms come from."""

    #: Each run's calibration and warp.
    fits: xr.Dataset
    load_map: Callable[[str], xr.Dataset]
    mobility_window: float | None


def plot_xics(
    result: PathLike | xr.Dataset,
    ion: str,
    *,
    runs: Iterable[str] | None = None,
    window_seconds: float = 180.0,
    maps: Mapping[str, xr.Dataset] | None = None,
    alignment: xr.Dataset | None = None,
) -> Figure:
    """Draw an ion's first three isotopes in each run, on the consensus time scale.

    Parameters
    ----------
    result
        The folder of a result of ``run``; or evidence, in memory or on Dask.
    ion
        A name of the library, such as ``PEPTIDEK/2``. An ion of labelled runs gets a panel for each channel.
    runs
        The runs to draw. By default these are all, or up to 24 of them.
    window_seconds
        The width of the time axis.
    maps, alignment
        What ``open_maps`` and ``align_runs`` returned. Evidence needs them unless it came from ``open_evidence``.

    Returns
    -------
    matplotlib.figure.Figure
        Save it with ``savefig``. The integrated peak is shaded, and a run without a value says why.

    Examples
    --------
    >>> import iontrace as it
    >>> evidence = it.open_evidence("result").sel(run=["A1", "B1"])
    >>> it.plot_xics(evidence, evidence.ion.values[0]).savefig("xics.png")
    """
    check_range("window_seconds", window_seconds, 1)
    evidence = result if isinstance(result, xr.Dataset) else open_evidence(result)
    if lacking := [name for name in _DRAWN if name not in evidence.variables]:
        raise InputError(f"The dataset lacks {listing(lacking)}. Pass evidence, as iontrace.open_evidence returns it.")
    if not {"run", "ion"} <= set(evidence.dims):
        raise InputError("The evidence has lost a dimension. To keep one run or ion, select it with a list.")
    place = "the evidence" if isinstance(result, xr.Dataset) else result
    source = _runs_of(evidence, maps, alignment)
    cells = evidence.isel(ion=_find(place, ion, evidence)).sortby("mz")
    n_channels = cells.sizes["ion"]
    names = evidence["run"].values.tolist()
    if isinstance(runs, str):
        chosen = [runs]
    else:
        chosen = list(dict.fromkeys(runs or _some_runs(cells.isel(ion=0), MOST_RUNS // n_channels)))
    if unknown := sorted(set(chosen) - set(names)):
        raise InputError(f"{place}: there is no run {listing(unknown)}. Choose among {listing(names)}.")
    cells = cells.sel(run=chosen).compute()

    n_columns = n_channels if n_channels > 1 else min(len(chosen), 3 if len(chosen) <= 9 else 4)
    n_rows = -(-len(chosen) * n_channels // n_columns)
    figure = Figure(figsize=(max(3.4 * n_columns, 6), 2.1 * n_rows + 0.9), layout="constrained")
    panels = figure.subplots(
        n_rows, n_columns, sharex=True, sharey="row" if n_channels > 1 else False, squeeze=False
    ).ravel()
    for at, name in enumerate(chosen):
        fit = _stored_fit(source.fits.sel(run=name))
        lcms = source.load_map(name)
        for channel in range(n_channels):
            cell = cells.isel(run=at, ion=channel)
            _draw(panels[at * n_channels + channel], lcms, cell, fit, window_seconds, source.mobility_window)
    for axes in panels:
        axes.set_ylim(bottom=0, top=max(axes.get_ylim()))
    for axes in panels[len(chosen) * n_channels :]:
        axes.set_visible(False)
    shown = "" if len(chosen) == len(names) else f"; {len(chosen):,} of {len(names):,} runs"
    figure.suptitle(f"{ion}, m/z {', '.join(f'{mz:.4f}' for mz in cells['mz'].values)}{shown}", parse_math=False)
    figure.supxlabel("consensus time (s)", fontsize="medium")
    figure.supylabel("intensity", fontsize="medium")
    panels[0].legend(fontsize="small", frameon=False)
    return figure


def _runs_of(evidence: xr.Dataset, maps: Mapping[str, xr.Dataset] | None, alignment: xr.Dataset | None) -> _Runs:
    if maps is None and alignment is None and "source" in evidence.encoding:
        store, record = finished_store(evidence.encoding["source"])
        (fits,) = open_datasets(store, RUNS)
        window = stored_settings(RunSettings, record["settings"]).traced_mobility_window
        return _Runs(fits, lambda name: load_map(store / MAPS / fits["map_file"].sel(run=name).item()), window)
    if maps is None or not isinstance(alignment, xr.Dataset) or "warp_rt_seconds" not in alignment:
        raise InputError(
            "Evidence holds no spectra. Pass the maps that it was measured in as maps=, and what iontrace.align_runs "
            "returned as alignment=. Or pass a result folder."
        )
    if lacking := sorted(set(evidence["run"].values) - (set(maps) & set(alignment["run"].values))):
        raise InputError(f"The maps or the alignment lack the run {listing(lacking)}. Pass those of the evidence.")
    window = RunSettings(transfer=evidence.attrs.get("transfer", RunSettings.transfer)).traced_mobility_window
    return _Runs(alignment, lambda name: maps[name].compute(), window)


def _find(result: PathLike, ion: str, evidence: xr.Dataset) -> list[int]:
    names = evidence["multiplet" if "multiplet" in evidence.coords else "ion"].values.tolist()
    for spellings in (names, evidence["ion"].values.tolist()):
        if ion in spellings:
            return [at for at, name in enumerate(spellings) if name == ion]
    names = list(dict.fromkeys(names))
    alike = [name for name in names if name.startswith(ion)] or get_close_matches(ion, names) or names
    raise InputError(f"{result}: there is no ion {ion!r}. Name it as ions.tsv does, such as {listing(alike[:3])}.")


def _some_runs(cells: xr.Dataset, most: int) -> list[str]:
    """Spread over the runs where the ion was sought, unless all can be drawn."""
    runs = cells["run"].values
    if runs.size > most and (sought := ~np.isin(cells["origin"], NOT_SOUGHT)).any():
        runs = runs[sought]
    return runs[:: -(-runs.size // most)].tolist()


def _stored_fit(run: xr.Dataset) -> RunFit:
    def curve(x: str, y: str) -> Curve:
        return Curve(*(run[name].dropna("knot").values for name in (x, y)))

    numbers = (run[name].item() for name in ("tolerance_ppm", "peak_width_seconds", "mass_offset_ppm"))
    calibration = Calibration(curve("drift_rt_seconds", "drift_ppm"), curve("bias_mz", "bias_ppm"), *numbers)
    warp = Warp(
        curve("warp_rt_seconds", "warp_offset_seconds"), run["alignment"].item(), run["rt_spread_seconds"].item()
    )
    return RunFit(calibration, warp, mobility_factor=run["mobility_factor"].item())


def _draw(
    axes: Axes, lcms: xr.Dataset, cell: xr.Dataset, fit: RunFit, window_seconds: float, mobility_window: float | None
) -> None:
    def value(name: str) -> Any:
        return cell[name].values[None]

    origin = Origin(cell["origin"].item())
    expected = value("reference_rt_seconds")
    borders = fit.warp.to_reference(np.r_[value("start_rt_seconds"), value("end_rt_seconds")])
    limits = np.r_[expected - window_seconds / 2, expected + window_seconds / 2, borders - 10, borders + 10]
    start, end = fit.warp.to_run(np.array([[np.fmin.reduce(limits)], [np.fmax.reduce(limits)]]))
    place = Targets(value("mz"), value("charge"), value("envelope"), fit.warp.to_run(expected))
    mz = isotope_mz(fit.calibration.apply(place).mz, place.charge, range(len(_ISOTOPES)))
    for run in index_voltages(lcms, get_backend("numpy"), mobility_window):
        if run.has_voltage(value("faims_volts"))[0] and not np.isnan(expected[0]):
            first, count = run.scans_between(start, end)
            mobility = value("reference_mobility") * fit.mobility_factor
            xics = run.extract(mz, fit.calibration.tolerance_ppm, first, count, mobility=mobility).intensity[0]
            seconds = fit.warp.to_reference(run.rt_seconds[first[0] : first[0] + count[0]])
            for (label, colour), trace in zip(_ISOTOPES.items(), xics, strict=True):
                axes.plot(seconds, trace, color=colour, linewidth=1, label=label)
    axes.axvline(expected[0], color="0.5", linestyle=":", linewidth=1, label="expected")
    if not np.isnan(borders).any():
        axes.axvspan(*borders, facecolor=(_SHADES[origin], 0.15), edgecolor=_SHADES[origin])
    q_value = "" if np.isnan(cell["q_value"].item()) else f", q = {cell['q_value'].item():.2g}"
    channel = f", {cell['channel'].item()}" if "channel" in cell.coords else ""
    title = f"{cell['run'].item()}{channel}\n{origin.name.lower().replace('_', ' ')}{q_value}"
    axes.set_title(title, fontsize="small", parse_math=False)
    axes.ticklabel_format(axis="y", scilimits=(0, 0))
    axes.tick_params(labelsize="small")
    axes.yaxis.get_offset_text().set_fontsize("small")
    axes.spines[["top", "right"]].set_visible(False)
