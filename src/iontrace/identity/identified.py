"""Measuring a run's identified ions: each gets the peak that holds its PSM, and no peak serves two."""

import numpy as np
import polars as pl
import xarray as xr

from iontrace.backends.protocol import Floats, Ints, Peaks
from iontrace.identity.donors import GOLDEN, PEAK_METRICS
from iontrace.identity.neighbours import outranked
from iontrace.identity.peptides import PROTON_MASS
from iontrace.schema import Origin
from iontrace.signal.calibration import Calibration, calibrate
from iontrace.signal.mobility import measure_mobility
from iontrace.signal.peaks import Targets, describe_peaks, has_wrong_monoisotope, measure_peaks
from iontrace.signal.xics import IndexedRun

_RIVAL_WIDTHS = (3, 5)


def measure_identified(
    voltages: list[IndexedRun], library: xr.Dataset, psms: pl.DataFrame, tolerance_ppm: float | None
) -> tuple[Calibration, pl.DataFrame]:
    """Calibrate a run, and measure each ion at each voltage where it has PSMs. Those have ``precursor``, a place
    in the library, ``rt_seconds``, ``q_value``, ``faims_volts`` and ``mobility``.

    Returns a row for each, with the evidence's variables. ``seconds`` is its apex, or else its PSM's time.
    """
    psms = psms.sort("precursor", "q_value", "rt_seconds", "mobility", nulls_last=True)
    parts = [psms.filter(run.has_voltage(psms["faims_volts"].to_numpy())) for run in voltages]
    fullest = int(np.argmax([part.height for part in parts]))
    anchors = parts[fullest].filter(~library["is_decoy"].values[parts[fullest]["precursor"].to_numpy()])
    anchors = anchors.filter(pl.col("precursor").is_first_distinct())
    calibration = calibrate(voltages[fullest], _targets(library, anchors), tolerance_ppm)
    found = [_measure(run, library, part, calibration) for run, part in zip(voltages, parts, strict=True)]
    return calibration, pl.concat(found)


def _targets(library: xr.Dataset, psms: pl.DataFrame) -> Targets:
    return Targets.from_library(library, *(psms[name].to_numpy() for name in ("precursor", "rt_seconds", "mobility")))


def _measure(run: IndexedRun, library: xr.Dataset, psms: pl.DataFrame, calibration: Calibration) -> pl.DataFrame:
    precursor = psms["precursor"].to_numpy()
    ppm = calibration.tolerance_ppm
    targets = calibration.apply(_targets(library, psms))
    targets = targets._replace(mobility=measure_mobility(run, targets, ppm))
    reach = calibration.psm_reach_seconds(run)
    peaks = measure_peaks(run, targets, ppm=ppm, reach_seconds=reach, rule=calibration.rule(run))

    inside = np.abs(run.rt_seconds[run.nearest_scan(targets.seconds)] - targets.seconds) < reach
    origin = np.select(
        [has_wrong_monoisotope(peaks, targets), peaks.apex_scan >= 0, inside | run.covers(targets.seconds)],
        [Origin.WRONG_MONOISOTOPE, Origin.IDENTIFIED, Origin.NO_SIGNAL],
        Origin.OUTSIDE_RUN,
    )
    # PSMs of one ion may lie on several peaks. The largest is the one that other runs will find too.
    # Compared as stored, so that rounding noise does not choose between two PSMs of one peak.
    area = np.where(origin == Origin.IDENTIFIED, peaks.area, 0).astype(np.float32)
    precursors, first, n_psms = np.unique(precursor, return_index=True, return_counts=True)
    best = np.lexsort((-area, precursor))[first]
    # Of the PSMs on that peak, the one nearest its apex.
    lag = np.where(
        peaks.apex_scan == np.repeat(peaks.apex_scan[best], n_psms), targets.seconds - peaks.apex_seconds, np.nan
    )
    lag = lag[np.lexsort((np.abs(lag), precursor))[first]]
    origin = origin[best]
    targets = targets.take(best)
    peaks = peaks.take(best)
    q_value = psms["q_value"].to_numpy()[first]
    is_decoy = library["is_decoy"].values[precursors]
    at_apex = targets._replace(seconds=np.where(origin == Origin.IDENTIFIED, peaks.apex_seconds, targets.seconds))
    found = pl.DataFrame(
        {
            "precursor": precursors,
            "faims_volts": np.full(precursors.size, run.faims_volts),
            "is_decoy": is_decoy,
            "q_value": q_value,
            "mz": targets.mz,
            "charge": targets.charge,
            "apex_scan": peaks.apex_scan,
            "mobility": measure_mobility(run, at_apex, ppm),
        }
    )

    # A disputed peak goes to the ion that most runs identified, so that isomers do not take turns from run to run.
    merit = np.lexsort((-n_psms, np.nan_to_num(q_value, nan=1), -library["n_runs_identified"].values[precursors]))
    # Decoys lose peaks as wrong targets do, but cost no target its value.
    for competitors, losers in ((np.ones_like(is_decoy), is_decoy), (~is_decoy, ~is_decoy)):
        claims = np.flatnonzero((origin == Origin.IDENTIFIED) & competitors)
        lost = outranked(found[claims], np.argsort(merit)[claims], ppm, run.mobility_window or 0)
        origin[claims[lost & losers[claims]]] = Origin.PEAK_TAKEN

    measured = origin == Origin.IDENTIFIED
    values = describe_peaks(run, peaks, targets)
    # The nominal mass is the same for all of a peptide's charge states, and so they are all moved alike.
    daltons = np.rint((library["mz"].values[precursors] - PROTON_MASS) * targets.charge).astype(np.int64)
    rivals = _rivals(run, targets._replace(seconds=at_apex.seconds + np.nan_to_num(lag)), peaks, daltons, calibration)
    return found.with_columns(
        origin=origin.astype(np.uint8),
        psm_lag_seconds=np.where(measured, lag, np.nan),
        seconds=np.where(measured, peaks.apex_seconds, targets.seconds),
        is_anchor=measured & (peaks.apex_scan > 0) & (peaks.apex_scan < run.rt_seconds.size - 1),
        **{name: np.where(measured, column, np.nan) for name, column in (values | rivals).items()},
    )


def _rivals(
    run: IndexedRun, psms: Targets, identified: Peaks, lot: Ints, calibration: Calibration
) -> dict[str, Floats]:
    """Move each PSM a few peak widths, the same in every run, and measure again. A larger peak there is a rival:
    had the ion eluted beside it, the PSM would have led to it. Rivals show how often that happens, and how it looks.
    """
    widths = np.interp(lot * GOLDEN % 1, (0, 1), _RIVAL_WIDTHS) * (-1) ** lot
    moved = psms._replace(seconds=psms.seconds + widths * calibration.width_seconds)
    reach = calibration.psm_reach_seconds(run)
    rule = calibration.rule(run)
    peaks = measure_peaks(run, moved, ppm=calibration.tolerance_ppm, reach_seconds=reach, rule=rule)
    apart = (peaks.apex_scan < identified.first_scan) | (peaks.apex_scan > identified.last_scan)
    is_rival = apart & (peaks.area > identified.area) & ~has_wrong_monoisotope(peaks, moved)
    values = describe_peaks(run, peaks, moved) | {"psm_lag_seconds": moved.seconds - peaks.apex_seconds}
    return {f"rival_{name}": np.where(is_rival, values[name], np.nan) for name in PEAK_METRICS}
