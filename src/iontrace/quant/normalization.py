"""Normalisation of a cube in memory or behind Dask."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import polars as pl
import xarray as xr
from dask.delayed import Delayed, delayed

from iontrace.backends.choice import choose_backend
from iontrace.backends.protocol import Backend, Bulk, Flags, Floats, Ints, to_device_of
from iontrace.cube import check_cube, sample_labels
from iontrace.errors import InputError, listing
from iontrace.notes import Note
from iontrace.quant import blocks, directlfq, drift, levels, notes
from iontrace.quant.mixtures import find_mixtures, pool
from iontrace.quant.normalizer import (
    CURVE_VARIABLES,
    NormalizationSpec,
    centred,
    fit_normalizer,
    join_blocks,
    join_groups,
    measure_block,
    no_normalization,
)
from iontrace.schema import NORMALIZATION
from iontrace.settings import BackendName, Grouping, Normalization, QuantSettings
from iontrace.summary import Summary

#: A sample this far from the median sample was probably not meant to be comparable.
LARGE_FACTOR = 8
_NAMED_PROTEINS = 5


def normalize(
    cube: xr.Dataset,
    *,
    method: Normalization = "directlfq",
    housekeeping: Iterable[str] | None = None,
    within: Grouping | None = None,
    channels: bool = False,
    backend: BackendName = "auto",
) -> xr.Dataset:
    """Remove differences in loading between samples, leaving raw intensities untouched.

    Parameters
    ----------
    cube
        Raw intensities over ``(sample, ion)``, in memory, on a GPU or behind Dask.
    method
        ``"directlfq"``, ``"median"``, ``"total"``, ``"upper-quartile"`` and ``"max"`` give each sample a factor.
        ``"rt"`` adds a drift that changes with the ions' ``reference_rt_seconds``, and ``"loess"`` and ``"quantile"``
        a curve over intensity. ``"none"`` changes nothing.
    housekeeping
        Compare only the ions of these proteins.
    within
        ``"condition"`` or ``"batch"``, to normalise each of them by itself.
    channels
        Give each channel of a labelled run a factor of its own. Otherwise they share one, so that their ratio stays.
    backend
        ``"auto"``, ``"cuda"``, ``"numba"`` or ``"numpy"``.

    Returns
    -------
    xarray.Dataset
        The cube with ``log2_shift`` for each sample, and any drift or curve, which ``quantify`` and ``normalized``
        apply. A sample that shares no ion with the others keeps a shift of 0, and is marked ``unaligned``. It is lazy,
        or on the GPU, if the cube is.

    Examples
    --------
    >>> from iontrace import make_cube
    >>> cube = make_cube([[1, 2, 4], [2, 4, 8]], protein=["P1", "P1", "P2"])
    >>> normalize(cube).log2_shift.values.round(6).tolist()
    [0.0, -1.0]
    """
    check_cube(cube)
    settings = QuantSettings(
        normalize=method, housekeeping=protein_names(housekeeping), normalize_within=within, normalize_channels=channels
    )
    intensity = cube["intensity"].data
    engine = choose_backend(backend, "directlfq", intensity).backend
    spec, warnings = make_spec(cube, settings, engine)
    labels = sample_labels(cube)
    compared = intensity
    if mixtures := find_mixtures(labels, settings):
        labels = mixtures.labels(labels)
        compared = _pooled(intensity, mixtures.members, engine)
    if method == "none":
        fit = delayed(no_normalization)(*intensity.shape)
    elif within:
        members = list(sample_groups(labels, within).values())
        groups = [blocks.take_rows(compared, samples, engine) for samples in members]
        fits = [delayed(centred)(_fit(group, spec, settings, engine)) for group in groups]
        fit = delayed(join_groups)(fits, members)
    elif method == "rt" and "feature_intensity" in cube and not mixtures and spec.housekeeping is None:
        fit = _fit_with_features(cube, spec, settings, engine)
    else:
        fit = _fit(compared, spec, settings, engine)
    if mixtures:
        fit = fit.isel(sample=mixtures.of_sample)
    if blocks.is_lazy(intensity):
        empty = _template(spec, *intensity.shape)
        # An empty array of the blocks' type tells the task whether its result belongs on the host or on the GPU.
        placed = delayed(_on_device_of)(blocks.constant(intensity._meta), fit, engine)
        arrays = {
            str(name): blocks.gather(intensity, placed[name], variable.shape, variable.dtype)
            for name, variable in empty.items()
        }
    else:
        (fit,) = blocks.compute_now(engine, fit)
        warnings += normalization_warnings(fit, cube["sample"].values)
        arrays = _on_device_of(intensity, fit, engine)
    result = NORMALIZATION.build(None, **arrays)
    Summary(warnings=warnings).log_warnings()
    cube = cube.drop_vars([variable.name for variable in NORMALIZATION], errors="ignore")
    attrs = {name: value for name, value in cube.attrs.items() if name != "normalize_within"}
    attrs |= {"normalization": method, "normalization_backend": engine.name}
    if within:
        attrs["normalize_within"] = within
    return cube.assign(result.data_vars).drop_attrs(deep=False).assign_attrs(attrs)


def fit_in_memory(intensity: Bulk, spec: NormalizationSpec, settings: QuantSettings, backend: Backend) -> xr.Dataset:
    """The normalisation of the rows of a plain array."""
    if settings.normalize == "none":
        return no_normalization(*intensity.shape)
    normalization: xr.Dataset = blocks.compute_now(backend, _fit(intensity, spec, settings, backend))[0]
    return normalization


def make_spec(labels: xr.Dataset, settings: QuantSettings, backend: Backend) -> tuple[NormalizationSpec, list[Note]]:
    """Also returns warnings."""
    ions, warnings = housekeeping_ions(labels["protein"].values, settings.housekeeping)
    n_samples, n_ions = labels.sizes["sample"], labels.sizes["ion"]
    seconds = ion_seconds(labels, backend) if settings.normalize == "rt" else np.full(n_ions, np.nan)
    n_knots = levels.count_knots(settings.normalize, n_samples, n_ions if ions is None else int(ions.sum()))
    return NormalizationSpec(settings.normalize, times=[seconds], housekeeping=ions, n_curve_knots=n_knots), warnings


def sample_groups(labels: dict[str, list[str]], role: str) -> dict[str, Ints]:
    names = labels.get(role, [""])
    if not all(names):
        raise InputError(
            f"Normalising within each {role} needs one for every sample. Give a --design with that column."
        )
    return {name: np.flatnonzero(np.array(names) == name) for name in sorted(set(names))}


def ion_seconds(cube: xr.Dataset, backend: Backend) -> Floats:
    if "reference_rt_seconds" not in cube:
        raise InputError(
            "The rt normalisation needs each ion's retention time, which this data lacks. Choose directlfq, "
            "or use the result of `iontrace run`, or give make_cube its rt_seconds."
        )
    return backend.to_host(cube["reference_rt_seconds"].compute().data)


def protein_names(names: Iterable[str] | None) -> tuple[str, ...] | None:
    if names is None:
        return None
    if isinstance(names, str):
        return (names,)
    return tuple(sorted(map(str, names)))


def housekeeping_ions(protein: Any, names: tuple[str, ...] | None) -> tuple[Flags | None, list[Note]]:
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
    warnings = []
    if unknown:
        warnings.append(notes.unknown_housekeeping_proteins(len(unknown), unknown[:_NAMED_PROTEINS]))
    return ions.to_numpy(), warnings


def normalization_warnings(
    normalization: xr.Dataset, samples: Any, *, are_runs: bool = False, only: Flags | bool = True
) -> list[Note]:
    """``only`` marks the samples to warn of."""
    shifts = normalization["log2_shift"].values
    unaligned = normalization["unaligned"].values
    warnings = []
    if (is_apart := unaligned & only).any():
        warnings.append(notes.unnormalized_samples(list(map(str, samples[is_apart])), are_runs))
    if not unaligned.all():
        log2_from_median = np.abs(shifts - np.median(shifts[~unaligned]))
        is_far = ~unaligned & only & (log2_from_median > np.log2(LARGE_FACTOR))
        if is_far.any():
            warnings.append(notes.large_normalization_factors(list(map(str, samples[is_far])), LARGE_FACTOR, are_runs))
    return warnings


def _pooled(intensity: Bulk, members: Ints, backend: Backend) -> Bulk:
    """Each mixture's sum over its samples."""
    parts = []
    for samples in members.T:
        # A mixture with fewer samples is padded with -1, which counts as 0.
        is_member = to_device_of(intensity, (samples >= 0)[:, None], backend)
        parts.append(blocks.take_rows(intensity, samples.clip(0), backend) * is_member)
    return pool(parts)


