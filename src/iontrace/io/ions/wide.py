"""A wide ion table, turned from rows of ions into strips of samples.

Text is put aside in blocks of rows, each stored sample by sample, so that a strip takes one read from each block.
Parquet is stored by column already, and is read strip by strip.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import polars as pl
from numpy.typing import NDArray

from iontrace.io.ions.foreign_rows import ForeignRows
from iontrace.io.ions.layout import Layout
from iontrace.io.ions.rows import NEEDS_ION, RowReader, Rows, refuse_intensities
from iontrace.io.ions.strips import EQUAL, EQUAL_WITHIN, UNEQUAL, Budget, Contents, Strip, sort_keys
from iontrace.io.scratch import Scratch
from iontrace.io.tables.table import Table, parse_numbers, stripped
from iontrace.jit import frozen, kernel

#: Unlike a long table, a wide one gains nothing from pieces and blocks that outgrow the processor's cache.
_PIECE_BYTES = 1 << 22
_BLOCK_BYTES = 1 << 26
_WRITE_BYTES = 1 << 20


def read_wide(
    table: Table, layout: Layout, reader: RowReader | ForeignRows, scratch: Scratch, budget: Budget
) -> Contents:
    if table.text is None and layout.match is None:
        return _read_parquet(table, layout)
    n_samples = len(layout.intensities)
    keys: list[pl.DataFrame] = []
    held: list[NDArray[np.float32]] = []
    bounds = [0]
    n_rows = 0
    piece_bytes = min(budget.piece_bytes, _PIECE_BYTES)
    for names, intensity, is_last in reader.map(_transposed, piece_bytes, budget.workers):
        keys.append(names)
        held.append(intensity)
        n_rows += names.height
        block_rows = n_rows - bounds[-1]
        if block_rows and (is_last or 4 * block_rows * n_samples >= min(budget.block_bytes, _BLOCK_BYTES)):
            step = max(1, min(budget.block_bytes, _WRITE_BYTES) // (4 * block_rows))
            for start in range(0, n_samples, step):
                scratch.append(np.concatenate([piece[start : start + step] for piece in held], axis=1))
            bounds.append(n_rows)
            held.clear()

    def read_block(first: int, end: int, start: int, stop: int) -> NDArray[np.float32]:
        offset = 4 * (first * n_samples + start * (end - first))
        return scratch.read(offset, (stop - start) * (end - first), np.float32).reshape(stop - start, end - first)

    return _contents(layout, pl.concat(keys), bounds, read_block)


def _transposed(rows: Rows) -> tuple[pl.DataFrame, NDArray[np.float32], bool]:
    """A piece's names, its intensities by sample and row, and whether it is the last."""
    names = pl.DataFrame({"protein": rows.ions.column(0), "ion": rows.ions.column(1)})
    return names, np.ascontiguousarray(rows.intensity.T), rows.progress == 1


def _read_parquet(table: Table, layout: Layout) -> Contents:
    protein, ion = map(stripped, table.read_parquet([layout.protein, layout.ion]))
    is_named = protein.is_not_null() | ion.is_not_null()
    table.refuse(ion, is_named & ion.is_null(), NEEDS_ION)
    unnamed = (~is_named).to_numpy()

    def read_block(_first: int, _end: int, start: int, stop: int) -> NDArray[np.float32]:
        samples = layout.intensities[start:stop]
        block = np.empty((len(samples), ion.len()), np.float32)
        for row, column in zip(block, table.read_parquet(samples), strict=True):
            if column.dtype.is_numeric():
                numbers = column.cast(pl.Float32)
            else:
                numbers, bad = parse_numbers(column, pl.Float32)
                table.refuse_text(column, bad)
            row[:] = numbers.to_numpy()
        refuse_intensities(table, samples, block.T)
        if not unnamed.any():
            return block
        table.refuse(ion, pl.Series(unnamed & ~np.isnan(block).all(axis=0)), NEEDS_ION)
        return block[:, ~unnamed]

    keys = pl.DataFrame({"protein": protein, "ion": ion}).filter(is_named)
    return _contents(layout, keys, [0, keys.height], read_block)


def _contents(
    layout: Layout,
    keys: pl.DataFrame,
    bounds: list[int],
    read_block: Callable[[int, int, int, int], NDArray[np.float32]],
) -> Contents:
    """``read_block`` takes two neighbours in ``bounds``, which are rows, and then a range of samples."""
    ions, places = sort_keys(keys)
    n_without_protein = keys["protein"].null_count()
    n_merged = keys.height - n_without_protein - ions.height
    is_repeated = np.bincount(places[places >= 0], minlength=ions.height) > 1

    def read_strip(start: int, stop: int) -> Strip:
        intensity = np.zeros((stop - start, ions.height), np.float32)
        agreement = np.where(is_repeated, np.uint8(EQUAL), np.uint8(0))
        for first, end in pairwise(bounds):
            block = frozen(read_block(first, end, start, stop), np.float32)
            _keep_largest(block, places[first:end], intensity, agreement)
        return Strip(np.arange(start, stop), intensity, agreement=agreement[None] if n_merged else None)

    return Contents(
        samples=layout.sample_names(layout.intensities),
        ions=ions,
        n_rows=keys.height,
        n_without_protein=n_without_protein,
        n_merged=n_merged,
        read_strip=read_strip,
    )


@kernel
def _keep_largest(
    block: NDArray[np.float32], places: NDArray[np.int64], intensity: NDArray[np.float32], agreement: NDArray[np.uint8]
) -> None:
    for sample in range(block.shape[0]):
        for row in range(block.shape[1]):
            if places[row] >= 0:
                ion = np.uint64(places[row])
                value = block[sample, row]
                known = intensity[sample, ion]
                if known > 0 and value > 0 and abs(value - known) > EQUAL_WITHIN * value:
                    agreement[ion] = UNEQUAL
                intensity[sample, ion] = value if value > known else known
