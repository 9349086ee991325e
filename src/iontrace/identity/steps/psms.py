"""``read_psms``: a search engine's output as one dataset of accepted PSMs."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import polars as pl
import xarray as xr

from iontrace.columns import Columns, parse_columns, spell_columns
from iontrace.declared import as_texts
from iontrace.identity.fixed_mods import parse_fixed_mods
from iontrace.identity.psm_file import stage_psm_file
from iontrace.identity.psm_runs import AcceptedPsms, match_files_to_runs
from iontrace.io.files import run_name
from iontrace.io.frames import as_files, is_frame
from iontrace.io.psms.columns import PSM_COLUMNS
from iontrace.io.psms.folders import find_identifications
from iontrace.io.psms.formats import ROLES
from iontrace.labels import spell_labels
from iontrace.notes import Note
from iontrace.schema import PSMS
from iontrace.settings import DEFAULT_BYTES, RunSettings
from iontrace.summary import Summary

_NO_SCAN = -1
_FLOATS = [name for name, dtype in PSM_COLUMNS.items() if dtype == pl.Float64]


def read_psms(
    ids: Any,
    *,
    runs: Iterable[str] | None = None,
    max_q: float = RunSettings.max_q,
    labels: str | Mapping[str, Mapping[str, float]] | None = None,
    decoy_prefix: str | None = None,
    columns: Columns | None = None,
    fixed_mods: str | Iterable[str] = (),
    max_rank: int = RunSettings.max_rank,
) -> xr.Dataset:
    """Read a search engine's identifications, and keep the targets and decoys that pass ``max_q``.

    Parameters
    ----------
    ids
        Files, folders, globs or ``@list.txt``, in any format that ``run`` reads; or a pandas or polars frame.
    runs
        The names of the runs, or the maps of ``open_maps``. PSMs are then matched to these as ``run`` does it, and
        those of other runs are left out. By default, every run that the files name is kept.
    max_q
        The highest q-value that is accepted. Where a file has none, q-values are computed from its decoys.
    labels
        A labelling such as ``"silac"``, or each channel's mass shifts. The later steps take it from here.
    decoy_prefix
        A further prefix that marks decoy proteins.
    columns
        Roles and their columns, for a table of another layout.
    fixed_mods
        Fixed modifications that the peptides leave unwritten, such as ``"Carbamidomethyl@C"``.
    max_rank
        How many hits of each spectrum count.

    Returns
    -------
    xarray.Dataset
        One entry for each PSM, along ``psm``. The attributes ``read``, ``left_out`` and ``warnings`` account for all.

    Examples
    --------
    >>> import iontrace as it
    >>> psms = it.read_psms("data/psms.tsv")
    >>> sorted(set(psms.run.values)), bool(psms.q_value.max() <= 0.01)
    (['A1', 'A2', 'B1', 'B2'], True)
    """
    settings = RunSettings(
        max_q=max_q,
        labels=spell_labels(labels),
        decoy_prefix=decoy_prefix,
        columns=spell_columns(columns),
        fixed_mods=as_texts(fixed_mods),
        max_rank=max_rank,
    )
    parse_fixed_mods(settings.fixed_mods)
    with as_files(ids, "PSMs") as source:
        mapped = parse_columns(settings.columns, ROLES)
        paths, notes = ([source], []) if is_frame(ids) else find_identifications(source, mapped)
        files, tables = zip(*(_read_file(path, settings) for path in paths), strict=True)
    return psm_dataset(files, tables, _run_names(runs, files), settings, {"read": notes})


def psm_dataset(
    files: Sequence[AcceptedPsms],
    tables: Sequence[pl.DataFrame],
    runs: Sequence[str],
    settings: RunSettings,
    earlier_lines: dict[str, list[Note]],
) -> xr.Dataset:
    """Of each file's accepted PSMs. Its account begins with the ``earlier_lines``."""
    of_runs, account = match_files_to_runs(files, runs, settings.max_q)
    parts = [
        _labelled(tables[place].filter(pl.col("run").is_in(spellings)), name, files[place])
        for name, of_run in zip(runs, of_runs, strict=True)
        for place, spellings in of_run.items()
    ]
    summary = Summary()
    summary.extend(earlier_lines)
    summary.extend(asdict(account))
    summary.log_warnings()
    chosen = {"max_q": settings.max_q, "labels": settings.labels or "", "decoy_prefix": settings.decoy_prefix or ""}
    psms = pl.concat(parts)
    return PSMS.build(chosen | summary.as_attrs(), **{name: psms[name].to_numpy() for name in psms.columns})


def psms_by_run_and_file(psms: xr.Dataset) -> Iterator[tuple[str, str, pl.DataFrame]]:
    """The dataset as the tables that the methods take, each with the columns of ``PSM_COLUMNS``."""
    table = pl.DataFrame({variable.name: _column(psms[variable.name].values) for variable in PSMS})
    table = table.with_columns(
        pl.col(_FLOATS).fill_nan(None),
        scan=pl.when(pl.col("scan") != _NO_SCAN).then("scan"),
        proteins=pl.col("proteins").replace("", None).str.split(";"),
    )
    for (run, file), part in table.group_by("run", "file", maintain_order=True):
        yield str(run), str(file), part.select(PSM_COLUMNS.names()).cast(PSM_COLUMNS)


def _run_names(runs: Iterable[str] | None, files: Iterable[AcceptedPsms]) -> list[str]:
    if runs is None:
        return sorted({run_name(spelling) for file in files for spelling in file.receipt.spellings})
    if isinstance(runs, str):
        return [runs]
    return sorted(map(str, runs.values if isinstance(runs, xr.DataArray) else runs))


def _column(values: np.ndarray) -> Any:
    return pl.Series(values.tolist(), dtype=pl.String) if values.dtype.kind in "OUT" else values


def _read_file(path: Path, settings: RunSettings) -> tuple[AcceptedPsms, pl.DataFrame]:
    with TemporaryDirectory() as folder:
        staged = Path(folder, "accepted.parquet")
        receipt = stage_psm_file(path, staged, settings, DEFAULT_BYTES)
        return AcceptedPsms(path, receipt), pl.read_parquet(staged.read_bytes())


def _labelled(psms: pl.DataFrame, run: str, file: AcceptedPsms) -> pl.DataFrame:
    return psms.with_columns(
        run=pl.lit(run),
        scan=pl.col("scan").fill_null(_NO_SCAN),
        proteins=pl.col("proteins").list.join(";").fill_null(""),
        file=pl.lit(str(file.original)),
        score_name=pl.lit(file.receipt.ranked_by or ""),
        file_has_decoys=pl.lit(file.receipt.has_decoys),
    )
