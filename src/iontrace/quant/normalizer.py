"""The two halves of every normalisation: a fit on the fullest samples, and then each block of samples against it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from iontrace.backends.protocol import Backend, Bulk, Flags, Floats, Ints, is_on_device, to_device_of
from iontrace.quant import directlfq, drift, levels
from iontrace.quant.blocks import even_slices
from iontrace.quant.curves import Curves
from iontrace.schema import NORMALIZATION

_SCALED_CELLS = 1 << 18


class NormalizationSpec(NamedTuple):
    """What is known before any intensity is read."""

    method: str
    #: Of each ion, for `rt`; then of any further columns, which only inform the drift.
    times: list[Floats]
    housekeeping: Flags | None
    n_curve_knots: int


class Normalizer(NamedTuple):
    """All that is needed to normalise a further row."""

    reference: directlfq.Reference | levels.Levels
    by_time: drift.DriftReference | None
    knot_seconds: Floats
    n_ions: int
    #: The ions, and any further columns that only inform the drift.
    n_columns: int
    #: Taken off every shift, so that a group of samples keeps its own level.
    log2_centre: float = 0

    def for_new_rows(self) -> "Normalizer":
        if isinstance(self.reference, levels.Levels):
            return self
        return self._replace(reference=self.reference._replace(samples=np.empty(0, np.int64), shifts=np.empty(0)))


def fit_normalizer(
    spec: NormalizationSpec, linked: Ints, counts: directlfq.ValueCounts, backend: Backend, rows: Bulk
) -> Normalizer:
    """``rows`` are the intensities of the ``linked`` samples."""
    n_ions = spec.times[0].size
    n_columns = rows.shape[1]
    knots = drift.drift_knots(spec.times[0])
    by_time = None
    if spec.method not in ("directlfq", "rt"):
        fitted = levels.fit_levels(spec.method, backend.to_host(rows), spec.housekeeping, spec.n_curve_knots)
        return Normalizer(fitted, by_time=None, knot_seconds=knots, n_ions=n_ions, n_columns=n_columns)
    reference = backend.feed(lambda: directlfq.fit_reference(rows, linked, counts, spec.housekeeping, backend))
    if spec.method == "rt":
        seconds = np.concatenate(spec.times)
        by_time = drift.fit_drift_reference(rows, reference.shifts, seconds, spec.housekeeping, knots, backend)
    return Normalizer(reference, by_time=by_time, knot_seconds=knots, n_ions=n_ions, n_columns=n_columns)


def measure_block(block: Bulk, first_sample: int, normalizer: Normalizer, backend: Backend) -> dict[str, Any]:
    """The normalisation's variables for these samples. The shift of one that overlaps nothing is NaN."""
    if isinstance(normalizer.reference, levels.Levels):
        shifts, curves = levels.measure_levels(backend.to_host(block), normalizer.reference)
        if curves is None:
            return {"log2_shift": shifts}
        return {"log2_shift": shifts} | dict(zip(CURVE_VARIABLES, curves, strict=True))
    shifts = directlfq.shift_samples(block[:, : normalizer.n_ions], first_sample, normalizer.reference, backend)
    if normalizer.by_time is None:
        return {"log2_shift": shifts}
    if lacking := max(normalizer.n_columns - block.shape[1], 0):  # a table that is added has only the ions' columns
        block = np.pad(block, ((0, 0), (0, lacking)), constant_values=np.nan)
    return {"log2_shift": shifts, "log2_drift": drift.measure_drift(block, shifts, normalizer.by_time, backend)}


def join_blocks(parts: Sequence[dict[str, Any]], normalizer: Normalizer) -> xr.Dataset:
    arrays = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    shifts = arrays.pop("log2_shift")
    reference = normalizer.reference
    if "log2_drift" in arrays:
        arrays["drift_knot_seconds"] = normalizer.knot_seconds
    return NORMALIZATION.build(
        None,
        log2_shift=np.nan_to_num(shifts - normalizer.log2_centre),
        unaligned=np.isnan(shifts),
        log2_reference=getattr(reference, "trace", np.full(normalizer.n_ions, np.nan)),
        **arrays,
    )


def no_normalization(n_samples: int, n_ions: int) -> xr.Dataset:
    return NORMALIZATION.build(
        log2_shift=np.zeros(n_samples), unaligned=np.zeros(n_samples, bool), log2_reference=np.full(n_ions, np.nan)
    )


def centre_of(group: xr.Dataset) -> float:
    aligned = group["log2_shift"].values[~group["unaligned"].values]
    return float(np.median(aligned)) if aligned.size else 0.0


def centred(group: xr.Dataset, centre: float | None = None) -> xr.Dataset:
    centre = centre_of(group) if centre is None else centre
    shifts = group["log2_shift"]
    return group.assign(log2_shift=shifts.copy(data=np.where(group["unaligned"], 0, shifts - centre)))


def join_groups(groups: Sequence[xr.Dataset], members: Sequence[Ints]) -> xr.Dataset:
    """Samples that were normalised group by group, in their own order again. They have no one reference."""
    joined = xr.concat(groups, "sample", data_vars="minimal", compat="override", coords="minimal")
    joined["log2_reference"] = joined["log2_reference"].copy(data=np.full(joined.sizes["ion"], np.nan))
    return joined.isel(sample=np.argsort(np.concatenate(members)))


CURVE_VARIABLES = ("curve_log2_intensity", "curve_log2_shift")


class Scaling(NamedTuple):
    """A normalisation, as it is applied. The shifts are left to the estimators, which add them to their logarithms."""

    log2_shift: Floats
    by_time: drift.Drift | None
    curves: Curves | None

    @classmethod
    def of(cls, arrays: Any, backend: Backend) -> "Scaling":
        """From the arrays of a normalisation, by name."""
        host = {name: backend.to_host(array) for name, array in arrays.items()}
        by_time = drift.Drift(host["log2_drift"], host["drift_knot_seconds"]) if "log2_drift" in host else None
        curves = Curves(*(host[name] for name in CURVE_VARIABLES)) if CURVE_VARIABLES[0] in host else None
        return cls(host["log2_shift"], by_time, curves)

    def of_samples(self, samples: Ints) -> "Scaling":
        by_time = self.by_time._replace(log2=self.by_time.log2[samples]) if self.by_time else None
        curves = Curves(*(array[samples] for array in self.curves)) if self.curves else None
        return Scaling(self.log2_shift[samples], by_time, curves)

    def bend(self, block: Bulk, seconds: Floats, backend: Backend) -> Bulk:
        """Apply all but the shifts to a block of all samples, whose ions have these times."""
        if self.curves:
            return to_device_of(block, self.curves.apply(backend.to_host(block)), backend)
        return self.by_time.apply(block, seconds, backend) if self.by_time else block

    def bend_in_place(self, block: Bulk, seconds: Floats, backend: Backend) -> Bulk:
        if self.curves or self.by_time:
            scaling = self
            cells = _SCALED_CELLS
            if self.by_time and is_on_device(block):
                scaling = self._replace(by_time=self.by_time._replace(log2=backend.to_device(self.by_time.log2)))
                cells = backend.batch_cells
            for part in even_slices(block.shape[1], block.shape[0], cells=cells):
                block[:, part] = scaling.bend(block[:, part], seconds[part], backend)
        return block
