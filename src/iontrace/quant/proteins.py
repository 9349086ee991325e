"""Protein intensities from a cube in memory or behind Dask."""

from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, get_args

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed

from iontrace.backends.choice import choose_backend, work_of
from iontrace.backends.protocol import Backend, Bulk, Floats, Ints, to_device_of
from iontrace.cube import APPLIED, check_cube, protein_offsets, sample_labels, sort_ions
from iontrace.errors import InputError, listing
from iontrace.io.fasta import read_fasta
from iontrace.quant import blocks, noise
from iontrace.quant.estimators import Estimation, lowest_log2, variables_of
from iontrace.quant.estimators.batch import Ions, Study
from iontrace.quant.normalization import ion_seconds
from iontrace.quant.normalizer import CURVE_VARIABLES, Scaling
from iontrace.quant.study import describe_ions, describe_study, digest, require_inputs
from iontrace.schema import ION_FIT, PROTEINS
from iontrace.settings import BackendName, Estimator, IonFill, Normalization, PathLike, QuantSettings, local_path

#: What a normalisation leaves in the cube besides its shifts.
_NEEDED = {"rt": ("log2_drift", "drift_knot_seconds"), "loess": CURVE_VARIABLES, "quantile": CURVE_VARIABLES}


class CutCube(NamedTuple):
    """A sorted cube, in blocks of whole proteins."""

    cube: xr.Dataset
    backend: Backend
    #: The first protein of each block, and the end of the last.
    bounds: list[int]
    blocks: list[Delayed]
    scaling: Delayed
    seconds: Floats


def quantify(
    cube: xr.Dataset,
    *,
    method: Estimator = "directlfq",
    min_ions: int = 1,
    fill_ions: IonFill | None = None,
    center_batches: bool = False,
    fasta: PathLike | None = None,
    with_ions: bool = False,
    backend: BackendName = "auto",
) -> xr.Dataset:
    """Estimate each protein's intensity in each sample, after the cube's normalisation, if any.

    Parameters
    ----------
    cube
        A cube, in memory, on Dask or on the GPU.
    method
        The estimator. ``ican`` and ``ionstar`` need the cube's ``condition``, and ``ibaq`` needs a ``fasta``.
    min_ions
        A protein is missing in a sample where fewer of its ions have a value.
    fill_ions
        What a missing ion counts as: ``"none"``, ``"lowest"`` or a number. By default the estimator decides.
    center_batches
        Give each protein the same level in every ``batch`` of the cube.
    fasta
        The proteins' sequences.
    with_ions
        Add each ion's shift, and whether it was used.
    backend
        ``"auto"``, ``"cuda"``, ``"numba"`` or ``"numpy"``.

    Returns
    -------
    xarray.Dataset
        ``intensity`` and ``n_ions`` for each sample and every protein of the cube, even one that is missing throughout.
        It is lazy if the cube is, and on the GPU if the cube is.

    Examples
    --------
    >>> import iontrace as it
    >>> cube = it.make_cube([[10, 100], [20, 200], [0, 400]], protein=["P1", "P1"])
    >>> it.quantify(cube).intensity.sel(protein="P1").values.round().tolist()
    [104.0, 209.0, 417.0]
    """
    settings = QuantSettings(method=method, min_ions=min_ions, fill_ions=fill_ions, center_batches=center_batches)
    cut = cut_cube(cube, backend, method)
    cube = cut.cube
    labels = sample_labels(cut.cube)
    protein = cut.cube["protein"].values
    require_inputs(labels, settings, fasta is not None)
    counts = digest(read_fasta(local_path(fasta))) if fasta and method == "ibaq" else None
    ions = describe_ions(cube, settings, counts, cut.seconds)
    found = _estimate(cut, ions, describe_study(labels, settings), settings)

    is_normalized = "log2_shift" in cube or APPLIED in cube.attrs
    attrs = {"normalization": normalization_of(cube), "method": method, "min_ions": min_ions}
    attrs |= caveats(cube.attrs.get("normalize_within") if is_normalized else None, center_batches)
    by_ion = {variable.name: found.pop(variable.name) for variable in ION_FIT if variable.name in found}
    proteins = PROTEINS.build(
        attrs | {"backend": cut.backend.name}, protein=protein[protein_offsets(protein)[:-1]], **found
    )
    proteins = proteins.assign_coords({name: label for name, label in cube.coords.items() if label.dims == ("sample",)})
    if not with_ions:
        return proteins
    return proteins.merge(ION_FIT.build(ion=cube["ion"].values, ion_protein=protein, **by_ion))


def normalization_of(cube: xr.Dataset) -> str:
    """The method that is in effect. The cube keeps its attribute ``normalization`` even if its shifts are dropped."""
    if "log2_shift" in cube:
        return str(cube.attrs.get("normalization", "none"))
    applied = cube.attrs.get(APPLIED)
    return str(applied) if applied in get_args(Normalization) else "none"


def caveats(normalize_within: str | None, center_batches: bool) -> dict[str, Any]:
    """Attributes of the proteins that a comparison must know of."""
    attrs = {}
    if normalize_within:
        attrs["normalize_within"] = normalize_within
    if center_batches:
        attrs["centred"] = "batches"
    return attrs


