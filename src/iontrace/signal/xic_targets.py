"""What to trace, and where a run shows it.

Targets are of two kinds. A plain table gives the m/z, time and mobility as they are to be used. A library, or
evidence, gives them on the cohort's consensus scales, and each run's own fit moves them into that run.
"""

import logging
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from iontrace.backends.protocol import Floats, is_on_device
from iontrace.errors import InputError, listing
from iontrace.signal.curves import Curve

#: The variables of the ``runs`` dataset that take a library's ion to its place in one run.
FIT_VARIABLES = (
    "warp_rt_seconds",
    "warp_offset_seconds",
    "drift_rt_seconds",
    "drift_ppm",
    "bias_mz",
    "bias_ppm",
    "mobility_factor",
)
_APEX = "apex_rt_seconds"
_CONSENSUS_TIME = "reference_rt_seconds"
_PSM_TIME = "psm_rt_seconds"


class XicTargets(NamedTuple):
    """One entry for each target, on the host."""

    mz: Floats
    charge: Floats
    #: The middle of each window; NaN for a target that has none. None traces the whole run.
    rt_seconds: Floats | None
    #: None sums over ion mobility.
    mobility: Floats | None
    faims_volts: Floats
    #: The values are a library's, and so on the consensus scales.
    is_library: bool
    #: But the times are those of PSMs, which no warp moves.
    has_psm_times: bool = False

    @property
    def centres(self) -> Floats:
        """``rt_seconds``, with NaN if the whole run is traced."""
        return np.full(self.mz.size, np.nan) if self.rt_seconds is None else self.rt_seconds.copy()


class RunScales(NamedTuple):
    """How one run departs from the consensus in time, m/z and ion mobility."""

    #: Consensus time less the run's, over the run's time. None if the run was not aligned.
    warp_offset: Curve | None
    ppm_by_time: Curve
    ppm_by_mz: Curve
    mobility_factor: float

    @classmethod
    def of(cls, fit: xr.Dataset) -> "RunScales":
        """From whichever of ``FIT_VARIABLES`` a dataset has for one run."""
        factor = float(host_values(fit["mobility_factor"])) if "mobility_factor" in fit else np.nan
        return cls(
            warp_offset=_curve(fit, "warp_rt_seconds", "warp_offset_seconds"),
            ppm_by_time=_curve(fit, "drift_rt_seconds", "drift_ppm") or Curve.level(0),
            ppm_by_mz=_curve(fit, "bias_mz", "bias_ppm") or Curve.level(0),
            mobility_factor=1.0 if np.isnan(factor) else factor,
        )

    def to_run_seconds(self, consensus_seconds: Floats) -> Floats:
        if self.warp_offset is None:
            return consensus_seconds
        knots, offsets = self.warp_offset
        return consensus_seconds - np.interp(consensus_seconds, knots + offsets, offsets)


class Apexes(NamedTuple):
    """The apex times of evidence."""

    row_of_run: dict[str, int]
    #: (run, target), in memory or on Dask.
    seconds: Any

    def row(self, run: str, scales: RunScales) -> int | None:
        """None for a run that the evidence lacks but that is aligned, as a result's library runs are."""
        if run not in self.row_of_run and scales.warp_offset is None:
            raise InputError(
                f"The evidence has no run {run!r}, only {listing(self.row_of_run)}. Name the maps as the evidence "
                "does, or trace at consensus times with evidence.drop_vars('apex_rt_seconds')."
            )
        return self.row_of_run.get(run)


def read_targets(targets: Any, n_isotopes: int) -> XicTargets:
    """From a dict, a data frame, a library or evidence."""
    if isinstance(targets, str) or not hasattr(targets, "__contains__"):
        raise InputError(
            f"The targets are a {type(targets).__name__}. Pass a library, evidence, or a dict or table with mz, "
            "charge and rt_seconds."
        )
    mz = _column(targets, "mz")
    charge = _column(targets, "charge", mz.size) if n_isotopes > 1 else np.ones(mz.size)
    if (mz <= 0).any() or (charge == 0).any():
        raise InputError("A target has an m/z of 0 or less, or no charge. Correct or remove it.")

    def optional(name: str) -> Floats:
        return _column(targets, name, mz.size, allow_nan=True) if name in targets else np.full(mz.size, np.nan)

    is_library = "rt_seconds" not in targets and (_CONSENSUS_TIME in targets or _APEX in targets)
    rt_seconds: Floats | None
    has_psm_times = is_library and _PSM_TIME in targets and bool(np.isnan(optional(_CONSENSUS_TIME)).all())
    if is_library:
        rt_seconds = optional(_PSM_TIME if has_psm_times else _CONSENSUS_TIME)
        if mz.size and _APEX not in targets and np.isnan(rt_seconds).all():
            logging.getLogger("iontrace").warning(
                "The library has no retention times yet, so each ion is traced over the whole run. For windows, "
                "pass the evidence of match_between_runs, or give the library times as rt_seconds."
            )
            rt_seconds = None
    else:
        rt_seconds = _column(targets, "rt_seconds", mz.size) if "rt_seconds" in targets else None
    mobility_name = "reference_mobility" if is_library and "mobility" not in targets else "mobility"
    return XicTargets(
        mz=mz,
        charge=np.abs(charge),
        rt_seconds=rt_seconds,
        mobility=optional(mobility_name) if mobility_name in targets else None,
        faims_volts=optional("faims_volts"),
        is_library=is_library,
        has_psm_times=has_psm_times,
    )


