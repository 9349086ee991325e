"""The stage that tallies the stored PSMs of all runs, and builds the library of them."""

from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import NamedTuple

import polars as pl
import xarray as xr

from iontrace.declared import settings_of_step
from iontrace.identity.cohort_library import cohort_library, tally_runs
from iontrace.identity.feature_library import feature_library
from iontrace.identity.library import join_tallies
from iontrace.notes import Note
from iontrace.pipeline.engine import plan
from iontrace.pipeline.engine.job import Job
from iontrace.pipeline.engine.steps import CacheKey
from iontrace.pipeline.runs.cohort import PsmSource, StoredRun
from iontrace.settings import RunSettings
from iontrace.store.layout import fingerprint


class Precursors(NamedTuple):
    #: Targets, then the decoys that transfer will use; with ``is_decoy``, and the ``evidence`` of the best PSM.
    library: xr.Dataset
    #: Stands for the variables that measuring a run uses. Further runs often leave those unchanged.
    made: CacheKey
    #: Stands for the whole library, with its scores and counts.
    scored: CacheKey
    summary: dict[str, list[Note]]


def make_library(job: Job, runs: Sequence[StoredRun], fasta: pl.DataFrame | None, settings: RunSettings) -> Precursors:
    identified = [run.psms for run in runs if run.psms]
    if not identified:
        nothing = CacheKey("no identifications")
        return Precursors(library=feature_library(), made=nothing, scored=nothing, summary={})
    psm_keys = [[(source.key, source.spellings) for source in sources] for sources in identified]
    step = job.step(
        "library",
        **{"the PSMs": CacheKey(fingerprint(psm_keys))},
        **{"the FASTA": CacheKey.of(None if fasta is None else fasta.rows())},
        **settings_of_step(settings, "library"),
        learned_transfer=settings.transfer_method.seeks_decoy_peptides,
    )

    def work() -> Precursors:
        parts = plan.batches(identified, job.resources.reducers)
        tally = join_tallies(
            job.executor.map("Tallying PSMs", partial(_tally, job.output.store, settings.max_q), parts)
        )
        sources = {source.key: source for of_run in identified for source in of_run}.values()
        searches = [source.search for source in sources]
        library, summary = cohort_library(tally, searches, fasta, settings)
        traced = library.drop_vars(
            ["evidence", "n_runs_identified", "n_psms_by_tier", "n_errors_by_tier"], errors="ignore"
        )
        return Precursors(
            library=library, made=CacheKey.of(traced), scored=CacheKey.of(library), summary=asdict(summary)
        )

    return step.once("Building the library", work)


def _tally(store: Path, max_q: float, runs: Sequence[list[PsmSource]]) -> pl.DataFrame:
    return tally_runs(([(source.search, source.read(store)) for source in sources] for sources in runs), max_q)
