"""The first stage of ``run``: keep the accepted PSMs of each file in the store, and find the runs that they are of."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import NamedTuple

import polars as pl

from iontrace.errors import InputError, counted, listing
from iontrace.identity.fixed_mods import parse_fixed_mods
from iontrace.identity.placement import RunMatcher, folder_of
from iontrace.identity.psm_file import PsmReceipt, stage_psm_file
from iontrace.io.files import run_name
from iontrace.io.psms.columns import MAX_RANK_ADVICE, NO_PSM, NOT_BEST
from iontrace.io.sink import parquet_sink
from iontrace.pipeline.engine import plan
from iontrace.pipeline.engine.job import Job
from iontrace.pipeline.runs.cohort import PsmSource
from iontrace.settings import RunSettings
from iontrace.store.files import atomic_write
from iontrace.store.layout import file_fingerprint, fingerprint
from iontrace.summary import Summary

_ROW_GROUP = 1 << 14
_READING_SETTINGS = ("max_q", "decoy_prefix", "columns", "labels", "fixed_mods", "max_rank")
#: The endings of tables, which are no part of the run's name in ``A1.tsv``.
_TABLE_SUFFIX = re.compile(r"\.(?:tsv|txt|csv)$", re.IGNORECASE)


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


def store_psms(job: Job, files: Sequence[Path], settings: RunSettings) -> tuple[list[StoredPsms], list[str]]:
    """Return the files that could be read, and what is wrong with each of the others."""
    parse_fixed_mods(settings.fixed_mods)  # a fault in them is not one of each file
    reading = {name: getattr(settings, name) for name in _READING_SETTINGS}
    step = job.step("PSMs", **reading)
    # By lot, so that a further file changes one batch only.
    lots = defaultdict[int, list[Path]](list)
    for at, file in enumerate(files):
        lots[at if len(files) <= plan.MOST_BATCHES else int(fingerprint(file.name), 16) % plan.MOST_BATCHES] += [file]
    batches = []
    for own in lots.values():
        keys = [fingerprint(file_fingerprint(file), file.name, *reading.values()) for file in own]
        stored = job.output.psms / f"{fingerprint(step.made, keys)}.parquet"
        batches.append(_Batch([job.reachable(file) for file in own], keys, stored))
    outcomes = step.map(
        "Reading PSMs",
        partial(_store_batch, settings, job.resources.working_bytes // job.resources.workers),
        batches,
        keys=[batch.keys for batch in batches],
        files=lambda batch: [batch.stored],
        is_final=lambda receipts: not any(isinstance(receipt, str) for receipt in receipts),
    )
    job.psm_files += [batch.stored for batch in batches]
    found, faults = {}, []
    for own, batch, receipts in zip(lots.values(), batches, outcomes, strict=True):
        for at, (file, key, receipt) in enumerate(zip(own, batch.keys, receipts, strict=True)):
            if isinstance(receipt, str):
                faults.append(receipt)
            else:
                found[file] = StoredPsms(file, key, batch.stored.name, _prefix(at, batch), receipt)
    return [found[file] for file in files if file in found], faults


def link_psms(
    files: list[StoredPsms], runs: Sequence[str], settings: RunSettings, earlier: Collection[str] = ()
) -> tuple[list[list[PsmSource]], Summary]:
    """Each run's sources, and an account of every PSM. ``earlier`` are the runs that a result has already."""
    matcher, unmatched, n_earlier, guesses, best = RunMatcher([*runs, *earlier]), Counter[str](), 0, [], []
    sources: list[list[PsmSource]] = [[] for _ in runs]
    named: list[list[tuple[StoredPsms, str]]] = [[] for _ in runs]
    for file in files:
        receipt, own_name, by_run = file.receipt, file.original.name, defaultdict(list)
        matches = matcher.match(receipt.spellings, own_name)
        if not matches and list(receipt.spellings) == [own_name] and len(files) == len(runs) == 1 and not earlier:
            matches = {own_name: 0}
        for spelling, count in receipt.spellings.items():
            if spelling not in matches:
                unmatched[run_name(spelling)] += count
            elif matches[spelling] >= len(runs):
                n_earlier += count
            elif count:
                by_run[matches[spelling]].append(file.prefix + spelling)
                named[matches[spelling]].append((file, spelling))
        for run, spellings in by_run.items():
            source = str(file.original), file.key, file.file_name, spellings, receipt.has_decoys, receipt.ranked_by
            sources[run].append(PsmSource(*source))
        best += [receipt.best_q] if matches and receipt.best_q is not None else []
        guessed = matches.get(own_name, len(runs))
        if guessed < len(runs) and runs[guessed].casefold() != _TABLE_SUFFIX.sub("", run_name(own_name)).casefold():
            guesses.append(f"{own_name} -> {runs[guessed]}")

    summary = _account(files, unmatched, guesses)
    summary.warnings += _namesakes(runs, named)
    if n_earlier:
        summary.left_out.append(f"{counted(n_earlier, 'PSM')}: of runs that the result has already")
    if files and not any(sources):
        if best and min(best) > settings.max_q:
            cause = f"no PSM passes --max-q {settings.max_q:g}; the best q-value is {min(best):.3g}. Raise --max-q"
        elif unmatched:
            cause = (
                f"the PSMs match no run. They name {listing(sorted(unmatched))}, and the runs are {listing(runs)}. "
                "Give the files that were searched, under the names they had"
            )
            if any(file.original.name in file.receipt.spellings for file in files):
                cause += ". A file of PSMs that names no run must be named after it"
        else:
            cause = f"there is no PSM to use ({'; '.join(summary.left_out) or 'none is listed'}). Check the search"
        raise InputError(f"{listing((file.original for file in files), 3)}: {cause}.")
    return sources, summary


