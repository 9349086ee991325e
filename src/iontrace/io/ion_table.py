"""The generic ion table: ``protein``, ``ion``, then one column per sample."""

import logging
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
import xarray as xr

from iontrace.errors import InputError, counted, listing
from iontrace.io.design import refuse_key_names
from iontrace.io.table import Table
from iontrace.schema import CUBE
from iontrace.settings import PathLike, local_path

#: No raw intensity scale tops out this low.
_LARGEST_LOGARITHM = 64
_UNLIKELY_SAMPLES = {"charge", "id", "index", "intensity", "length", "mass", "m/z", "mz", "q_value", "rt", "score"}


class IonTable(NamedTuple):
    cube: xr.Dataset
    n_rows: int
    warnings: list[str]


def read_ions(path: PathLike) -> xr.Dataset:
    """Read an ion table, as text, gzipped text or parquet, into a cube in memory.

    Empty cells, ``NA`` and 0 are missing. Rows that repeat a protein and ion are merged, keeping the largest
    value in each sample. Rows without a protein are left out. Both are counted in a warning.
    """
    table = read_ion_table(local_path(path))
    for warning in table.warnings:
        logging.getLogger("iontrace").warning(warning)
    return table.cube


def read_ion_table(path: Path) -> IonTable:
    table = Table(path)
    protein, ion = table.require("an ion table", "protein", "ion")
    samples = [name for name in table.columns if name not in (protein, ion)]
    if not samples:
        raise InputError(f"{path}: there is no sample column. Add one column of intensities per sample.")
    if "" in samples:
        raise InputError(f"{path}: column {table.columns.index('') + 1} has no name. Name it or remove it.")
    refuse_key_names(path, samples)
    frame = table.read(dict.fromkeys(samples, pl.Float32))
    table.refuse(frame[ion], frame[ion].is_null(), "Every row needs an ion name.")

    values = frame.drop(protein, ion).to_numpy(order="fortran").T
    if (bad := (values < 0) | np.isinf(values)).any():
        sample = int(bad.any(axis=1).argmax())
        table.refuse(
            frame[samples[sample]],
            pl.Series(bad[sample]),
            "It must be a finite raw intensity; logarithms are not taken.",
        )
    keys = pl.DataFrame({"protein": frame[protein], "ion": frame[ion]}).with_row_index("row")
    keys = keys.drop_nulls("protein").sort("protein", "ion")
    n_rows, n_assigned = frame.height, keys.height
    del frame, table

    intensity = values.take(keys["row"].to_numpy(), axis=1)
    first = keys.select(pl.struct("protein", "ion").is_first_distinct()).to_series()
    if not first.all():
        intensity, keys = np.fmax.reduceat(intensity, first.arg_true().to_numpy(), axis=1), keys.filter(first)
    largest = np.fmax.reduce(intensity, axis=None, initial=0)
    if largest == 0:
        raise InputError(f"{path}: no row has both a protein and an intensity above 0. Check the export.")
    intensity[intensity < np.finfo(np.float32).tiny] = np.nan

    warnings = []
    if n_assigned < n_rows:
        warnings.append(f"{path}: left out {counted(n_rows - n_assigned, 'row')} without a protein.")
    if keys.height < n_assigned:
        warnings.append(
            f"{path}: merged {counted(n_assigned - keys.height, 'row')} into others of the same protein "
            "and ion, keeping the largest value in each sample."
        )
    if odd := [name for name in samples if name.lower() in _UNLIKELY_SAMPLES]:
        warnings.append(f"{path}: every further column is a sample, {listing(odd)} too. Remove any that is not.")
    if largest < _LARGEST_LOGARITHM:
        warnings.append(f"{path}: the largest value is {largest:g}. If these are logarithms, undo that first.")
    cube = CUBE.build(intensity=intensity, sample=samples, ion=keys["ion"], protein=keys["protein"])
    return IonTable(cube, n_rows, warnings)
