"""A result's datasets as grids, which are read from their tiles on demand."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import xarray as xr
from numpy.typing import NDArray

from iontrace.backends import get_backend
from iontrace.cube import sample_labels
from iontrace.io.export.grid import Grid, Reader, gather
from iontrace.quant.normalizer import Scaling
from iontrace.quant.study import number_peptides
from iontrace.schema import CUBE, EVIDENCE, FEATURES, ION_FIT, LIBRARY, NORMALIZATION, PROTEINS, IonStatus, Schema
from iontrace.store.datasets import read_dataset
from iontrace.store.tiles import Matrix


class Tables:
    """``home`` gives each dataset's folder."""

    def __init__(self, home: Callable[[Schema], Path]) -> None:
        self._home = home
        self._opened: dict[str, xr.Dataset] = {}

    def dataset(self, schema: Schema) -> xr.Dataset:
        if schema.name not in self._opened:
            self._opened[schema.name] = read_dataset(self._home(schema), schema, self._home(schema))
        return self._opened[schema.name]

    @property
    def is_normalized(self) -> bool:
        """Whether the ions have a normalisation applied to them already."""
        return False

    @property
    def made_by(self) -> dict[str, str]:
        """The ``normalization``, and the ``method`` of the proteins."""
        return {name: self.dataset(PROTEINS).attrs[name] for name in ("normalization", "method")}

    def samples(self) -> pl.DataFrame:
        return self._samples(PROTEINS)

    def proteins(self) -> Grid:
        return Grid(self._samples(PROTEINS), self._columns(PROTEINS, "protein"), self._layers(PROTEINS))

    def ions(self) -> Grid:
        """Raw."""
        return Grid(self._samples(CUBE), self._columns(CUBE, "protein", "ion"), self._layers(CUBE))

    def bent_ions(self) -> tuple[Grid, NDArray[np.float64]]:
        """With all of the normalisation but each sample's log2 shift, which comes second."""
        scaling, seconds = self._scaling()
        ions = self.ions()
        backend = get_backend("numpy")

        def read(samples: slice, keys: slice) -> NDArray[np.float32]:
            of_block = scaling.of_samples(np.arange(samples.start, samples.stop))
            return of_block.bend(ions.layers["intensity"](samples, keys), seconds[keys], backend)

        return ions._replace(layers={"intensity": read}), scaling.log2_shift

    def normalized_ions(self) -> Grid:
        ions, log2_shift = self.bent_ions()

        def read(samples: slice, keys: slice) -> NDArray[np.float32]:
            return (ions.layers["intensity"](samples, keys) * np.exp2(log2_shift[samples, None])).astype(np.float32)

        return ions._replace(layers={"intensity": read})

    def peptides(self) -> Grid:
        """What ``sum_peptides`` gives, for any block of samples and peptides."""
        ions, log2_shift = self.bent_ions()
        frame = number_peptides(self.dataset(CUBE))
        number = frame["number"].to_numpy()
        order = np.argsort(number, kind="stable")
        offsets = np.r_[0, np.bincount(number).cumsum()]

        def read(samples: slice, keys: slice) -> NDArray[np.float32]:
            block = gather(ions.layers["intensity"], samples, order[offsets[keys.start] : offsets[keys.stop]])
            sums = np.add.reduceat(np.fmax(block, 0), offsets[keys] - offsets[keys.start], axis=1, dtype=np.float64)
            sums *= np.exp2(log2_shift[samples, None])
            sums[sums == 0] = np.nan
            return sums.astype(np.float32)

        return Grid(ions.samples, frame[order[offsets[:-1]]].drop("number"), {"intensity": read})

    def evidence(self) -> Grid:
        library = self.dataset(LIBRARY)
        names = ["peptide", "sequence", "charge", "protein", "mz", *self._voltage(LIBRARY)]
        keys = self._columns(LIBRARY, *names, *(name for name in ("channel", "multiplet") if name in library.coords))
        keys = keys.with_columns(mz=library["mz"].values.round(5))
        return Grid(self._columns(EVIDENCE, "run"), keys, self._layers(EVIDENCE))

    def features(self) -> Grid:
        keys = self._columns(FEATURES, "mz", "charge", "reference_rt_seconds", *self._voltage(FEATURES))
        return Grid(self._columns(FEATURES, "run"), keys, self._layers(FEATURES))

    def rejected(self) -> pl.DataFrame:
        """The ions that an estimator had values for and rejected, with the reason."""
        status = self.dataset(ION_FIT)["ion_status"].values
        reasons = pl.Series("reason", [code.name.lower() for code in IonStatus]).gather(status)
        frame = self._columns(ION_FIT, "ion_protein", "ion").rename({"ion_protein": "protein"}).with_columns(reasons)
        return frame.filter(~np.isin(status, [IonStatus.USED, IonStatus.NO_VALUE]))

    def _scaling(self) -> tuple[Scaling, NDArray[np.float64]]:
        """The normalisation, and each ion's time if that needs it."""
        cube = self.dataset(CUBE)
        arrays = {name: array.values for name, array in self.dataset(NORMALIZATION).items()}
        scaling = Scaling.of(arrays, get_backend("numpy"))
        return scaling, cube["reference_rt_seconds"].values if scaling.by_time else np.full(cube.sizes["ion"], np.nan)

    def _samples(self, schema: Schema) -> pl.DataFrame:
        return sample_frame(sample_labels(self.dataset(schema)))

    def _voltage(self, schema: Schema) -> list[str]:
        return ["faims_volts"] if self.dataset(schema)["faims_volts"].notnull().any() else []

    def _columns(self, schema: Schema, *names: str) -> pl.DataFrame:
        arrays = {name: self.dataset(schema)[name].to_numpy() for name in names}
        return pl.DataFrame(
            pl.Series(name, list(map(str, values)), pl.String)
            if schema[name].is_label
            else pl.Series(name, values, nan_to_null=True)
            for name, values in arrays.items()
        )

    def _layers(self, schema: Schema) -> dict[str, Reader]:
        names = [v.name for v in schema.matrices if v.name in self.dataset(schema) and v.name != "sample_group"]
        return {name: self._reader(schema, name) for name in names}

    def _reader(self, schema: Schema, name: str) -> Reader:
        # Straight from the tiles: Dask would go through the graph of the whole matrix for each block.
        array = self.dataset(schema)[name]
        matrix: Any = Matrix(self._home(schema) / name) if array.chunks else array.values
        return lambda samples, keys: matrix[samples, keys]


def sample_frame(labels: dict[str, list[str]]) -> pl.DataFrame:
    """An empty label is missing, and a column of only such is left out."""
    return pl.DataFrame(
        {role: [label or None for label in of_role] for role, of_role in labels.items() if any(of_role)}
    )