def _namesakes(runs: Sequence[str], named: list[list[tuple[StoredPsms, str]]]) -> list[str]:
    """Refuse, or warn, where the PSMs of one run may be those of several runs that share its name.

    ``named`` has, for each run, the files with PSMs of it and what they call it. One search tells its runs apart by
    their paths. Two searches may each have had a copy of the same run, so they only get a warning.
    """
    doubtful = {}
    for run, names in zip(runs, named, strict=True):
        by_file = defaultdict[Path, dict[str, str]](dict)
        for file, spelling in names:
            # iProphet's pepXML holds several searches.
            if folder_of(spelling) and not file.receipt.description.startswith("pepXML"):
                by_file[file.original][folder_of(spelling)] = spelling
        for path, spellings in by_file.items():
            if len(spellings) > 1:
                raise InputError(
                    f"{path}: {listing(spellings.values())} lie in different folders, but would all be the run "
                    f"{run!r}. Give each run a name of its own, here too, or keep only the given run's PSMs."
                )
        if len({(file.original.parent, folder_of(spelling)) for file, spelling in names}) > 1 or _differ_in_case(names):
            doubtful[run] = [f"{spelling} in {file.original}" for file, spelling in names]
    if not doubtful:
        return []
    first = next(iter(doubtful))
    return [
        f"PSMs from different folders or names were pooled for {listing(doubtful, 3)}. Those of {first!r} are of "
        f"{listing(doubtful[first], 3)}. If these are different runs, give each a name of its own, in the PSMs too."
    ]


def _differ_in_case(names: list[tuple[StoredPsms, str]]) -> bool:
    spelled = {(file.key, run_name(spelling)) for file, spelling in names}
    return len(spelled) > len({(key, name.casefold()) for key, name in spelled})


def _account(files: list[StoredPsms], unmatched: Counter[str], guesses: list[str]) -> Summary:
    summary, left_out, sizes = Summary(), Counter[str](), defaultdict(list)
    for file in files:
        left_out.update(file.receipt.left_out)
        sizes[file.receipt.description].append(file.receipt.n_psms)
    for description, own in sizes.items():
        summary.read.append(f"{counted(sum(own), 'PSM')} in {counted(len(own), 'file')}: {description}")
    summary.read += list(dict.fromkeys(note for file in files for note in file.receipt.notes))
    for reason, count in left_out.items():
        advice = f"; {MAX_RANK_ADVICE}" if reason == NOT_BEST else ""
        summary.left_out.append(f"{counted(count, 'row' if reason.startswith(NO_PSM) else 'PSM')}: {reason}{advice}")
    # One line for each kind of warning, with the first file's example.
    warned = defaultdict[str, list[tuple[Path, str]]](list)
    for file in files:
        for warning in file.receipt.warnings:
            warned[warning.partition(":")[0]].append((file.original, warning))
    summary.warnings += [f"{listing((path for path, _ in own), 3)}: {own[0][1]}" for own in warned.values()]
    if unmatched:
        summary.left_out.append(f"{counted(unmatched.total(), 'PSM')}: of no run that was given")
        summary.warnings.append(f"PSMs name runs that were not given: {listing(sorted(unmatched))}.")
    if guesses:
        summary.warnings.append(f"Some files name no run, and were paired like this: {listing(guesses)}.")
    if unchecked := [file.original for file in files if file.receipt.n_psms and not file.receipt.is_filtered]:
        summary.warnings.append(
            f"No q-values and no decoys in {listing(unchecked, 3)}, so every PSM was taken as correct. "
            "If there are decoys, give their --decoy-prefix."
        )
    return summary


def _prefix(at: int, batch: _Batch) -> str:
    return f"{at:06}/" if len(batch.keys) > 1 else ""


def _store_batch(settings: RunSettings, memory_bytes: int, batch: _Batch) -> list[PsmReceipt | str]:
    """A receipt for each file, or what is wrong with it."""
    outcomes: list[PsmReceipt | str] = []
    with atomic_write(batch.stored) as draft, ExitStack() as stack:
        parts = []
        for at, original in enumerate(batch.originals):
            part = draft if len(batch.keys) == 1 else draft.with_name(f"{at}-{draft.name}")
            if part != draft:
                stack.callback(part.unlink, missing_ok=True)
            try:
                outcomes.append(stage_psm_file(original, part, settings, memory_bytes))
                parts.append(pl.scan_parquet(part, glob=False).with_columns(run=_prefix(at, batch) + pl.col("run")))
            except InputError as fault:
                outcomes.append(str(fault))
        if parts and len(batch.keys) > 1:
            with parquet_sink(draft) as stream:
                pl.concat(parts, parallel=False).sink_parquet(stream, row_group_size=_ROW_GROUP)
        draft.touch()
    return outcomes
