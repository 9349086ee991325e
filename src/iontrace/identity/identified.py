"""Measuring a run's identified ions: each gets the peak that holds its PSM, and no peak serves two."""

import numpy as np
import polars as pl
import xarray as xr

from iontrace.backends.protocol import Flags, Floats, Ints
from iontrace.identity.neighbours import close_pairs
from iontrace.schema import Origin
from iontrace.signal.calibration import Calibration, calibrate
from iontrace.signal.peaks import (
    Targets,
    envelope_cosine,
    has_wrong_monoisotope,
    mass_error_ppm,
    measure_peaks,
)
from iontrace.signal.xics import IndexedRun


def measure_identified(
    run: IndexedRun, library: xr.Dataset, psms: pl.DataFrame, tolerance_ppm: float | None
) -> tuple[Calibration, pl.DataFrame]:
    """Calibrate the run, and measure each ion among its PSMs: ``ion``, ``rt_seconds`` and ``q_value``.

    Returns a row per ion, with the evidence's variables. ``seconds`` is its apex, or else its PSM's time.
    """
    psms = psms.sort("ion", "q_value", "rt_seconds", nulls_last=True)
    ion = psms["ion"].to_numpy().astype(np.int64)
    targets = Targets.from_library(library, ion, psms["rt_seconds"].to_numpy())
    calibration = calibrate(run, targets.take(psms["ion"].is_first_distinct().to_numpy()), tolerance_ppm)
    targets = calibration.apply(targets)
    reach = calibration.psm_reach_seconds(run)
    peaks = measure_peaks(run, targets, ppm=calibration.tolerance_ppm, reach_seconds=reach, rule=calibration.rule(run))

    inside = np.abs(run.rt_seconds[run.nearest_scan(targets.seconds)] - targets.seconds) < reach
    origin = np.select(
        [has_wrong_monoisotope(peaks, targets), peaks.apex_scan >= 0, inside | run.covers(targets.seconds)],
        [Origin.WRONG_MONOISOTOPE, Origin.IDENTIFIED, Origin.NO_SIGNAL],
        Origin.OUTSIDE_RUN,
    )
    # PSMs of one ion may lie on several peaks. The largest is the one that other runs will find too.
    # Compared as stored, so that rounding noise does not choose between two PSMs of one peak.
    area = np.where(origin == Origin.IDENTIFIED, peaks.area, 0).astype(np.float32)
    ions, first, n_psms = np.unique(ion, return_index=True, return_counts=True)
    best = np.lexsort((-area, ion))[first]
    q_value = psms["q_value"].to_numpy()[first]

    origin = origin[best]
    claims = np.flatnonzero(origin == Origin.IDENTIFIED)
    # The cohort's verdict leads, so that isomers do not take turns from run to run.
    merit = np.lexsort((-n_psms, np.nan_to_num(q_value, nan=1), -library["n_runs_identified"].values[ions]))
    rivals = targets.take(best[claims])
    lost = _outranked(rivals, peaks.apex_scan[best[claims]], np.argsort(merit)[claims], calibration.tolerance_ppm)
    origin[claims[lost]] = Origin.PEAK_TAKEN

    measured = origin == Origin.IDENTIFIED
    values: dict[str, Floats] = {
        "area": peaks.area,
        "apex_rt_seconds": peaks.apex_seconds,
        "start_rt_seconds": run.rt_seconds[peaks.first_scan],
        "end_rt_seconds": run.rt_seconds[peaks.last_scan],
        "mass_error_ppm": mass_error_ppm(peaks, targets),
        "envelope_cosine": envelope_cosine(peaks, targets),
    }
    whole = (peaks.apex_scan > 0) & (peaks.apex_scan < run.rt_seconds.size - 1)
    return calibration, pl.DataFrame(
        {
            "ion": ions,
            "origin": origin.astype(np.uint8),
            "q_value": q_value,
            "seconds": np.where(measured, peaks.apex_seconds[best], targets.seconds[best]),
            "is_anchor": measured & whole[best],
            **{name: np.where(measured, column[best], np.nan) for name, column in values.items()},
        }
    )


def _outranked(targets: Targets, apex_scan: Ints, rank: Ints, ppm: float) -> Flags:
    """Mark the targets that share their peak with one of lower rank: one charge, m/z and apex."""
    lost = np.zeros(rank.size, bool)
    for a, b in close_pairs(targets.mz, ppm):
        same = (targets.charge[a] == targets.charge[b]) & (np.abs(apex_scan[a] - apex_scan[b]) <= 1)
        lost[np.where(rank[a] > rank[b], a, b)[same]] = True
    return lost
