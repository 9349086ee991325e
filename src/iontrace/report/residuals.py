"""Errors in time and mass before and after their correction, from the evidence of a bounded sample of runs."""

from typing import NamedTuple

import numpy as np

from iontrace.backends.protocol import Floats, Ints
from iontrace.report.result import Result
from iontrace.report.style import spread_out
from iontrace.schema import EVIDENCE, LIBRARY, RUNS, Origin
from iontrace.signal.curves import Curve
from iontrace.store.results import open_variables
from iontrace.store.tiles import Matrix

MOST_RUNS = 24


class Residuals(NamedTuple):
    runs: Ints
    #: Per run, over its time: the correction, and the span of its identified peaks.
    curves: list[Curve]
    spans: Floats
    before: Floats
    after: Floats


def time_residuals(result: Result) -> Residuals:
    """Differences between two runs that identified one ion. Against the consensus, a run would partly meet itself."""
    runs, apex = _identified_apexes(result)
    warps = _curves(result, runs, "warp_rt_seconds", "warp_offset_seconds")
    warped = np.array([seconds + warp(seconds) for seconds, warp in zip(apex, warps, strict=True)])
    # Neighbours in the order of runs are more alike than most pairs.
    order = np.random.default_rng(0).permutation(runs.size)
    ion, run = np.nonzero(~np.isnan(apex[order].T))
    before, after = (np.diff(times[order[run], ion])[np.diff(ion) == 0] for times in (apex, warped))
    return Residuals(runs, curves=warps, spans=_spans(apex), before=before, after=after)


def mass_residuals(result: Result) -> Residuals:
    """The evidence has the error that is left. With the calibration at its time and m/z, that is the raw error."""
    runs, apex = _identified_apexes(result)
    after = _rows(result, "mass_error_ppm", runs)
    mz = open_variables(result.store, LIBRARY, ["mz"])["mz"].values
    drifts = _curves(result, runs, "drift_rt_seconds", "drift_ppm")
    biases = _curves(result, runs, "bias_mz", "bias_ppm")
    fitted = np.array([drift(seconds) + bias(mz) for seconds, drift, bias in zip(apex, drifts, biases, strict=True)])
    curves = [Curve(drift.x, drift.y + bias(np.median(mz))) for drift, bias in zip(drifts, biases, strict=True)]
    known = ~np.isnan(apex + after)
    return Residuals(runs, curves, spans=_spans(apex), before=(after + fitted)[known], after=after[known])


def _identified_apexes(result: Result) -> tuple[Ints, Floats]:
    runs = spread_out(result.n_measured_runs, MOST_RUNS)
    is_identified = _rows(result, "origin", runs) == Origin.IDENTIFIED
    return runs, np.where(is_identified, _rows(result, "apex_rt_seconds", runs), np.nan)


def _rows(result: Result, name: str, runs: Ints) -> Floats:
    return Matrix(result.store / EVIDENCE.name / name).rows(runs).astype(np.float64)


def _curves(result: Result, runs: Ints, *names: str) -> list[Curve]:
    xs, ys = (open_variables(result.store, RUNS, [name])[name].values[runs] for name in names)
    return [Curve(x[~np.isnan(x)], y[~np.isnan(x)]) for x, y in zip(xs, ys, strict=True)]


def _spans(apex: Floats) -> Floats:
    return np.column_stack([np.fmin.reduce(apex, axis=1), np.fmax.reduce(apex, axis=1)])
