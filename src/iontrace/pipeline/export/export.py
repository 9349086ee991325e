"""A result's tables, in the forms that other tools read."""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple, cast, get_args

import numpy as np
import polars as pl
import xarray as xr
from numpy.typing import NDArray

from iontrace import __version__
from iontrace.declared import check_choice
from iontrace.errors import InputError, counted, listing
from iontrace.io.design.design import read_design
from iontrace.io.export import annotated, parquet, rows, text
from iontrace.io.export.formulas import defuse, defuse_names, formula_names
from iontrace.io.export.grid import Grid
from iontrace.io.frames import Frame, as_files, table_path
from iontrace.notes import Note
from iontrace.paths import PathLike, local_path
from iontrace.pipeline.engine.executor import Executor, progress_bars
from iontrace.pipeline.export import directlfq, msstats, notes
from iontrace.pipeline.export.dataset import DatasetTables
from iontrace.pipeline.export.files import appearing, check_target, text_stream
from iontrace.pipeline.export.psms import StoredPsmTable
from iontrace.pipeline.export.tables import Tables, sample_frame
from iontrace.schema import EVIDENCE, FEATURES
from iontrace.store.layout import finished_store
from iontrace.store.results import library_run_names, open_datasets

Table = Literal["proteins", "peptides", "ions", "evidence", "features", "psms"]
Format = Literal["tsv", "csv", "parquet", "anndata", "msstats", "directlfq"]

_BY_SUFFIX: dict[str, Format] = {
    ".tsv": "tsv",
    ".txt": "tsv",
    ".csv": "csv",
    ".parquet": "parquet",
    ".h5ad": "anndata",
}
_BINARY = ("parquet", "anndata")
#: The tables of the formats that do not have all. The first is the default.
_TABLES_OF: dict[Format, tuple[Table, ...]] = {
    "anndata": ("proteins", "peptides", "ions", "features"),
    "msstats": ("ions",),
    "directlfq": ("proteins", "ions"),
}
#: These have a row or a column for each run, and no design.
_OF_RUNS = {"evidence": EVIDENCE, "features": FEATURES}


@dataclass
class Exported:
    """Each file that was written, with a description; and lines for people to read."""

    files: dict[Path, str] = field(default_factory=dict)
    left_out: list[Note] = field(default_factory=list)
    warnings: list[Note] = field(default_factory=list)


class _Request(NamedTuple):
    """For one file."""

    path: Path
    table: Table
    format: Format
    long: bool
    normalized: bool

    @property
    def is_raw(self) -> bool:
        return self.table in _OF_RUNS or (self.table == "ions" and not self.normalized and self.format != "directlfq")


def export(
    result: PathLike | xr.Dataset,
    out: PathLike,
    *,
    table: Table | None = None,
    format: Format | None = None,
    long: bool = False,
    normalized: bool = False,
    design: PathLike | Frame | None = None,
    exact_names: bool = False,
    progress: bool = False,
) -> Exported:
    """Write a table of a result or a dataset, block by block. This is ``iontrace export``.

    Parameters
    ----------
    result
        A result folder; or a cube, proteins, peptides, evidence or features, in memory or on Dask.
    out
        A new file. For both of a result's ``directlfq`` tables, it is the start of their names, or their folder.
    table
        ``"proteins"``, ``"peptides"``, ``"ions"``, ``"evidence"``, ``"features"`` or ``"psms"``. By default it is a
        result's proteins, or the table that a dataset holds. A cube also gives peptides.
    format
        ``"tsv"``, ``"csv"``, ``"parquet"``, ``"anndata"``, ``"msstats"`` or ``"directlfq"``. By default the ending of
        ``out`` tells.
    long
        Write a row for each value, in place of a column for each sample.
    normalized
        Apply the normalisation to the ions, which are otherwise raw.
    design
        A file or a data frame that labels the samples anew.
    exact_names
        In text, leave off the apostrophe that keeps a spreadsheet from taking a name for a formula.
    progress
        Show progress bars in a terminal.

    Returns
    -------
    Exported
        The ``files``, each with a description; what was ``left_out``; and ``warnings``.

    Examples
    --------
    >>> import iontrace as it
    >>> cube = it.make_cube([[1, 2, 4], [2, 4, 8]], protein=["P1", "P1", "P2"])
    >>> list(it.export(it.quantify(cube), "proteins.csv").files.values())
    ['2 proteins in 2 samples, normalised, as csv']
    """
    if table == "psms":
        (request,) = _requests(local_path(out), table, format, long, normalized)
        return _export_psms(result, request, has_design=design is not None, exact_names=exact_names)
    done = Exported()
    with ExitStack() as stack:
        tables: Tables
        if isinstance(result, xr.Dataset | xr.DataArray):
            tables = DatasetTables(result, stack)
            requests = _requests_of_dataset(tables, local_path(out), table, format, long, normalized)
            settings: dict[str, Any] = {}
            library_runs = []
        else:
            requests = _requests(local_path(out), table, format, long, normalized)
            store, record = finished_store(result)
            tables = Tables(lambda schema: store / schema.name)
            settings = record["settings"]
            library_runs = [] if design is None else library_run_names(store, record)
        for request in requests:
            _check(request, design is not None)
            if request.table in _OF_RUNS and not isinstance(result, xr.Dataset):
                open_datasets(result, _OF_RUNS[request.table])  # if it is absent, the error names the command for it
        samples = pl.DataFrame() if requests[0].table in _OF_RUNS else tables.samples()
        place: object = "the dataset" if isinstance(result, xr.Dataset) else result
        if design is not None:
            place = design_file = table_path(stack.enter_context(as_files(design, "design")))
            samples = _redesigned(samples, design_file, library_runs, done)
        if requests[0].format == "msstats":
            msstats.require_conditions(samples, place)

        executor = Executor(stack.enter_context(progress_bars(progress)))
        for request in requests:
            draft = stack.enter_context(appearing(request.path))
            with executor.step(f"Reading {request.table}"):
                grid = _grid(request, tables, samples, settings, done)
            if request.format not in _BINARY and not exact_names:
                done.warnings += _apostrophes(request.path, formula_names(grid))
                grid = defuse_names(grid)
            with executor.step(f"Writing {request.table}", 100) as advance:
                _write(request, _watched(grid, advance), draft, tables.made_by)
            done.files[request.path] = _describe(request, grid)
    for warning in done.warnings:
        logging.getLogger("iontrace").warning(warning)
    return done


