"""The plots of what was found in the runs, and of how they were corrected."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from iontrace.errors import counted
from iontrace.report import style
from iontrace.report.residuals import Residuals, mass_residuals, time_residuals
from iontrace.report.result import Result
from iontrace.report.style import BLUE, GREY, ORANGE, PALE, RED, Absent, Plot
from iontrace.transfer_methods import TRANSFER_METHODS


def identifications(result: Result) -> Plot:
    if not result.has_runs:
        return _ions_per_sample(result)
    runs = result.runs
    n_runs = result.n_measured_runs
    identified = runs["n_identified"].values
    transferred = runs["n_transferred"].values
    total = int(identified[:n_runs].sum() + transferred.sum())
    caption = (
        f"Ions with a value in each run. Of {counted(total, 'value')}, {transferred.sum():,} "
        f"({transferred.sum() / max(total, 1):.1%}) were transferred from other runs."
    )
    if result.settings.get("labels"):
        caption += " Each channel of an ion counts by itself."
    if identified.size > style.MOST_ROWS:
        figure, (left, right) = style.panels(2)
        for axes, counts, kind, colour in (
            (left, identified, "Identified", BLUE),
            (right, transferred, "Transferred", ORANGE),
        ):
            style.label(axes, kind, "ions in a run")
            style.histogram(axes, counts[:n_runs].astype(float), "runs", colour)
            style.whole_numbers(axes.xaxis)
        return Plot(figure, f"{caption} The distributions are of all {n_runs:,} runs; ticks mark the extremes.")
    figure, (axes,) = style.panels(1, rows=style.distinct(runs["run"].values.tolist()), right=1.4)
    rows = np.arange(identified.size)
    bars = {"identified": axes.barh(rows[:n_runs], identified[:n_runs], 0.7, color=BLUE)}
    bars["transferred"] = axes.barh(rows[:n_runs], transferred[:n_runs], 0.7, identified[:n_runs], color=ORANGE)
    if n_runs < rows.size:
        bars["library run"] = axes.barh(rows[n_runs:], identified[n_runs:], 0.7, color=PALE)
    style.legend(axes, [of_kind[0] for of_kind in bars.values()], list(bars), beside=True)
    style.label(axes, "Ions per run", "ions with a value")
    style.whole_numbers(axes.xaxis)
    axes.set_xlim(0, 1.03 * max((identified + transferred).max(), 1))
    return Plot(figure, caption)


def alignment(result: Result) -> Plot:
    if result.runs.sizes["run"] < 2:
        raise Absent("One run needs no alignment.")
    found = time_residuals(result)
    figure, (left, right) = _corrections(result, found)
    style.label(left, "Time warps", "time in the run (s)", "consensus less run (s)")
    style.label(right, "Apex times of an ion in two runs", "difference (s)", "pairs")
    outcome = _before_and_after(right, found, "s", "No ion is identified in two of these runs.")
    runs = style.of_all(found.runs.size, result.n_measured_runs, "run")
    return Plot(figure, f"From {runs}, and the same identified ions that warps are fitted on. {outcome}")


def mass_error(result: Result) -> Plot:
    found = mass_residuals(result)
    figure, (left, right) = _corrections(result, found)
    style.label(left, "Fitted error, at the median m/z", "time in the run (s)", "mass error (ppm)")
    style.label(right, "Identified peaks", "mass error (ppm)", "peaks")
    outcome = _before_and_after(right, found, "ppm", "These runs have no identified peak.")
    runs = style.of_all(found.runs.size, result.n_measured_runs, "run")
    return Plot(figure, f"From {runs}, and the same identified ions that the calibration is fitted on. {outcome}")


def scores(result: Result) -> Plot:
    runs = result.runs
    transfer = result.settings["transfer"]
    if "score" not in runs:
        if transfer == "off":
            raise Absent("Transfer was off, so nothing was scored.")
        if transfer == "frames":
            raise Absent("Frames have no score and no decoys.")
        if runs.sizes["run"] == 1:
            raise Absent("One run has nothing to transfer.")
        raise Absent("The result holds no scores: nothing could be scored, or an older iontrace made it.")
    middles = runs["score"].values
    counts = np.array([runs[f"n_{kind}"] for kind in ("targets", "accepted", "decoys")])
    # The thin tail of bad scores would take most of the axis, so its bins are joined.
    step = middles[1] - middles[0]
    below = np.cumsum(counts[0] + counts[2])
    first, last = np.searchsorted(below, (0.005 * below[-1], below[-1]))
    width = int(np.ceil((last - first + 1) / style.n_bins(below[-1] / 2)))
    starts = np.arange(first, last + 1, width)
    targets, accepted, decoys = np.add.reduceat(counts, np.r_[0, starts[1:]], axis=1)
    edges = middles[first] + step * (width * np.arange(starts.size + 1) - 0.5)

    figure, (left, right) = style.panels(2, right=1.5)
    for axes in (left, right):
        drawn = [
            axes.stairs(accepted, edges, fill=True, color=BLUE, zorder=2),
            axes.stairs(targets, edges, fill=True, color=PALE, zorder=1),
            axes.stairs(decoys, edges, color=RED, linewidth=1.4, zorder=3),
        ]
    style.whole_numbers(left.yaxis)
    meaning = TRANSFER_METHODS[transfer].score_meaning
    style.label(left, "Targets and decoys", f"score ({meaning})", "peaks")
    style.label(right, "The same, on a logarithmic scale", f"score ({meaning})", "peaks")
    top = 1.5 * max(targets.max(), decoys.max(), 10)
    right.set(yscale="log", ylim=(0.5, top))
    style.in_factors(right.yaxis, 0.5, top)
    style.legend(right, drawn, ["accepted targets", "other targets", "decoys"], beside=True)
    kinds = TRANSFER_METHODS[transfer].score_caption
    n_scored = runs.attrs["n_scored_runs"]
    n_runs = result.n_measured_runs
    scope = f"all {n_runs:,} runs" if n_scored == n_runs else f"{n_scored:,} of the {n_runs:,} runs"
    return Plot(
        figure,
        f"{kinds} From {scope}: {accepted.sum():,.0f} of {targets.sum():,.0f} targets pass an FDR of "
        f"{result.settings['transfer_fdr']:g}, at a cut that can differ by run. There are {decoys.sum():,.0f} decoys. "
        "The outer bins take the scores beyond them.",
    )


def _ions_per_sample(result: Result) -> Plot:
    counts = {"ions": result.tally["sample_n_values"].values, "proteins": result.profiles.n_proteins}
    is_few = len(result.samples) <= style.MOST_ROWS
    figure, row = style.panels(2, rows=style.distinct(result.samples) if is_few else ())
    for axes, (noun, per_sample) in zip(row, counts.items(), strict=True):
        style.label(axes, f"{noun.title()} per sample", f"{noun} with a value")
        style.whole_numbers(axes.xaxis)
        if is_few:
            axes.barh(np.arange(per_sample.size), per_sample, 0.7, color=BLUE)
        else:
            style.histogram(axes, per_sample.astype(float), "samples")
    if is_few:
        row[1].set(yticks=[], ylim=row[0].get_ylim())
    caption = "The result does not tell identified from transferred values, as it holds no runs."
    if not is_few:
        caption += f" The distributions are of all {len(result.samples):,} samples; ticks mark the extremes."
    return Plot(figure, caption)


def _corrections(result: Result, found: Residuals) -> tuple[Figure, list[Axes]]:
    """Draw each run's curve on the left, in its own colour if there are few."""
    names = style.distinct(result.runs["run"].values[found.runs].tolist(), 18)
    is_few = len(names) <= len(style.COLOURS)
    figure, (left, right) = style.panels(2)
    lines = []
    for at, (curve, span) in enumerate(zip(found.curves, found.spans, strict=True)):
        # A curve of one knot is a constant, and is drawn over the span of the peaks alone.
        knots = curve.x[:0] if curve.x.size == 1 else curve.x
        seconds = np.union1d(knots, span[~np.isnan(span)])
        look = {"color": style.COLOURS[at]} if is_few else {"color": BLUE, "alpha": 0.45}
        lines += left.plot(seconds, curve(seconds), linewidth=1.3, **look)
    left.axhline(0, color=GREY, linewidth=0.6, zorder=0)
    if is_few:
        x, y, width, height = left.get_position().bounds
        left.set_position((x, y, width - (0.3 + 0.07 * max(map(len, names))) / style.WIDTH, height))
        style.legend(left, lines, names, beside=True)
    return figure, [left, right]


def _before_and_after(axes: Axes, found: Residuals, unit: str, lacking: str) -> str:
    if not found.before.size:
        axes.text(0.5, 0.5, lacking, ha="center", fontsize=9, color=GREY, transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])
        return lacking
    both = found.before, found.after
    reach = max(1.15 * max(np.quantile(np.abs(errors), 0.97) for errors in both), 0.1)
    edges = np.linspace(-reach, reach, 2 * int(np.clip(found.before.size**0.5 / 1.5, 8, 40)))
    drawn = [
        axes.stairs(np.histogram(found.before, edges)[0], edges, fill=True, color=PALE),
        axes.stairs(np.histogram(found.after, edges)[0], edges, color=BLUE, linewidth=1.6),
    ]
    style.legend(axes, drawn, ["before", "after"])
    style.whole_numbers(axes.yaxis)
    before, after = (f"{np.median(np.abs(errors)):.2f} {unit}" for errors in both)
    beyond = " and ".join(f"{np.mean(np.abs(errors) > reach):.1%}" for errors in both)
    return f"The median absolute value is {before} before and {after} after; {beyond} lie beyond the axis."
