"""Time alignment by identifications: a monotone warp from each run to a consensus of a few."""

from typing import NamedTuple

import numpy as np

from iontrace.backends.protocol import Flags, Floats, Ints
from iontrace.signal.curves import MAX_KNOTS, Curve, fit_curves, robust_spread

#: The consensus comes from at most this many runs, so that its cost does not grow with the cohort.
CONSENSUS_RUNS = 16
ANCHORS_FOR_LINE = 10
_ANCHORS_PER_KNOT = 15
_ANCHORS_PER_SPREAD = 200
_ANCHORS_IN_A_ROW = 5
#: Each of the two times advances at least this much per second of their mean.
_LEAST_SLOPE = 0.1
_POLISHING_ROUNDS = 4


class Warp(NamedTuple):
    """Maps a run's time to the consensus. Beyond the outermost anchors, the offset stays as it is there."""

    offset: Curve
    kind: str
    #: Of apexes around the warp, in the run's time.
    spread_seconds: float
    n_anchors: int = 0
    #: Over the run's time: the spread there, as a multiple of the whole run's.
    local_spread: Curve = Curve.level(1)

    def to_reference(self, seconds: Floats) -> Floats:
        return seconds + self.offset(seconds)

    def to_run(self, reference_seconds: Floats) -> Floats:
        return reference_seconds - np.interp(reference_seconds, self.offset.x + self.offset.y, self.offset.y)

    def then(self, onward: "Warp") -> "Warp":
        """This warp to another run's time, followed by that run's own."""
        knots = np.union1d(self.offset.x, self.to_run(onward.offset.x))
        knots = knots[np.unique(np.linspace(0, knots.size - 1, MAX_KNOTS).round().astype(np.int64))]
        return self._replace(offset=Curve(knots, onward.to_reference(self.to_reference(knots)) - knots))


NO_WARP = Warp(Curve.level(0), "none", np.nan)


class Anchors(NamedTuple):
    """A run's identified ions, with their apex times."""

    ions: Ints
    seconds: Floats


