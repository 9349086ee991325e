"""The runs and PSM files that cannot be used. They stop a job, or are skipped with a warning."""

from collections.abc import Sequence
from typing import NamedTuple

from iontrace.errors import InputError, counted
from iontrace.notes import without
from iontrace.pipeline.engine.job import Job
from iontrace.pipeline.runs import notes
from iontrace.pipeline.runs.cohort import StoredRun
from iontrace.store.summaries import Sections

#: Lists every fault when there are more than a message shows.
FAULTS_FILE = "bad-files.txt"
_SHOWN_FAULTS = 20


class BadFile(NamedTuple):
    #: Without its folder.
    name: str
    #: The message of the ``InputError``.
    fault: str


def settle_faults(job: Job, bad_files: list[BadFile], skip: bool, any_good: bool) -> None:
    """Stop the job for its bad files, or go on without them and say so."""
    faults_file = job.output.store / FAULTS_FILE
    faults_file.unlink(missing_ok=True)
    if not bad_files:
        return
    if len(bad_files) == 1 and not any_good:
        raise InputError(bad_files[0].fault)
    shown = bad_files[:_SHOWN_FAULTS]
    n_further = len(bad_files) - len(shown)
    if n_further:
        faults_file.write_text("".join(f"{file.fault}\n" for file in bad_files), encoding="utf-8")
    if skip and any_good:
        job.summary.left_out.append(notes.bad_files(n_files=len(bad_files)))
        job.summary.warnings += [notes.skipped_file(file_name=file.name, fault=file.fault) for file in shown]
        if n_further:
            job.summary.warnings.append(notes.further_skipped_files(n_files=n_further, listed_in=faults_file))
        return
    heading = f"{counted(len(bad_files), 'file')} cannot be used."
    if any_good:
        heading += " The others have been read. Mend them, or pass --skip-bad-runs; the same command then resumes."
    lines = [heading, *(file.fault for file in shown)]
    if n_further:
        lines.append(notes.rest_of_faults(n_further, faults_file))
    raise InputError("\n  ".join(lines))


def without_mended(summary: Sections, runs: Sequence[StoredRun]) -> Sections:
    """An earlier summary, less the skipped files that have since been added as these runs."""
    mended = {run.source.name for run in runs}
    warnings = [
        line
        for line in summary["warnings"]
        if not (notes.skipped_file.matches(line) and line.facts["file_name"] in mended)
    ]
    left_out = summary["left_out"]
    if not any(notes.skipped_file.matches(line) or notes.further_skipped_files.matches(line) for line in warnings):
        left_out = without(left_out, notes.bad_files)
    return summary | {"left_out": left_out, "warnings": warnings}
