"""The first stage of ``run``: keep the accepted PSMs of each file in the store, and find the runs that they are of."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import NamedTuple

import polars as pl

from iontrace.declared import settings_of_step
from iontrace.errors import InputError
from iontrace.identity.fixed_mods import parse_fixed_mods
from iontrace.identity.psm_file import PsmReceipt, stage_psm_file
from iontrace.identity.psm_runs import AcceptedPsms, match_files_to_runs
from iontrace.io.sink import parquet_sink
from iontrace.pipeline.engine import plan
from iontrace.pipeline.engine.job import Job
from iontrace.pipeline.runs.bad_files import BadFile
from iontrace.pipeline.runs.cohort import PsmSource
from iontrace.settings import RunSettings
from iontrace.store.files import atomic_write
from iontrace.store.layout import file_fingerprint, fingerprint
from iontrace.summary import Summary

_ROW_GROUP = 1 << 14


class StoredPsms(NamedTuple):
    """One of the user's files. Where several share a stored file, each has a prefix to the names of its runs."""

    original: Path
    key: str
    file_name: str
    prefix: str
    receipt: PsmReceipt


class _Batch(NamedTuple):
    originals: list[Path]
    keys: list[str]
    stored: Path


def store_psms(job: Job, files: Sequence[Path], settings: RunSettings) -> tuple[list[StoredPsms], list[BadFile]]:
    """Return the files that could be read, and what is wrong with each of the others."""
    parse_fixed_mods(settings.fixed_mods)  # checked here, or a fault in them would be reported for every file
    reading = settings_of_step(settings, "PSMs")
    step = job.step("PSMs", **reading)
    # Many files are dealt out by a hash of their names, so that a further file changes one batch only.
    lots = defaultdict[int, list[Path]](list)
    for at, file in enumerate(files):
        lot_number = at if len(files) <= plan.MOST_BATCHES else int(fingerprint(file.name), 16) % plan.MOST_BATCHES
        lots[lot_number].append(file)
    batches = []
    for lot in lots.values():
        keys = [fingerprint(file_fingerprint(file), file.name, *reading.values()) for file in lot]
        stored = job.output.psms / f"{fingerprint(step.made, keys)}.parquet"
        batches.append(_Batch([job.reachable(file) for file in lot], keys, stored))
    workers = job.resources.workers
    threads_each = max(workers // max(len(batches), 1), 1)
    outcomes = step.map(
        "Reading PSMs",
        partial(_store_batch, settings, job.resources.working_bytes // workers, threads_each),
        batches,
        keys=[batch.keys for batch in batches],
        files=lambda batch: [batch.stored],
        is_final=lambda receipts: not any(isinstance(receipt, str) for receipt in receipts),
    )
    job.psm_files += [batch.stored for batch in batches]
    found = {}
    faults = []
    for lot, batch, receipts in zip(lots.values(), batches, outcomes, strict=True):
        for at, (file, key, receipt) in enumerate(zip(lot, batch.keys, receipts, strict=True)):
            if isinstance(receipt, str):
                faults.append(BadFile(name=file.name, fault=receipt))
            else:
                found[file] = StoredPsms(
                    original=file, key=key, file_name=batch.stored.name, prefix=_prefix(at, batch), receipt=receipt
                )
    return [found[file] for file in files if file in found], faults


def link_psms(
    files: list[StoredPsms], runs: Sequence[str], settings: RunSettings, earlier: Collection[str] = ()
) -> tuple[list[list[PsmSource]], Summary]:
    """Each run's sources, and an account of every PSM. ``earlier`` are the runs that a result has already."""
    accepted = [AcceptedPsms(file.original, file.receipt) for file in files]
    of_runs, summary = match_files_to_runs(accepted, runs, settings.max_q, earlier)
    return [[_source(files[place], names) for place, names in of_run.items()] for of_run in of_runs], summary


def _source(file: StoredPsms, spellings: list[str]) -> PsmSource:
    return PsmSource(
        original=str(file.original),
        key=file.key,
        file_name=file.file_name,
        spellings=[file.prefix + spelling for spelling in spellings],
        has_decoys=file.receipt.has_decoys,
        ranked_by=file.receipt.ranked_by,
    )


def _prefix(at: int, batch: _Batch) -> str:
    return f"{at:06}/" if len(batch.keys) > 1 else ""


def _store_batch(settings: RunSettings, memory_bytes: int, threads: int, batch: _Batch) -> list[PsmReceipt | str]:
    """A receipt for each file, or what is wrong with it."""
    outcomes: list[PsmReceipt | str] = []
    with atomic_write(batch.stored) as draft, ExitStack() as stack:
        parts = []
        for at, original in enumerate(batch.originals):
            part = draft if len(batch.keys) == 1 else draft.with_name(f"{at}-{draft.name}")
            if part != draft:
                stack.callback(part.unlink, missing_ok=True)
            try:
                outcomes.append(stage_psm_file(original, part, settings, memory_bytes, threads))
                parts.append(pl.scan_parquet(part, glob=False).with_columns(run=_prefix(at, batch) + pl.col("run")))
            except InputError as fault:
                outcomes.append(str(fault))
        if parts and len(batch.keys) > 1:
            with parquet_sink(draft) as stream:
                pl.concat(parts, parallel=False).sink_parquet(stream, row_group_size=_ROW_GROUP)
        draft.touch()
    return outcomes
