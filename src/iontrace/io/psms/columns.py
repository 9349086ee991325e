"""The table that every reader of identifications returns."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple
from urllib.parse import unquote

import polars as pl

PSM_COLUMNS = pl.Schema(
    {
        "run": pl.String(),  # as the file spells it
        "peptide": pl.String(),  # ProForma, with names, accessions or mass shifts
        "charge": pl.Int64(),
        "proteins": pl.List(pl.String()),
        "scan": pl.Int64(),
        "rt_seconds": pl.Float64(),
        "q_value": pl.Float64(),
        "score": pl.Float64(),  # higher is better
        "is_decoy": pl.Boolean(),  # null leaves it to the protein names
        "faims_volts": pl.Float64(),
        "mobility": pl.Float64(),
    }
)

#: How ``split-chimeras`` names a spectrum in mzML, and in MGF.
_SPLIT_ID = re.compile(r"(?:run=(\S+) |(\S+)\.\d+\.\d+\.\d+ )?original=(\d{1,18}) (?:scan|part)=\d+")


class PsmFile(NamedTuple):
    psms: pl.DataFrame
    format: str
    score_name: str | None


def from_rows(rows: Iterable[tuple[Any, ...]]) -> pl.DataFrame:
    """Rows end with ``is_decoy``. Voltage and mobility are left to the run's fragment scans."""
    psms = pl.DataFrame(list(rows), schema=list(PSM_COLUMNS.items())[:-2], orient="row")
    return psms.with_columns(faims_volts=None, mobility=None).cast(PSM_COLUMNS)


def traced_back(native_id: str, run: str, scan: int | None) -> tuple[str, int | None]:
    """The run and scan that a split spectrum came from; for any other spectrum, those given."""
    match = _SPLIT_ID.fullmatch(native_id)
    return (unquote(match[1] or match[2] or "") or run, int(match[3])) if match else (run, scan)


def optional_float(text: str | None) -> float | None:
    return None if text is None else float(text)
