"""Ion intensities with a cube's normalisation applied to them."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from iontrace.backends import get_backend
from iontrace.backends.protocol import Backend, Bulk, Floats, is_on_device, to_device_of
from iontrace.cube import APPLIED, check_cube
from iontrace.errors import InputError
from iontrace.quant import blocks
from iontrace.quant.normalizer import Scaling
from iontrace.quant.proteins import scaling_inputs
from iontrace.schema import NORMALIZATION


def normalized(cube: xr.Dataset) -> xr.Dataset:
    """Apply a cube's normalisation to its intensities: each sample's factor, and its drift or curve, if any.

    Parameters
    ----------
    cube
        A cube from ``normalize`` or ``open_cube``, or a selection of one.

    Returns
    -------
    xarray.Dataset
        The cube with normalised ``intensity``. It lacks ``log2_shift`` and the normalisation's other variables, so
        nothing applies them twice. It is lazy, or on the GPU, if the cube is.

    Examples
    --------
    >>> import iontrace as it
    >>> cube = it.make_cube([[1, 2, 4], [2, 4, 8]], protein=["P1", "P1", "P2"])
    >>> it.normalized(it.normalize(cube)).intensity.values.round(3).tolist()
    [[1.0, 2.0, 4.0], [1.0, 2.0, 4.0]]
    """
    check_cube(cube)
    if "log2_shift" not in cube:
        raise InputError("The cube has no normalisation to apply. Call iontrace.normalize on it first.")
    intensity = cube["intensity"].data
    backend = get_backend("cuda" if is_on_device(intensity) else "numpy")
    arrays, seconds = scaling_inputs(cube, backend)
    scale = partial(_scale_block, list(arrays), backend)
    if blocks.is_lazy(intensity):
        values = _lazily(scale, intensity, seconds, arrays)
    else:
        values = scale(intensity, seconds, *(cube[name].compute().data for name in arrays))
    without_fit = cube.drop_vars([variable.name for variable in NORMALIZATION], errors="ignore")
    scaled = xr.Variable(("sample", "ion"), values, {"long_name": "normalised intensity"})
    return without_fit.assign(intensity=scaled).assign_attrs({APPLIED: cube.attrs.get("normalization", "custom")})


def _lazily(scale: Any, intensity: da.Array, seconds: Floats, arrays: dict[str, Any]) -> da.Array:
    """Each block gets the times of its own ions, and the normalisation of its own samples."""
    if blocks.is_lazy(arrays["log2_shift"]):
        # Otherwise Dask would read the blocks early, and hold them all while the normalisation is fitted.
        intensity = blocks.read_after(intensity, arrays["log2_shift"])
    sample_chunks, ion_chunks = intensity.chunks
    operands = [intensity, ("sample", "ion"), da.from_array(seconds, (ion_chunks,)), ("ion",)]
    for name, array in arrays.items():
        dims = NORMALIZATION[name].dims
        chunks = tuple(sample_chunks if dim == "sample" else -1 for dim in dims)
        operands += [da.asarray(array).rechunk(chunks), dims]
    meta = intensity._meta.astype(np.float32)
    return da.blockwise(scale, ("sample", "ion"), *operands, concatenate=True, meta=meta)


def _scale_block(names: Sequence[str], backend: Backend, block: Bulk, seconds: Floats, *arrays: Any) -> Bulk:
    scaling = Scaling.of(dict(zip(names, arrays, strict=True)), backend)
    factors = to_device_of(block, np.exp2(scaling.log2_shift)[:, None], backend)
    return (scaling.bend(block, seconds, backend) * factors).astype(np.float32)
