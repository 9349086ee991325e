"""A comparison as a table: tab-separated text, unless its name asks for CSV, gzip or parquet."""

import gzip
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import polars as pl
import xarray as xr

from iontrace.errors import InputError
from iontrace.io.export.formulas import defuse
from iontrace.io.files import head
from iontrace.io.sink import parquet_sink
from iontrace.schema import COMPARISON

_FIRST_COLUMNS = ["protein", "contrast", "log2_fold_change"]
_UNLINKED = "no shared ion links the conditions"


def write_comparison(comparison: xr.Dataset, path: Path, name: str = "") -> None:
    """One row per contrast and protein. ``name`` is the one that the file will get."""
    name = name.lower()
    if name.endswith(".parquet"):
        with parquet_sink(path) as stream:
            pl.concat(_frames(comparison)).write_parquet(stream)
        return
    separator = "," if name.removesuffix(".gz").endswith(".csv") else "\t"
    is_gzipped = name.endswith(".gz")
    with path.open("wb") as raw, gzip.GzipFile("", "wb", fileobj=raw, mtime=0) if is_gzipped else raw as out:
        for at, frame in enumerate(_frames(comparison)):
            out.write(defuse(frame).write_csv(separator=separator, include_header=at == 0).encode())


def check_comparison_path(path: Path) -> None:
    """Only an earlier comparison may be replaced."""
    if path.is_dir():
        raise InputError(f"{path}: this is a folder. Name a file for --out, such as calls.tsv.")
    if path.name.lower().endswith((".xlsx", ".h5ad", ".parquet.gz")):
        raise InputError(f"{path}: a comparison is not written in this form. End --out in .tsv, .csv or .parquet.")
    if path.is_file() and path.stat().st_size and not _is_comparison(path):
        raise InputError(f"{path}: this file is no comparison, so it will not be overwritten. Choose another --out.")


def _frames(comparison: xr.Dataset) -> Iterator[pl.DataFrame]:
    proteins = pl.Series(comparison["protein"].values.tolist(), dtype=pl.String)
    columns = [variable.name for variable in COMPARISON if len(variable.dims) > 1]
    for at, contrast in enumerate(comparison["contrast"].values):
        values = {name: pl.Series(comparison[name].values[at], nan_to_null=True) for name in columns}
        frame = pl.DataFrame({"protein": proteins, "contrast": contrast, **values})
        yield frame.with_columns(note=pl.when("unlinked").then(pl.lit(_UNLINKED))).drop("unlinked")


def _is_comparison(path: Path) -> bool:
    if (start := head(path)).startswith(b"PAR1"):
        with suppress(pl.exceptions.PolarsError), path.open("rb") as stream:
            return list(pl.read_parquet_schema(stream))[:3] == _FIRST_COLUMNS
    return start.replace(b",", b"\t").decode("latin-1").split("\t")[:3] == _FIRST_COLUMNS
