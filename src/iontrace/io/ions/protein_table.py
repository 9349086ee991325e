"""A protein table: ``protein``, then a column per sample."""

import logging
from pathlib import Path

import numpy as np
import polars as pl
import xarray as xr

from iontrace.cube import repeats
from iontrace.errors import InputError, listing
from iontrace.io.tables.sheets import open_first_fitting
from iontrace.schema import PROTEINS


def read_proteins(path: Path) -> xr.Dataset:
    """Empty cells, ``NA`` and 0 are missing. Notices of how the table was read are logged as warnings."""
    table = open_first_fitting(path, lambda table: table.require("a protein table", "protein"))
    (key,) = table.require("a protein table", "protein")
    if table.find("ion"):
        raise InputError(f"{path}: this is an ion table. Make proteins of it with `iontrace lfq`, and compare those.")
    if "" in table.columns:
        raise InputError(f"{path}: column {table.places[''] + 1} has no name. Name it or remove it.")
    if not (samples := [name for name in table.columns if name != key]):
        raise InputError(f"{path}: the table has no sample. Give it a column of intensities for each.")
    frame = table.read(dict.fromkeys(samples, pl.Float64))
    if frame.is_empty():
        raise InputError(f"{path}: the table has no rows. Export it again.")
    table.refuse(frame[key], frame[key].is_null(), "Name the protein, or remove the row.")
    if repeated := repeats(frame[key]):
        raise InputError(f"{path}: protein {listing(repeated)} has more than one row. Give each just one.")
    frame = frame.sort(key)
    values = frame.select(samples).to_numpy().T
    if ((values < 0) | np.isinf(values)).any():
        raise InputError(f"{path}: the table has negative or infinite values. Give intensities, not logarithms.")
    for note in table.notes:
        logging.getLogger("iontrace").warning(note)
    proteins = PROTEINS.build(sample=samples, protein=frame[key].cast(pl.String).to_list())
    return proteins.assign(intensity=(("sample", "protein"), np.where(values > 0, values, np.nan)))
