"""The stage that aligns the runs, and gathers each ion's donors from them."""

from functools import partial

import polars as pl
import xarray as xr

from iontrace.declared import settings_of_step
from iontrace.identity.cohort import Cohort
from iontrace.identity.cohort_donors import choose_donors, gather_offers, merge_offers
from iontrace.identity.donors import DONORS_PER_ION, Donors
from iontrace.pipeline.engine import plan
from iontrace.pipeline.engine.job import Job
from iontrace.pipeline.engine.steps import CacheKey
from iontrace.pipeline.engine.workspace import StepWorkspace
from iontrace.pipeline.runs.cohort import StoredRun, StoredRunReader
from iontrace.pipeline.runs.library import Precursors

#: In memory while donors are gathered, for each that is kept.
_DONOR_BYTES = 1200


def alignment_workspace(
    job: Job, reader: StoredRunReader, measured: CacheKey, precursors: Precursors, earlier: CacheKey | None = None
) -> StepWorkspace:
    """``earlier`` stands for the result that runs are added to."""
    depends = {"the identified peaks": measured, "the library": precursors.scored, "the result": earlier}
    return StepWorkspace(job, "alignment", depends | settings_of_step(reader.settings, "alignment"), reader.threads)


def gather_donors(
    job: Job, workspace: StepWorkspace, runs: list[StoredRun], precursors: xr.Dataset, reader: StoredRunReader
) -> Cohort:
    def work() -> tuple[xr.Dataset, pl.DataFrame, Donors]:
        # Every part's donors are held until all have been gathered, and then once more as they are merged.
        part_bytes = _DONOR_BYTES * DONORS_PER_ION * max(precursors.sizes["ion"], 1) * len({run.group for run in runs})
        n_parts = min(job.resources.reducers, max(job.resources.working_bytes // part_bytes, 1))
        offers = merge_offers(
            job.executor.map("Gathering donors", partial(gather_offers, reader), plan.batches(runs, n_parts))
        )
        return choose_donors(offers, precursors, reader.settings.channels)

    library, ions, donors = workspace.once("Choosing donors", work)
    return Cohort(library, ions, donors, reader)
