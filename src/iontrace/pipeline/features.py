"""Unidentified features as the source of ``lfq`` or ``compare``."""

from typing import Any

import xarray as xr

from iontrace.io.frames import table_path
from iontrace.io.ions.feature_table import is_feature_table, read_features
from iontrace.quant.cube_from_features import features_to_cube


def cube_of_features(source: Any) -> xr.Dataset | None:
    """None unless the source is a dataset or a table of features alone."""
    if isinstance(source, xr.Dataset | xr.DataArray):
        is_of_features = "feature" in source.dims and not {"ion", "protein"} & set(source.dims)
        return features_to_cube(source) if is_of_features and isinstance(source, xr.Dataset) else None
    path = table_path(source)
    return features_to_cube(read_features(path)) if is_feature_table(path) else None
