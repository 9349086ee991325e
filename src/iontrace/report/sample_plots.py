"""The plots of the samples: their normalisation, gaps, precision and likeness."""

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from iontrace.backends.protocol import Floats
from iontrace.cube import APPLIED
from iontrace.errors import counted
from iontrace.io.design.design import by_value
from iontrace.report import style
from iontrace.report.outliers import LEAST_DEVIATIONS, LEAST_PEERS, find_outliers
from iontrace.report.profiles import COMPLETE, LEAST_REPLICATES, principal_components, variation
from iontrace.report.result import Result
from iontrace.report.style import BLUE, GREY, PALE, RED, Absent, Plot

_MOST_CURVES = 40
_MOST_BOXES = 20
_MOST_NAMES = 12
#: More points than this are drawn as a picture, whose size does not grow with them.
_MOST_MARKERS = 300


def normalization(result: Result) -> Plot:
    fit = result.normalization
    method = result.settings["normalize"]
    if method == "none" and APPLIED in result.settings:
        raise Absent("The factors are in the intensities. Pass the cube as it was before iontrace.normalized.")
    if method == "none":
        raise Absent("The samples were not normalised.")
    if len(result.samples) < 2:
        raise Absent("One sample needs no normalisation.")
    factors = np.exp2(fit["log2_shift"].values)
    n_samples = len(result.samples)
    is_few = n_samples <= style.MOST_ROWS
    has_curves = "log2_drift" in fit or "curve_log2_shift" in fit
    figure, (axes, *others) = style.panels(
        2 if has_curves else 1, rows=style.distinct(result.samples) if is_few else ()
    )
    least, most = min(factors.min(), 0.9) / 1.05, max(factors.max(), 1.1) * 1.05
    axes.set_xscale("log")
    style.label(axes, "Factor of each sample", "factor (logarithmic scale)")
    caption = f"Raw intensities are multiplied by these factors ({method}). A weak sample has a larger one than others."
    if is_few:
        axes.axvline(1, color=GREY, linewidth=0.6, zorder=0)
        axes.hlines(np.arange(n_samples), 1, factors, color=PALE, linewidth=2)
        axes.plot(factors, np.arange(n_samples), "o", color=BLUE, markersize=5)
    else:
        style.histogram(axes, factors, "samples", edges=np.geomspace(least, most, style.n_bins(n_samples)))
        caption += f" The distribution is of all {n_samples:,} samples; ticks mark the extremes."
    axes.set_xlim(least / (most / least) ** 0.02, most * (most / least) ** 0.02)
    style.in_factors(axes.xaxis, least, most)
    if has_curves:
        shown = style.spread_out(n_samples, _MOST_CURVES)
        if "log2_drift" in fit:
            x, y = fit["drift_knot_seconds"].values, fit["log2_drift"].values[shown].T
            style.label(others[0], "Further factor along the gradient", "consensus time (s)", "factor")
        else:
            x, y = (fit[name].values[shown].T for name in ("curve_log2_intensity", "curve_log2_shift"))
            style.label(others[0], "Further factor over intensity", "raw log2 intensity", "factor")
        others[0].plot(x, np.exp2(y), color=BLUE, alpha=0.55, linewidth=1.1)
        others[0].axhline(1, color=GREY, linewidth=0.6)
        others[0].set_ylim(min(2 ** np.nanmin(y), 0.92) / 1.02, max(2 ** np.nanmax(y), 1.08) * 1.02)
        caption += f" The curves are of {style.of_all(shown.size, n_samples, 'sample')}."
    if n_unaligned := int(fit["unaligned"].values.sum()):
        caption += f" {counted(n_unaligned, 'sample')} without overlap kept a factor of 1."
    return Plot(figure, caption)


