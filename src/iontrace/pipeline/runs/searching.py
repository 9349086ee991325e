"""The stage that searches runs against a FASTA. The hits stay in the store, so a later setting needs no new search."""

import logging
from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from iontrace.declared import settings_of_step
from iontrace.errors import InputError
from iontrace.identity.sampling import sample_of_runs
from iontrace.identity.search import notes
from iontrace.identity.search.accepting import Identified, accept_hits, account_of_search, require_psms
from iontrace.identity.search.database import Database, index_bytes
from iontrace.identity.search.matching import RunSearcher, SearchCounts
from iontrace.identity.search.rescoring import TRAINING_RUNS, SearchModel, fit_search_model
from iontrace.io.files import run_name
from iontrace.io.sink import parquet_sink
from iontrace.pipeline.engine.job import Job
from iontrace.pipeline.engine.steps import CacheKey
from iontrace.pipeline.runs.bad_files import BadFile
from iontrace.pipeline.runs.cohort import read_stored_table
from iontrace.pipeline.runs.psms import StoredPsms
from iontrace.settings import RunSettings
from iontrace.store.files import atomic_write
from iontrace.store.layout import file_fingerprint, fingerprint
from iontrace.summary import Summary


class SearchedRun(NamedTuple):
    name: str
    source: Path
    #: In the store's folder of PSMs.
    hits_name: str
    counts: SearchCounts


class StoredSearch(NamedTuple):
    """What further runs are searched and judged by, and the runs that have been searched."""

    fasta_name: str
    settings: dict[str, Any]
    model: SearchModel
    runs: list[SearchedRun]


class Searched(NamedTuple):
    search: StoredSearch
    psm_files: list[StoredPsms]
    summary: Summary


def search_runs(job: Job, files: Sequence[Path], database: Database) -> tuple[list[SearchedRun], list[BadFile]]:
    """A bad file stops no other."""
    depends: dict[str, object] = {
        "the FASTA": CacheKey.of(database.proteins.rows()),
        "fixed_mods": database.fixed_mods_of_channels,
    }
    depends["sagepy"] = version("sagepy-connector")
    # The engine holds Python's lock and has threads of its own. So one process with one index serves a whole machine.
    step = job.step_in_one_process("search", **depends, **settings_of_step(database.settings, "search"))
    hits_files = [job.output.psms / f"{fingerprint(step.made, file_fingerprint(file))}.hits.parquet" for file in files]
    outcomes = step.map(
        "Searching runs",
        partial(_search_run, RunSearcher(database, job.resources.workers)),
        [(job.reachable(file), hits_file) for file, hits_file in zip(files, hits_files, strict=True)],
        keys=[hits_file.name for hits_file in hits_files],
        files=lambda paths: paths[1:],
        threads=1,
        prepare=partial(_say_if_over_budget, job, database),
        is_final=lambda outcome: not isinstance(outcome, BadFile),
    )
    searched = [
        SearchedRun(run_name(file), file, hits_file.name, outcome)
        for file, hits_file, outcome in zip(files, hits_files, outcomes, strict=True)
        if not isinstance(outcome, BadFile)
    ]
    return searched, [outcome for outcome in outcomes if isinstance(outcome, BadFile)]


def accept_searched(
    job: Job, runs: list[SearchedRun], database: Database, settings: RunSettings, model: SearchModel | None = None
) -> Searched:
    """Store each run's PSMs. Without a ``model``, one is fitted to these runs."""
    folder = job.output.psms
    is_fitted_here = model is None
    if model is None:
        sample = [folder / run.hits_name for run in sample_of_runs(runs, TRAINING_RUNS)]
        fitting = job.step("search score", **{"the search": CacheKey(fingerprint([file.name for file in sample]))})
        fit = partial(fit_search_model, map(read_stored_table, sample), len(sample), job.resources.workers)
        model = fitting.once("Learning to score PSMs", fit)
    step = job.step("searched PSMs", **{"the search's score": CacheKey.of(model)}, **settings_of_step(settings, "PSMs"))
    keys = [fingerprint(step.made, run.hits_name, run.name) for run in runs]
    stored = [folder / f"{key}.parquet" for key in keys]
    identified = step.map(
        "Accepting PSMs",
        partial(_store_psms, model, settings),
        list(zip(runs, stored, strict=True)),
        keys=keys,
        files=lambda run_and_file: run_and_file[1:],
    )
    job.psm_files += [*stored, *(folder / run.hits_name for run in runs)]

    names, counts = [run.name for run in runs], [run.counts for run in runs]
    if is_fitted_here:
        require_psms(database, names, counts, identified)
    return Searched(
        search=StoredSearch(database.fasta_name, asdict(database.settings), model, runs),
        psm_files=[
            StoredPsms(original=run.source, key=key, file_name=file.name, prefix="", receipt=of_run.receipt)
            for run, key, file, of_run in zip(runs, keys, stored, identified, strict=True)
        ],
        summary=account_of_search(database, names, counts, identified, model, settings),
    )


def _say_if_over_budget(job: Job, database: Database) -> None:
    """At once too, since a machine that lacks the memory ends the job without a word."""
    if (n_bytes := index_bytes(database)) > job.resources.working_bytes:
        line = notes.index_over_memory_budget(n_bytes + job.resources.base_bytes, job.resources.memory_bytes)
        logging.getLogger("iontrace").info(line)
        job.memory_notes.append(line)


def _search_run(searcher: RunSearcher, paths: tuple[Path, Path]) -> SearchCounts | BadFile:
    source, hits_file = paths
    try:
        hits, counts = searcher(source)
    except InputError as error:
        return BadFile(name=source.name, fault=str(error))
    _write(hits, hits_file)
    return counts


def _store_psms(model: SearchModel, settings: RunSettings, run_and_file: tuple[SearchedRun, Path]) -> Identified:
    run, file = run_and_file
    psms, identified = accept_hits(
        run.source, run.name, read_stored_table(file.with_name(run.hits_name)), model, settings
    )
    _write(psms, file)
    return identified


def _write(table: pl.DataFrame, file: Path) -> None:
    with atomic_write(file) as draft, parquet_sink(draft) as stream:
        table.write_parquet(stream)
