"""From a finished result to its report."""

from pathlib import Path

import numpy as np
import polars as pl
import xarray as xr

from iontrace.errors import InputError
from iontrace.paths import PathLike, local_path
from iontrace.pipeline.compare import protein_table
from iontrace.pipeline.cube.comparison import FILE, settings_for, stored_table
from iontrace.pipeline.engine.executor import local_executor, progress_bars
from iontrace.report.dataset import DatasetResult, open_result
from iontrace.report.page import render_page
from iontrace.report.result import Result
from iontrace.schema import COMPARISON, PROTEINS
from iontrace.stats.comparison import compare_table
from iontrace.stats.groups import DesignError
from iontrace.store.durable import durable_write
from iontrace.store.layout import STORE, read_record
from iontrace.store.output import REPORT, TEXT_FILES, is_as_written, is_report

#: A larger table of calls takes less memory to work out again than to read.
_MOST_READ_BYTES = 100_000_000


def write_report(result: PathLike | xr.Dataset, out: PathLike | None = None) -> Path:
    """Write quality control, calls and methods as one HTML file. This is ``iontrace report``.

    Parameters
    ----------
    result
        A result folder; or a cube or proteins, in memory or on Dask. A cube is quantified as ``quantify`` does by
        default. Only a folder has the runs, and proteins lack the ions, so each plot of those says that it is absent.
    out
        The file. For a folder, it is by default ``report.html`` there. Only an earlier report is replaced.

    Returns
    -------
    pathlib.Path
        The file's path.

    Examples
    --------
    >>> import iontrace as it
    >>> it.write_report(it.open_cube("result").drop_sel(sample="B2"), "three.html").name
    'three.html'
    """
    with open_result(result) as found:
        path = _default_path(found) if out is None else local_path(out)
        _check_path(path)
        page = render_page(found, _comparison(found))
    try:
        with durable_write(path) as draft:
            # As bytes: the page's policy holds a digest of its style, which other line ends would break.
            draft.write_bytes(page.encode(errors="replace"))
    except OSError as error:
        cause = (error.strerror or str(error)).lower()
        raise InputError(f"{path}: cannot write here: {cause}. Give `iontrace report` another --out.") from None
    # Checked last. A job that commits after this removes the report itself.
    if not isinstance(found, DatasetResult) and read_record(found.store) != found.record:
        path.unlink(missing_ok=True)
        raise InputError(f"{result}: the result was replaced while its report was made. Run `iontrace report` again.")
    return path


def _default_path(result: Result) -> Path:
    if isinstance(result, DatasetResult):
        raise InputError(
            f"A dataset has no folder for its report. Name a file, as in write_report(dataset, {REPORT!r})."
        )
    store = result.store
    if store.resolve().name != STORE and store.name != STORE:
        raise InputError(f"{store}: this store is in no result folder. Name a file for the report with --out.")
    return (store if store.name == STORE else store.resolve()).with_name(REPORT)


def _check_path(path: Path) -> None:
    remedy = "Give `iontrace report` another --out"
    if path.is_dir():
        raise InputError(f"{path}: this is a folder. {remedy}, such as {REPORT}.")
    if path.suffix.lower() in (".pdf", ".png", ".svg", ".docx"):
        raise InputError(f"{path}: the report is HTML, which a browser can print. {remedy}, such as {REPORT}.")
    if path.name in TEXT_FILES and (path.parent / STORE).exists():
        raise InputError(f"{path}: this name belongs to the result in that folder. {remedy}.")
    if path.exists() and not is_report(path) and (path.stat().st_size or not path.is_file()):
        raise InputError(f"{path}: this is no report of iontrace, so it will not be overwritten. {remedy}.")


def _comparison(result: Result) -> xr.Dataset | str:
    """The one that the job made, or why there is none. If its file was changed or removed, it is made again."""
    if isinstance(result, DatasetResult):
        table = protein_table(result.proteins)._replace(intensity=result.protein_intensity)
        settings = settings_for(table, None)
    else:
        table = stored_table(result.store / PROTEINS.name)
        settings = settings_for(table, result.settings.get("preset"))
        file = result.store.parent / FILE
        if file.is_file() and file.stat().st_size < _MOST_READ_BYTES and is_as_written(file, result.record):
            return _read_comparison(file).assign_attrs(vars(settings))
    # One thread, since each holds a block of proteins, and the report has no budget of its own.
    with progress_bars(False) as bars, local_executor(1, "numpy", bars) as executor:
        try:
            return compare_table(table, settings, executor.map).dataset
        except DesignError as error:
            return str(error)


def _read_comparison(file: Path) -> xr.Dataset:
    types = {v.name: pl.String if v.is_label else pl.Series(np.empty(0, v.dtype)).dtype for v in COMPARISON}
    del types["unlinked"]  # the file has a note in its place, unless an earlier version wrote it
    rows = pl.read_csv(file.read_bytes(), separator="\t", schema_overrides=types, infer_schema=False)
    # Less the apostrophe that keeps a name from being a spreadsheet's formula.
    rows = rows.with_columns(pl.col("protein", "contrast").str.replace(r"^'('*[=+\-@\t\r])", "$1"))
    rows = rows.with_columns(unlinked=pl.col("note").is_not_null() if "note" in rows else False)
    n_proteins = rows["protein"].n_unique()
    values = {v.name: rows[v.name].to_numpy().reshape(-1, n_proteins) for v in COMPARISON}
    return COMPARISON.build(None, **values | {"contrast": values["contrast"][:, 0], "protein": values["protein"][0]})
