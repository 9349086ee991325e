"""Further samples for a finished result."""

from pathlib import Path
from typing import Any

import xarray as xr

from iontrace.backends.choice import work_of
from iontrace.backends.race import Work
from iontrace.columns import parse_columns
from iontrace.errors import InputError
from iontrace.io.files import RUN_SUFFIXES, expand, has_suffix
from iontrace.io.frames import Frame, FrameFile, as_files, is_frame, placed_in, table_path
from iontrace.io.psms.folders import find_identifications
from iontrace.io.psms.formats import ROLES
from iontrace.io.run_files import find_runs
from iontrace.notes import Note
from iontrace.paths import PathLike, Paths, local_path
from iontrace.pipeline.add.runs import add_runs, stored_database
from iontrace.pipeline.add.table import add_table
from iontrace.pipeline.engine.job import local_resources, start_job
from iontrace.pipeline.forecast import forecast
from iontrace.pipeline.runs import run_sizing
from iontrace.resources import BackendName, Resources
from iontrace.schema import RUNS
from iontrace.settings import RunSettings, stored_settings
from iontrace.store.layout import COHORT, START_ANEW, STORE, finished_store, recoverable_record
from iontrace.store.records import load_record
from iontrace.store.results import CHANGED_CUBE, open_proteins
from iontrace.store.tiles import MEND

_TABLE_SUFFIXES = (".tsv", ".csv", ".txt", ".parquet")


def add(
    result: PathLike,
    new: Paths | Frame | None = None,
    *,
    ids: Paths | Frame | None = None,
    design: PathLike | Frame | None = None,
    refit: bool = False,
    skip_bad_runs: bool = False,
    backend: BackendName = "auto",
    workers: int | None = None,
    memory: str | int | None = None,
    scheduler: Any = None,
    dry_run: bool = False,
    progress: bool = False,
) -> xr.Dataset:
    """Add runs, or the samples of an ion table, to a result, with the settings that it was made with.

    This is ``iontrace add``. The new samples are quantified against the stored library, reference trace and ion shifts,
    so earlier values do not change.

    Parameters
    ----------
    result
        The folder of a finished result.
    new
        For a result of ``run``, further runs. For one of ``lfq``, an ion table, as a file or a data frame.
    ids
        The PSMs of the new runs, as files or as one data frame. Without them, a result that searched its runs
        searches these in the same way.
    design
        A file or a data frame with a row for each new run or sample.
    refit
        Compute the whole cohort anew, from the store alone. This needs nothing ``new``.
    skip_bad_runs
        Go on without the files that cannot be read, and warn of them.
    backend
        ``"auto"``, ``"cuda"``, ``"numba"`` or ``"numpy"``.
    workers, memory
        The threads to use, and the memory budget, such as ``"8GB"``.
    scheduler
        A Dask ``Client``, a scheduler's address or a scheduler file. The workers must see the same files.
    dry_run
        Only forecast memory, disk and files.
    progress
        Show progress bars in a terminal.

    Returns
    -------
    xarray.Dataset
        The stored proteins of all samples, lazily. With ``dry_run``, the forecast.

    Examples
    --------
    >>> import iontrace as it
    >>> first = it.run("data/runs/A*.mzML", ids="data/psms.tsv", out="growing")
    >>> it.add("growing", "data/runs/B1.mzML", ids="data/psms.tsv").sample.values.tolist()
    ['A1', 'A2', 'B1']
    """
    resources = Resources.resolve(backend, workers, memory, scheduler)
    out = local_path(result)
    out = out.parent if out.name == STORE else out
    if not (record := recoverable_record(out / STORE)):
        finished_store(out)  # raises the usual error, unless `out` is itself a store
        raise InputError(f"{out}: this is a store by another name. Put it in a folder, as {STORE}, and name that.")
    if new is None and not refit:
        raise InputError("There is nothing to add. Name runs or an ion table, or pass --refit.")
    if record.get(CHANGED_CUBE):
        raise InputError(
            f"{out}: the cube was changed in Python, and no longer follows from the runs. "
            "Run the `iontrace run` that made it again, with any new runs; it reuses the stored maps."
        )
    # A record that was written in the middle of a commit does not list the datasets.
    is_of_runs = RUNS.name in record["datasets"] if "datasets" in record else (out / STORE / COHORT).exists()
    work: Work = "runs" if is_of_runs else work_of(record.get("settings", {}).get("method"))
    mapped = parse_columns(record.get("settings", {}).get("columns", ()) if is_of_runs else (), ROLES)
    with (
        as_files(new, "ion table") as new_source,
        as_files(ids, "PSMs") as id_source,
        as_files(design, "design") as design_source,
    ):
        files = _new_files(new_source, is_of_runs)
        id_files: list[Path] = []
        notes_of_ids: list[Note] = []
        if is_frame(ids):
            id_files = [id_source]
        elif ids is not None:
            id_files, notes_of_ids = find_identifications(id_source, mapped)
        design_file = None if design is None else table_path(design_source)
        _check_kinds(out, files, id_files, is_of_runs)
        if dry_run:
            resources = local_resources(resources, [*files, *id_files], work, scheduler)
            settings = stored_settings(RunSettings, finished_store(out)[1]["settings"])
            database = None
            if "enzyme" in record["settings"] and not id_files:
                database = stored_database(load_record(out / STORE / COHORT).intake, settings)
            of_runs = settings if is_of_runs else None
            stages, description = run_sizing.of_addition(out, files, of_runs, refit, resources, database)
            return forecast.as_dataset(stages, description, resources, out)

        with start_job(out, [*files, *id_files, design_file], resources, work, progress, scheduler) as job:
            _, record = finished_store(out)
            job.summary.read += notes_of_ids
            files = [placed_in(job.output.staging, file) for file in files]
            id_files = [placed_in(job.output.staging, file) for file in id_files]
            try:
                if RUNS.name in record["datasets"]:
                    add_runs(job, record, files, id_files, design_file, refit, skip_bad_runs)
                else:
                    add_table(job, record, files[0] if files else None, design_file, refit)
            except InputError as error:
                if refit and MEND in str(error):  # a refit cannot mend the files that it starts from
                    raise InputError(str(error).replace(MEND, START_ANEW)) from None
                raise
    return open_proteins(out)


def _new_files(new: Paths | None, is_of_runs: bool) -> list[Path]:
    if new is None:
        return []
    if isinstance(new, FrameFile):
        return [new]
    return find_runs(new) if is_of_runs else expand(new, _TABLE_SUFFIXES, "ion tables")


def _check_kinds(out: Path, files: list[Path], id_files: list[Path], is_of_runs: bool) -> None:
    tables = [file for file in files if isinstance(file, FrameFile) or has_suffix(file, _TABLE_SUFFIXES)]
    if is_of_runs and tables:
        raise InputError(
            f"{tables[0]}: {out} was made from runs, so only runs can be added. Identifications go after --ids. "
            f"To add a table, first take out the cube with `iontrace lfq {out} --out NEW`."
        )
    if not is_of_runs and (id_files or any(has_suffix(file, RUN_SUFFIXES) for file in files)):
        raise InputError(f"{out}: the result has no library to measure runs against. Add an ion table instead.")
    if not is_of_runs and len(files) > 1:
        raise InputError(f"{files[1]}: this is a second ion table. Add one at a time.")