def _export_psms(result: PathLike | xr.Dataset, request: _Request, *, has_design: bool, exact_names: bool) -> Exported:
    if isinstance(result, xr.Dataset | xr.DataArray):
        raise InputError("PSMs are exported from a result's folder. Of a dataset of them, use to_dataframe().")
    if request.normalized or has_design:
        raise InputError(
            f"PSMs have no intensities and no samples. Drop {'--design' if has_design else '--normalized'}."
        )
    _check(request, has_design=False)
    psms = StoredPsmTable(result)
    with appearing(request.path) as draft:
        if request.format == "parquet":
            parquet.write_parquet(iter(psms), draft)
        else:
            with text_stream(draft, gzipped=request.path.suffix.lower() == ".gz") as stream:
                text.write_rows(psms if exact_names else map(defuse, psms), stream, _separator(request))
    described = f"{counted(psms.n_rows, 'PSM')} in {counted(len(psms.runs), 'run')}, with decoys, as {request.format}"
    return Exported(files={request.path: described})


def _requests_of_dataset(
    tables: DatasetTables, out: Path, table: Table | None, format: Format | None, long: bool, normalized: bool
) -> list[_Request]:
    """By default, the table is the one that the dataset holds."""
    table = table or cast(Table, tables.table)
    if format == "directlfq" and table == "ions":
        raise InputError(
            "directLFQ's table of ions needs their fit. Store the cube with iontrace.lfq, and export that."
        )
    requests = _requests(out, table, format, long, normalized or tables.is_normalized)
    tables.require(table, normalized=normalized)
    return requests


def _requests(out: Path, table: Table | None, format: Format | None, long: bool, normalized: bool) -> list[_Request]:
    format = format or _BY_SUFFIX.get(_suffix(out))
    if format is None:
        raise InputError(
            f"{out}: the name does not tell the format. End it with one of {listing(_BY_SUFFIX, 9)}, or give --format."
        )
    check_choice("format", format, get_args(Format))
    offered = _TABLES_OF.get(format, get_args(Table))
    if table is not None:
        check_choice("table", table, get_args(Table))
        if table not in offered:
            raise InputError(f"The format {format} has no table of {table}. Choose one of {listing(offered)}.")
    if long and format in ("anndata", "directlfq"):
        raise InputError(f"The format {format} has no long form. Drop --long, or write tsv or parquet.")
    if format == "directlfq" and table is None:
        names = {table: f"{_noun(table)}_intensities.tsv" for table in offered}
        paths = {table: out / name if out.is_dir() else Path(f"{out}.{name}") for table, name in names.items()}
        return [_Request(path, table, format, long=False, normalized=True) for table, path in paths.items()]
    is_long = long or table == "evidence" or format == "msstats"
    return [_Request(path=out, table=table or offered[0], format=format, long=is_long, normalized=normalized)]


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _check(request: _Request, has_design: bool) -> None:
    path = request.path
    format = request.format
    check_target(path)
    named = _BY_SUFFIX.get(_suffix(path), format)
    if named != format and (named in _BINARY or format not in ("msstats", "directlfq")):
        raise InputError(f"{path}: the name says {named}, but the format is {format}. Change one of them.")
    if format in _BINARY and path.suffix.lower() == ".gz":
        raise InputError(f"{path}: only text is gzipped. Drop the .gz.")
    if request.table in _OF_RUNS and (request.normalized or has_design):
        option = "--design" if has_design else "--normalized"
        raise InputError(f"The table of {request.table} holds each run's raw areas. Drop {option}, or export the ions.")
    if format == "anndata":
        annotated.require_anndata()


