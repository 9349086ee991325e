"""A result's ``features.tsv``: the m/z, charge and time of each unidentified feature, then a column per run."""

import re
from pathlib import Path

import numpy as np
import polars as pl
import xarray as xr

from iontrace.errors import InputError
from iontrace.io.files import head
from iontrace.io.tables.sheets import open_first_fitting
from iontrace.schema import FEATURES

_KEYS = ("mz", "charge", "reference_rt_seconds")
_HEADER = re.compile(rb"\W*mz\W+charge\W+reference_rt_seconds\W")


def is_feature_table(path: Path) -> bool:
    return path.is_file() and bool(_HEADER.match(head(path)))


def read_features(path: Path) -> xr.Dataset:
    """The features, without their q-values. Empty cells, ``NA`` and 0 are missing."""
    table = open_first_fitting(path, lambda table: table.require("a table of features", *_KEYS))
    runs = [name for name in table.columns if name not in (*_KEYS, "faims_volts")]
    frame = table.read(dict.fromkeys(table.columns, pl.Float64))
    if not runs or frame.is_empty():
        raise InputError(f"{path}: the table has no run or no feature. Export it again.")
    for key in _KEYS:
        table.refuse(frame[key], frame[key].fill_nan(None).is_null(), "Fill it in, or remove the row.")
    volts = frame["faims_volts"].to_numpy() if "faims_volts" in frame else np.full(frame.height, np.nan)
    keys = {key: frame[key].to_numpy() for key in _KEYS}
    return FEATURES.build(None, run=runs, faims_volts=volts, area=frame.select(runs).to_numpy().T, **keys)
