"""Results as tab-separated text, written block by block."""

import io
from collections.abc import Iterable, Iterator
from itertools import chain, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import xarray as xr
from numpy.typing import NDArray

from iontrace.schema import IonStatus, Origin

_BLOCK_CELLS = 1 << 22
#: As text, cells take several times the room, so a block is written in parts.
_TEXT_CELLS, _TEXT_ROWS = 1 << 19, 1 << 16
_FEW_COLUMNS = 128


def write_proteins(proteins: xr.Dataset, path: Path) -> None:
    """One row per protein that has a value."""
    _write_wide(proteins, "protein", ["protein"], path, with_empty_rows=False)


def write_ions(cube: xr.Dataset, path: Path) -> None:
    """The generic ion table, with raw intensities."""
    _write_wide(cube, "ion", ["protein", "ion"], path)


def write_peptides(peptides: xr.Dataset, path: Path) -> None:
    _write_wide(peptides, "peptide", ["protein", "peptide"], path, with_empty_rows=False)


def write_rejected(fit: xr.Dataset, path: Path) -> None:
    """The ions that an estimator had values for and rejected, with the reason."""
    reasons = pl.Series("reason", [status.name.lower() for status in IonStatus]).gather(fit["ion_status"].values)
    frame = pl.DataFrame([_column(fit, "ion_protein").alias("protein"), _column(fit, "ion"), reasons])
    _write([frame.filter(~np.isin(fit["ion_status"].values, [IonStatus.USED, IonStatus.NO_VALUE]))], path)


def write_evidence(evidence: xr.Dataset, library: xr.Dataset, path: Path) -> None:
    """One row per run and ion that has a value."""
    ions = pl.DataFrame([_column(library, name) for name in ("peptide", "sequence", "charge", "protein")])
    channels = {name: _column(library, name) for name in ("channel", "multiplet") if name in library.coords}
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
                **{name: own.gather(ion) for name, own in channels.items()},
            }
        )

    _write(map(rows, _blocks(evidence, "run", evidence.sizes["ion"] * len(evidence.data_vars))), path)


def write_features(features: xr.Dataset, path: Path) -> None:
    """One row per unidentified feature, with its raw area in each run."""
    keys = ["mz", "charge", "reference_rt_seconds"] + ["faims_volts"] * bool(features["faims_volts"].notnull().any())
    table = features.set_coords(keys).rename(area="intensity", run="sample")
    _write_wide(table, "feature", keys, path)


def _column(dataset: xr.Dataset, name: str) -> pl.Series:
    return pl.Series(name, dataset[name].values.tolist())


def _blocks(dataset: xr.Dataset, dim: str, cells_each: int) -> Iterator[xr.Dataset]:
    step = max(1, _BLOCK_CELLS // cells_each)
    for start in range(0, dataset.sizes[dim], step):
        yield dataset.isel({dim: slice(start, start + step)}).compute(scheduler="synchronous")


def _write_wide(dataset: xr.Dataset, dim: str, keys: list[str], path: Path, *, with_empty_rows: bool = True) -> None:
    samples = dataset["sample"].values.tolist()
    step = max(1, min(_TEXT_ROWS, _TEXT_CELLS // len(samples)))
    with path.open("wb") as stream:
        stream.write(b"\t".join(_lines(pl.DataFrame({"name": [*keys, *samples]}))) + b"\n")
        for block in _blocks(dataset[["intensity"]], dim, len(samples)):
            names = pl.DataFrame([_column(block, key) for key in keys]).fill_nan(None)
            values = block["intensity"].values.T
            rows = np.arange(len(values)) if with_empty_rows else np.flatnonzero(~np.isnan(values).all(axis=1))
            for start in range(0, rows.size, step):
                part = rows[start : start + step]
                stream.write(_rows(names[part], values[part]))


def _rows(names: pl.DataFrame, values: NDArray[Any]) -> bytes | memoryview:
    if values.shape[1] <= _FEW_COLUMNS:
        numbers = [pl.Series(str(place), column, nan_to_null=True) for place, column in enumerate(values.T)]
        return _text(names.hstack(numbers), separator="\t")
    # Polars is slow with thousands of columns, so it is given the numbers as one.
    lines = zip(_lines(names), _number_lines(values), strict=True)
    return b"".join(chain.from_iterable((name, b"\t", numbers, b"\n") for name, numbers in lines))


def _lines(frame: pl.DataFrame) -> list[memoryview]:
    """Each row as text, quoted where it must be."""
    text = _text(frame, separator="\t")
    codes = np.frombuffer(text, np.uint8)
    ends, quotes = np.flatnonzero(codes == ord("\n")), np.flatnonzero(codes == ord('"'))
    return _cut(text, ends[quotes.searchsorted(ends) % 2 == 0])


def _number_lines(values: NDArray[Any]) -> list[memoryview]:
    cells = pl.Series(values.reshape(-1), nan_to_null=True)
    text = _text(cells.to_frame(), line_terminator="\t", quote_style="never")
    width = values.shape[1]
    return _cut(text, np.flatnonzero(np.frombuffer(text, np.uint8) == ord("\t"))[width - 1 :: width])


def _text(frame: pl.DataFrame, **options: Any) -> memoryview:
    buffer = io.BytesIO()
    frame.write_csv(buffer, include_header=False, **options)
    return memoryview(buffer.getvalue())


def _cut(text: memoryview, ends: NDArray[np.intp]) -> list[memoryview]:
    return [text[before + 1 : end] for before, end in pairwise([-1, *ends.tolist()])]


def _write(frames: Iterable[pl.DataFrame], path: Path) -> None:
    with path.open("wb") as stream:
        for position, frame in enumerate(frames):
            frame.write_csv(stream, separator="\t", include_header=position == 0)
