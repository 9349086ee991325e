"""Time alignment by identifications: a monotone warp from each run to a consensus of a few."""

from typing import NamedTuple

import numpy as np

from iontrace.backends.protocol import Floats, Ints
from iontrace.signal.curves import MAX_KNOTS, Curve, fit_curves, robust_spread

#: The consensus comes from at most this many runs, so that its cost does not grow with the cohort.
CONSENSUS_RUNS = 16
ANCHORS_FOR_LINE = 10
ANCHORS_FOR_CURVE = 45
_ANCHORS_PER_KNOT = 15
#: Consensus time advances at least this much per second of the run.
_LEAST_SLOPE = 0.1


class Warp(NamedTuple):
    """Maps a run's time to the consensus. Beyond the outermost anchors, the offset stays as it is there."""

    offset: Curve
    kind: str
    spread_seconds: float

    def to_reference(self, seconds: Floats) -> Floats:
        return seconds + self.offset(seconds)

    def to_run(self, reference_seconds: Floats) -> Floats:
        return reference_seconds - np.interp(reference_seconds, self.offset.x + self.offset.y, self.offset.y)


NO_WARP = Warp(Curve.level(0), "none", np.nan)


class Anchors(NamedTuple):
    """A run's identified ions, with their apex times."""

    ions: Ints
    seconds: Floats


def fit_warp(seconds: Floats, reference_seconds: Floats) -> Warp:
    """Fit a curve, or with few anchors a line or a shift. Anchors without a reference time do not count."""
    known = ~np.isnan(reference_seconds)
    seconds, offsets = seconds[known], (reference_seconds - seconds)[known]
    if seconds.size == 0:
        return NO_WARP
    if seconds.size < ANCHORS_FOR_LINE:
        kind, offset = "shift", Curve.level(np.median(offsets))
    else:
        kind = "line" if seconds.size < ANCHORS_FOR_CURVE else "curve"
        n_knots = min(max(seconds.size // _ANCHORS_PER_KNOT, 2), MAX_KNOTS)
        (offset,) = fit_curves([seconds], offsets, [n_knots])
        slack = offset.y + (1 - _LEAST_SLOPE) * offset.x
        rising = (np.maximum.accumulate(slack) + np.minimum.accumulate(slack[::-1])[::-1]) / 2
        offset = Curve(offset.x, offset.y + rising - slack)
    return Warp(offset, kind, robust_spread(offsets - offset(seconds)) if seconds.size > 2 else np.nan)


class Consensus:
    """The aligned apex times of a few runs, on the time scale of the first."""

    def __init__(self, runs: dict[int, Anchors], n_ions: int) -> None:
        self._rows = {run: row for row, run in enumerate(runs)}
        self._times = np.full((len(runs), n_ions), np.nan)
        waiting = list(runs)
        while waiting:
            # The run with most in common goes next, so that a chain of overlapping runs is followed.
            known = ~np.isnan(self._times).all(axis=0)
            run = max(waiting, key=lambda run: known[runs[run].ions].sum())
            waiting.remove(run)
            self._place(run, runs[run])
        for run in list(runs)[1:]:
            self._place(run, runs[run])

    def warp(self, run: int, anchors: Anchors) -> Warp:
        """Align a run. Its own times are left out of the consensus, or they would flatter the fit."""
        times = self._times[:, anchors.ions]
        if run in self._rows:
            times[self._rows[run]] = np.nan
        seen = ~np.isnan(times).all(axis=0)
        return fit_warp(anchors.seconds[seen], np.nanmedian(times[:, seen], axis=0) if seen.any() else np.empty(0))

    def _place(self, run: int, anchors: Anchors) -> None:
        self._times[self._rows[run], anchors.ions] = self.warp(run, anchors).to_reference(anchors.seconds)
