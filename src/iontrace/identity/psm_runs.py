"""Which run each accepted PSM is of, with an account of every PSM that was read."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from iontrace.errors import InputError, listing
from iontrace.identity import psm_notes
from iontrace.identity.placement import RunMatcher, folder_of
from iontrace.identity.psm_file import PsmReceipt
from iontrace.io.files import run_name
from iontrace.io.psms.notes import psms_pooled_despite_column
from iontrace.io.psms.reasons import NO_PSM, Reason
from iontrace.notes import Note
from iontrace.summary import Summary

#: The endings of tables, which are no part of the run's name in ``A1.tsv``.
_TABLE_SUFFIX = re.compile(r"\.(?:tsv|txt|csv)$", re.IGNORECASE)


class AcceptedPsms(NamedTuple):
    """One of the user's files, and what was accepted of it."""

    original: Path
    receipt: PsmReceipt


#: For one run: by their places, the files that have its PSMs, with their spellings of its name.
Spellings = dict[int, list[str]]


def match_files_to_runs(
    files: Sequence[AcceptedPsms], runs: Sequence[str], max_q: float, earlier: Collection[str] = ()
) -> tuple[list[Spellings], Summary]:
    """``earlier`` are the runs that a result has already."""
    matcher = RunMatcher([*runs, *earlier])
    of_runs: list[Spellings] = [{} for _ in runs]
    unmatched = Counter[str]()
    n_earlier = 0
    guesses = []
    best_q_values = []
    for place, (original, receipt) in enumerate(files):
        matches = matcher.match(receipt.spellings, original.name)
        names_no_run = list(receipt.spellings) == [original.name]
        if not matches and names_no_run and len(files) == len(runs) == 1 and not earlier:
            matches = {original.name: 0}
        for spelling, count in receipt.spellings.items():
            if spelling not in matches:
                unmatched[run_name(spelling)] += count
            elif matches[spelling] >= len(runs):
                n_earlier += count
            elif count:
                of_runs[matches[spelling]].setdefault(place, []).append(spelling)
        if matches and receipt.best_q is not None:
            best_q_values.append(receipt.best_q)
        guessed = matches.get(original.name, len(runs))
        stem = _TABLE_SUFFIX.sub("", run_name(original.name))
        if guessed < len(runs) and runs[guessed].casefold() != stem.casefold():
            guesses.append((original.name, runs[guessed]))

    summary = _account(files, unmatched, guesses, max_q)
    named = [[(files[place], name) for place, names in of_run.items() for name in names] for of_run in of_runs]
    summary.warnings += _namesakes(runs, named)
    if n_earlier:
        summary.left_out.append(psm_notes.psms_of_earlier_runs(n_earlier))
    if files and not any(of_runs):
        if best_q_values and min(best_q_values) > max_q:
            cause = f"no PSM passes --max-q {max_q:g}; the best q-value is {min(best_q_values):.3g}. Raise --max-q"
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
    return of_runs, summary


def _namesakes(runs: Sequence[str], named: list[list[tuple[AcceptedPsms, str]]]) -> list[Note]:
    """Refuse, or warn, where the PSMs of one run may be those of several runs that share its name.

    ``named`` has, for each run, the files with PSMs of it and what they call it. One search tells its runs apart by
    their paths. Two searches may each have had a copy of the same run, so they only get a warning.
    """
    doubtful = {}
    for run, names in zip(runs, named, strict=True):
        by_file = defaultdict[Path, dict[str, str]](dict)
        for file, spelling in names:
            # iProphet's pepXML holds several searches.
            if folder_of(spelling) and file.receipt.format != "pepXML":
                by_file[file.original][folder_of(spelling)] = spelling
        for path, spellings in by_file.items():
            if len(spellings) > 1:
                raise InputError(
                    f"{path}: {listing(spellings.values())} lie in different folders, but would all be the run "
                    f"{run!r}. Give each run a name of its own, here too, or keep only the given run's PSMs."
                )
        if len({(file.original.parent, folder_of(spelling)) for file, spelling in names}) > 1 or _differ_in_case(names):
            doubtful[run] = [(spelling, file.original) for file, spelling in names]
    if not doubtful:
        return []
    runs_in_doubt = list(doubtful)
    return [psm_notes.psms_pooled_across_folders(runs_in_doubt, doubtful[runs_in_doubt[0]])]