def fit_warp(seconds: Floats, reference_seconds: Floats) -> Warp:
    """Fit a curve, a line or a shift: whichever the anchors bear. Those without a reference time do not count."""
    known = np.flatnonzero(~np.isnan(reference_seconds))
    known = known[np.lexsort((reference_seconds[known], seconds[known]))]
    seconds = seconds[known]
    reference_seconds = reference_seconds[known]
    if seconds.size == 0:
        return NO_WARP
    warp = _fit(seconds, reference_seconds, _best_knots(seconds, reference_seconds))._replace(n_anchors=seconds.size)
    residuals = seconds - warp.to_run(reference_seconds)
    if (freedom := seconds.size - warp.offset.x.size) < 2:
        return warp
    warp = warp._replace(spread_seconds=robust_spread(residuals) * seconds.size / freedom)
    if seconds.size < 2 * _ANCHORS_PER_SPREAD or not warp.spread_seconds:
        return warp
    parts = np.array_split(np.arange(seconds.size), min(seconds.size // _ANCHORS_PER_SPREAD, MAX_KNOTS))
    # The times are in order, so each part's median is in its middle.
    centres = seconds[[(part[(part.size - 1) // 2], part[part.size // 2]) for part in parts], ...].mean(axis=1)
    spreads = np.array([robust_spread(residuals[part]) for part in parts])
    return warp._replace(local_spread=Curve(centres, spreads / robust_spread(residuals)))


def _fit(seconds: Floats, reference_seconds: Floats, n_knots: int) -> Warp:
    """Both times are noisy. A fit against either would shrink the other's scale, so it is against their mean."""
    if n_knots == 1:
        return Warp(Curve.level(np.median(reference_seconds - seconds)), "shift", np.nan)
    ((middle, offset),) = fit_curves([(seconds + reference_seconds) / 2], reference_seconds - seconds, [n_knots])

    def rising(times: Floats) -> Floats:
        """Made to rise by at least ``_LEAST_SLOPE``, so that the warp can be inverted."""
        slack = times - _LEAST_SLOPE * middle
        return times - slack + (np.maximum.accumulate(slack) + np.minimum.accumulate(slack[::-1])[::-1]) / 2

    run_times, reference_times = rising(middle - offset / 2), rising(middle + offset / 2)
    return Warp(Curve(run_times, reference_times - run_times), "line" if n_knots == 2 else "curve", np.nan)


def _best_knots(seconds: Floats, reference_seconds: Floats) -> int:
    """Close knots may only follow the noise. So each half of the anchors predicts the other, and the fewest knots
    win that do as well as the best, within one standard error.
    """
    choices = sorted({min(max(seconds.size // (_ANCHORS_PER_KNOT * step), 2), MAX_KNOTS) for step in (1, 3, 9)})
    if seconds.size < ANCHORS_FOR_LINE:
        return 1
    if choices[0] == MAX_KNOTS:
        return MAX_KNOTS
    choices = [1, *choices]
    errors = []
    # A peptide's charge states elute together, and would vouch for each other from both halves.
    is_first = np.arange(seconds.size) // _ANCHORS_IN_A_ROW % 2 == 0
    for n_knots in choices:
        warps = [(_fit(seconds[~half], reference_seconds[~half], n_knots), half) for half in (is_first, ~is_first)]
        misses = [warp.to_run(reference_seconds[half]) - seconds[half] for warp, half in warps]
        errors.append(np.abs(np.concatenate(misses)))
    losses = np.minimum(errors, 3 * robust_spread(np.ravel(errors)))
    excess = losses - losses[losses.mean(axis=1).argmin()]
    return choices[np.argmax(excess.mean(axis=1) <= excess.std(axis=1) / np.sqrt(seconds.size) + 1e-6)]


def column_medians(values: Floats) -> Floats:
    """Of the values that are there; NaN for a column without any."""
    ascending = np.sort(values, axis=0)
    count = np.count_nonzero(~np.isnan(values), axis=0)
    return np.take_along_axis(ascending, np.array([(count - 1) // 2, count // 2]), axis=0).mean(axis=0)


class Levels(NamedTuple):
    """What a few runs agree on, up to an offset for each, such as the ions' log intensities. By median polish."""

    levels: Floats
    is_shared: Flags

    @classmethod
    def of(cls, runs: list[tuple[Ints, Floats]], n_ions: int) -> "Levels":
        values = np.full((len(runs), n_ions), np.nan)
        for row, (ions, of_run) in zip(values, runs, strict=True):
            row[ions] = of_run
        shared: Flags = np.count_nonzero(~np.isnan(values), axis=0) > 1
        if shared.any():
            for _ in range(_POLISHING_ROUNDS):
                residuals = values[:, shared] - column_medians(values[:, shared])
                run_offsets = np.nan_to_num(column_medians(residuals.T))
                values -= run_offsets[:, None]
        return cls(column_medians(values), shared)

    def offset(self, ions: Ints, values: Floats) -> float:
        """A run's offset from the consensus; 0 if it has no ion in common."""
        differences = values - self.levels[ions]
        # An ion of one run alone would only compare that run with itself.
        for usable in (~np.isnan(differences) & self.is_shared[ions], ~np.isnan(differences)):
            if usable.any():
                return float(np.median(differences[usable]))
        return 0.0


class Consensus(NamedTuple):
    """The aligned apex times of a few runs, on the time scale of the first."""

    rows: dict[int, int]
    #: (row, ion)
    times: Floats

    @classmethod
    def of(cls, runs: dict[int, Anchors], n_ions: int) -> "Consensus":
        self = cls({run: row for row, run in enumerate(runs)}, np.full((len(runs), n_ions), np.nan))
        waiting = list(runs)
        while waiting:
            # The run with most in common goes next, so that a chain of overlapping runs is followed.
            known = np.asarray(~np.isnan(self.times).all(axis=0))
            run = max(waiting, key=lambda run: known[runs[run].ions].sum())
            waiting.remove(run)
            self._place(run, runs[run])
        for run in list(runs)[1:]:
            self._place(run, runs[run])
        return self

    def seconds(self, run: int, ions: Ints) -> Floats:
        """The consensus for a run's ions. Its own times are left out, or they would flatter its fit."""
        times = self.times[:, ions]
        if run in self.rows:
            times[self.rows[run]] = np.nan
        return column_medians(times)

    def warp(self, run: int, anchors: Anchors) -> Warp:
        return fit_warp(anchors.seconds, self.seconds(run, anchors.ions))

    def _place(self, run: int, anchors: Anchors) -> None:
        self.times[self.rows[run], anchors.ions] = self.warp(run, anchors).to_reference(anchors.seconds)