def read_apexes(targets: Any) -> Apexes | None:
    """Those of evidence, without reading them. None for any other targets."""
    if "rt_seconds" in targets or _APEX not in targets:
        return None
    apex = targets[_APEX]
    if isinstance(apex, xr.DataArray) and "run" in apex.coords and apex["run"].ndim == 0:
        apex = apex.expand_dims("run")
    if not isinstance(targets, xr.Dataset) or "run" not in apex.indexes or set(apex.dims) != {"run", *targets.mz.dims}:
        raise InputError(
            f"The targets' {_APEX!r} is not a time for each named run and ion. Pass evidence as open_evidence gives "
            "it, or name the times rt_seconds to use them in every run."
        )
    if not apex.indexes["run"].is_unique:
        raise InputError("The evidence has a run twice. Keep one with evidence.drop_duplicates('run').")
    seconds = apex.transpose("run", ...).data
    return Apexes(
        row_of_run={run: row for row, run in enumerate(apex["run"].values.tolist())},
        seconds=seconds if seconds.ndim == 2 else seconds[:, None],
    )


def ion_labels(targets: Any, n_targets: int) -> dict[str, Any]:
    """The coordinates that name the targets, if they have names."""
    labels: dict[str, Any] = {}
    for name in ("ion", "protein"):
        if name in targets and (values := np.asarray(targets[name], dtype=object).ravel()).size == n_targets:
            labels[name] = ("target", values)
    if "ion" in labels:
        labels["target"] = labels["ion"]
    return labels


def place_in_run(targets: XicTargets, scales: RunScales, apex_seconds: Any = None) -> XicTargets:
    """Move a library's ions to where one run shows them. An apex that was measured there beats the warp."""
    if not targets.is_library:
        return targets
    rt_seconds = targets.rt_seconds
    error_ppm = scales.ppm_by_mz(targets.mz)
    if rt_seconds is None:
        error_ppm += np.median(scales.ppm_by_time.y)  # one m/z has to serve the whole run
    else:
        if not targets.has_psm_times:
            rt_seconds = scales.to_run_seconds(rt_seconds)
        if apex_seconds is not None:
            measured = host_values(apex_seconds).ravel()
            rt_seconds = np.where(np.isnan(measured), rt_seconds, measured)
        error_ppm += scales.ppm_by_time(np.nan_to_num(rt_seconds))
    return targets._replace(
        mz=targets.mz * (1 + 1e-6 * error_ppm),
        rt_seconds=rt_seconds,
        mobility=None if targets.mobility is None else targets.mobility * scales.mobility_factor,
    )


def host_values(column: Any) -> NDArray[np.float64]:
    """Numbers as a NumPy array, whether they were in a table, on Dask or on a GPU."""
    if isinstance(column, xr.DataArray):
        column = column.data
    if hasattr(column, "dask"):
        column = column.compute()
    return np.asarray(column.get() if is_on_device(column) else column, dtype=np.float64)


def _curve(fit: xr.Dataset, x_name: str, y_name: str) -> Curve | None:
    if x_name not in fit or y_name not in fit:
        return None
    x = host_values(fit[x_name])
    is_knot = ~np.isnan(x)  # the rest pads the curve to the length of the longest
    return Curve(x[is_knot], host_values(fit[y_name])[is_knot]) if is_knot.any() else None


def _column(targets: Any, name: str, size: int | None = None, *, allow_nan: bool = False) -> Floats:
    if name not in targets:
        raise InputError(
            f"The targets have no {name!r}. Pass a library, evidence, or a dict or table with mz, charge and "
            "rt_seconds."
        )
    fault = f"The targets' {name!r} must be one finite number for each target, or one for all."
    try:
        values = np.atleast_1d(host_values(targets[name]))
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(fault) from None
    has_right_shape = values.ndim == 1 and (size is None or values.size in (1, size))
    is_usable = ~np.isinf(values) if allow_nan else np.isfinite(values)
    if not has_right_shape or not is_usable.all():
        raise InputError(fault)
    return values if size is None else np.broadcast_to(values, size)
