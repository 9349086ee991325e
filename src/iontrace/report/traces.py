"""One protein's ions across samples, before and after they are laid on one another."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from iontrace.backends import get_backend
from iontrace.backends.protocol import Flags, Floats, Ints
from iontrace.cube import as_intensity, sort_ions
from iontrace.errors import InputError, counted, listing
from iontrace.io.design.design import by_value
from iontrace.quant.normalized import normalized
from iontrace.quant.normalizer import Scaling
from iontrace.quant.proteins import quantify
from iontrace.report import style
from iontrace.report.dataset import open_result
from iontrace.report.result import Result
from iontrace.schema import CUBE, ION_FIT, PROTEINS, IonStatus
from iontrace.settings import PathLike
from iontrace.store.results import open_variables
from iontrace.store.tiles import Matrix

#: Without a choice of samples, at most this many are drawn.
MOST_SAMPLES = 60
#: At most this many ions are drawn, the most complete first.
MOST_IONS = 60
_MOST_TICKS = 24
_ION_COLOURS = style.COLOURS[:-1]


class _Traces(NamedTuple):
    """One protein in the samples that are drawn."""

    group: str
    ions: list[str]
    #: Normalised, by sample and ion.
    log2_intensity: Floats
    #: What lays each ion on the protein.
    log2_shift: Floats
    is_used: Flags
    log2_profile: Floats


def plot_protein(result: PathLike | xr.Dataset, protein: str, *, samples: Iterable[str] | None = None) -> Figure:
    """Draw a protein's normalised ions across samples, and beside that, aligned with its profile.

    Parameters
    ----------
    result
        A result folder, or a cube in memory or on Dask. A cube's profile is the one that ``quantify`` gives by default.
    protein
        A group as ``proteins.tsv`` names it, or a member of one.
    samples
        The samples to draw. By default they are in order of condition, and of a large cohort 60 are drawn by lot.

    Returns
    -------
    matplotlib.figure.Figure
        Save it with ``savefig``. An ion that the estimator did not use is grey.

    Examples
    --------
    >>> import iontrace as it
    >>> cube = it.open_cube("result")
    >>> it.plot_protein(cube, cube.protein.values[0]).savefig("protein.png")
    """
    with open_result(result) as found:
        if not found.has_ions:
            raise InputError("Proteins come without their ions. Pass the cube, or a result folder.")
        rows = _rows(found, samples)
        if isinstance(result, xr.Dataset):
            traces = _traces_of_cube(result, protein, rows)
        else:
            traces = _stored_traces(found, protein, rows)
    log2 = traces.log2_intensity
    is_used = traces.is_used
    shown = np.lexsort((np.isnan(log2).sum(axis=0), ~is_used))[:MOST_IONS]
    used = shown[is_used[shown]]
    unused = shown[~is_used[shown]]
    aligned = log2[:, used] + traces.log2_shift[used]
    profile = traces.log2_profile

    figure, (left, right) = style.panels(2, height=4.2, right=2.2, gap=0.7)
    lines = left.plot(log2[:, unused], ".-", color=style.PALE, linewidth=1, markersize=4)[:1]
    names = [f"{counted(unused.size, 'ion')} not used"] if lines else []
    # Estimators put the profile at the ions' sum, or elsewhere. Only its shape is to be compared.
    level = _median(aligned - profile[:, None])
    for at, ion in enumerate(used):
        colour = _ION_COLOURS[at % len(_ION_COLOURS)]
        drawn = left.plot(log2[:, ion], ".-", color=colour, linewidth=1, markersize=4)
        right.plot(aligned[:, at] - level, ".-", color=colour, linewidth=1, markersize=4, alpha=0.6)
        if used.size <= len(_ION_COLOURS):
            lines += drawn
            names.append(style.plain(traces.ions[ion], 20))
    drawn = right.plot(profile, "o-", color=style.INK, linewidth=2.2, markersize=4)
    style.legend(right, [*drawn, *lines], ["protein", *names], beside=True)

    n_ions = counted(is_used.size, "ion") if shown.size == is_used.size else f"{shown.size} of {is_used.size:,} ions"
    style.label(left, f"{style.plain(traces.group, 24)}: {n_ions}", "", "normalised log2 intensity")
    style.label(right, "Aligned with the protein", "")
    ticks = style.distinct([found.samples[at] for at in rows], 16) if rows.size <= _MOST_TICKS else []
    places = np.arange(len(ticks), dtype=float)
    is_named = bool(ticks)
    conditions = np.array(found.role("condition") or [""] * len(found.samples))[rows]
    edges = np.r_[0, np.flatnonzero(conditions[1:] != conditions[:-1]) + 1, rows.size] - 0.5
    if not is_named and conditions[0] and edges.size <= _MOST_TICKS:
        ticks = style.distinct(conditions[(edges[:-1] + 1).astype(int)].tolist(), 16)
        places = (edges[:-1] + edges[1:]) / 2
    for axes in (left, right):
        if edges.size <= _MOST_TICKS:
            axes.vlines(edges[1:-1], 0, 1, style.PALE, linewidth=0.6, zorder=0, transform=axes.get_xaxis_transform())
        axes.set_xticks(places)
        axes.set_xticklabels(ticks, rotation=90 if sum(map(len, ticks)) + len(ticks) > 36 else 0)
        axes.set_xlim(-0.5, rows.size - 0.5)
        if not is_named:
            axes.set_xlabel(f"{rows.size:,} of {len(found.samples):,} samples")
        x, y, width, height = axes.get_position().bounds
        room = max(0.085 * max(map(len, ticks), default=0) - 0.3, 0) / figure.get_figheight()
        axes.set_position((x, y + room, width, height - room))
    return figure


def _stored_traces(result: Result, protein: str, rows: Ints) -> _Traces:
    fit = open_variables(result.store, ION_FIT, [variable.name for variable in ION_FIT])
    group = _find(result.place, protein, fit["ion_protein"].values.tolist())
    ions = np.flatnonzero(fit["ion_protein"].values == group)
    log2_intensity = _normalised(result, rows, slice(ions[0], ions[-1] + 1))
    return _traces(group, fit.isel(ion=ions), log2_intensity, _profile(result, rows, group))


def _traces_of_cube(cube: xr.Dataset, protein: str, rows: Ints) -> _Traces:
    """Only this protein's ions are computed."""
    groups = np.array(list(map(str, cube["protein"].values)))
    group = _find("the cube", protein, groups.tolist())
    ions = sort_ions(cube.isel(ion=groups == group)).compute().as_numpy()
    ions["intensity"] = ions["intensity"].copy(data=as_intensity(ions["intensity"].values))
    fit = quantify(ions, with_ions=True)
    intensity = (normalized(ions) if "log2_shift" in ions else ions)["intensity"].values
    return _traces(group, fit, np.log2(intensity[rows], dtype=np.float64), np.log2(fit["intensity"].values[rows, 0]))


