"""The runs' calibrations and warps as variables of a dataset, and back. A curve is a row of knots that ends in NaN."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from iontrace.backends.protocol import Floats
from iontrace.identity.alignment import Warp
from iontrace.identity.donors import RunFit
from iontrace.signal.calibration import Calibration
from iontrace.signal.curves import MAX_KNOTS, Curve


def calibration_variables(calibrations: Sequence[Calibration]) -> dict[str, Any]:
    return {
        "peak_width_seconds": [calibration.width_seconds for calibration in calibrations],
        "mass_offset_ppm": [calibration.offset_ppm for calibration in calibrations],
        "tolerance_ppm": [calibration.tolerance_ppm for calibration in calibrations],
        **_knots("drift_rt_seconds", "drift_ppm", [calibration.ppm_by_time for calibration in calibrations]),
        **_knots("bias_mz", "bias_ppm", [calibration.ppm_by_mz for calibration in calibrations]),
    }


def warp_variables(warps: Sequence[Warp]) -> dict[str, Any]:
    return {
        "alignment": [warp.kind for warp in warps],
        "rt_spread_seconds": [warp.spread_seconds for warp in warps],
        **_knots("warp_rt_seconds", "warp_offset_seconds", [warp.offset for warp in warps]),
    }


def fit_variables(fits: Sequence[RunFit]) -> dict[str, Any]:
    """All of each fit, which ``fit_of`` gives back."""
    return {
        **calibration_variables([fit.calibration for fit in fits]),
        **warp_variables([fit.warp for fit in fits]),
        **_knots("local_spread_rt_seconds", "local_spread", [fit.warp.local_spread for fit in fits]),
        "n_shared_peaks": [fit.warp.n_anchors for fit in fits],
        "log2_load": [fit.log2_load for fit in fits],
        "mobility_factor": [fit.mobility_factor for fit in fits],
    }


def calibration_of(run: xr.Dataset) -> Calibration:
    return Calibration(
        ppm_by_time=_curve(run, "drift_rt_seconds", "drift_ppm"),
        ppm_by_mz=_curve(run, "bias_mz", "bias_ppm"),
        tolerance_ppm=run["tolerance_ppm"].item(),
        width_seconds=run["peak_width_seconds"].item(),
        offset_ppm=run["mass_offset_ppm"].item(),
    )


def fit_of(run: xr.Dataset) -> RunFit:
    warp = Warp(
        offset=_curve(run, "warp_rt_seconds", "warp_offset_seconds"),
        kind=run["alignment"].item(),
        spread_seconds=run["rt_spread_seconds"].item(),
        n_anchors=run["n_shared_peaks"].item(),
        local_spread=_curve(run, "local_spread_rt_seconds", "local_spread"),
    )
    return RunFit(
        calibration=calibration_of(run),
        warp=warp,
        log2_load=run["log2_load"].item(),
        mobility_factor=run["mobility_factor"].item(),
    )


def padded(rows: Iterable[Sequence[float] | Floats], width: int) -> Floats:
    return np.array([np.r_[row, np.full(width - len(row), np.nan)] for row in rows])


def _knots(x: str, y: str, curves: Sequence[Curve]) -> dict[str, Floats]:
    return {x: padded((curve.x for curve in curves), MAX_KNOTS), y: padded((curve.y for curve in curves), MAX_KNOTS)}


def _curve(run: xr.Dataset, x: str, y: str) -> Curve:
    is_knot = ~np.isnan(run[x].values)
    return Curve(run[x].values[is_knot], run[y].values[is_knot])
