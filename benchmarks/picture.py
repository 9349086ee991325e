"""Draw the README's picture from the simulated demo.

iontrace demo --out demo
python -m benchmarks.picture demo/result docs/images/demo.png
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import iontrace as it
from iontrace.report import style
from iontrace.report.volcano import draw_contrast
from iontrace.schema import Origin


def _chromatograms(axes: Axes, result: Path, protein: str) -> str:
    """The protein's strongest ion of those that are identified in some runs, and transferred to all others."""
    cells = it.open_evidence(result).compute()
    n_transferred = (cells["origin"] == Origin.TRANSFERRED).sum("run")
    is_fit = (cells["protein"] == protein) & (n_transferred > 1) & cells["area"].notnull().all("run")
    cells = cells.isel(ion=int(cells["area"].min("run").fillna(0).where(is_fit).argmax("ion")))
    panels = it.plot_xics(result, cells["ion"].item(), window_seconds=70).axes[: cells.sizes["run"]]
    traces = [panel.lines[0].get_data() for panel in panels]
    height = max(np.nanmax(y) for _, y in traces) / 1.05
    for row, ((x, y), origin) in enumerate(zip(traces, cells["origin"].values, strict=True)):
        colour = style.BLUE if origin == Origin.IDENTIFIED else style.ORANGE
        axes.fill_between(x, row, row - y / height, color=colour, alpha=0.85, linewidth=0.8)
        if row == list(cells["origin"].values).index(origin):
            name = Origin(origin).name.lower()
            axes.text(
                0.99, row - 0.15, name, color=colour, fontsize=9, ha="right", transform=axes.get_yaxis_transform()
            )
    style.name_rows(axes, cells["run"].values.tolist())
    axes.set_ylim(len(traces) - 0.8, -1.1)
    axes.margins(x=0)
    style.label(axes, "", "aligned time (s)")
    return cells["ion"].item()


def draw(result: Path) -> Figure:
    calls, proteins = it.compare(result).isel(contrast=0), it.open_proteins(result).compute()
    n_ions = proteins["n_ions"].min("sample").sel(protein=calls["protein"])
    protein = calls["protein"][n_ions.where(calls["significant"] & (n_ions < 13)).argmax("protein")].item()

    figure = Figure(figsize=(10.5, 3.5))
    first, second, third = figure.subplots(1, 3)
    figure.subplots_adjust(0.04, 0.15, 0.99, 0.83, wspace=0.25)
    for axes in (first, second):
        style.tidy(axes)
    ion = _chromatograms(first, result, protein)
    aligned = it.plot_protein(result, protein).axes[1]
    for line in aligned.lines:
        second.plot(*line.get_data())[0].set(
            color=line.get_color(), linewidth=line.get_linewidth(), alpha=line.get_alpha()
        )
    second.set_xticks(range(proteins.sizes["sample"]), [tick.get_text() for tick in aligned.get_xticklabels()])
    style.label(second, "", "sample", "log2 intensity")
    draw_contrast(third, calls)
    for text in list(third.texts):
        text.remove()
    titles = {
        "Trace each ion in every run": ion,
        "Combine ions into proteins": f"{protein} and its {len(aligned.lines) - 1} aligned ions",
        "Find what changed": f"{calls['contrast'].item()}, in the simulated demo",
    }
    for axes, (title, subtitle) in zip(figure.axes, titles.items(), strict=True):
        axes.set_title(title, fontsize=11, fontweight="bold", color=style.INK, loc="left", y=1, pad=22)
        axes.annotate(subtitle, (0, 1), (0, 7), "axes fraction", "offset points", fontsize=9, color="#57606a")
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("result", type=Path)
    parser.add_argument("out", type=Path)
    options = parser.parse_args()
    draw(options.result).savefig(options.out, dpi=130, metadata={"Software": None})