def _differ_in_case(names: list[tuple[AcceptedPsms, str]]) -> bool:
    spelled = {(file.original, run_name(spelling)) for file, spelling in names}
    return len(spelled) > len({(file, name.casefold()) for file, name in spelled})


def _account(
    files: Sequence[AcceptedPsms], unmatched: Counter[str], guesses: list[tuple[str, str]], max_q: float
) -> Summary:
    receipts = [file.receipt for file in files]
    summary = Summary(
        read=_what_was_read(receipts), left_out=_what_was_left_out(receipts, max_q), warnings=_warnings_of_files(files)
    )
    if unmatched:
        summary.left_out.append(psm_notes.psms_of_other_runs(unmatched.total()))
        summary.warnings.append(psm_notes.psm_runs_not_given(sorted(unmatched)))
    if guesses:
        summary.warnings.append(psm_notes.psm_files_paired_by_name(guesses))
    if unfiltered := [path for path, receipt in files if receipt.n_psms and receipt.filtered_by == "none"]:
        summary.warnings.append(psm_notes.unfiltered_psm_files(unfiltered))
    return summary


def _what_was_read(receipts: Sequence[PsmReceipt]) -> list[Note]:
    """One line for all files of a format that were filtered alike, and then what was inferred in reading."""
    sizes = defaultdict(list)
    for receipt in receipts:
        score_name = receipt.ranked_by if receipt.filtered_by == "decoys" else None
        sizes[receipt.format, receipt.filtered_by, score_name].append(receipt.n_psms)
    lines = [psm_notes.psms_read(sum(n_psms), len(n_psms), *kind) for kind, n_psms in sizes.items()]
    return lines + list(dict.fromkeys(note for receipt in receipts for note in receipt.notes))


def _what_was_left_out(receipts: Sequence[PsmReceipt], max_q: float) -> list[Note]:
    totals = Counter[str]()
    for receipt in receipts:
        totals.update(receipt.left_out)
    lines = []
    for reason, count in totals.items():
        if reason == Reason.ABOVE_MAX_Q:
            lines.append(psm_notes.psms_above_max_q(count, max_q))
        elif reason == Reason.LOWER_RANK:
            lines.append(psm_notes.lower_ranked_psms(count, receipts[0].max_rank))
        elif reason in NO_PSM:
            lines.append(psm_notes.rows_without_psm(count, reason))
        else:
            lines.append(psm_notes.rejected_psms(count, reason))
    return lines


def _warnings_of_files(files: Sequence[AcceptedPsms]) -> list[Note]:
    """One line for all files that have the same fault, with the first file's example."""
    first_warning: dict[tuple[str, ...], Note] = {}
    paths = defaultdict(list)
    for path, receipt in files:
        for warning in receipt.warnings:
            fault = _fault(warning)
            first_warning.setdefault(fault, warning)
            paths[fault].append(path)
    return [warning.about_files(paths[fault]) for fault, warning in first_warning.items()]


def _fault(warning: Note) -> tuple[str, ...]:
    """The code and the facts, less those that are only an example."""
    if psms_pooled_despite_column.matches(warning):
        return warning.code, warning.facts["column"]
    with_example = (psm_notes.wrong_stated_masses, psm_notes.unreadable_peptides, psm_notes.reversed_psm_score)
    if any(kind.matches(warning) for kind in with_example):
        return (warning.code,)
    return warning.code, repr(warning.facts)
