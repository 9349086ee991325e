"""Stitching scans of different windows, such as BoxCar, SIM and segmented scans, into scans of the whole range.

1. The limits of all windows cut the m/z axis into stripes, each of which a scan either covers or does not.
2. Consecutive scans make one stitched scan, until the next one and they mostly cover the same stripes.
3. Each stripe of a stitched scan gets the peaks of the nearest scan that covered it. No peak is made up or scaled.

Narrow windows fill the trap for longer, so they may see ions that a full scan does not. Where they see clearly more
peaks, they are the only source of their stripes, since a weak ion's trace would otherwise be 0 in every full scan.
Where they do not, frequent full scans are the source, since the two kinds need not agree in intensity.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from iontrace.backends.protocol import Flags, Floats, Ints
from iontrace.io.spectra.acquisition import Windows, join_windows
from iontrace.signal.scan_choice import Ms1Scan, longest_gap_seconds, shared_width, width_of

#: A quadrupole passes less at the edges of a window, which is why boxes overlap. An edge is used only for want of more.
_EDGE_TH = 0.5
#: Limits are rounded to this many decimals, so that those which differ by rounding alone make no stripe.
_DECIMALS = 1
#: Windows are part of the method if this many scans have them. Others were chosen by the data.
_RECURRING_SCANS = 3
#: Narrow windows are more sensitive than wide ones if they have this many times the peaks, over some sampled scans.
_MORE_PEAKS = 1.2
_LEAST_PEAKS = 50
_SAMPLED_SCANS = 64
#: Full scans at least this often trace a peak well enough by themselves.
_AMPLE_SECONDS = 4.0
#: A group of scans is compared with this many on each side.
_NEIGHBOURS = 4
#: A group makes a stitched scan if it has the best view of this share of the range that is scanned at the time.
_LEAST_SHARE = 0.55
#: How well some windows see a stripe.
_UNSEEN, _AT_EDGE, _SPARE, _INSIDE, _SENSITIVE = range(5)


class Stitched(NamedTuple):
    scans: list[Ms1Scan]
    #: Of the given scans, those that were used with windows narrower than the whole range, and those not used at all.
    n_partial: int
    n_unused: int


class _Groups(NamedTuple):
    """The scans of each stitched scan. Means are weighted by the range that each scan adds."""

    first_scan: Ints
    #: Their mean place among all scans.
    middle: Floats
    rt_seconds: Floats


def stitch_scans(scans: Sequence[Ms1Scan]) -> Stitched:
    """The scans are of one FAIMS voltage, in order of time. If all have the same windows, they stay as they are."""
    n_given = len(scans)
    if len({scan.windows for scan in scans}) > 1:
        scans = _without_sporadic_windows(_with_known_windows(scans))
    patterns = list(dict.fromkeys(scan.windows for scan in scans))
    if len(patterns) < 2:
        return Stitched(list(scans), n_partial=0, n_unused=n_given - len(scans))

    number_of = {windows: number for number, windows in enumerate(patterns)}
    pattern = np.array([number_of[scan.windows] for scan in scans])
    rt_seconds = np.array([scan.rt_seconds for scan in scans])
    limits, view = _stripes(patterns, _narrow_views(scans))
    groups = _groups(pattern, view, limits, rt_seconds)

    pieces: list[list[tuple[int, float, float]]] = [[] for _ in groups.first_scan]
    for group, source, low, high in _pieces(limits, _sources(groups, pattern, view, rt_seconds)):
        pieces[group].append((source, low, high))
    stitched = [
        _joined(scans, parts)._replace(number=scans[first].number, rt_seconds=float(seconds))
        for first, seconds, parts in zip(groups.first_scan, groups.rt_seconds, pieces, strict=True)
    ]
    # A scan that gave no more than the edge of its windows does not count as used.
    used_widths: dict[int, float] = defaultdict(float)
    for source, low, high in chain(*pieces):
        used_widths[source] += min(high, limits[-1]) - max(low, limits[0])
    used = [scans[source] for source, width in used_widths.items() if width > 0.05 * width_of(scans[source].windows)]
    whole_range = join_windows(chain(*patterns))
    n_partial = sum(_lies_within(scan.windows, whole_range) for scan in used)
    return Stitched(stitched, n_partial=n_partial, n_unused=n_given - len(used))


def _with_known_windows(scans: Sequence[Ms1Scan]) -> list[Ms1Scan]:
    """Round the windows. A scan that states none is taken to be a full scan."""
    rounded = {
        windows: join_windows((round(low, _DECIMALS), round(high, _DECIMALS)) for low, high in windows)
        for windows in {scan.windows for scan in scans}
    }
    limits = [limit for windows in rounded.values() for window in windows for limit in window]
    for scan in scans:
        if not rounded[scan.windows] and scan.columns[0].size:
            limits += [float(np.floor(scan.columns[0][0])), float(np.floor(scan.columns[0][-1])) + 1]
    full_range = ((min(limits), max(limits)),) if limits else ()
    return [scan._replace(windows=rounded[scan.windows] or full_range) for scan in scans]


def _without_sporadic_windows(scans: Sequence[Ms1Scan]) -> list[Ms1Scan]:
    """A narrow scan that the data triggered adds nothing to a trace that the method's own scans cover."""
    counts = Counter(scan.windows for scan in scans)
    covered = join_windows(window for windows, n in counts.items() if n >= _RECURRING_SCANS for window in windows)
    sporadic = {windows for windows, n in counts.items() if n < _RECURRING_SCANS and _lies_within(windows, covered)}
    return [scan for scan in scans if scan.windows not in sporadic]


