"""Candidates for transfer: the peaks near an ion's predicted time, and near a decoy time.

Both searches are the same in every other way, so the second shows what the first finds by chance. The decoy time
lies a few windows off, where isomers and chemical noise are as common as they are at the predicted time.
"""

from typing import Any

import numpy as np
import polars as pl
import xarray as xr

from iontrace.backends.protocol import Floats, Ints, Peaks, Surroundings
from iontrace.identity.donors import GOLDEN, RunFit
from iontrace.schema import Origin
from iontrace.signal.mobility import measure_mobility
from iontrace.signal.peaks import ISOTOPES, Targets, as_sought, describe_peaks, has_wrong_monoisotope
from iontrace.signal.traces import MIN_POINTS
from iontrace.signal.xics import IndexedRun, isotope_mz

#: The window reaches this many of the alignment's deviations each way, and at least a peak's width.
WINDOW_SPREADS = 5.0
#: For a run whose alignment cannot tell.
UNKNOWN_SPREAD_SECONDS = 30.0
#: An apex is never known better than this share of a peak's width.
_LEAST_SPREAD = 0.1
#: Searches start this many peak widths apart, from at most this many places on each side.
_STEP_WIDTHS = 1.25
_MAX_STEPS = 3
#: Past the ion's own isotopes and short of common modifications, in steps that stay where peptide masses lie.
_DECOY_DALTONS = (7, 8, 9, 10, 11)
_PEPTIDE_SPACING = 1.0005


