"""A result's tables, in the forms that other tools read."""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import polars as pl
from numpy.typing import NDArray

from iontrace import __version__
from iontrace.errors import InputError, counted, listing
from iontrace.io.design.design import read_design
from iontrace.io.export import annotated, parquet, rows, text
from iontrace.io.export.formulas import defuse_names, formula_names
from iontrace.io.export.grid import Grid
from iontrace.pipeline.engine.executor import Executor, progress_bars
from iontrace.pipeline.export import directlfq, msstats
from iontrace.pipeline.export.files import appearing, check_target, text_stream
from iontrace.pipeline.export.tables import Tables, sample_frame
from iontrace.schema import EVIDENCE, FEATURES, PROTEINS, RUNS
from iontrace.settings import PathLike, check_choice, local_path
from iontrace.store.layout import finished_store
from iontrace.store.results import open_datasets

Table = Literal["proteins", "peptides", "ions", "evidence", "features"]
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
    left_out: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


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
    result: PathLike,
    out: PathLike,
    *,
    table: Table | None = None,
    format: Format | None = None,
    long: bool = False,
    normalized: bool = False,
    design: PathLike | None = None,
    exact_names: bool = False,
    progress: bool = False,
) -> Exported:
    """Write a table of a result, block by block. This is ``iontrace export``, and the arguments are its options.

    ``out`` must be new. Its ending gives the ``format``, unless that is named. For ``directlfq`` without a ``table``,
    it is the start of two files' names, or their folder. Ions are raw unless ``normalized``. In text, a name that a
    spreadsheet would take for a formula gets a leading apostrophe, unless ``exact_names``. Returns the ``files``, each
    with a description, what was ``left_out``, and ``warnings``.
    """
    requests = _requests(local_path(out), table, format, long, normalized)
    store, record = finished_store(result)
    for request in requests:
        _check(request, design is not None)
        if request.table in _OF_RUNS and request.table not in record["datasets"]:
            open_datasets(result, _OF_RUNS[request.table])  # which says what measures it
    tables, done = Tables(lambda schema: store / schema.name), Exported()
    samples = tables.proteins().samples
    if design is not None:
        samples = _redesigned(samples, local_path(design), tables if RUNS.name in record["datasets"] else None, done)
    if requests[0].format == "msstats":
        msstats.require_conditions(samples, design or result)

    with progress_bars(progress) as bars, ExitStack() as drafts:
        executor = Executor(bars)
        for request in requests:
            draft = drafts.enter_context(appearing(request.path))
            with executor.step(f"Reading {request.table}"):
                grid = _grid(request, tables, samples, record["settings"], done)
            if request.format not in _BINARY and not exact_names:
                done.warnings += _apostrophes(request.path, formula_names(grid))
                grid = defuse_names(grid)
            with executor.step(f"Writing {request.table}", 100) as advance:
                _write(request, _watched(grid, advance), draft, tables.dataset(PROTEINS).attrs)
            done.files[request.path] = _describe(request, grid)
    for warning in done.warnings:
        logging.getLogger("iontrace").warning(warning)
    return done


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
        names = {own: f"{own[:-1]}_intensities.tsv" for own in offered}
        paths = {own: out / name if out.is_dir() else Path(f"{out}.{name}") for own, name in names.items()}
        return [_Request(path, own, format, False, True) for own, path in paths.items()]
    return [_Request(out, table or offered[0], format, long or table == "evidence" or format == "msstats", normalized)]


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _check(request: _Request, has_design: bool) -> None:
    path, format = request.path, request.format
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


def _redesigned(samples: pl.DataFrame, design: Path, with_runs: Tables | None, done: Exported) -> pl.DataFrame:
    """The channel of a sample, and its mixture, are facts of the result, and stay."""
    library_runs = []
    if with_runs:
        runs = with_runs.dataset(RUNS)
        library_runs = runs["run"].values[runs["run_sample"].values == ""].tolist()
    matched = read_design(design, samples["sample"].to_list(), ignoring=library_runs, is_renamed="condition" in samples)
    done.warnings += matched.warnings
    return sample_frame(matched.labels).with_columns(
        samples[role] for role in ("channel", "mixture") if role in samples
    )


def _grid(request: _Request, tables: Tables, samples: pl.DataFrame, settings: dict[str, Any], done: Exported) -> Grid:
    """With the rows and the names that the file will have."""
    table, format = request.table, request.format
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
        done.left_out.append(f"{counted((~wanted).sum(), _noun(table))} without a value")
    if request.long and format != "msstats" and (empty := grid.samples.to_series().filter(n_values == 0)).len():
        done.left_out.append(f"{counted(empty.len(), empty.name)} without a value: {listing(empty)}")
    if format == "directlfq" and table == "ions":
        aligned, is_within_limit = directlfq.aligned_ions(tables, settings)
        if n_over := (wanted & ~is_within_limit).sum():
            done.left_out.append(f"{counted(n_over, 'ion')} over the limit for one protein")
        grid, wanted = grid._replace(layers=aligned.layers), wanted & is_within_limit
    # A long table has rows only for values anyway.
    grid = grid if request.long and format != "msstats" else grid.where(wanted)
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


def _apostrophes(path: Path, names: list[str]) -> list[str]:
    warning = (
        f"{path}: {counted(len(names), 'name')} got a leading apostrophe, to stay text in a spreadsheet: "
        f"{listing(names, 3)}. For a program other than iontrace, --exact-names leaves it off."
    )
    return [warning] * bool(names)


def _watched(grid: Grid, advance: Callable[[], None]) -> Grid:
    """Calls ``advance`` for each hundredth of the cells that is read."""
    n_read, n_cells = 0, max(1, grid.samples.height * grid.keys.height)

    def read(samples: slice, keys: slice) -> NDArray[np.float32]:
        nonlocal n_read
        block = grid.layers[grid.quantity](samples, keys)
        for _ in range(100 * n_read // n_cells, 100 * (n_read + block.size) // n_cells):
            advance()
        n_read += block.size
        return block

    return grid._replace(layers=grid.layers | {grid.quantity: read})


def _write(request: _Request, grid: Grid, draft: Path, made_by: dict[str, Any]) -> None:
    path, table, format = request.path, request.table, request.format
    frames = rows.evidence_rows(grid) if table == "evidence" else rows.long_rows(grid, with_missing=format == "msstats")
    if format == "anndata":
        normalization = "none" if request.is_raw else made_by["normalization"]
        about = {"version": __version__, "table": table, "normalization": normalization}
        about |= {"method": made_by["method"]} if table == "proteins" else {}
        annotated.write_anndata(grid, draft, about)
    elif format == "parquet":
        parquet.write_parquet(frames if request.long else rows.wide_rows(grid), draft)
    else:
        named = _BY_SUFFIX.get(_suffix(path), "csv" if format in ("csv", "msstats") else "tsv")
        separator = "," if named == "csv" else "\t"
        with text_stream(draft, gzipped=path.suffix.lower() == ".gz") as stream:
            if request.long:
                text.write_rows(frames, stream, separator, missing="NA" if format == "msstats" else "")
            else:
                text.write_wide(grid, stream, separator)


def _describe(request: _Request, grid: Grid) -> str:
    keys = counted(grid.keys.height, _noun(request.table))
    samples = counted(grid.samples.height, "run" if request.table in _OF_RUNS else "sample")
    return f"{keys} in {samples}, {'raw' if request.is_raw else 'normalised'}, as {request.format}"


def _noun(table: Table) -> str:
    return "ion" if table == "evidence" else table[:-1]