def _lies_within(narrow: Windows, wide: Windows) -> bool:
    return shared_width(narrow, wide) > 0.9 * width_of(narrow) and width_of(narrow) < 0.8 * width_of(wide)


def _narrow_views(scans: Sequence[Ms1Scan]) -> dict[Windows, int]:
    """For the windows that lie within those of the widest scans, how well they see their stripes beside those."""
    series: dict[Windows, list[Ms1Scan]] = defaultdict(list)
    for scan in scans:
        series[scan.windows].append(scan)
    recurring = {windows: members for windows, members in series.items() if len(members) >= _RECURRING_SCANS}
    if not recurring:
        return {}
    widest = max(recurring, key=width_of)
    wide_seconds = np.array([scan.rt_seconds for scan in recurring[widest]])
    longest_gap = longest_gap_seconds(wide_seconds)

    def is_sensitive(windows: Windows, members: list[Ms1Scan]) -> bool:
        if np.median(np.diff([scan.rt_seconds for scan in members])) > longest_gap:
            return False
        sampled = members[:: -(-len(members) // _SAMPLED_SCANS)]
        nearest = _nearest(wide_seconds, np.array([scan.rt_seconds for scan in sampled]))
        n_narrow = sum(_count_peaks(scan, windows) for scan in sampled)
        n_wide = sum(_count_peaks(recurring[widest][at], windows) for at in nearest)
        return n_narrow >= max(_MORE_PEAKS * n_wide, _LEAST_PEAKS)

    plain_view = _SPARE if np.median(np.diff(wide_seconds)) <= _AMPLE_SECONDS else _INSIDE
    return {
        windows: _SENSITIVE if is_sensitive(windows, members) else plain_view
        for windows, members in recurring.items()
        if _lies_within(windows, widest)
    }


def _count_peaks(scan: Ms1Scan, windows: Windows) -> int:
    return int(np.diff(np.searchsorted(scan.seen_mz, windows)).sum())


def _stripes(patterns: list[Windows], narrow_views: dict[Windows, int]) -> tuple[Floats, Ints]:
    """The limits of the stripes, and how well each pattern of windows sees each stripe, as (pattern, stripe)."""
    ends = np.array([window for windows in patterns for window in windows])
    limits = np.unique(np.r_[ends, ends + np.array([_EDGE_TH, -_EDGE_TH])].round(_DECIMALS))
    centres = (limits[1:] + limits[:-1]) / 2
    view = np.full((len(patterns), centres.size), _UNSEEN, np.int8)
    for row, windows in zip(view, patterns, strict=True):
        for low, high in windows:
            start, inner_start, inner_end, end = np.searchsorted(centres, [low, low + _EDGE_TH, high - _EDGE_TH, high])
            row[start:end] = _AT_EDGE
            row[inner_start:inner_end] = narrow_views.get(windows, _INSIDE)
    return limits, view


def _groups(pattern: Ints, view: Ints, limits: Floats, rt_seconds: Floats) -> _Groups:
    # On a log scale, because a Th at the top of the range holds fewer ions than one at the bottom.
    stripe_widths = np.diff(np.log1p(limits.clip(0)))
    covers = view > _UNSEEN
    has_best_view = covers & (view == view.max(axis=0))
    # For each scan, the range that it adds to its group, and how much of that it sees best.
    starts = []
    added = np.zeros(pattern.size)
    added_best = np.zeros(pattern.size)
    covered: Flags = np.zeros(stripe_widths.size, bool)
    for at, row in enumerate(pattern):
        repeated = stripe_widths[covers[row] & covered].sum()
        if 2 * repeated >= min(stripe_widths[covers[row]].sum(), stripe_widths[covered].sum()):
            starts.append(at)
            covered = np.zeros_like(covered)
        added[at] = stripe_widths[covers[row] & ~covered].sum()
        added_best[at] = stripe_widths[has_best_view[row] & ~covered].sum()
        covered = covered | covers[row]
    widths = np.add.reduceat(added, starts)
    best_widths = np.add.reduceat(added_best, starts)
    # A group that adds little, such as a SIM scan between full scans, would only repeat its neighbours' peaks.
    # Where no group has that share, those that come nearest are kept.
    is_kept = best_widths >= np.minimum(_LEAST_SHARE * _on_both_sides(widths), 0.9 * _on_both_sides(best_widths))
    share = added / np.repeat(widths, np.diff([*starts, pattern.size]))
    return _Groups(
        first_scan=np.array(starts)[is_kept],
        middle=np.add.reduceat(share * np.arange(pattern.size), starts)[is_kept].round(3),
        rt_seconds=np.add.reduceat(share * rt_seconds, starts)[is_kept],
    )


def _on_both_sides(values: Floats) -> Floats:
    """The most that is reached both shortly before and shortly after each value.

    One side alone says nothing, since the method may change there. Only at the run's ends must it do.
    """
    maxima = sliding_window_view(np.pad(values, _NEIGHBOURS, constant_values=np.inf), _NEIGHBOURS + 1).max(axis=1)
    both = np.minimum(maxima[:-_NEIGHBOURS], maxima[_NEIGHBOURS:])
    return np.where(np.isinf(both), values.max(), both)


def _sources(groups: _Groups, pattern: Ints, view: Ints, rt_seconds: Floats) -> Iterator[Ints]:
    """For each stripe in turn, the scan that gives each group its peaks there; -1 if none is near."""
    # Nearness is counted in scans, which jitter in time cannot turn from one side to the other.
    middles = groups.middle
    longest_gap = longest_gap_seconds(groups.rt_seconds)
    for stripe_view in view.T:
        source = np.full(middles.size, -1)
        scan_view = stripe_view[pattern]
        for level in (_AT_EDGE, _SPARE, _INSIDE, _SENSITIVE):
            seeing = np.flatnonzero(scan_view == level)
            if not seeing.size:
                continue
            nearest = seeing[_nearest(seeing, middles)]
            times = np.r_[-np.inf, rt_seconds[seeing], np.inf]
            after = np.searchsorted(seeing, middles) + 1
            is_between = times[after] - times[after - 1] <= longest_gap
            # At the start or end of a series, a scan serves its own cycle and no later one.
            is_own = np.isin(np.arange(middles.size), _nearest(middles, seeing))
            source = np.where(is_between | is_own, nearest, source)
        yield source


def _nearest(ascending: Floats | Ints, wanted: Floats | Ints) -> Ints:
    return np.searchsorted((ascending[1:] + ascending[:-1]) / 2, wanted)


def _pieces(limits: Floats, sources: Iterator[Ints]) -> Iterator[tuple[int, int, float, float]]:
    """Each stretch of m/z that a group takes from one scan, as the group, the scan and the two limits."""
    current = next(sources)
    lows = np.full(current.size, -np.inf)
    for limit, source in zip([*limits[1:-1], np.inf], chain(sources, [np.full(current.size, -1)]), strict=True):
        ended = np.flatnonzero(source != current)
        for group in ended[current[ended] >= 0].tolist():
            yield group, int(current[group]), lows[group], limit
        lows[ended] = limit
        current = source


def _joined(scans: Sequence[Ms1Scan], pieces: list[tuple[int, float, float]]) -> Ms1Scan:
    parts = [[column[:0] for column in scans[0].columns]]
    for source, low, high in pieces:
        columns = scans[source].columns
        start, end = columns[0].searchsorted((low, high))
        parts.append([column[start:end] for column in columns])
    return scans[0]._replace(
        windows=(),
        columns=[np.concatenate(column) for column in zip(*parts, strict=True)],
    )
