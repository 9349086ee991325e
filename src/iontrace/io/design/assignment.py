"""A design's columns as coordinates of a dataset's samples."""

import logging
from typing import Any

import polars as pl
import xarray as xr
from numpy.typing import NDArray

from iontrace.errors import InputError, listing
from iontrace.io.design.design import read_whole_design
from iontrace.io.frames import Frame, as_files, table_path
from iontrace.schema import CUBE, NORMALIZATION, PROTEINS
from iontrace.settings import PathLike

#: A new design replaces all of these, also those that it lacks.
_REPLACED = ("condition", "replicate", "batch")
#: How samples were mixed is a fact of the measurement, which no later design changes.
_MEASURED = ("channel", "mixture")


def assign_design(cube: xr.Dataset, design: PathLike | Frame) -> xr.Dataset:
    """Give each sample its row of a design. Each column becomes a coordinate on the dimension ``sample``.

    Parameters
    ----------
    cube
        A cube, or any other dataset with samples, such as proteins. It is not changed, and no values are read.
    design
        A file in any format that ``iontrace lfq --design`` takes, or a data frame of pandas or polars. It needs
        ``condition``, and ``sample`` or ``run``. With both of these, each sample is renamed from its ``run``.

    Returns
    -------
    xarray.Dataset
        The dataset with the new coordinates. ``condition``, ``replicate`` and ``batch`` are text, and replace those of
        an earlier design. Any other column of numbers holds numbers.

    Examples
    --------
    >>> import iontrace as it, polars as pl
    >>> cube = it.make_cube([[1, 2], [3, 4]], protein=["P1", "P2"], sample=["a", "b"])
    >>> design = pl.DataFrame({"sample": ["b", "a"], "condition": ["treated", "control"], "age": [61, 47]})
    >>> cube = it.assign_design(cube, design)
    >>> cube.condition.values.tolist(), cube.age.values.tolist()
    (['control', 'treated'], [47, 61])
    """
    if not isinstance(cube, xr.Dataset) or "sample" not in cube.indexes:
        raise InputError("A design needs a Dataset with named samples. Pass a cube or proteins, and then the design.")
    samples = list(map(str, cube["sample"].values))
    with as_files(design, "design") as file:
        path = table_path(file)
        matched, others = read_whole_design(path, samples, is_renamed="condition" in cube.coords)

    taken = {variable.name for schema in (CUBE, NORMALIZATION, PROTEINS) for variable in schema}
    taken |= {str(name) for name in (*cube.dims, *cube.data_vars)}
    taken |= {str(name) for name, coordinate in cube.coords.items() if coordinate.dims != ("sample",)}
    if clashing := [name for name in others.columns if name in taken and name not in _MEASURED]:
        raise InputError(f"{path}: the column {listing(clashing)} has the name of a variable of the data. Rename it.")
    for warning in matched.warnings:
        logging.getLogger("iontrace").warning(warning)

    coordinates: dict[Any, Any] = {column.name: ("sample", _values(column)) for column in others}
    coordinates |= CUBE.build(None, **matched.labels).coords.variables
    coordinates |= {role: cube[role].variable for role in _MEASURED if role in cube.coords}
    return cube.drop_vars(_REPLACED, errors="ignore").assign_coords(coordinates)


def _values(column: pl.Series) -> NDArray[Any]:
    """An empty cell is NaN among numbers, and empty text otherwise, as in the design's own columns."""
    return (column.fill_null("") if column.dtype == pl.String else column).to_numpy(writable=True)
