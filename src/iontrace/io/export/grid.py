"""Matrices over samples and ions, peptides, proteins or features, with their names, read block by block."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

#: Gives the cells of a range of samples and a range of keys. Both slices have a start and a stop.
Reader = Callable[[slice, slice], NDArray[Any]]

BLOCK_CELLS = 1 << 22


class Grid(NamedTuple):
    #: The first column names the samples or runs. The others are the design.
    samples: pl.DataFrame
    #: What names each ion, peptide, protein or feature.
    keys: pl.DataFrame
    #: The first is the quantity, which is NaN where there is no value.
    layers: dict[str, Reader]

    @property
    def shape(self) -> tuple[int, int]:
        return self.samples.height, self.keys.height

    @property
    def quantity(self) -> str:
        return next(iter(self.layers))

    @property
    def block_samples(self) -> int:
        """How many samples a block of ``by_samples`` has."""
        return max(1, BLOCK_CELLS // max(1, self.keys.height * len(self.layers)))

    def by_samples(self) -> Iterator[tuple[slice, dict[str, NDArray[Any]]]]:
        """Every layer, in blocks of whole samples."""
        keys = slice(0, self.keys.height)
        for samples in spans(self.samples.height, self.block_samples):
            yield samples, {name: read(samples, keys) for name, read in self.layers.items()}

    def by_keys(self) -> Iterator[tuple[slice, NDArray[Any]]]:
        """The quantity, in blocks of all samples."""
        samples = slice(0, self.samples.height)
        for keys in spans(self.keys.height, BLOCK_CELLS // self.samples.height):
            yield keys, self.layers[self.quantity](samples, keys)

    def count_values(self) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
        """The number of values in each sample, and whether each key has any. It takes a pass over the quantity."""
        n_values = np.zeros(self.samples.height, np.int64)
        has_value = np.zeros(self.keys.height, bool)
        for span, block in self.by_keys():
            present = ~np.isnan(block)
            n_values += present.sum(axis=1)
            has_value[span] = present.any(axis=0)
        return n_values, has_value

    def of_samples(self, span: slice) -> "Grid":
        def read(whole: Reader, samples: slice, keys: slice) -> NDArray[Any]:
            return whole(slice(span.start + samples.start, span.start + samples.stop), keys)

        return Grid(self.samples[span], self.keys, {name: partial(read, layer) for name, layer in self.layers.items()})

    def where(self, wanted: NDArray[np.bool_]) -> "Grid":
        """With only some of the keys."""
        if wanted.all():
            return self
        places = np.flatnonzero(wanted)

        def read(whole: Reader, samples: slice, keys: slice) -> NDArray[Any]:
            return gather(whole, samples, places[keys])

        layers: dict[str, Reader] = {name: partial(read, layer) for name, layer in self.layers.items()}
        return Grid(self.samples, self.keys[places], layers)


def gather(read: Reader, samples: slice, keys: NDArray[np.intp]) -> NDArray[Any]:
    """Read some keys, in any order. However far apart they lie, only a block of those between is held."""
    ordered, place = np.unique(keys, return_inverse=True)
    width = max(1, BLOCK_CELLS // (samples.stop - samples.start))
    start = 0
    parts = []
    while start < ordered.size:
        nearby_keys = ordered[start : ordered.searchsorted(ordered[start] + width)]
        span = slice(int(nearby_keys[0]), int(nearby_keys[-1]) + 1)
        parts.append(read(samples, span).take(nearby_keys - nearby_keys[0], axis=1))
        start += nearby_keys.size
    block = parts[0] if len(parts) == 1 else np.hstack(parts or [read(samples, slice(0, 0))])
    return block if np.array_equal(ordered, keys) else block.take(place, axis=1)


def spans(size: int, step: int) -> Iterator[slice]:
    step = max(step, 1)
    return (slice(start, min(start + step, size)) for start in range(0, size, step))
