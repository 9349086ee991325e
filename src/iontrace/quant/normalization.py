"""Normalisation of a cube in memory or behind Dask."""

import logging
from collections.abc import Iterable
from typing import Any

import numpy as np
import polars as pl
import xarray as xr
from dask.delayed import Delayed, delayed
from dask.graph_manipulation import bind

from iontrace.backends.choice import choose_backend
from iontrace.backends.protocol import Backend, Bulk, Flags, Floats, Ints, beside
from iontrace.errors import InputError, counted, listing
from iontrace.quant import blocks, directlfq, drift
from iontrace.schema import CUBE, NORMALIZATION
from iontrace.settings import BackendName, Normalization, QuantSettings

#: A sample this far from the median sample was probably not meant to be comparable.
LARGE_FACTOR = 8


def normalize(
    cube: xr.Dataset,
    *,
    method: Normalization = "directlfq",
    housekeeping: Iterable[str] | None = None,
    backend: BackendName = "auto",
) -> xr.Dataset:
    """Remove differences in loading between samples, leaving raw intensities untouched.

    Returns the cube with ``log2_shift`` per sample, which ``quantify`` applies. A sample that shares no
    ion with the others keeps a shift of 0 and is marked ``unaligned``. With ``housekeeping``, only the
    ions of those proteins are compared. ``method="rt"`` adds ``log2_drift``, a further shift that changes with
    the ions' ``reference_rt_seconds``. The result is lazy if the cube is, and on the GPU if the cube is.

    >>> from iontrace import make_cube
    >>> cube = make_cube([[1, 2, 4], [2, 4, 8]], protein=["P1", "P1", "P2"])
    >>> normalize(cube).log2_shift.values.round(6).tolist()
    [0.0, -1.0]
    """
    CUBE.validate(cube)
    settings = QuantSettings(normalize=method, housekeeping=protein_names(housekeeping))
    intensity = cube["intensity"].data
    engine = choose_backend(backend, intensity).backend
    ions, notes = housekeeping_ions(cube["protein"].values, settings.housekeeping)
    seconds = ion_seconds(cube, engine) if method == "rt" else None
    if method == "none":
        fit = delayed(no_normalization)(*intensity.shape)
    else:
        fit = delayed(as_normalization)(*_directlfq(intensity, ions, seconds, settings, engine))
    if blocks.is_lazy(intensity):
        empty = no_normalization(*intensity.shape)
        if seconds is not None:
            knots = drift.drift_knots(seconds)
            empty = empty.assign(_drift_variables(drift.Drift(np.empty((intensity.shape[0], knots.size)), knots)))
        # The blocks' type, not the blocks, tells a task where its result belongs.
        placed = delayed(_beside)(blocks.constant(intensity._meta), fit, engine)
        arrays = {str(name): blocks.gather(intensity, placed[name], v.shape, v.dtype) for name, v in empty.items()}
    else:
        (fit,) = blocks.compute_now(engine, fit)
        notes += normalization_warnings(fit, cube["sample"].values)
        arrays = _beside(intensity, fit, engine)
    result = NORMALIZATION.build(None, **arrays)
    for note in notes:
        logging.getLogger("iontrace").warning(note)
    cube = cube.drop_vars([variable.name for variable in NORMALIZATION], errors="ignore")
    return cube.assign(result.data_vars).assign_attrs(normalization=method, normalization_backend=engine.name)


def ion_seconds(cube: xr.Dataset, backend: Backend) -> Floats:
    if "reference_rt_seconds" not in cube:
        raise InputError(
            "The rt normalisation needs each ion's retention time, which this data lacks. Choose directlfq, "
            "or use the result of `iontrace run`, or give make_cube its rt_seconds."
        )
    return backend.to_host(cube["reference_rt_seconds"].compute().data)


def protein_names(names: Iterable[str] | None) -> tuple[str, ...] | None:
    return None if names is None else (names,) if isinstance(names, str) else tuple(sorted(map(str, names)))


def housekeeping_ions(protein: Any, names: tuple[str, ...] | None) -> tuple[Flags | None, list[str]]:
    """Mark the ions of the named proteins, and warn of unknown names. A member names its whole group."""
    if names is None:
        return None, []
    groups = pl.Series(list(map(str, protein)))
    members = groups.str.split(";")
    wanted = pl.Series(names, dtype=pl.String).implode()
    ions = groups.is_in(wanted) | members.list.eval(pl.element().is_in(wanted)).list.any()
    if not ions.any():
        raise InputError(
            f"No housekeeping protein ({listing(names, 3)}) is in the data. "
            f"Name them as the data does: {listing(groups.unique(maintain_order=True), 3)}."
        )
    unknown = sorted(set(names) - set(groups.filter(ions)) - set(members.filter(ions).explode()))
    return ions.to_numpy(), [f"Housekeeping proteins not in the data: {listing(unknown)}."] if unknown else []


