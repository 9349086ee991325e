"""From a finished result to its report."""

from pathlib import Path

import xarray as xr

from iontrace.errors import InputError
from iontrace.pipeline.compare_stage import settings_for, stored_table
from iontrace.pipeline.executor import local_executor, progress_bars
from iontrace.report.page import render_page
from iontrace.report.result import Result
from iontrace.schema import PROTEINS
from iontrace.settings import PathLike, local_path
from iontrace.stats.comparison import compare_table
from iontrace.stats.groups import DesignError
from iontrace.store.files import drafted
from iontrace.store.layout import STORE, read_record
from iontrace.store.output import REPORT, TEXT_FILES, is_report

#: A comparison holds a block of proteins in each thread, and the report has no budget of its own.
_THREADS = 2


def write_report(result: PathLike, out: PathLike | None = None) -> Path:
    """Write a result's quality control, calls and methods as one HTML file. This is ``iontrace report``.

    ``out`` is by default ``report.html`` in the result's folder. Only an earlier report is replaced.
    Returns the file's path.
    """
    found = Result(result)
    path = _default_path(found.store) if out is None else local_path(out)
    _check_path(path)
    page = render_page(found, _comparison(found))
    try:
        with drafted(path) as draft:
            # As bytes: the page's policy holds a digest of its style, which other line ends would break.
            draft.write_bytes(page.encode(errors="replace"))
    except OSError as error:
        cause = (error.strerror or str(error)).lower()
        raise InputError(f"{path}: cannot write here: {cause}. Give `iontrace report` another --out.") from None
    # Checked last. A job that commits after this removes the report itself.
    if read_record(found.store) != found.record:
        path.unlink(missing_ok=True)
        raise InputError(f"{result}: the result was replaced while its report was made. Run `iontrace report` again.")
    return path


def _default_path(store: Path) -> Path:
    if store.resolve().name != STORE and store.name != STORE:
        raise InputError(f"{store}: this store is in no result folder. Name a file for the report with --out.")
    return (store if store.name == STORE else store.resolve()).with_name(REPORT)


def _check_path(path: Path) -> None:
    remedy = "Give `iontrace report` another --out"
    if path.is_dir():
        raise InputError(f"{path}: this is a folder. {remedy}, such as {REPORT}.")
    if path.name in TEXT_FILES and (path.parent / STORE).exists():
        raise InputError(f"{path}: this name belongs to the result in that folder. {remedy}.")
    if path.exists() and not is_report(path) and (path.stat().st_size or not path.is_file()):
        raise InputError(f"{path}: this is no report of iontrace, so it will not be overwritten. {remedy}.")


def _comparison(result: Result) -> xr.Dataset | str:
    """The same that the job made. Its text file may have been changed or removed since."""
    table = stored_table(result.store / PROTEINS.name)
    with progress_bars(False) as bars, local_executor(_THREADS, "numpy", bars) as executor:
        try:
            return compare_table(table, settings_for(table, result.settings.get("preset")), executor.map).dataset
        except DesignError as error:
            return str(error)