def seek_ions(
    run: IndexedRun, library: xr.Dataset, ions: Ints, turn: Ints | None, fit: RunFit, n_draws: int
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the candidates, and each ion's ``origin`` in case none at its predicted time is accepted.

    A candidate's ``draw`` is 0 at the predicted time, and counts the ion's decoys from 1. Ions of the same
    ``turn`` have their decoys at the same times. By default each has its own.
    """
    width = max(fit.calibration.width_seconds, 2 * run.cycle_seconds)
    ppm = fit.calibration.tolerance_ppm
    seconds = fit.warp.to_run(library["reference_rt_seconds"].values[ions])
    spread = np.nan_to_num(fit.warp.spread_seconds, nan=UNKNOWN_SPREAD_SECONDS) * fit.warp.local_spread(seconds)
    spread = np.hypot(spread, _LEAST_SPREAD * width)
    window = np.maximum(WINDOW_SPREADS * spread, width)
    origin = np.where(run.covers(seconds), Origin.NO_SIGNAL, Origin.OUTSIDE_RUN)
    near = np.flatnonzero(np.abs(seconds - seconds.clip(*run.rt_seconds[[0, -1]])) < window / 2)

    # The targets are the ions at their predicted times, and then the same ions once for each draw of decoys.
    ion_of_target = np.tile(near, 1 + n_draws)
    draw = np.repeat(np.arange(1 + n_draws), near.size)
    mobility = library["reference_mobility"].values[ions[ion_of_target]] * fit.mobility_factor
    targets = Targets.from_library(library, ions[ion_of_target], seconds[ion_of_target], mobility)
    turn = np.arange(near.size) if turn is None else turn[near]
    for number in range(n_draws):
        decoys = draw == number + 1
        targets.mz[decoys], targets.seconds[decoys] = _decoy_places(
            run, targets.take(decoys), turn, window[near], width, number
        )
    is_shifted = np.zeros(ions.size, bool)
    is_shifted[near] = targets.seconds[draw == 1] == seconds[near]
    targets = fit.calibration.apply(targets)
    search, peaks, shapes = _candidates_within(run, targets, window[ion_of_target], width, fit)

    targets = targets.take(search)
    flaw = np.select(
        [
            ~shapes.pop("is_trace").astype(bool),
            np.isin(peaks.apex_scan, (0, run.rt_seconds.size - 1)),
            has_wrong_monoisotope(peaks, targets),
        ],
        [-1, Origin.OUTSIDE_RUN, Origin.WRONG_MONOISOTOPE],
    )
    telling = (flaw > 0) & (search < near.size)
    origin[ion_of_target[search[telling]]] = flaw[telling]
    found_mobility = measure_mobility(run, targets._replace(seconds=peaks.apex_seconds), ppm)
    candidates = pl.DataFrame(
        {
            "ion": ions[ion_of_target[search]],
            "draw": draw[search],
            "at_decoy_time": draw[search] > 0,
            "has_shifted_decoy": is_shifted[ion_of_target[search]],
            "faims_volts": np.full(search.size, run.faims_volts),
            "mz": targets.mz,
            "charge": targets.charge,
            "apex_scan": peaks.apex_scan,
            "mobility": found_mobility,
            "offset_seconds": peaks.apex_seconds - targets.seconds,
            "time_error": (peaks.apex_seconds - targets.seconds) / spread[ion_of_target[search]],
            "mobility_error": np.nan_to_num(np.log(found_mobility / mobility[search]) / (run.mobility_window or 1)),
            **describe_peaks(run, peaks, targets),
            **shapes,
        }
    )
    reasons = pl.DataFrame({"ion": ions, "origin": origin.astype(np.uint8), "has_shifted_decoy": is_shifted})
    return candidates.filter(flaw == 0), reasons


def _decoy_places(
    run: IndexedRun, targets: Targets, turn: Ints, window: Floats, width: float, draw: int
) -> tuple[Floats, Floats]:
    """The m/z and time of each decoy: from two to three windows away, on alternate sides. Each further pair
    of draws lies as far again.

    A run may be too short for that, and a nearer decoy would find the ion itself. It then moves in mass instead.
    """
    side = (-1) ** (turn + draw)
    scatter = turn * GOLDEN % 1 / 2
    shifts = (1 + draw // 2 + scatter) * np.array([[1], [-1.5]]) * (2 * window + width / 2) * side
    fits = run.covers(targets.seconds + shifts - window) & run.covers(targets.seconds + shifts + window)
    daltons = side * _PEPTIDE_SPACING * np.take(_DECOY_DALTONS, turn + draw, mode="wrap")
    return (
        targets.mz + np.where(fits.any(axis=0), 0, daltons / targets.charge),
        targets.seconds + np.where(fits.any(axis=0), shifts[fits.argmax(axis=0), np.arange(turn.size)], 0),
    )


def _candidates_within(
    run: IndexedRun, targets: Targets, window: Floats, width: float, fit: RunFit
) -> tuple[Ints, Peaks, dict[str, Any]]:
    """The distinct peaks in each target's window, each with its target. One search would find only the highest.

    Their shapes tell how the two strongest isotopes behave within a peak's width of the apex.
    """
    usual = float(np.median(window)) if window.size else width
    n_steps = int(np.clip(np.ceil(usual / (_STEP_WIDTHS * width) - 0.5), 1, _MAX_STEPS))
    isotopes = np.argsort(-targets.envelope[:, : max(ISOTOPES) + 1], axis=1, kind="stable")[:, :2]
    around = Surroundings(
        window_seconds=window,
        places=np.arange(-n_steps, n_steps + 1) / (n_steps + 0.5),
        pair_mz=isotope_mz(targets.mz, targets.charge, isotopes),
        pair_scans=min(max(round(width / run.cycle_seconds), 2), 20),
    )
    ppm = fit.calibration.tolerance_ppm
    sought = as_sought(run, targets, ppm, reach_seconds=0.75 * usual / (n_steps + 0.5))
    found = run.find_candidates(sought, around, fit.calibration.rule(run))
    second_mz = around.pair_mz[found.target, 1]
    shapes = {
        "is_trace": (found.n_pairs > 0) | (found.n_scans >= MIN_POINTS),
        "coelution": found.coelution,
        "n_scans": found.n_scans / around.pair_scans,
        "n_pairs": found.n_pairs / around.pair_scans,
        "second_mass_error": np.nan_to_num(np.abs(found.second_error / second_mz) * 1e6 / ppm, nan=1),
    }
    return found.target, found.peaks, shapes
