"""What the plots share: colours, panels, and names that stay text."""

import re
from collections.abc import Sequence
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from iontrace.backends.protocol import Floats
from iontrace.errors import InputError

BLUE, ORANGE, RED, GREY, PALE, INK = "#1f6fb2", "#f0a030", "#c8402f", "#8c949c", "#c9ced4", "#24292f"
#: For conditions, and for a few runs.
COLOURS = (BLUE, ORANGE, "#2a9d74", "#c5699e", "#6cc0e8", "#8a5a2b", "#5b48a2", "#a9b52c", RED, INK)
#: Up to this many runs or samples get a row each. More are shown as a distribution.
MOST_ROWS = 40
WIDTH = 9.6
_LONGEST = 26
_ROW_INCHES = 0.2
_LETTER_INCHES = 0.078
#: XML cannot hold these, or a font cannot draw them.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


class Absent(InputError):
    """The result lacks what a plot needs."""


class Plot(NamedTuple):
    figure: Figure
    caption: str


def printable(name: object, longest: int) -> str:
    text = _UNPRINTABLE.sub("\ufffd", str(name))
    return text if len(text) <= longest else f"{text[: longest // 3]}…{text[longest // 3 + 1 - longest :]}"


def plain(name: object, longest: int = _LONGEST) -> str:
    """A name as Matplotlib must get it. It reads ``$x$`` as a formula, and keeps ``_x`` out of legends."""
    text = printable(name, longest).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def distinct(names: Sequence[str], longest: int = _LONGEST) -> list[str]:
    """Long file names often differ only in the middle, so what they share at either end is cut first."""
    names = list(map(str, names))
    for step in (1, -1):
        if len(set(names)) > 1 and max(map(len, names)) > longest:
            columns = zip(*(name[::step] for name in names), strict=False)
            start = "".join(letters[0] for letters in takewhile(lambda letters: len(set(letters)) == 1, columns))
            shared = re.sub(r"[^\W_]*$", "", start)
            names = [f"…{name[::step][len(shared) :]}"[::step] if len(shared) > 1 else name for name in names]
    return [plain(name, longest) for name in names]


def panels(
    n_columns: int,
    *,
    rows: Sequence[str] = (),
    height: float = 3.1,
    right: float = 0.25,
    left: float = 0.8,
    gap: float = 0.9,
) -> tuple[Figure, list[Axes]]:
    """Axes side by side. With ``rows``, the first has a line for each of these labels.

    Margins are in inches, and fixed: a layout engine would draw every figure twice.
    """
    if rows:
        height = max(height - 0.6, 1.1 + _ROW_INCHES * len(rows))
        left = max(left, 0.3 + _LETTER_INCHES * max(map(len, rows)))
    figure = Figure(figsize=(WIDTH, height))
    width = (WIDTH - left - right - gap * (n_columns - 1)) / n_columns
    row = [
        figure.add_axes(((left + at * (width + gap)) / WIDTH, 0.55 / height, width / WIDTH, 1 - 0.95 / height))
        for at in range(n_columns)
    ]
    for axes in row:
        tidy(axes)
    if rows:
        name_rows(row[0], rows)
    return figure, row


def tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(labelsize=9, color=GREY, labelcolor=INK)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(FuncFormatter(_number))


def name_rows(axes: Axes, rows: Sequence[str]) -> None:
    axes.set_yticks(range(len(rows)))
    axes.set_yticklabels(rows)
    axes.tick_params(axis="y", length=0)
    axes.set_ylim(len(rows) - 0.4, -0.6)


def label(axes: Axes, title: str, x: str, y: str = "") -> None:
    # Placed outright, which spares measuring every tick.
    axes.set_title(title, fontsize=10, fontweight="bold", color=INK, loc="left", y=1, pad=9)
    axes.set_xlabel(x, fontsize=9, color=INK)
    axes.set_ylabel(y, fontsize=9, color=INK)


