"""Writing and reading one dataset of the schema as a zarr group that xarray understands."""

import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr

from iontrace.schema import Schema
from iontrace.store.files import remove
from iontrace.store.tiles import DAMAGE, Matrix, create_array, damaged

_CHUNK_LENGTH = 1 << 20
_OPTIONAL = "optional_variables"
#: Cells in a Dask block of a lazily opened matrix.
_BLOCK_CELLS = 1 << 22


def write_dataset(where: Any, schema: Schema, dataset: xr.Dataset) -> None:
    """Write the variables that are in memory, in place of any there. Tiled ones are written apart, and stay."""
    present = [variable for variable in schema if variable.name in dataset.variables]
    labels = " ".join(v.name for v in present if v.is_label and v.dims != (v.name,))
    attrs = dict(dataset.attrs)
    if labels:
        attrs["coordinates"] = labels
    if isinstance(where, Path):
        tiled = {variable.name for variable in schema.matrices}
        # The optional variables are listed, so that one which is lost does not pass for one that was never made.
        held = [
            v.name for v in schema if v.optional and (v in present or (v.name in tiled and (where / v.name).exists()))
        ]
        if held:
            attrs[_OPTIONAL] = " ".join(held)
        for stale in [path for path in where.glob("*") if path.name not in tiled]:
            remove(stale)
    zarr.create_group(where, attributes=attrs, zarr_format=3)
    for variable in present:
        values = dataset[variable.name].values
        chunks = tuple(max(1, min(size, _CHUNK_LENGTH)) for size in values.shape)
        create_array(where, variable, values.shape, chunks=chunks)[...] = values


def read_dataset(
    where: Any, schema: Schema, path: Path, openers: Mapping[str, Callable[[Any], da.Array]] | None = None
) -> xr.Dataset:
    """Load the small variables, and open the tiled ones lazily.

    ``openers`` names further variables that are not to be loaded, each with a function that makes its zarr array lazy.
    """
    arrays: dict[str, Any] = {}
    try:
        group = zarr.open_group(where, mode="r", zarr_format=3, use_consolidated=False)
        stored_names = _names_within(path)
        written_optionals = str(group.attrs.get(_OPTIONAL, "")).split()
        for variable in schema:
            # zarr answers for an absent array with an exception that refers to itself. That cycle would keep the
            # variables of every caller, a whole run among them, until the cyclic collector runs.
            array: Any = group.get(variable.name) if variable.name in stored_names else None
            if array is None and variable.optional and variable.name not in written_optionals:
                continue
            if array is None or (not array.shards and array.nchunks_initialized < array.nchunks and array.size):
                raise FileNotFoundError(f"{variable.name} is absent")
            if array.shards:
                arrays[variable.name] = None  # opened below, since a matrix words its own faults
            elif openers and variable.name in openers:
                arrays[variable.name] = openers[variable.name](array)
            else:
                arrays[variable.name] = array[...]
    except DAMAGE as error:
        raise damaged(path, error) from None
    for name in [name for name, values in arrays.items() if values is None]:
        arrays[name] = _lazy(Matrix(path / name))
    attrs = {key: value for key, value in group.attrs.items() if key not in ("coordinates", _OPTIONAL)}
    return schema.build(attrs, **arrays)


def _names_within(group: Path) -> set[str]:
    """Of a folder, or of a zip file."""
    if group.is_dir():
        return {entry.name for entry in group.iterdir()}
    with zipfile.ZipFile(group) as archive:
        return {name.partition("/")[0] for name in archive.namelist()}


def _lazy(matrix: Matrix) -> da.Array:
    matrix.require_written()
    height, width = matrix.tiling.tile
    width = min(width * max(1, _BLOCK_CELLS // (height * width)), matrix.shape[1])
    chunks = (height * max(1, _BLOCK_CELLS // (height * width)), width)
    meta = np.empty((0, 0), matrix.dtype)
    return da.from_array(
        matrix, chunks, name=f"{matrix.path}-{matrix.stamp}", fancy=False, meta=meta, inline_array=True
    )
