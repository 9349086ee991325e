"""The sample × ion cube in memory: making one, and the order of its ions."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import polars as pl
import xarray as xr
from numpy.typing import NDArray

from iontrace.errors import InputError, counted, listing
from iontrace.schema import CUBE, NORMALIZATION

#: The attribute of a cube whose intensities have a normalisation applied to them. It names the method.
APPLIED = "applied_normalization"
#: Each table's quantity, and the dimensions of that.
_TABLES = {
    "proteins": ("intensity", "sample", "protein"),
    "peptides": ("intensity", "sample", "peptide"),
    "ions": ("intensity", "sample", "ion"),
    "evidence": ("area", "run", "ion"),
    "features": ("area", "run", "feature"),
}
HOW_TO_JOIN = (
    'To join cohorts, use xr.concat([a[["intensity"]], b[["intensity"]]], "sample", join="outer", coords="minimal", '
    'compat="no_conflicts"), and then normalise.'
)


def make_cube(
    array: Any,
    *,
    protein: Iterable[object],
    ion: Iterable[object] | None = None,
    sample: Iterable[object] | None = None,
    rt_seconds: Iterable[float] | None = None,
) -> xr.Dataset:
    """Make a cube from a sample × ion array of raw intensities.

    Parameters
    ----------
    array
        An array of NumPy, CuPy or Dask, a DataArray or a pandas frame. Zero and NaN are missing. It is not changed.
        A Dask array stays lazy, so its values are checked when they are computed.
    protein
        Each ion's protein group.
    ion, sample
        The names of the columns and of the rows. By default they are the array's own labels, or else numbers.
    rt_seconds
        Each ion's retention time, which the ``rt`` normalisation needs.

    Returns
    -------
    xarray.Dataset
        ``intensity`` for each sample and ion. Ions are in order of protein, then name.

    Examples
    --------
    >>> import iontrace as it
    >>> cube = it.make_cube([[8, 2], [0, 4]], protein=["P2", "P1"], ion=["a", "b"], sample=["x", "y"])
    >>> cube.intensity.values.tolist()
    [[2.0, 8.0], [4.0, nan]]
    """
    if isinstance(array, xr.DataArray):
        if array.dims[:1] == ("ion",) or array.dims[1:] == ("sample",):
            array = array.T
        # Padded, so that an array with too few dimensions reaches the check of its shape.
        indexes = [array.indexes.get(dim) for dim in (*array.dims, None, None)]
        sample = indexes[0] if sample is None else sample
        ion = indexes[1] if ion is None else ion
        array = array.data
    elif hasattr(array, "iloc") and array.ndim == 2:
        sample = array.index if sample is None else sample
        ion = array.columns if ion is None else ion
    if np.ma.isMaskedArray(array):
        array = np.ma.filled(array.astype(np.float32), np.nan)
    if not hasattr(array, "__array_function__"):
        try:
            array = np.asarray(array, dtype=np.float32)
        except (ValueError, TypeError) as error:
            raise InputError(f"The array is no matrix of numbers ({error}).") from None
    if array.dtype.kind not in "fiu":
        raise InputError(f"The array holds {array.dtype}, not numbers. Convert it.")
    if array.ndim != 2 or 0 in array.shape:
        raise InputError(f"The array has shape {array.shape}. It needs a row per sample and a column per ion.")
    n_samples, n_ions = array.shape
    samples = _labels("sample", sample, n_samples, "rows")
    proteins = _labels("protein", protein, n_ions, "columns")
    ions = _labels("ion", ion, n_ions, "columns")
    if repeated := repeats(samples):
        raise InputError(f"More than one sample is named {listing(repeated)}. Give each its own name.")
    if repeated_ions := repeats(zip(proteins, ions, strict=True)):
        raise InputError(
            f"A protein has more than one ion named {listing(name for _, name in repeated_ions)}. "
            "Combine those columns, or give each its own name."
        )
    if hasattr(array, "map_blocks"):
        intensity = array.map_blocks(as_intensity, meta=array._meta.astype(np.float32))
    else:
        intensity = as_intensity(array)
    times = {} if rt_seconds is None else {"reference_rt_seconds": np.array(list(rt_seconds), np.float64)}
    if any(seconds.shape != (n_ions,) for seconds in times.values()):
        raise InputError(f"The array has {n_ions:,} columns, but rt_seconds has not. Give one time for each ion.")
    return sort_ions(CUBE.build(None, intensity=intensity, sample=samples, ion=ions, protein=proteins, **times))


def check_cube(cube: xr.Dataset) -> None:
    """Refuse what is no cube, or one that xarray has left in a state that would give wrong proteins."""
    if isinstance(cube, xr.Dataset):
        _refuse_gained_dimensions(cube)
    CUBE.validate(cube)
    keys = pl.DataFrame([_names(cube, "protein"), _names(cube, "ion")])
    if (unassigned := keys.filter(pl.col("protein") == "")["ion"]).len():
        raise InputError(
            f"The cube has {counted(unassigned.len(), 'ion')} without a protein: {listing(unassigned, 3)}. "
            f"Give each a protein, or leave it out. {HOW_TO_JOIN}"
        )
    if (repeated := keys.filter(keys.is_duplicated())["ion"].unique(maintain_order=True)).len():
        raise InputError(f"A protein has more than one ion named {listing(repeated, 3)}. Keep one. {HOW_TO_JOIN}")
    if "log2_shift" in cube and cube["log2_shift"].chunks is None and np.isnan(cube["log2_shift"].data).any():
        raise InputError(
            f"Some samples of the cube have no log2_shift. Drop that variable, and normalise again. {HOW_TO_JOIN}"
        )


def table_of(dataset: xr.Dataset) -> tuple[str, str, str, str]:
    """Which table a dataset holds, then that table's quantity and its two dimensions."""
    for table, (quantity, row_dim, column_dim) in _TABLES.items():
        if not isinstance(dataset, xr.Dataset) or quantity not in dataset or row_dim not in dataset.coords:
            continue
        if set(dataset[quantity].dims) == {row_dim, column_dim}:
            if not dataset[quantity].size:
                raise InputError(f"The dataset has no {row_dim} or no {column_dim}. Check the selection that made it.")
            return table, quantity, row_dim, column_dim
    raise InputError(
        "This is no Dataset with an intensity for each sample and each protein, peptide or ion. Pass one as "
        "iontrace.quantify or open_cube returns it; to keep one sample, select it with a list."
    )


