"""A comparison as tab-separated text."""

from pathlib import Path

import polars as pl
import xarray as xr

from iontrace.errors import InputError
from iontrace.io.export.formulas import defuse
from iontrace.io.files import head
from iontrace.schema import COMPARISON

_HEADER = b"protein\tcontrast\tlog2_fold_change\t"


def write_comparison(comparison: xr.Dataset, path: Path) -> None:
    """One row per contrast and protein."""
    proteins = pl.Series(comparison["protein"].values.tolist(), dtype=pl.String)
    with path.open("wb") as stream:
        for at, contrast in enumerate(comparison["contrast"].values):
            values = {
                v.name: pl.Series(comparison[v.name].values[at], nan_to_null=True) for v in COMPARISON if v.dims[1:]
            }
            frame = pl.DataFrame({"protein": proteins, "contrast": contrast, **values})
            defuse(frame).write_csv(stream, separator="\t", include_header=not at)


def check_comparison_path(path: Path) -> None:
    """Only an earlier comparison may be replaced."""
    if path.is_dir():
        raise InputError(f"{path}: this is a folder. Name a file for --out, such as calls.tsv.")
    if path.is_file() and path.stat().st_size and not head(path).startswith(_HEADER):
        raise InputError(f"{path}: this file is no comparison, so it will not be overwritten. Choose another --out.")
