"""A dataset as AnnData in memory, for scanpy and the rest of scverse."""

from importlib import import_module
from typing import Any

import numpy as np
import polars as pl
import xarray as xr

from iontrace import __version__
from iontrace.cube import APPLIED, check_cube, require_unique_samples, table_of
from iontrace.io.export.annotated import key_annotations, require_anndata, sample_annotations


def to_anndata(dataset: xr.Dataset) -> Any:
    """Turn proteins, peptides, ions, evidence or features into an AnnData object. This needs the package anndata.

    Parameters
    ----------
    dataset
        As another function returned it, or a selection of that. A lazy one is loaded; ``export`` writes a larger one to
        an ``.h5ad`` file block by block. A cube's intensities are raw, unless it comes from ``normalized``.

    Returns
    -------
    anndata.AnnData
        ``X`` has a row for each sample or run, and NaN where a value is missing. The other matrices are ``layers``.
        ``obs`` has all that is known of each sample, and ``var`` all that is known of each protein, peptide or ion.

    Examples
    --------
    >>> import iontrace as it
    >>> adata = it.to_anndata(it.open_proteins("result"))
    >>> adata.obs_names.tolist(), adata.obs["condition"].tolist()
    (['A1', 'A2', 'B1', 'B2'], ['A', 'A', 'B', 'B'])
    """
    require_anndata()
    table, quantity, row_dim, column_dim = table_of(dataset)
    if table == "ions":
        check_cube(dataset)
    if row_dim == "sample":
        require_unique_samples(dataset)
    dims = {row_dim, column_dim}
    wanted = [name for name, variable in dataset.variables.items() if variable.dims and set(variable.dims) <= dims]
    loaded = dataset[wanted].compute().as_numpy().transpose(row_dim, column_dim)
    # Copies, since scanpy changes its matrices in place.
    layers = {str(name): np.array(array.values, order="C") for name, array in loaded.items() if array.ndim == 2}

    about = {"version": __version__, "table": table}
    about["normalization"] = dataset.attrs.get(APPLIED if table == "ions" else "normalization", "none")
    if "method" in dataset.attrs:
        about["method"] = dataset.attrs["method"]
    keys = _columns_along(loaded, column_dim)
    names = keys.get_column(column_dim, default=None)
    samples = _columns_along(loaded, row_dim)
    return import_module("anndata").AnnData(
        X=layers.pop(quantity),
        obs=sample_annotations(samples.select(row_dim, pl.exclude(row_dim))),
        var=key_annotations(keys, names),
        layers=layers,
        uns={"iontrace": about},
    )


def _columns_along(dataset: xr.Dataset, dim: str) -> pl.DataFrame:
    """Empty text is missing, as in an exported file."""
    columns = []
    for name, variable in dataset.variables.items():
        if variable.dims != (dim,):
            continue
        if variable.dtype.kind in "fiubMm":
            columns.append(pl.Series(str(name), variable.values))
        else:
            cells = [None if cell is None or cell != cell else str(cell) or None for cell in variable.values.tolist()]
            columns.append(pl.Series(str(name), cells, pl.String))
    return pl.DataFrame(columns)