def require_unique_samples(dataset: xr.Dataset) -> None:
    if repeated := repeats(map(str, dataset["sample"].values)):
        raise InputError(
            f"More than one sample is named {listing(repeated)}. Give each its own name, as with "
            "assign_coords(sample=...) before cohorts are joined."
        )


def _refuse_gained_dimensions(cube: xr.Dataset) -> None:
    """``Dataset.where`` and ``xarray.concat`` spread a variable over dimensions that it did not have."""
    gained = [
        variable.name
        for variable in (*CUBE, *NORMALIZATION)
        if variable.name in cube.variables and set(cube.variables[variable.name].dims) > set(variable.dims)
    ]
    if gained:
        raise InputError(
            f"The cube's {listing(gained, 3)} has gained a dimension, as after Dataset.where or xarray.concat. "
            f"Mask only the intensities: cube.assign(intensity=cube.intensity.where(...)). {HOW_TO_JOIN}"
        )


def _names(cube: xr.Dataset, coordinate: str) -> pl.Series:
    """As text, which is empty where a name is missing."""
    names = cube[coordinate].values.tolist()
    try:
        return pl.Series(coordinate, names, pl.String).fill_null("")
    except TypeError:  # some are numbers, or NaN
        return pl.Series(coordinate, list(map(_text, names)), pl.String)


def sort_ions(cube: xr.Dataset) -> xr.Dataset:
    """Order ions by protein, then name. Costs nothing if they already are."""
    keys = pl.DataFrame({name: list(map(str, cube[name].values)) for name in ("protein", "ion")})
    order = keys.select(pl.arg_sort_by("protein", "ion", maintain_order=True)).to_series().to_numpy()
    return cube if np.array_equal(order, np.arange(order.size)) else cube.isel(ion=order.astype(np.int64))


def sample_labels(dataset: xr.Dataset) -> dict[str, list[str]]:
    """The samples' names, and what the design says of them."""
    names = [variable.name for variable in CUBE if variable.dims == ("sample",) and variable.name in dataset.variables]
    return {name: [_text(label) for label in dataset[name].values.tolist()] for name in names}


def _text(label: object) -> str:
    return "" if label is None or label != label else str(label)


def protein_offsets(protein: NDArray[Any]) -> NDArray[np.int64]:
    """Where each protein's ions start in a sorted cube, and where the last protein's end."""
    return np.r_[0, np.flatnonzero(protein[1:] != protein[:-1]) + 1, protein.size].astype(np.int64)


def repeats(items: Iterable[Any]) -> list[Any]:
    return [item for item, count in Counter(items).items() if count > 1]


def _labels(role: str, given: Iterable[object] | None, size: int, axis: str) -> list[str]:
    if given is None:
        return [f"{role}{number:0{len(str(size - 1))}}" for number in range(size)]
    names = list(given.values if isinstance(given, xr.DataArray) else given)
    if any(name is None or str(name) in ("", "<NA>") or (isinstance(name, float) and np.isnan(name)) for name in names):
        raise InputError(f"Some {role} names are missing. Fill them in, or leave out those {axis}.")
    labels = list(map(str, names))
    if len(labels) != size:
        raise InputError(
            f"The array has {size:,} {axis}, but there are {len(labels):,} {role} names. "
            "Rows are samples and columns are ions; transpose the array if it is the other way round."
        )
    return labels


def as_intensity(block: Any) -> Any:
    """A copy in which every missing value is NaN."""
    with np.errstate(over="ignore"):
        block = block.astype(np.float32, order="C")
    if ((block < 0) | (block == np.inf)).any():
        raise InputError("The array has negative or infinite values. Pass raw intensities, not logarithms.")
    np.copyto(block, np.float32(np.nan), where=block < np.finfo(np.float32).tiny)
    return block
