"""The one pass over the raw files: store each run's map, and find the files that cannot be used."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from iontrace.errors import InputError, counted
from iontrace.identity.placement import place_psms
from iontrace.notes import without
from iontrace.pipeline.engine import plan
from iontrace.pipeline.engine.job import Job
from iontrace.pipeline.forecast import run_forecast
from iontrace.pipeline.runs import notes
from iontrace.pipeline.runs.cohort import StoredRun, runs_key
from iontrace.pipeline.runs.map_files import stored_map
from iontrace.store.layout import MAPS

#: Lists every fault while a job is stopped by more than its message can hold.
FAULTS_FILE = "bad-files.txt"
_SHOWN_FAULTS = 20


class Maps(NamedTuple):
    #: The runs that can be used, numbered anew.
    runs: list[StoredRun]
    faults: list[str]
    most_peaks: int


def store_maps(job: Job, runs: Sequence[StoredRun]) -> Maps:
    """A bad file stops no other."""
    batches = plan.batches([run._replace(source=job.reachable(run.source)) for run in runs])
    receipts = job.step("maps").map(
        "Reading runs",
        partial(_store_batch, job.output.store),
        batches,
        keys=[runs_key(batch) for batch in batches],
        files=lambda batch: [job.output.maps / run.map_name for run in batch],
        threads=job.threads_for(run_forecast.reading_bytes([run.source for run in runs]), "Reading a run"),
        is_final=lambda outcomes: not any(isinstance(outcome, str) for outcome in outcomes),
    )
    outcomes = [outcome for batch in receipts for outcome in batch]
    good = [run for run, outcome in zip(runs, outcomes, strict=True) if isinstance(outcome, int)]
    return Maps(
        [run._replace(number=runs[0].number + at) for at, run in enumerate(good)],
        [outcome for outcome in outcomes if isinstance(outcome, str)],
        max((outcome for outcome in outcomes if isinstance(outcome, int)), default=0),
    )


def settle_faults(job: Job, faults: list[str], skip: bool, any_good: bool) -> None:
    """Stop the job for its bad files, or go on without them and say so."""
    listed = job.output.store / FAULTS_FILE
    listed.unlink(missing_ok=True)
    if not faults:
        return
    if len(faults) == 1 and not any_good:
        raise InputError(faults[0])
    lines = faults[:_SHOWN_FAULTS]
    if len(faults) > _SHOWN_FAULTS:
        listed.write_text("".join(f"{fault}\n" for fault in faults), encoding="utf-8")
        lines.append(f"... and {len(faults) - _SHOWN_FAULTS:,} more, all listed in {listed}")
    if skip and any_good:
        job.summary.left_out.append(notes.bad_files(n_files=len(faults)))
        job.summary.warnings += [notes.skipped_file(file_name=_file_named_by(line), fault=line) for line in lines]
        return
    remedy = " The others have been read. Mend them, or pass --skip-bad-runs; the same command then resumes."
    raise InputError("\n  ".join([f"{counted(len(faults), 'file')} cannot be used.{remedy * any_good}", *lines]))


def without_mended(summary: dict[str, list[str]], runs: Sequence[StoredRun]) -> dict[str, list[str]]:
    """An earlier summary, less the skipped files that have since been added as these runs."""
    mended = {run.source.name for run in runs}
    skipped = [line for line in summary["warnings"] if notes.skipped_file.matches(line)]
    gone = {line for line in skipped if line.facts["file_name"] in mended}
    left_out = summary["left_out"] if len(gone) < len(skipped) else without(summary["left_out"], notes.bad_files)
    return summary | {"left_out": left_out, "warnings": [line for line in summary["warnings"] if line not in gone]}


def _file_named_by(fault: str) -> str:
    """The message of every ``InputError`` about a file starts with its path."""
    return Path(fault.partition(": ")[0]).name


def _store_batch(store: Path, batch: Sequence[StoredRun]) -> list[int | str]:
    """Each run's number of peaks, or what is wrong with it."""
    outcomes: list[int | str] = []
    for run in batch:
        psms = [(source.original, source.read(store)) for source in run.psms]
        try:
            lcms = stored_map(run.source, store / MAPS / run.map_name)
            for original, of_file in psms:
                place_psms(of_file, lcms, original, run.name)
            outcomes.append(lcms.sizes["peak"])
        except InputError as fault:
            outcomes.append(str(fault))
    return outcomes
