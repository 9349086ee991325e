"""The report as one HTML page, with no script and nothing to fetch.

Each plot is an SVG image of its own, so a name in it is out of the page's reach even if it were not escaped.
"""

import base64
import hashlib
import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.resources import files
from typing import Any, NamedTuple

import jinja2
import matplotlib.style
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from iontrace.report.methods import cut_offs, methods_paragraph
from iontrace.report.outliers import find_outliers
from iontrace.report.quality import TOPICS
from iontrace.report.result import Result
from iontrace.report.style import Absent, Plot, printable
from iontrace.report.volcano import MOST_CONTRASTS, plot_volcano
from iontrace.store.output import REPORT_OPENING

#: With more runs or samples than this, the table of them is left out.
MOST_ROWS = 200
#: The most outliers that are listed, and the most lines of each part of the summary.
MOST_LINES = 30
_LONGEST_TEXT = 1000
#: Text stays text, which is small, and lets the browser find a font for any script. The salt fixes the ids.
_SVG: dict[str, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "iontrace",
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
}


class Table(NamedTuple):
    title: str
    headings: list[str]
    rows: list[tuple[str, ...]]
    #: The columns from here on are numbers.
    n_texts: int


class Section(NamedTuple):
    name: str
    title: str
    #: Without an image, the caption says why there is none.
    image: str
    caption: str


def render_page(result: Result, comparison: xr.Dataset | str) -> str:
    """``comparison`` is the result's, or the reason why it has none."""
    # A user's own style, such as TeX for all text, is not for this page.
    with matplotlib.style.context(["default", _SVG]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        sections = [_section(name, topic.title, partial(topic.draw, result)) for name, topic in TOPICS.items()]
        sections.append(_section("volcano", "Changes", partial(_volcano, comparison)))
    css, template = (files(__package__).joinpath(name).read_text("utf-8") for name in ("page.css", "page.html"))
    summary = result.record["summary"]
    outliers = _outliers(result)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["text"] = partial(printable, longest=_LONGEST_TEXT)
    return REPORT_OPENING + environment.from_string(template).render(
        css=css,
        css_digest=base64.b64encode(hashlib.sha256(css.encode()).digest()).decode(),
        name=result.name,
        record=result.record,
        figures=dict(_figures(result)),
        warnings=_some(summary["warnings"]),
        summary={
            "Read": _some(summary["read"]),
            "Left out": _some(summary["left_out"]),
            "Found": _some(summary["found"]),
        },
        sections=sections,
        outliers=outliers,
        methods=methods_paragraph(result, None if isinstance(comparison, str) else comparison.attrs),
        tables=[*_accounts(result), _settings(result)],
    )


def _section(name: str, title: str, draw: Callable[[], Plot]) -> Section:
    try:
        figure, caption = draw()
    except Absent as absent:
        return Section(name, title, "", str(absent))
    return Section(name, title, _image(figure), caption)


def _image(figure: Figure) -> str:
    stream = io.BytesIO()
    figure.savefig(stream, format="svg", dpi=130, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    svg = stream.getvalue()
    # Without the prologue, which names a DTD by its address.
    return base64.b64encode(svg[svg.index(b"<svg") :]).decode()


def _volcano(comparison: xr.Dataset | str) -> Plot:
    if isinstance(comparison, str):
        raise Absent(comparison)
    n_contrasts = comparison.sizes["contrast"]
    figure = plot_volcano(comparison)
    caption = (
        f"Calls at {cut_offs(comparison.attrs)} are coloured. A protein that could not be tested, such as one that "
        "is absent from a condition, is not drawn."
    )
    if n_contrasts > MOST_CONTRASTS:
        caption += f" These are the {MOST_CONTRASTS} of {n_contrasts:,} contrasts with most calls."
    return Plot(figure, caption)


def _figures(result: Result) -> Iterator[tuple[str, str]]:
    """The headline numbers."""
    n_samples = len(result.samples)
    counts = result.profiles.n_samples
    totals = {"run": result.runs.sizes["run"] if result.has_runs else 0, "sample": n_samples}
    totals["condition"] = len(set(result.role("condition")) - {""})
    totals["ion"] = int(result.tally["ion_has_value"].sum()) if result.has_ions else 0
    totals["protein"] = int(np.count_nonzero(counts))
    for noun, count in totals.items():
        if count:
            yield (noun if count == 1 else f"{noun}s"), f"{count:,}"
    if counts.any():
        yield "protein values missing", f"{1 - counts[counts > 0].mean() / n_samples:.1%}"


def _some(lines: list[str]) -> list[str]:
    if len(lines) <= MOST_LINES:
        return lines
    return [*lines[:MOST_LINES], f"and {len(lines) - MOST_LINES:,} more, which `iontrace info` prints"]


def _outliers(result: Result) -> Table:
    found = find_outliers(result)
    names = {"sample": result.samples, "run": result.runs["run"].values if result.has_runs else []}
    rows = [
        (
            names[outlier.kind][outlier.position],
            outlier.kind,
            outlier.measure,
            format(outlier.value, outlier.style),
            format(outlier.median, outlier.style),
        )
        for outlier in found[:MOST_LINES]
    ]
    title = f"{MOST_LINES} of {len(found):,} outlying values" if len(found) > MOST_LINES else "Outlying values"
    return Table(title, ["name", "kind", "measure", "value", "median"], list(rows), n_texts=3)


def _accounts(result: Result) -> Iterator[Table]:
    if result.has_runs and result.runs.sizes["run"] <= MOST_ROWS:
        runs = result.runs
        texts = {"run": runs["run"].values, "fraction": runs["fraction"].values, "warp": runs["alignment"].values}
        numbers = {
            "PSMs": (runs["n_psms"].values, ",d"),
            "identified": (runs["n_identified"].values, ",d"),
            "transferred": (runs["n_transferred"].values, ",d"),
            "mass error (ppm)": (runs["mass_offset_ppm"].values, "+.1f"),
            "peak width (s)": (runs["peak_width_seconds"].values, ".1f"),
            "spread of times (s)": (runs["rt_spread_seconds"].values, ".1f"),
        }
        yield _table("Runs", texts, numbers)
    if len(result.samples) <= MOST_ROWS:
        numbers = {}
        if result.has_ions:
            numbers["ions"] = (result.tally["sample_n_values"].values, ",d")
        numbers["proteins"] = (result.profiles.n_proteins, ",d")
        if result.has_ions:
            numbers["factor"] = (np.exp2(result.normalization["log2_shift"].values), ".3f")
        numbers["deviation (log2)"] = (result.profiles.deviation, ".3f")
        roles = {role: result.role(role) for role in ("condition", "replicate", "batch")}
        yield _table("Samples", {"sample": result.samples, **roles}, numbers)


def _table(title: str, texts: dict[str, Any], numbers: dict[str, tuple[Any, str]]) -> Table:
    texts = {heading: column for heading, column in texts.items() if any(column)}
    columns = [
        ["–" if np.isnan(value) else format(value, style) for value in column.tolist()]
        for column, style in numbers.values()
    ]
    return Table(title, [*texts, *numbers], list(zip(*texts.values(), *columns, strict=True)), len(texts))


def _settings(result: Result) -> Table:
    given = result.settings | {"backend": result.record.get("backend")} | result.record["versions"]
    rows = [
        (name, ", ".join(map(str, value)) if isinstance(value, list) else str(value))
        for name, value in given.items()
        if value is not None and value != []
    ]
    return Table("Settings and versions", ["name", "value"], list(rows), n_texts=2)
