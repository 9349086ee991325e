"""The plots of quality control, by name. A new one is an entry here, and the report takes it up."""

from collections.abc import Callable
from typing import NamedTuple

import xarray as xr
from matplotlib.figure import Figure

from iontrace.errors import InputError
from iontrace.report import run_plots, sample_plots
from iontrace.report.dataset import open_result
from iontrace.report.result import Result
from iontrace.report.style import Absent, Plot
from iontrace.settings import PathLike, check_choice


class Topic(NamedTuple):
    title: str
    draw: Callable[[Result], Plot]


TOPICS = {
    "identifications": Topic("Identifications", run_plots.identifications),
    "alignment": Topic("Alignment", run_plots.alignment),
    "mass_error": Topic("Mass error", run_plots.mass_error),
    "scores": Topic("Transfer scores", run_plots.scores),
    "normalization": Topic("Normalisation", sample_plots.normalization),
    "missing": Topic("Missing values", sample_plots.missing),
    "cv": Topic("CVs", sample_plots.cv),
    "pca": Topic("PCA", sample_plots.pca),
    "outliers": Topic("Outliers", sample_plots.outliers),
}


def plot_quality(result: PathLike | xr.Dataset, name: str) -> Figure:
    """Draw one of the report's plots.

    Parameters
    ----------
    result
        A result folder; or a cube or proteins, in memory or on Dask, as for ``write_report``. If it lacks what the
        plot needs, the error says what.
    name
        ``identifications``, ``alignment``, ``mass_error``, ``scores``, ``normalization``, ``missing``, ``cv``, ``pca``
        or ``outliers``.

    Returns
    -------
    matplotlib.figure.Figure
        Save it with ``savefig``. Its ``get_label()`` is the report's caption, which says if the plot is of only some
        of the cohort.

    Examples
    --------
    >>> import iontrace as it
    >>> it.plot_quality(it.open_proteins("result"), "pca").savefig("pca.pdf")
    """
    check_choice("name", name, list(TOPICS))
    with open_result(result) as found:
        try:
            figure, caption = TOPICS[name].draw(found)
        except Absent as absent:
            raise InputError(f"{found.place}: there is no plot of {name!r}. {absent}") from None
    figure.set_label(caption)
    return figure
