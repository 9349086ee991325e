"""Where a job's PSMs come from: a search engine's files, or a search of our own."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from iontrace.identity.search.database import Database
from iontrace.identity.search.rescoring import SearchModel
from iontrace.pipeline.engine.job import Job
from iontrace.pipeline.runs.bad_files import BadFile
from iontrace.pipeline.runs.cohort import StoredRun
from iontrace.pipeline.runs.psms import StoredPsms, store_psms
from iontrace.pipeline.runs.searching import StoredSearch, accept_searched, search_runs
from iontrace.settings import RunSettings
from iontrace.summary import Summary


class Identifications(NamedTuple):
    psm_files: list[StoredPsms]
    faults: list[BadFile]
    summary: Summary
    search: StoredSearch | None = None

    def usable(self, runs: list[StoredRun]) -> list[StoredRun]:
        """Without the runs that could not be searched, and numbered anew."""
        if self.search is None:
            return runs
        searched = {run.name for run in self.search.runs}
        kept = [run for run in runs if run.name in searched]
        return [run._replace(number=runs[0].number + at) for at, run in enumerate(kept)]


def identify_runs(
    job: Job,
    runs: Sequence[Path],
    id_files: Sequence[Path],
    database: Database | None,
    settings: RunSettings,
    model: SearchModel | None = None,
) -> Identifications:
    """Search the ``database`` if there is one, and judge the hits by the ``model`` if there is one."""
    if database is None:
        return Identifications(*store_psms(job, id_files, settings), Summary())
    searched_runs, faults = search_runs(job, runs, database)
    if not searched_runs:
        return Identifications([], faults, Summary())
    searched = accept_searched(job, searched_runs, database, settings, model)
    return Identifications(searched.psm_files, faults, searched.summary, searched.search)
