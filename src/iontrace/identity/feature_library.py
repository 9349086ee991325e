"""A library of unidentified features, for runs that have no identifications at all. Each is a protein by itself."""

import numpy as np
import polars as pl
import xarray as xr

from iontrace.feature_names import name_features
from iontrace.schema import LIBRARY
from iontrace.signal.features import average_envelope

_NO_FEATURES = pl.DataFrame(
    schema={"mz": pl.Float64, "charge": pl.Int64, "faims_volts": pl.Float64, "reference_rt_seconds": pl.Float64}
)


def feature_library(features: pl.DataFrame = _NO_FEATURES) -> xr.Dataset:
    """From the variables that ``FEATURES`` has for each. It also has those that a library with decoys has."""
    names = name_features(features).to_list()
    library = LIBRARY.build(
        None,
        ion=names,
        protein=names,
        peptide=[name.partition("/")[0] for name in names],
        sequence=[""] * len(names),
        envelope=average_envelope(features["mz"].to_numpy(), features["charge"].to_numpy()),
        reference_mobility=np.full(len(names), np.nan),
        n_runs_identified=np.zeros(len(names)),
        shared=np.zeros(len(names)),
        **features.to_dict(),
    )
    return library.assign(is_decoy=("ion", np.zeros(len(names), bool)), evidence=("ion", np.zeros(len(names))))