def _redesigned(samples: pl.DataFrame, design: Path, library_runs: list[str], done: Exported) -> pl.DataFrame:
    """The channel of a sample, and its mixture, are facts of the result, and stay."""
    matched = read_design(design, samples["sample"].to_list(), ignoring=library_runs, is_renamed="condition" in samples)
    done.warnings += matched.warnings
    return sample_frame(matched.labels).with_columns(
        samples[role] for role in ("channel", "mixture") if role in samples
    )


def _grid(request: _Request, tables: Tables, samples: pl.DataFrame, settings: dict[str, Any], done: Exported) -> Grid:
    """With the rows and the names that the file will have."""
    table = request.table
    format = request.format
    grid: Grid = tables.normalized_ions() if table == "ions" and not request.is_raw else getattr(tables, table)()
    if table not in _OF_RUNS:
        grid = grid._replace(samples=samples)
    if format == "parquet" and not request.long:
        _check_wide_parquet(request.path, grid)
    if table in ("ions", "features") and not request.long and format != "directlfq":
        return grid

    n_values, wanted = grid.count_values()
    if format == "parquet" and request.long and n_values.sum() > parquet.MOST_ROWS:
        raise InputError(
            f"{request.path}: {n_values.sum():,} rows are more than polars writes to one file. "
            "Install its larger runtime with `pip install 'polars[rt64]'`, or write AnnData or text."
        )
    if not wanted.all():
        done.left_out.append(notes.unexported_empty_rows(n_rows=(~wanted).sum(), row_kind=_noun(table)))
    if request.long and format != "msstats" and (empty := grid.samples.to_series().filter(n_values == 0)).len():
        done.left_out.append(notes.unexported_empty_samples(names=empty.to_list(), kind=empty.name))
    if format == "directlfq" and table == "ions":
        aligned, is_within_limit = directlfq.aligned_ions(tables, settings)
        if n_over := (wanted & ~is_within_limit).sum():
            done.left_out.append(notes.unexported_ions_over_limit(n_ions=n_over))
        grid = grid._replace(layers=aligned.layers)
        wanted = wanted & is_within_limit
    # A long table has rows only for values anyway.
    if not request.long or format == "msstats":
        grid = grid.where(wanted)
    if format == "msstats":
        grid, warnings = msstats.as_msstats(grid)
        done.warnings += warnings
    return directlfq.with_zeros(grid) if format == "directlfq" else grid


def _check_wide_parquet(path: Path, grid: Grid) -> None:
    names = grid.samples.to_series()
    if names.len() > parquet.MOST_COLUMNS:
        raise InputError(
            f"{path}: {counted(names.len(), names.name)} are too many columns for parquet, which is written with up to "
            f"{parquet.MOST_COLUMNS:,}. Add --long, or write AnnData or text."
        )
    if taken := [name for name in grid.keys.columns if name in names]:
        raise InputError(f"{path}: a {names.name} is named {listing(taken)}, as another column is. Add --long.")


def _apostrophes(path: Path, names: list[str]) -> list[Note]:
    if not names:
        return []
    return [notes.names_with_apostrophes(file=path, n_names=len(names), examples=names[: notes.N_EXAMPLES])]


def _watched(grid: Grid, advance: Callable[[], None]) -> Grid:
    """Calls ``advance`` for each hundredth of the cells that is read."""
    n_read = 0
    n_cells = max(1, grid.samples.height * grid.keys.height)

    def read(samples: slice, keys: slice) -> NDArray[np.float32]:
        nonlocal n_read
        block = grid.layers[grid.quantity](samples, keys)
        for _ in range(100 * n_read // n_cells, 100 * (n_read + block.size) // n_cells):
            advance()
        n_read += block.size
        return block

    return grid._replace(layers=grid.layers | {grid.quantity: read})


def _write(request: _Request, grid: Grid, draft: Path, made_by: dict[str, Any]) -> None:
    path = request.path
    table = request.table
    format = request.format
    frames = rows.evidence_rows(grid) if table == "evidence" else rows.long_rows(grid, with_missing=format == "msstats")
    if format == "anndata":
        normalization = "none" if request.is_raw else made_by["normalization"]
        about = {"version": __version__, "table": table, "normalization": normalization}
        if table == "proteins":
            about["method"] = made_by["method"]
        annotated.write_anndata(grid, draft, about)
    elif format == "parquet":
        parquet.write_parquet(frames if request.long else rows.wide_rows(grid), draft)
    else:
        separator = _separator(request)
        with text_stream(draft, gzipped=path.suffix.lower() == ".gz") as stream:
            if request.long:
                text.write_rows(frames, stream, separator, missing="NA" if format == "msstats" else "")
            else:
                text.write_wide(grid, stream, separator)


def _separator(request: _Request) -> str:
    named = _BY_SUFFIX.get(_suffix(request.path), "csv" if request.format in ("csv", "msstats") else "tsv")
    return "," if named == "csv" else "\t"


def _describe(request: _Request, grid: Grid) -> str:
    keys = counted(grid.keys.height, _noun(request.table))
    samples = counted(grid.samples.height, "run" if request.table in _OF_RUNS else "sample")
    return f"{keys} in {samples}, {'raw' if request.is_raw else 'normalised'}, as {request.format}"


def _noun(table: Table) -> str:
    return "ion" if table == "evidence" else table[:-1]
