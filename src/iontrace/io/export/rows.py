"""A grid as a stream of frames. There is always a first frame, so that an empty table has its columns."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from iontrace.io.export.grid import Grid, spans
from iontrace.schema import Origin

#: A row that repeats its names takes many times the room of its cell.
_FRAME_ROWS = 1 << 16
_EVIDENCE_COLUMNS = (
    *("run", "peptide", "sequence", "charge", "protein", "area", "apex_rt_seconds", "origin", "q_value", "mz"),
    *("start_rt_seconds", "end_rt_seconds", "mass_error_ppm", "envelope_cosine"),
)


def long_rows(grid: Grid, *, with_missing: bool = False) -> Iterator[pl.DataFrame]:
    """One row per value, sample by sample: the keys, the sample with its design, and each layer."""
    for samples, layers in grid.by_samples():
        quantity = layers[grid.quantity]
        cells = np.arange(quantity.size) if with_missing else np.flatnonzero(~np.isnan(quantity))
        for part in spans(max(cells.size, 1), _FRAME_ROWS):
            sample, key = np.divmod(cells[part], grid.keys.height)
            values = [pl.Series(name, block[sample, key], nan_to_null=True) for name, block in layers.items()]
            yield pl.DataFrame([*grid.keys[key], *grid.samples[sample + samples.start], *values])


def wide_rows(grid: Grid) -> Iterator[pl.DataFrame]:
    """One row per key, with a column for each sample."""
    names = grid.samples.to_series().to_list()
    blocks = grid.by_keys() if grid.keys.height else [(slice(0, 0), np.empty((len(names), 0), np.float32))]
    for keys, block in blocks:
        columns = [pl.Series(name, values, nan_to_null=True) for name, values in zip(names, block, strict=True)]
        yield grid.keys[keys].hstack(columns)


def evidence_rows(evidence: Grid) -> Iterator[pl.DataFrame]:
    """One row per run and ion that has a value."""
    origins = pl.Series("origin", [origin.name.lower() for origin in Origin])
    for frame in long_rows(evidence):
        named = frame.with_columns(origins.gather(frame["origin"]))
        yield named.select(*_EVIDENCE_COLUMNS, pl.exclude(_EVIDENCE_COLUMNS))
