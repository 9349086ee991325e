"""The size of an ion table, estimated from its start."""

import math
from pathlib import Path
from typing import NamedTuple

import polars as pl

from iontrace.io.ions.foreign_rows import row_reader
from iontrace.io.ions.layout import open_ion_table
from iontrace.io.ions.long import ROW_BYTES
from iontrace.io.ions.rows import Rows
from iontrace.io.tables.table import stripped
from iontrace.settings import TableSettings

_PIECE_BYTES = 1 << 22
_N_PIECES = 6


class TableSize(NamedTuple):
    n_samples: int
    n_ions: int
    n_proteins: int
    #: The most that the scratch files take at one time.
    spill_bytes: int
    #: The whole table was seen.
    is_exact: bool


def estimate_ion_table(path: Path, settings: TableSettings | None = None) -> TableSize:
    """Count what the first 24 MB of text hold, and extend that to the whole file."""
    table, layout = open_ion_table(path, settings or TableSettings())
    is_wide_parquet = layout.sample is None and table.text is None and layout.match is None
    if is_wide_parquet:
        protein, ion = map(stripped, table.read_parquet([layout.protein, layout.ion]))
        seen = _hashed(protein, ion)
        share = 1.0
    else:
        pieces = row_reader(table, layout).map(_identities, _PIECE_BYTES, workers=1)
        start = [piece for _, piece in zip(range(_N_PIECES), pieces, strict=False)]
        seen = pl.concat(names for names, _ in start)
        _, share = start[-1]
    n_rows = math.ceil(seen.height / share)
    assigned = seen.drop_nulls("protein")

    if layout.sample is None:
        n_samples = len(layout.intensities)
        n_ions = math.ceil(assigned["ion"].n_unique() / share)
        n_proteins = _distinct(assigned["protein"], share)
        put_aside = 0 if is_wide_parquet else 4 * n_rows * n_samples
    else:
        n_samples = _distinct(seen["sample"], share)
        # The rows of a single sample do not show whether any more ions will come.
        ion_share = share if seen["sample"].n_unique() > 1 else 1
        n_ions = _distinct(assigned["ion"], ion_share)
        n_proteins = _distinct(assigned["protein"], ion_share)
        if seen["sample"].n_unique() > 1 and _comes_in_groups(seen["sample"]):
            n_proteins = assigned["protein"].n_unique()
        put_aside = ROW_BYTES * n_rows
    return TableSize(
        n_samples=n_samples,
        n_ions=n_ions,
        n_proteins=min(n_proteins, n_ions),
        spill_bytes=put_aside + 4 * n_samples * n_ions,
        is_exact=share == 1,
    )


def _identities(rows: Rows) -> tuple[pl.DataFrame, float]:
    names = _hashed(*rows.ions.frame)[rows.ions.codes]
    if rows.samples:
        names = names.with_columns(sample=rows.samples.frame.to_series().hash().gather(rows.samples.codes))
    return names, rows.progress


def _hashed(protein: pl.Series, ion: pl.Series) -> pl.DataFrame:
    return pl.DataFrame({"protein": protein, "ion": ion}).select(
        protein=pl.when(pl.col("protein").is_not_null()).then(pl.col("protein").hash()),
        ion=pl.struct("protein", "ion").hash(),
    )


def _distinct(names: pl.Series, share: float) -> int:
    """How many names the table has, given those of the first ``share`` of its rows."""
    counts = names.unique_counts()
    in_proportion = math.ceil(counts.len() / share)
    if share == 1 or _comes_in_groups(names):
        return in_proportion
    # Chao's estimate of the unseen, from the names that were seen once and twice.
    once = int((counts == 1).sum())
    twice = int((counts == 2).sum())
    return min(in_proportion, counts.len() + once * (once - 1) // (2 * twice + 2))


def _comes_in_groups(names: pl.Series) -> bool:
    """Whether the rows of a name lie together, so that new names keep coming at the same rate."""
    row = pl.col("row")
    spans = names.to_frame("name").with_row_index("row").group_by("name").agg(span=row.max() - row.min())["span"]
    spans = spans.filter(spans > 0)
    # Two rows taken at random lie a third of the rows apart.
    return int(spans.cast(pl.Int64).sum()) <= names.len() * max(1, spans.len() / 8)