def legend(axes: Axes, handles: Sequence[Artist], names: Sequence[str], *, beside: bool = False) -> None:
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if beside else {"loc": "upper right"}
    axes.legend(handles, names, fontsize=8.5, frameon=False, handlelength=1.3, **place)


def whole_numbers(axis: Axis) -> None:
    axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))


def in_factors(axis: Axis, least: float, most: float) -> None:
    """Ticks for a logarithmic axis, whether it spans a few percent or many orders."""
    if most > 8 * least:
        axis.set_major_locator(LogLocator(2 if most < 100 * least else 10, numticks=7))
    elif most > 2 * least:
        axis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7), numticks=20))
    else:
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(FuncFormatter(_number))
    axis.set_minor_locator(NullLocator())


def n_bins(n_values: float) -> int:
    """Few values in narrow bins would show only noise."""
    return int(np.clip(1.5 * n_values**0.5, 12, 60))


def histogram(axes: Axes, values: Floats, noun: str, colour: str = BLUE, edges: Floats | None = None) -> None:
    """A histogram of a count per run or sample; or with ``edges``, of any value."""
    if edges is None:  # whole numbers, of which each bin takes as many
        step = np.ceil((np.ptp(values) + 1) / n_bins(values.size))
        edges = np.arange(values.min() - 0.5, values.max() + step, step)
    counts = np.histogram(values, edges)[0]
    axes.stairs(counts, edges, fill=True, color=colour)
    mark_extremes(axes, values, INK)
    axes.set_ylabel(noun, fontsize=9, color=INK)
    whole_numbers(axes.yaxis)


def mark_extremes(axes: Axes, values: Floats, colour: str) -> None:
    """Among thousands, the bar of one sample is too low to see."""
    ends = np.sort(values)[np.r_[:10, -10:0].clip(-values.size, values.size - 1)]
    axes.plot(ends, np.full(ends.size, 0.02), "|", color=colour, markersize=6, transform=axes.get_xaxis_transform())


def name_points(axes: Axes, points: Floats, labels: dict[int, str]) -> None:
    """Write the labels of some of the points where they cover no other point or label. One without room is left out."""
    axes.autoscale_view()
    places = (axes.transData.transform(points) - axes.bbox.p0) / axes.figure.dpi
    size = np.array(axes.bbox.size) / axes.figure.dpi
    # The middles and half sizes of what is drawn, in inches. A label keeps farther from other points than its own.
    middles = places
    halves = np.full(places.shape, (0.1, 0.045))
    for at, text in labels.items():
        half = np.array([0.034 * len(text), 0.055])
        outward = 1 if places[at, 0] > size[0] / 2 else -1
        for side in (outward, 0), (0, 1), (-outward, 0), (0, -1):
            middle = places[at] + (half + 0.055) * side
            is_inside = (half < middle).all() and (middle + half < size + 0.05).all()
            covered = np.delete((np.abs(middles - middle) < halves + half).all(axis=1), at)
            if is_inside and not covered.any():
                middles = np.vstack([middles, middle])
                halves = np.vstack([halves, half + np.array([0.06, 0])])
                look: dict[str, Any] = {"ha": ("center", "left", "right")[side[0]], "va": "center", "fontsize": 8}
                offset = 5 * side[0], 8 * side[1]
                axes.annotate(text, tuple(points[at]), offset, textcoords="offset points", color=INK, **look)
                break


def spread_out(size: int, most: int) -> Any:
    """At most so many positions, in order. By lot, since an even step could fall in with the order of a design."""
    return np.sort(np.random.default_rng(0).permutation(size)[:most])


def of_all(shown: int, total: int, noun: str) -> str:
    if shown < total:
        return f"{shown:,} of the {total:,} {noun}s, drawn by lot"
    return f"the one {noun}" if total == 1 else f"all {total:,} {noun}s"


def _number(value: float, _: object) -> str:
    return f"{value + 0.0:,.7g}".replace("-", "−") if abs(value) > 1e-12 else "0"
