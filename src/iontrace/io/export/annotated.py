"""A grid as AnnData, in HDF5. anndata encodes the annotations, and the matrices are filled block by block."""

from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd  # type: ignore[import-untyped]
import polars as pl

from iontrace.errors import InputError
from iontrace.io.export.grid import Grid
from iontrace.io.export.hdf5 import create_hdf5


def require_anndata() -> None:
    try:
        import_module("anndata.io")
    except ImportError as error:
        raise InputError(
            f"Writing AnnData needs the package anndata, 0.11 or newer ({error}). "
            "Install it with `pip install anndata`, or install iontrace with its extra `anndata`."
        ) from None


def write_anndata(grid: Grid, path: Path, about: dict[str, str]) -> None:
    """Samples are ``obs``, and keys are ``var``. The quantity is ``X``, dense, as a missing value is no zero."""
    write_element = import_module("anndata.io").write_elem
    with create_hdf5(path) as (root, check):
        root.attrs.update({"encoding-type": "anndata", "encoding-version": "0.1.0"})
        write_element(root, "obs", sample_annotations(grid.samples))
        write_element(root, "var", key_annotations(grid.keys, grid.keys[:, -1]))
        write_element(root, "uns", {"iontrace": about})
        for name in ("layers", "obsm", "obsp", "varm", "varp"):
            write_element(root, name, {})
        arrays: dict[str, Any] = {}
        for samples, layers in grid.by_samples():
            for name, block in layers.items():
                if name not in arrays:
                    place = "X" if name == grid.quantity else f"layers/{name}"
                    arrays[name] = root.create_dataset(place, grid.shape, block.dtype)
                    arrays[name].attrs.update({"encoding-type": "array", "encoding-version": "0.2.0"})
                arrays[name][samples] = block
            check()


def sample_annotations(samples: pl.DataFrame) -> Any:
    """``obs``, indexed by the first column."""
    return _annotations(samples[:, 1:], samples.to_series(), _categories)


def key_annotations(keys: pl.DataFrame, names: pl.Series | None) -> Any:
    """``var``, indexed by the ``names`` if they are distinct text, and else by number."""
    is_named = names is not None and names.dtype == pl.String and names.n_unique() == names.len()
    return _annotations(keys, names if is_named else range(keys.height), _texts)


def _annotations(frame: pl.DataFrame, names: Any, as_text: Any) -> Any:
    # Text is held as objects throughout: anndata does not write pandas' own string type unless it is told to.
    index = pd.Index(list(map(str, names)), dtype=object)
    columns = {
        column.name: as_text(column, index) if column.dtype == pl.String else column.to_numpy() for column in frame
    }
    return pd.DataFrame(columns, index=index)


def _texts(column: pl.Series, index: Any) -> Any:
    return pd.Series(column.to_list(), index, dtype=object)


def _categories(column: pl.Series, _: Any) -> Any:
    known = pd.Index(column.drop_nulls().unique(maintain_order=True).to_list(), dtype=object)
    return pd.Categorical(column.to_list(), known)