def _traces(group: str, fit: xr.Dataset, log2_intensity: Floats, log2_profile: Floats) -> _Traces:
    return _Traces(
        group=group,
        ions=list(map(str, fit["ion"].values)),
        log2_intensity=log2_intensity,
        log2_shift=fit["ion_log2_shift"].values,
        is_used=fit["ion_status"].values == IonStatus.USED,
        log2_profile=log2_profile,
    )


def _find(result: str, protein: str, groups: list[str]) -> str:
    groups = list(dict.fromkeys(groups))
    if protein in groups:
        return protein
    if len(having := [group for group in groups if protein in group.split(";")]) == 1:
        return having[0]
    cause = "several groups have the protein" if having else "there is no protein"
    alike = having or [group for group in groups if protein in group] or get_close_matches(protein, groups) or groups
    raise InputError(f"{result}: {cause} {protein!r}. Name it as proteins.tsv does, such as {listing(alike[:3])}.")


def _rows(result: Result, samples: Iterable[str] | None) -> Ints:
    if samples is None:
        rows = style.spread_out(len(result.samples), MOST_SAMPLES)
        conditions = result.role("condition")
        return np.array(sorted(rows, key=lambda at: by_value(conditions[at]))) if conditions else rows
    chosen = [samples] if isinstance(samples, str) else list(samples)
    places = {name: at for at, name in enumerate(result.samples)}
    if (unknown := [name for name in chosen if name not in places]) or not chosen:
        raise InputError(
            f"{result.place}: there is no sample {listing(unknown)}. Choose among {listing(result.samples)}."
        )
    return np.array([places[name] for name in chosen])


def _read(matrix: Matrix, rows: Ints, columns: slice) -> Floats:
    return np.concatenate([matrix[slice(row, row + 1), columns] for row in rows])


def _normalised(result: Result, rows: Ints, ions: slice) -> Floats:
    backend = get_backend("numpy")
    cube = open_variables(result.store, CUBE, ["reference_rt_seconds"])
    arrays = {name: variable.values for name, variable in result.normalization.items()}
    scaling = Scaling.of(arrays, backend).of_samples(rows)
    raw = _read(Matrix(result.store / CUBE.name / "intensity"), rows, ions)
    seconds = cube["reference_rt_seconds"].values[ions] if cube else np.full(raw.shape[1], np.nan)
    return np.log2(scaling.bend(raw, seconds, backend), dtype=np.float64) + scaling.log2_shift[:, None]


def _profile(result: Result, rows: Ints, group: str) -> Floats:
    (at,) = np.flatnonzero(result.labels["protein"].values == group)
    return np.log2(_read(Matrix(result.store / PROTEINS.name / "intensity"), rows, slice(at, at + 1))[:, 0])


def _median(values: Floats) -> float:
    return float(np.nanmedian(values)) if np.isfinite(values).any() else 0.0
