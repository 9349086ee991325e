"""The one pass over the raw files: store each run's map, and find the files that cannot be used."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from iontrace.errors import InputError
from iontrace.identity.placement import place_psms
from iontrace.pipeline.engine import plan
from iontrace.pipeline.engine.job import Job
from iontrace.pipeline.forecast import run_forecast
from iontrace.pipeline.runs.bad_files import BadFile
from iontrace.pipeline.runs.cohort import StoredRun, runs_key
from iontrace.pipeline.runs.map_files import stored_map
from iontrace.store.layout import MAPS


class Maps(NamedTuple):
    #: The runs that can be used, numbered anew.
    runs: list[StoredRun]
    faults: list[BadFile]
    most_peaks: int


def store_maps(job: Job, runs: Sequence[StoredRun]) -> Maps:
    """A bad file stops no other."""
    batches = plan.batches([run._replace(source=job.reachable(run.source)) for run in runs])
    n_at_once = job.threads_for(run_forecast.reading_bytes([run.source for run in runs]), "Reading a run")
    # The workers that have no run of their own, as when memory is short, can help with another's.
    threads_each = job.resources.workers // max(min(n_at_once, len(batches)), 1)
    receipts = job.step("maps").map(
        "Reading runs",
        partial(_store_batch, job.output.store, threads_each),
        batches,
        keys=[runs_key(batch) for batch in batches],
        files=lambda batch: [job.output.maps / run.map_name for run in batch],
        threads=n_at_once,
        is_final=lambda outcomes: not any(isinstance(outcome, BadFile) for outcome in outcomes),
    )
    outcomes = [outcome for batch in receipts for outcome in batch]
    good = [run for run, outcome in zip(runs, outcomes, strict=True) if isinstance(outcome, int)]
    return Maps(
        runs=[run._replace(number=runs[0].number + at) for at, run in enumerate(good)],
        faults=[outcome for outcome in outcomes if isinstance(outcome, BadFile)],
        most_peaks=max((outcome for outcome in outcomes if isinstance(outcome, int)), default=0),
    )


def _store_batch(store: Path, threads: int, batch: Sequence[StoredRun]) -> list[int | BadFile]:
    return [_store_run(store, threads, run) for run in batch]


def _store_run(store: Path, threads: int, run: StoredRun) -> int | BadFile:
    """The run's number of peaks; or the file that is at fault, which is the run's or one with its PSMs."""
    psms_by_file = [(source.original, source.read(store)) for source in run.psms]
    try:
        lcms = stored_map(run.source, store / MAPS / run.map_name, threads)
    except InputError as error:
        return BadFile(name=run.source.name, fault=str(error))
    for psm_file, psms in psms_by_file:
        try:
            place_psms(psms, lcms, psm_file, run.name)
        except InputError as error:
            return BadFile(name=Path(psm_file).name, fault=str(error))
    return lcms.sizes["peak"]
