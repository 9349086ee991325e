"""Results as tab-separated text, written block by block."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import xarray as xr

from iontrace.schema import Origin

_BLOCK_CELLS = 1 << 22


def write_proteins(proteins: xr.Dataset, path: Path) -> None:
    """One row per protein that has a value."""
    blocks = _wide_blocks(proteins, "protein", ["protein"])
    _write((block.filter(pl.Series(~np.isnan(values).all(axis=0))) for block, values in blocks), path)


def write_ions(cube: xr.Dataset, path: Path) -> None:
    """The generic ion table, with raw intensities."""
    _write((block for block, _ in _wide_blocks(cube, "ion", ["protein", "ion"])), path)


def write_evidence(evidence: xr.Dataset, library: xr.Dataset, path: Path) -> None:
    """One row per run and ion that has a value."""
    ions = pl.DataFrame([_column(library, name) for name in ("peptide", "sequence", "charge", "protein")])
    origins = pl.Series([origin.name.lower() for origin in Origin])
    volts = library["faims_volts"].values
    details = ("start_rt_seconds", "end_rt_seconds", "mass_error_ppm", "envelope_cosine")

    def rows(block: xr.Dataset) -> pl.DataFrame:
        run, ion = np.nonzero(~np.isnan(block["area"].values))
        cells = {name: pl.Series(block[name].values[run, ion], nan_to_null=True) for name in block.data_vars}
        return pl.DataFrame(
            {
                "run": _column(block, "run").gather(run),
                **ions[ion].to_dict(),
                "area": cells["area"],
                "apex_rt_seconds": cells["apex_rt_seconds"],
                "origin": origins.gather(cells["origin"]),
                "q_value": cells["q_value"],
                "mz": library["mz"].values[ion].round(5),
                **{name: cells[name] for name in details},
                **({} if np.isnan(volts).all() else {"faims_volts": pl.Series(volts[ion], nan_to_null=True)}),
            }
        )

    _write(map(rows, _blocks(evidence, "run", evidence.sizes["ion"] * len(evidence.data_vars))), path)


def write_features(features: xr.Dataset, path: Path) -> None:
    """One row per unidentified feature, with its raw area in each run."""
    keys = ["mz", "charge", "reference_rt_seconds"] + ["faims_volts"] * bool(features["faims_volts"].notnull().any())
    table = features.set_coords(keys).rename(area="intensity", run="sample")
    _write((block.fill_nan(None) for block, _ in _wide_blocks(table, "feature", keys)), path)


def _column(dataset: xr.Dataset, name: str) -> pl.Series:
    return pl.Series(name, dataset[name].values.tolist())


def _blocks(dataset: xr.Dataset, dim: str, cells_each: int) -> Iterator[xr.Dataset]:
    step = max(1, _BLOCK_CELLS // cells_each)
    for start in range(0, dataset.sizes[dim], step):
        yield dataset.isel({dim: slice(start, start + step)}).compute(scheduler="synchronous")


def _wide_blocks(dataset: xr.Dataset, dim: str, keys: list[str]) -> Iterator[tuple[pl.DataFrame, Any]]:
    samples = dataset["sample"].values.tolist()
    for block in _blocks(dataset[["intensity"]], dim, len(samples)):
        values = block["intensity"].values
        numbers = [pl.Series(name, row, nan_to_null=True) for name, row in zip(samples, values, strict=True)]
        yield pl.DataFrame([*(_column(block, key) for key in keys), *numbers]), values


def _write(frames: Iterable[pl.DataFrame], path: Path) -> None:
    with path.open("wb") as stream:
        for position, frame in enumerate(frames):
            frame.write_csv(stream, separator="\t", include_header=position == 0)
