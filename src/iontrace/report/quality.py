"""The plots of quality control, by name. A new one is an entry here, and the report takes it up."""

from collections.abc import Callable
from typing import NamedTuple

from matplotlib.figure import Figure

from iontrace.errors import InputError
from iontrace.report import run_plots, sample_plots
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


def plot_quality(result: PathLike, name: str) -> Figure:
    """Draw one of the report's plots of a result.

    ``name`` is ``identifications``, ``alignment``, ``mass_error``, ``scores``, ``normalization``, ``missing``, ``cv``,
    ``pca`` or ``outliers``. If the result lacks what the plot needs, the error says what.
    Returns a Matplotlib figure: save it with ``savefig``. Its ``get_label()`` is the report's caption, which says if
    the plot is of a sample of the cohort.
    """
    check_choice("name", name, list(TOPICS))
    try:
        figure, caption = TOPICS[name].draw(Result(result))
    except Absent as absent:
        raise InputError(f"{result}: there is no plot of {name!r}. {absent}") from None
    figure.set_label(caption)
    return figure
