"""The text files of a result, for those that are small enough."""

from pathlib import Path

from iontrace.io.export.formulas import defuse, defuse_names
from iontrace.io.export.grid import Grid
from iontrace.io.export.rows import evidence_rows
from iontrace.io.export.text import write_long, write_rows, write_wide
from iontrace.pipeline.cube import notes
from iontrace.pipeline.cube.comparison import write_job_comparison
from iontrace.pipeline.engine.job import Job
from iontrace.pipeline.engine.notes import written_file
from iontrace.pipeline.engine.plan import MAX_TEXT_CELLS
from iontrace.pipeline.export.tables import Tables
from iontrace.schema import CUBE, EVIDENCE, FEATURES, PROTEINS, RUNS, Schema
from iontrace.settings import QuantSettings
from iontrace.store.layout import STORE
from iontrace.store.results import open_variables


def write_text_files(job: Job, settings: QuantSettings, *, with_evidence: bool) -> None:
    """From the datasets that the job has built."""

    def home(schema: Schema) -> Path:
        # An addition leaves the fit of the ions where it is.
        return job.built(schema) if job.built(schema).exists() else job.output.store / schema.name

    def is_wanted(table: str, n_cells: int) -> bool:
        if n_cells > MAX_TEXT_CELLS:
            job.summary.written.append(
                notes.table_too_large_for_text(table=table, n_cells=n_cells, max_cells=MAX_TEXT_CELLS)
            )
            return False
        job.summary.written.append(written_file(file_name=f"{table}.tsv"))
        return True

    def write(table: str, grid: Grid, *, with_empty_rows: bool) -> None:
        if is_wanted(table, grid.samples.height * grid.keys.height):
            with (staging / f"{table}.tsv").open("wb") as stream:
                wanted = grid if with_empty_rows else grid.where(grid.count_values()[1])
                write_wide(defuse_names(wanted), stream, workers=workers)

    tables = Tables(home)
    staging = job.output.staging
    workers = job.resources.workers
    with job.executor.step("Writing text files"):
        if with_evidence:
            runs = open_variables(home(RUNS).parent, RUNS, ["run_sample", "n_identified", "n_transferred"])
            is_sample_run = runs["run_sample"].values != ""
            n_values = int((runs["n_identified"] + runs["n_transferred"]).values[is_sample_run].sum())
            if is_wanted("evidence", n_values * len(list(EVIDENCE))):
                with (staging / "evidence.tsv").open("wb") as stream:
                    write_long(defuse_names(tables.evidence()), evidence_rows, stream, workers)
        if job.built(FEATURES).exists():
            write("features", tables.features(), with_empty_rows=True)
        if job.built(PROTEINS).exists():
            write("proteins", tables.proteins(), with_empty_rows=False)
        if job.built(CUBE).exists():
            write("ions", tables.ions(), with_empty_rows=True)
        if settings.peptides:
            write("peptides", tables.peptides(), with_empty_rows=False)
        if settings.method in ("ican", "ionstar", "farms"):
            with (staging / "rejected.tsv").open("wb") as stream:
                write_rows([defuse(tables.rejected())], stream)
            job.summary.written.append(written_file(file_name="rejected.tsv"))
    write_job_comparison(job, settings.preset)
    job.summary.written.append(written_file(file_name=STORE))