def _template(spec: NormalizationSpec, n_samples: int, n_ions: int) -> xr.Dataset:
    """A dataset with the variables and shapes that the fit will have."""
    more: dict[str, Any] = {}
    if spec.method == "rt":
        knots = drift.drift_knots(spec.times[0])
        more = {"log2_drift": np.empty((n_samples, knots.size), np.float32), "drift_knot_seconds": knots}
    elif spec.n_curve_knots:
        more = dict.fromkeys(CURVE_VARIABLES, np.empty((n_samples, spec.n_curve_knots), np.float32))
    return no_normalization(n_samples, n_ions).assign(NORMALIZATION.build(None, **more).data_vars)


def _fit_with_features(cube: xr.Dataset, spec: NormalizationSpec, settings: QuantSettings, backend: Backend) -> Delayed:
    """Unidentified features stand beside the ions, and only inform the drift."""
    intensity = cube["intensity"].data
    features = cube["feature_intensity"].data
    feature_seconds = backend.to_host(cube["feature_reference_rt_seconds"].compute().data)
    spec = spec._replace(times=[*spec.times, feature_seconds])
    return _fit(np.concatenate([intensity, features], axis=1), spec, settings, backend)


def _fit(intensity: Bulk, spec: NormalizationSpec, settings: QuantSettings, backend: Backend) -> Delayed:
    n_samples, n_columns = intensity.shape
    n_ions = spec.times[0].size
    slices = blocks.even_slices(n_samples, n_columns, cells=blocks.block_cells(intensity, backend))
    starts = [rows.start for rows in slices]

    # Each pass reads its blocks anew. Were they shared, Dask would hold the whole cube between passes.
    def read(after: Delayed | None = None) -> list[Delayed]:
        source = intensity
        if after is not None and blocks.is_lazy(intensity):
            source = blocks.read_after(intensity, after)
        return blocks.split(source, 0, [*starts, n_samples])

    counts = delayed(directlfq.join_counts)([delayed(_count_ion_values)(block, n_ions, backend) for block in read()])
    samples = delayed(directlfq.choose_linked_samples)(counts, blocks.constant(settings))
    rows = [
        delayed(_linked_rows)(block, start, samples, backend)
        for block, start in zip(read(samples), starts, strict=True)
    ]
    linked = delayed(_in_linking_order)(rows, samples, backend)
    normalizer = delayed(fit_normalizer)(blocks.constant(spec), samples, counts, backend, linked)
    last_pass = zip(read(normalizer), starts, strict=True)
    parts = [delayed(measure_block)(block, start, normalizer, backend) for block, start in last_pass]
    return delayed(join_blocks)(parts, normalizer)


def _count_ion_values(block: Bulk, n_ions: int, backend: Backend) -> directlfq.ValueCounts:
    return directlfq.count_values(block[:, :n_ions], backend)


def _on_device_of(given: Any, normalization: xr.Dataset, backend: Backend) -> dict[str, Any]:
    return {str(name): to_device_of(given, variable.values, backend) for name, variable in normalization.items()}


def _linked_rows(block: Bulk, first_sample: int, samples: Ints, backend: Backend) -> Bulk:
    rows = np.sort(samples) - first_sample
    return block.take(to_device_of(block, rows[(rows >= 0) & (rows < block.shape[0])], backend), axis=0)


def _in_linking_order(rows: list[Bulk], samples: Ints, backend: Backend) -> Bulk:
    return np.concatenate(rows).take(to_device_of(rows[0], np.argsort(np.argsort(samples)), backend), axis=0)
