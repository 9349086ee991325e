"""Several matrices read as one: each fills some rows, in some of the columns."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import xarray as xr
from numpy.typing import NDArray

from iontrace.backends.protocol import Ints
from iontrace.pipeline.engine import plan
from iontrace.store.tiles import ALL, Region


class Layer(NamedTuple):
    #: Anything that reads as a matrix.
    source: Any
    rows: range
    #: For each of the source's columns, its place in the whole; -1 leaves it out.
    columns: Ints


@dataclass(frozen=True)
class Stacked:
    layers: list[Layer]
    n_columns: int

    def __getitem__(self, region: Region) -> NDArray[np.float32]:
        wanted = region[0]
        block = np.full((wanted.stop - wanted.start, self.n_columns), np.nan, np.float32)
        for source, rows, columns in self.layers:
            present = np.flatnonzero(columns >= 0)
            # A source may be far wider than the whole.
            step = max(block.size // columns.size, 1)
            for part in plan.slices(min(wanted.stop, rows.stop), step, max(wanted.start, rows.start)):
                values = source[slice(part.start - rows.start, part.stop - rows.start), ALL]
                block[part.start - wanted.start : part.stop - wanted.start, columns[present]] = values[:, present]
        return block[:, region[1]]


def ion_keys(labels: xr.Dataset) -> pl.DataFrame:
    return pl.DataFrame({name: labels[name].values.tolist() for name in ("protein", "ion")})


def places_in(whole: xr.Dataset, part: xr.Dataset) -> Ints:
    """Where each of a cube's ions is in another's; -1 if it is not."""
    places = ion_keys(whole).with_columns(place=pl.int_range(pl.len()))
    return (
        ion_keys(part)
        .join(places, on=["protein", "ion"], how="left", maintain_order="left")["place"]
        .fill_null(-1)
        .to_numpy()
    )