def as_normalization(shifts: Any, reference: Any, by_time: drift.Drift | None = None) -> xr.Dataset:
    """Wrap shifts that are NaN for the samples that could not be aligned."""
    unaligned = np.isnan(shifts)
    fit = NORMALIZATION.build(log2_shift=np.where(unaligned, 0, shifts), unaligned=unaligned, log2_reference=reference)
    return fit if by_time is None else fit.assign(_drift_variables(by_time))


def no_normalization(n_samples: int, n_ions: int) -> xr.Dataset:
    return as_normalization(np.zeros(n_samples), np.full(n_ions, np.nan))


def normalization_warnings(
    normalization: xr.Dataset, samples: Any, noun: str = "sample", only: Flags | bool = True
) -> list[str]:
    shifts, unaligned = normalization["log2_shift"].values, normalization["unaligned"].values
    notes = []
    if (apart := unaligned & only).any():
        notes.append(
            f"{counted(apart.sum(), noun)} without an ion in common with the reference {noun}s, "
            f"kept but not normalised: {listing(samples[apart])}."
        )
    if not unaligned.all():
        far = ~unaligned & only & (np.abs(shifts - np.median(shifts[~unaligned])) > np.log2(LARGE_FACTOR))
        if far.any():
            notes.append(
                f"Normalisation scaled {counted(far.sum(), noun)} more than {LARGE_FACTOR}-fold against "
                f"the median {noun}: {listing(samples[far])}. If loads differ on purpose, turn it off."
            )
    return notes


def _drift_variables(by_time: drift.Drift) -> Any:
    return NORMALIZATION.build(log2_drift=by_time.log2, drift_knot_seconds=by_time.knot_seconds).data_vars


def _directlfq(
    intensity: Bulk, ions: Flags | None, seconds: Floats | None, settings: QuantSettings, backend: Backend
) -> tuple[Any, ...]:
    n_samples, n_ions = intensity.shape
    starts = [
        rows.start for rows in blocks.even_slices(n_samples, n_ions, cells=blocks.block_cells(intensity, backend))
    ]

    # Each pass reads its blocks anew. Were they shared, Dask would hold the whole cube between passes.
    def read(after: Delayed | None = None) -> list[Delayed]:
        source = intensity
        if after is not None and blocks.is_lazy(intensity):
            source = bind(intensity, after)
        return blocks.split(source, 0, [*starts, n_samples])

    counts = delayed(directlfq.join_counts)([delayed(directlfq.count_values)(block, backend) for block in read()])
    samples = delayed(directlfq.choose_linked_samples)(counts, blocks.constant(settings))
    rows = [
        delayed(_linked_rows)(block, start, samples, backend)
        for block, start in zip(read(samples), starts, strict=True)
    ]
    linked = delayed(_in_linking_order)(rows, samples, backend)
    reference = delayed(directlfq.fit_reference)(linked, samples, counts, ions, backend)
    last_pass = list(zip(read(reference), starts, strict=True))
    parts = [delayed(directlfq.shift_samples)(block, start, reference, backend) for block, start in last_pass]
    if seconds is None:
        return delayed(np.concatenate)(parts), reference.trace
    knots = drift.drift_knots(seconds)
    by_time = delayed(drift.fit_drift_reference)(linked, reference.shifts, seconds, ions, knots, backend)
    drifts = [
        delayed(drift.measure_drift)(block, shifts, by_time, backend)
        for (block, _), shifts in zip(last_pass, parts, strict=True)
    ]
    return delayed(np.concatenate)(parts), reference.trace, delayed(drift.Drift)(delayed(np.concatenate)(drifts), knots)


def _beside(given: Any, normalization: xr.Dataset, backend: Backend) -> dict[str, Any]:
    return {str(name): beside(given, variable.values, backend) for name, variable in normalization.items()}


def _linked_rows(block: Bulk, first_sample: int, samples: Ints, backend: Backend) -> Bulk:
    rows = np.sort(samples) - first_sample
    return block.take(beside(block, rows[(rows >= 0) & (rows < block.shape[0])], backend), axis=0)


def _in_linking_order(rows: list[Bulk], samples: Ints, backend: Backend) -> Bulk:
    return np.concatenate(rows).take(beside(rows[0], np.argsort(np.argsort(samples)), backend), axis=0)
