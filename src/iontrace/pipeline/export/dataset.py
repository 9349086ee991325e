"""A user's dataset as the grids that a result has."""

from contextlib import ExitStack
from typing import Any

import numpy as np
import polars as pl
import xarray as xr

from iontrace.backends import get_backend
from iontrace.backends.protocol import Floats
from iontrace.cube import APPLIED, as_intensity, check_cube, require_unique_samples, sample_labels, sort_ions, table_of
from iontrace.errors import InputError, listing
from iontrace.io.export.grid import Grid, Reader
from iontrace.pipeline.export.tables import Tables, sample_frame
from iontrace.quant.normalizer import Scaling
from iontrace.quant.proteins import scaling_inputs
from iontrace.schema import CUBE, EVIDENCE, FEATURES, LIBRARY, PEPTIDES, PROTEINS, Schema
from iontrace.store.chunks import readable

_SCHEMAS = {"proteins": PROTEINS, "peptides": PEPTIDES, "ions": CUBE, "evidence": EVIDENCE, "features": FEATURES}
#: What a table needs of its dataset, besides the quantity.
_NEEDED = {
    "proteins": ["protein"],
    "peptides": ["protein", "peptide"],
    "ions": [],
    "evidence": [*(v.name for v in EVIDENCE), "peptide", "sequence", "charge", "protein", "mz", "faims_volts"],
    "features": ["mz", "charge", "reference_rt_seconds", "faims_volts"],
}
_MAKERS = {
    "proteins": "iontrace.quantify(cube)",
    "peptides": "a cube",
    "ions": "a cube",
    "evidence": "iontrace.open_evidence(result)",
    "features": "iontrace.open_features(result)",
}


class DatasetTables(Tables):
    """A lazy matrix is computed once, into scratch files that last as long as ``cleanup``."""

    def __init__(self, dataset: Any, cleanup: ExitStack) -> None:
        self.table, _, row_dim, column_dim = table_of(dataset)
        if self.table == "ions":
            check_cube(dataset)
            dataset = sort_ions(dataset)
        if row_dim == "sample":
            require_unique_samples(dataset)
        if absent := [name for name in _NEEDED[self.table] if name not in dataset.variables]:
            raise InputError(f"The table of {self.table} needs {listing(absent)}, which the dataset has lost. Keep it.")
        if spread := [name for name in _NEEDED[self.table] if dataset[name].ndim > 1 and not _is_matrix(name)]:
            raise InputError(
                f"The dataset's {listing(spread)} has gained a dimension, as after Dataset.where. Mask only its area."
            )
        self._dataset: xr.Dataset = dataset.transpose(row_dim, column_dim, ...)
        self._cleanup = cleanup
        self._readers: dict[str, Reader] = {}

    def require(self, table: str, *, normalized: bool) -> None:
        if table != self.table and (self.table, table) != ("ions", "peptides"):
            raise InputError(f"The dataset holds {self.table}, and no {table}. Export {_MAKERS[table]} for those.")
        if normalized and table == "ions" and "log2_shift" not in self._dataset and not self.is_normalized:
            raise InputError("The cube has no normalisation to apply. Call iontrace.normalize on it first.")

    @property
    def is_normalized(self) -> bool:
        return APPLIED in self._dataset.attrs

    @property
    def made_by(self) -> dict[str, str]:
        attrs = self._dataset.attrs
        if self.table == "ions" and "log2_shift" not in self._dataset:
            return {"normalization": attrs.get(APPLIED, "none")}
        return {"normalization": attrs.get("normalization", "none"), "method": attrs.get("method", "")}

    def dataset(self, schema: Schema) -> xr.Dataset:
        """The evidence has the library's variables."""
        assert schema is _SCHEMAS[self.table] or schema is LIBRARY
        return self._dataset

    def samples(self) -> pl.DataFrame:
        return sample_frame(sample_labels(self._dataset))

    def peptides(self) -> Grid:
        if self.table == "ions":
            return super().peptides()
        keys = self._columns(PEPTIDES, "protein", "peptide")
        return Grid(self.samples(), keys, {"intensity": self._reader(PEPTIDES, "intensity")})

    def _scaling(self) -> tuple[Scaling, Floats]:
        backend = get_backend("numpy")
        on_host = self._dataset.drop_vars("intensity").compute().as_numpy()
        arrays, seconds = scaling_inputs(on_host, backend)
        return Scaling.of(arrays, backend), seconds

    def _reader(self, schema: Schema, name: str) -> Reader:
        if name not in self._readers:
            clean = as_intensity if name == "intensity" else np.asarray
            matrix = self._cleanup.enter_context(readable(self._dataset[name].data, clean))
            self._readers[name] = lambda samples, keys: matrix[samples, keys]
        return self._readers[name]


def _is_matrix(name: str) -> bool:
    return any(variable.name == name for variable in EVIDENCE.matrices)
