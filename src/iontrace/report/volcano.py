"""Fold changes against p-values."""

from collections.abc import Iterable

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from iontrace.errors import InputError, listing
from iontrace.report import style
from iontrace.schema import COMPARISON

#: Without a choice of contrasts, at most this many are drawn.
MOST_CONTRASTS = 6
_MOST_NAMES = 8
_LONGEST_NAME = 16
_MOST_MARKERS = 300
#: A p-value of 0 is drawn here.
_LEAST_P = 1e-300
_DRAWN = [variable for variable in COMPARISON if not variable.optional]


def plot_volcano(comparison: xr.Dataset, contrast: str | Iterable[str] | None = None) -> Figure:
    """Draw fold changes against p-values, with a panel for each contrast.

    Parameters
    ----------
    comparison
        What ``compare`` returned, or a selection of it.
    contrast
        One or more contrasts, such as ``"B vs A"``. By default these are all, or the six with the most calls.

    Returns
    -------
    matplotlib.figure.Figure
        Save it with ``savefig``. Calls are coloured, and the strongest are named.

    Examples
    --------
    >>> import iontrace as it
    >>> it.plot_volcano(it.compare("result"), "B vs A").savefig("volcano.png")
    """
    if not isinstance(comparison, xr.Dataset) or any(v.name not in comparison.variables for v in _DRAWN):
        raise InputError("This is no comparison. Pass what iontrace.compare returns.")
    if "contrast" not in comparison.dims:
        comparison = comparison.expand_dims("contrast")
    comparison = comparison.compute()
    names = comparison["contrast"].values.tolist()
    if contrast is None:
        n_calls = comparison["significant"].sum("protein").values
        chosen = [names[at] for at in np.sort(np.argsort(-n_calls, kind="stable")[:MOST_CONTRASTS])]
    else:
        spellings = {name.replace(" vs ", mark): name for mark in (":", "/", "-", " vs ") for name in names}
        chosen = [spellings.get(name, name) for name in ([contrast] if isinstance(contrast, str) else contrast)]
    if (unknown := [name for name in chosen if name not in names]) or not chosen:
        raise InputError(f"The comparison has no contrast {listing(unknown)}. Choose among {listing(names)}.")

    n_columns = 1 if len(chosen) == 1 else 2
    n_rows = -(-len(chosen) // n_columns)
    height = 3.8 * n_rows
    left, right = (0.2, 0.73) if n_columns == 1 else (0.08, 0.97)
    figure = Figure(figsize=(style.WIDTH, height))
    grid = figure.add_gridspec(
        n_rows, n_columns, left=left, right=right, bottom=0.55 / height, top=1 - 0.6 / height, hspace=0.46, wspace=0.22
    )
    for at, name in enumerate(chosen):
        draw_contrast(figure.add_subplot(grid[divmod(at, n_columns)]), comparison.sel(contrast=name))
    return figure


def draw_contrast(axes: Axes, calls: xr.Dataset) -> None:
    fold, p_value, is_called = (calls[name].values for name in ("log2_fold_change", "p_value", "significant"))
    points = np.column_stack([fold, -np.log10(np.maximum(p_value, _LEAST_P))])
    is_tested = np.isfinite(points).all(axis=1)
    up, down = is_tested & is_called & (fold > 0), is_tested & is_called & (fold < 0)
    is_many = bool(is_tested.sum() > _MOST_MARKERS)
    style.tidy(axes)
    for which, colour in (is_tested & ~up & ~down, style.PALE), (down, style.BLUE), (up, style.RED):
        axes.plot(*points[which].T, "o", color=colour, ms=3 if is_many else 4.5, mew=0, alpha=0.85, rasterized=is_many)
    reach, top = np.abs(points[is_tested]).max(axis=0, initial=1)
    axes.set(xlim=(-1.25 * reach, 1.25 * reach), ylim=(0, 1.1 * top))
    axes.axvline(0, color=style.GREY, linewidth=0.6, zorder=0)
    style.label(axes, "", "log2 fold change", "−log10 p")
    title = style.plain(calls["contrast"].item(), 44)
    axes.set_title(title, fontsize=10, fontweight="bold", color=style.INK, loc="left", y=1, pad=21)
    counts = f"{down.sum():,} down and {up.sum():,} up, of {is_tested.sum():,} tested"
    if (p_value[is_tested] < _LEAST_P).any():
        counts += f"; p is cut at {_LEAST_P:g}"
    axes.annotate(counts, (0, 1), (0, 7), "axes fraction", "offset points", fontsize=9, color=style.INK)
    named = np.flatnonzero(up | down)
    named = named[np.argsort(-np.abs(points[named]).prod(axis=1), kind="stable")[:_MOST_NAMES]]
    style.name_points(axes, points, {at: _label(str(calls["protein"].values[at])) for at in named.tolist()})


def _label(group: str) -> str:
    """Shorten ``sp|P02788|TRFL_HUMAN;…`` to the entry's name. A cut in the middle would lose that and the accession."""
    if len(group) > _LONGEST_NAME:
        first, separator, _ = group.partition(";")
        group = first.strip("|").rpartition("|")[2]
        if separator:
            group += ";…"
    return style.plain(group, _LONGEST_NAME)