def missing(result: Result) -> Plot:
    profiles = result.profiles
    n_samples = len(result.samples)
    if n_samples < 2:
        raise Absent("With one sample, whatever has a value is complete.")
    seen = profiles.n_samples[profiles.n_samples > 0]
    proteins = 100 * (1 - profiles.n_proteins / max(seen.size, 1))
    # In percent of each sample's values, by what is missing.
    gaps = {"protein": proteins}
    if result.has_ions:
        n_ions = max(result.tally["ion_has_value"].values.sum(), 1)
        gaps = {"ion": 100 * (1 - result.tally["sample_n_values"].values / n_ions)} | gaps
    is_few = n_samples <= style.MOST_ROWS
    figure, (left, right) = style.panels(2, rows=style.distinct(result.samples) if is_few else ())
    style.label(left, "Gaps in each sample", "missing (%)", "" if is_few else "samples")
    reach = min(1.05 * max(*(shares.max() for shares in gaps.values()), 1), 100)
    if is_few:
        rows = np.arange(n_samples)
        drawn: list[Artist] = []
        if "ion" in gaps:
            drawn.append(left.barh(rows - 0.18, gaps["ion"], 0.36, color=PALE)[0])
        drawn.append(left.barh(rows + (0.18 if "ion" in gaps else 0), proteins, 0.36, color=BLUE)[0])
    else:
        # Each bin takes a whole number of proteins, or their counts would beat against the bins.
        unit = 100 / max(seen.size, 1)
        step = unit * np.ceil(reach / unit / (1.5 * style.n_bins(n_samples)))
        edges = np.arange(-unit / 2, reach + step, step)
        drawn = []
        if "ion" in gaps:
            drawn.append(left.stairs(np.histogram(gaps["ion"], edges)[0], edges, fill=True, color=PALE))
            style.mark_extremes(left, gaps["ion"], GREY)
        drawn.append(left.stairs(np.histogram(proteins, edges)[0], edges, color=BLUE, linewidth=1.6))
        style.mark_extremes(left, proteins, BLUE)
    left.set_xlim(0, reach)
    left.legend(
        drawn,
        [f"{noun}s" for noun in gaps],
        fontsize=8.5,
        frameon=False,
        ncols=2,
        loc="lower right",
        bbox_to_anchor=(1, 1),
        borderaxespad=0.2,
        handlelength=1,
        columnspacing=1,
    )

    steps = np.unique(np.linspace(1, n_samples, 200).round())
    at_least = seen.size - np.searchsorted(np.sort(seen), steps)
    right.plot(steps, at_least, "o-" if is_few else "-", color=BLUE, markersize=4)
    right.set_ylim(0, 1.05 * max(seen.size, 1))
    style.label(right, "Completeness of proteins", "with a value in at least this many samples", "proteins")
    for axis in (right.xaxis, right.yaxis):
        style.whole_numbers(axis)
    means = " and ".join(f"{shares.mean():.1f}% of the {noun} values" for noun, shares in gaps.items())
    caption = (
        f"{means} are missing, not counting what no sample has. "
        f"Complete in all {n_samples:,} samples: {at_least[-1]:,} of {counted(seen.size, 'protein')}."
    )
    return Plot(figure, caption if is_few else f"{caption} Ticks mark the extremes.")


