"""Protein intensities from a cube in memory or behind Dask."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import delayed
from dask.graph_manipulation import bind

from iontrace.backends.choice import choose_backend
from iontrace.backends.protocol import Backend, Bulk, Floats, Ints, beside
from iontrace.cube import protein_offsets, sort_ions
from iontrace.errors import InputError, listing
from iontrace.quant import blocks, directlfq
from iontrace.quant.drift import Drift
from iontrace.quant.normalization import ion_seconds
from iontrace.schema import CUBE, ION_FIT, PROTEINS
from iontrace.settings import BackendName, Estimator, QuantSettings

ESTIMATORS: dict[Estimator, Callable[[Bulk, Ints, Floats, QuantSettings, Backend], directlfq.ProteinBlock]] = {
    "directlfq": directlfq.estimate_proteins,
}


def quantify(
    cube: xr.Dataset,
    *,
    method: Estimator = "directlfq",
    min_ions: int = 1,
    with_ions: bool = False,
    backend: BackendName = "auto",
) -> xr.Dataset:
    """Estimate ``intensity`` and ``n_ions`` per sample and protein, after the cube's normalisation, if any.

    A protein is missing in a sample where fewer than ``min_ions`` of its ions have a value. Every protein
    of the cube is returned, even one that is missing throughout. ``with_ions`` adds each ion's shift, and
    whether it was used. The result is lazy if the cube is, and on the GPU if the cube is.

    >>> from iontrace import make_cube
    >>> cube = make_cube([[10, 100], [20, 200], [0, 400]], protein=["P1", "P1"])
    >>> quantify(cube).intensity.sel(protein="P1").values.round().tolist()
    [104.0, 209.0, 417.0]
    """
    if isinstance(cube, xr.Dataset) and "log2_shift" in cube and _is_broadcast(cube):
        raise InputError(
            "The cube's log2_shift or drift has gained a dimension, as after Dataset.where. "
            "Mask only the intensities: cube.assign(intensity=cube.intensity.where(...))."
        )
    CUBE.validate(cube)
    settings = QuantSettings(method=method, min_ions=min_ions)
    engine = choose_backend(backend, cube["intensity"].data).backend
    cube = sort_ions(cube)
    protein = cube["protein"].values
    offsets = protein_offsets(protein)
    shifts = cube["log2_shift"].data if "log2_shift" in cube else np.zeros(cube.sizes["sample"])
    drift = None
    if cube.attrs.get("normalization") == "rt" and "log2_shift" in cube:
        if absent := [
            name for name in ("log2_drift", "drift_knot_seconds", "reference_rt_seconds") if name not in cube
        ]:
            raise InputError(
                f"The cube was normalised by rt, but has lost {listing(absent)}. Keep that, or normalise again."
            )
        drift = cube["log2_drift"].data, cube["drift_knot_seconds"].data, ion_seconds(cube, engine)
    result = _estimate(cube["intensity"].data, offsets, shifts, drift, settings, engine)

    attrs = {"normalization": cube.attrs.get("normalization", "none"), "method": method, "min_ions": min_ions}
    proteins = PROTEINS.build(
        attrs | {"backend": engine.name},
        intensity=result.intensity,
        n_ions=result.n_ions,
        protein=protein[offsets[:-1]],
    ).assign_coords({name: label for name, label in cube.coords.items() if label.dims == ("sample",)})
    if not with_ions:
        return proteins
    return proteins.merge(
        ION_FIT.build(
            ion=cube["ion"].values,
            ion_protein=protein,
            ion_log2_shift=result.ion_log2_shift,
            ion_status=result.ion_status,
        )
    )


def _estimate(
    intensity: Bulk,
    offsets: Ints,
    shifts: Any,
    drift: tuple[Any, Any, Floats] | None,
    settings: QuantSettings,
    backend: Backend,
) -> directlfq.ProteinBlock:
    n_samples = intensity.shape[0]
    bounds = blocks.protein_bounds(offsets, blocks.block_cells(intensity, backend) // n_samples)
    if blocks.is_lazy(intensity) and blocks.is_lazy(shifts):
        # Otherwise Dask would read the blocks early, and hold them all while the shifts are computed.
        intensity = bind(intensity, shifts)
    estimate, options, shifts = delayed(_estimate_block), blocks.constant(settings), _whole(shifts)
    columns = blocks.split(intensity, 1, offsets[bounds].tolist())
    if drift is not None:
        curves, times = (
            delayed(_as_drift)(_whole(drift[0]), _whole(drift[1]), backend),
            np.split(drift[2], offsets[bounds[1:-1]]),
        )
        columns = [delayed(Drift.apply)(curves, block, own, backend) for block, own in zip(columns, times, strict=True)]
    parts = [
        estimate(block, offsets[first : end + 1] - offsets[first], shifts, options, backend)
        for block, (first, end) in zip(columns, pairwise(bounds), strict=True)
    ]
    if not blocks.is_lazy(intensity):
        computed = blocks.compute_now(backend, *parts)
        return directlfq.ProteinBlock(*(np.concatenate(field, axis=-1) for field in zip(*computed, strict=True)))

    def join(field: int, shapes: list[Any], dtype: type) -> Any:
        pieces = [
            blocks.gather(intensity, part[field], shape, dtype) for part, shape in zip(parts, shapes, strict=True)
        ]
        return da.concatenate(pieces, axis=-1)

    by_protein = [(n_samples, int(size)) for size in np.diff(bounds)]
    by_ion = [(int(size),) for size in np.diff(offsets[bounds])]
    return directlfq.ProteinBlock(
        join(0, by_protein, np.float32),
        join(1, by_protein, np.uint16),
        join(2, by_ion, np.float64),
        join(3, by_ion, np.uint8),
    )


def _is_broadcast(cube: xr.Dataset) -> bool:
    return "ion" in cube["log2_shift"].dims or (
        "log2_drift" in cube and cube.get("drift_knot_seconds", cube["log2_shift"]).ndim > 1
    )


def _whole(array: Any) -> Any:
    return array.rechunk(-1).to_delayed().ravel()[0] if blocks.is_lazy(array) else blocks.constant(array)


def _as_drift(log2: Any, knot_seconds: Any, backend: Backend) -> Drift:
    return Drift(log2, backend.to_host(knot_seconds))


def _estimate_block(
    block: Bulk, offsets: Ints, shifts: Any, settings: QuantSettings, backend: Backend
) -> directlfq.ProteinBlock:
    result = ESTIMATORS[settings.method](block, offsets, backend.to_host(shifts), settings, backend)
    return directlfq.ProteinBlock._make(beside(block, field, backend) for field in result)