def scaling_inputs(cube: xr.Dataset, backend: Backend) -> tuple[dict[str, Any], Floats]:
    """The arrays of a cube's normalisation, by name; and each ion's time, if the normalisation needs it."""
    no_times = np.full(cube.sizes["ion"], np.nan)
    if "log2_shift" not in cube:
        return {"log2_shift": np.zeros(cube.sizes["sample"])}, no_times
    method = cube.attrs.get("normalization", "")
    if not method:  # xarray drops attributes in some operations, and the drift or the curves must still count
        method = next((name for name, needed in _NEEDED.items() if needed[0] in cube), "")
    names = ("log2_shift", *_NEEDED.get(method, ()))
    needed = (*names, "reference_rt_seconds") if method == "rt" else names
    if absent := [name for name in needed if name not in cube]:
        raise InputError(
            f"The cube was normalised by {method}, but has lost {listing(absent)}. Keep that, or normalise again."
        )
    arrays = {name: cube[name].data for name in names}
    return arrays, ion_seconds(cube, backend) if method == "rt" else no_times


def cut_cube(cube: xr.Dataset, backend: BackendName, method: Estimator | None = None) -> CutCube:
    check_cube(cube)
    engine = choose_backend(backend, work_of(method), cube["intensity"].data).backend
    cube = sort_ions(cube)
    arrays, seconds = scaling_inputs(cube, engine)
    scaling = delayed(Scaling.of)({name: _whole(array) for name, array in arrays.items()}, engine)
    intensity = cube["intensity"].data
    offsets = protein_offsets(cube["protein"].values)
    bounds = blocks.protein_bounds(offsets, blocks.block_cells(intensity, engine) // intensity.shape[0])
    lazy_shifts = arrays["log2_shift"] if blocks.is_lazy(arrays["log2_shift"]) else None
    columns = _columns(intensity, offsets[bounds], after=lazy_shifts)
    return CutCube(cube=cube, backend=engine, bounds=bounds, blocks=columns, scaling=scaling, seconds=seconds)


def _columns(intensity: Bulk, edges: Ints, after: Any) -> list[Delayed]:
    if blocks.is_lazy(intensity) and after is not None:
        # Otherwise Dask would read the blocks early, and hold them all while that is computed.
        intensity = blocks.read_after(intensity, after)
    return blocks.split(intensity, 1, edges.tolist())


def _learn(cut: CutCube, offsets: Ints, settings: QuantSettings) -> dict[str, Delayed]:
    """What the estimator must know of the whole cohort, as fields of its study."""
    intensity = cut.cube["intensity"].data
    learned = {}
    if settings.ion_fill == "lowest":
        spans = zip(cut.blocks, np.split(cut.seconds, offsets[cut.bounds[1:-1]]), strict=True)
        lowest = [delayed(lowest_log2)(block, seconds, cut.scaling, cut.backend) for block, seconds in spans]
        learned["log2_fill"] = delayed(min)(lowest)
    if settings.method == "weighted":
        samples = noise.choose_samples(intensity.shape[0])
        fit = partial(noise.fit_noise, samples, offsets, cut.seconds)
        rows = blocks.take_rows(intensity, samples, cut.backend)
        learned["noise"] = delayed(fit)(cut.scaling, cut.backend, _whole(rows))
    return learned


def _estimate(cut: CutCube, ions: Ions, study: Study, settings: QuantSettings) -> dict[str, Any]:
    intensity = cut.cube["intensity"].data
    offsets = protein_offsets(cut.cube["protein"].values)
    edges = offsets[cut.bounds]
    learned = _learn(cut, offsets, settings)
    parts = []
    estimation = delayed(partial(_estimation, settings, study))(cut.scaling, **learned)
    columns = _columns(intensity, edges, estimation) if learned else cut.blocks
    for block, (first, end) in zip(columns, pairwise(cut.bounds), strict=True):
        block_offsets = offsets[first : end + 1]
        task = partial(
            _estimate_block, block_offsets - block_offsets[0], ions.take(slice(block_offsets[0], block_offsets[-1]))
        )
        parts.append(delayed(task)(block, estimation, cut.backend))
    variables = [variable for variable in (*PROTEINS, *ION_FIT) if variable.name in variables_of(settings.method)]
    if not blocks.is_lazy(intensity):
        computed = blocks.compute_now(cut.backend, *parts)
        return {v.name: np.concatenate([part[v.name] for part in computed], axis=-1) for v in variables}
    sizes = {
        "sample": [intensity.shape[0]] * len(parts),
        "protein": np.diff(cut.bounds).tolist(),
        "ion": np.diff(edges).tolist(),
    }
    found = {}
    for variable in variables:
        arrays = []
        for at, part in enumerate(parts):
            shape = tuple(sizes[dim][at] for dim in variable.dims)
            arrays.append(blocks.gather(intensity, part[variable.name], shape, variable.numpy_dtype))
        found[variable.name] = da.concatenate(arrays, axis=-1)
    return found


def _whole(array: Any) -> Any:
    return blocks.tasks_of(array.rechunk(-1))[0] if blocks.is_lazy(array) else blocks.constant(array)


def _estimation(settings: QuantSettings, study: Study, scaling: Scaling, **learned: Any) -> Estimation:
    return Estimation(settings, study._replace(**learned), scaling)


def _estimate_block(offsets: Ints, ions: Ions, block: Bulk, estimation: Estimation, backend: Backend) -> dict[str, Any]:
    found = estimation.estimate(estimation.scaling.bend(block, ions.seconds, backend), offsets, ions, backend)
    return {name: to_device_of(block, values, backend) for name, values in found.items()}