def cv(result: Result) -> Plot:
    profiles = result.profiles
    if not (found := list(variation(profiles))):
        raise Absent("A CV needs two samples of one condition with a protein in common.")
    names, cvs, levels = zip(*found, strict=True)
    pooled = 100 * np.concatenate(cvs)
    level = np.concatenate(levels)
    is_pooled = len(found) > _MOST_BOXES
    boxes = [pooled] if is_pooled else [100 * of_condition for of_condition in cvs]
    rows = [f"{len(found):,} conditions"] if is_pooled else style.distinct([name or "all samples" for name in names])
    figure, (left, right) = style.panels(2, rows=rows)
    low, first, median, third, high = np.array([np.quantile(box, (0.05, 0.25, 0.5, 0.75, 0.95)) for box in boxes]).T
    at = np.arange(len(boxes))
    thickness = min(0.6, 0.2 * len(boxes))
    left.hlines(at, low, high, color=GREY, linewidth=1, zorder=0)
    left.barh(at, third - first, thickness, first, color=BLUE)
    left.vlines(median, at - thickness / 2, at + thickness / 2, color="white", linewidth=1.8)
    left.plot(median[first == third], at[first == third], "o", color=BLUE)  # one protein makes no box
    left.set_xlim(0, max(1.05 * high.max(), 1))
    style.label(left, "CVs of proteins", "CV (%)")

    parts = np.array_split(np.argsort(level, kind="stable"), int(np.clip(level.size // 25, min(level.size, 2), 20)))
    x = [np.median(level[part]) for part in parts]
    bands = np.array([np.quantile(pooled[part], (0.25, 0.5, 0.75)) for part in parts])
    right.fill_between(x, bands[:, 0], bands[:, 2], color=BLUE, alpha=0.2, linewidth=0)
    right.plot(x, bands[:, 1], ".-", color=BLUE)
    right.set_ylim(0, max(1.1 * bands.max(), 1))
    style.label(right, "CV over intensity", "mean log2 intensity", "CV (%)")
    scope = "within each condition" if any(names) else "over all samples, as there are no conditions"
    return Plot(
        figure,
        f"The median CV is {np.median(pooled):.1f}%: of normalised intensities, {scope}, from "
        f"{style.of_all(profiles.held.size, len(result.samples), 'sample')}. A protein needs {LEAST_REPLICATES} "
        "values, or 2 of two samples. Boxes and the band span the quartiles, and whiskers 5 to 95%.",
    )


def pca(result: Result) -> Plot:
    profiles = result.profiles
    if not (found := principal_components(profiles)):
        raise Absent(f"A PCA needs three samples that differ, and two proteins with a value in {COMPLETE:.0%} of them.")
    roles = [role for role in ("condition", "batch") if len(set(result.role(role))) > 1] or [""]
    margins = {"left": 0.8, "gap": 2.0, "right": 1.3} if len(roles) > 1 else {"left": 1.9, "right": 2.6}
    figure, row = style.panels(len(roles), rows=(), height=3.8, **margins)
    of_colours = ""
    for axes, role in zip(row, roles, strict=True):
        x, y = (f"PC{at + 1} ({share:.1%} of the variance)" for at, share in enumerate(found.shares))
        style.label(axes, f"Samples, by {role}" if role else "Samples", x, y)
        values = result.role(role) or [""] * len(result.samples)
        of_colours += _scatter(axes, found.scores, [values[at] for at in found.samples], 12 if len(roles) > 1 else 26)
        axes.margins(0.1)
        if found.samples.size <= _MOST_NAMES:
            _name_points(axes, found.scores, [result.samples[at] for at in found.samples], range(found.samples.size))
    n_left_out = profiles.held.size - found.samples.size
    caption = (
        f"From {style.of_all(profiles.held.size, len(result.samples), 'sample')}, and the centred log2 intensities of "
        f"the {profiles.common.size:,} most complete proteins, each with a value in at least {COMPLETE:.0%} of them. "
        "A gap counts as the protein's mean."
    )
    if n_left_out:
        caption += f" Left out for lacking over half of these proteins: {counted(n_left_out, 'sample')}."
    return Plot(figure, caption + of_colours)


def outliers(result: Result) -> Plot:
    profiles = result.profiles
    n_samples = len(result.samples)
    if n_samples < LEAST_PEERS or np.isnan(profiles.deviation).all():
        raise Absent(f"Outliers show only among {LEAST_PEERS} or more samples with proteins in common.")
    is_outlier = np.zeros(n_samples, bool)
    flagged = [outlier.position for outlier in find_outliers(result) if outlier.kind == "sample"]
    is_outlier[flagged] = True
    depth = result.tally["sample_n_values"].values if result.has_ions else profiles.n_proteins
    is_scaled = result.has_ions and result.settings["normalize"] != "none"
    factors = np.exp2(result.normalization["log2_shift"].values) if is_scaled else np.ones(n_samples)
    figure, row = style.panels(2 if is_scaled else 1, height=3.3, right=1.3)
    style.label(
        row[0], "Deviation and depth", f"{'ions' if result.has_ions else 'proteins'} with a value", "deviation (log2)"
    )
    style.whole_numbers(row[0].xaxis)
    # Wide enough that a tight cohort looks tight.
    row[0].set_xlim(-0.03 * depth.max(), 1.12 * depth.max())
    if is_scaled:
        least, most = min(factors.min() / 1.3, np.median(factors) / 2), max(factors.max() * 1.3, np.median(factors) * 2)
        row[1].set(xscale="log", xlim=(least, most))
        style.label(row[1], "Deviation and loading", "normalisation factor", "deviation (log2)")
        style.in_factors(row[1].xaxis, least, most)
    is_many = n_samples > _MOST_MARKERS
    for axes, x in zip(row, (depth, factors), strict=False):
        points = np.column_stack([x, profiles.deviation])
        for which, colour, size in (~is_outlier, BLUE, _size(n_samples)), (is_outlier, RED, max(_size(n_samples), 5)):
            axes.plot(*points[which].T, "o", color=colour, ms=size, mew=0, alpha=0.7, rasterized=is_many)
        axes.set_ylim(0, max(1.15 * np.nanmax(profiles.deviation), 0.01))
        _name_points(axes, points, result.samples, list(dict.fromkeys(flagged))[:_MOST_NAMES])
    handles = [Line2D([], [], color=colour, marker="o", linestyle="") for colour in (BLUE, RED)]
    style.legend(row[-1], handles, ["sample", "outlier"], beside=True)
    peers = "its condition" if profiles.by_condition else "the cohort"
    n_unjudged = int((~profiles.is_judged).sum())
    n_hidden = int(np.isnan(profiles.deviation).sum())
    caption = (
        f"Outliers among all {n_samples:,} samples: {is_outlier.sum():,}. The deviation is the mean absolute log2 "
        f"ratio of a sample's proteins to the median profile of {peers}. An outlier lies {LEAST_DEVIATIONS:g} robust "
        "standard deviations from the median of a measure, and far enough to matter. It stays in the result."
    )
    if n_unjudged:
        caption += f" Set against the cohort for lack of replicates, and not judged by it: {n_unjudged:,}."
    if n_hidden:
        caption += f" Not drawn for lack of common proteins: {n_hidden:,}."
    return Plot(figure, caption)


def _size(n_points: int) -> float:
    if n_points <= style.MOST_ROWS:
        return 7
    return 4.5 if n_points <= _MOST_MARKERS else 3


def _scatter(axes: Axes, points: Floats, groups: list[str], longest: int) -> str:
    """Colour the points by group. Returns a sentence for the caption if there are more groups than colours."""
    names, counts = np.unique(groups, return_counts=True)
    most = len(style.COLOURS)
    if names.size > most:
        most -= 1  # the legend needs a line for the others
    shown = sorted(names[np.argsort(-counts, kind="stable")[:most]].tolist(), key=by_value)
    colours = dict(zip(shown, style.COLOURS, strict=False))
    # In a mixed order, or the last group would cover the others.
    order = np.random.default_rng(0).permutation(len(groups))
    order = order[np.argsort([groups[at] in colours for at in order], kind="stable")]
    axes.scatter(
        points[order, 0],
        points[order, 1],
        _size(len(groups)) ** 2 * 1.3,
        [colours.get(groups[at], PALE) for at in order],
        alpha=0.85,
        linewidths=0,
        rasterized=len(groups) > _MOST_MARKERS,
    )
    labels = style.distinct([name or "(none)" for name in shown], longest)
    if names.size > most:
        labels.append(f"{names.size - most:,} others")
    if names.size > 1:
        handles = [Line2D([], [], color=colour, marker="o", linestyle="") for colour in (*colours.values(), PALE)]
        style.legend(axes, handles[: len(labels)], labels, beside=True)
    return f" Only the {most} largest of {names.size:,} groups have a colour." if names.size > most else ""


def _name_points(axes: Axes, points: Floats, names: Sequence[str], chosen: Sequence[int]) -> None:
    style.name_points(axes, points, dict(zip(chosen, style.distinct([names[at] for at in chosen], 20), strict=True)))
