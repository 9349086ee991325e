"""Which run each accepted PSM is of, with an account of every PSM that was read."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from iontrace.errors import InputError, counted, listing
from iontrace.identity.placement import RunMatcher, folder_of
from iontrace.identity.psm_file import PsmReceipt
from iontrace.io.files import run_name
from iontrace.io.psms.columns import MAX_RANK_ADVICE, NO_PSM, NOT_BEST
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
            guesses.append(f"{original.name} -> {runs[guessed]}")

    summary = _account(files, unmatched, guesses)
    named = [[(files[place], name) for place, names in of_run.items() for name in names] for of_run in of_runs]
    summary.warnings += _namesakes(runs, named)
    if n_earlier:
        summary.left_out.append(f"{counted(n_earlier, 'PSM')}: of runs that the result has already")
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


def _namesakes(runs: Sequence[str], named: list[list[tuple[AcceptedPsms, str]]]) -> list[str]:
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


def _differ_in_case(names: list[tuple[AcceptedPsms, str]]) -> bool:
    spelled = {(file.original, run_name(spelling)) for file, spelling in names}
    return len(spelled) > len({(file, name.casefold()) for file, name in spelled})


def _account(files: Sequence[AcceptedPsms], unmatched: Counter[str], guesses: list[str]) -> Summary:
    summary = Summary()
    left_out = Counter[str]()
    sizes = defaultdict(list)
    for file in files:
        left_out.update(file.receipt.left_out)
        sizes[file.receipt.description].append(file.receipt.n_psms)
    for description, counts in sizes.items():
        summary.read.append(f"{counted(sum(counts), 'PSM')} in {counted(len(counts), 'file')}: {description}")
    summary.read += list(dict.fromkeys(note for file in files for note in file.receipt.notes))
    for reason, count in left_out.items():
        advice = f"; {MAX_RANK_ADVICE}" if reason == NOT_BEST else ""
        summary.left_out.append(f"{counted(count, 'row' if reason.startswith(NO_PSM) else 'PSM')}: {reason}{advice}")
    # One line for each kind of warning, with the first file's example.
    warned = defaultdict[str, list[tuple[Path, str]]](list)
    for file in files:
        for warning in file.receipt.warnings:
            warned[warning.partition(":")[0]].append((file.original, warning))
    summary.warnings += [f"{listing((path for path, _ in alike), 3)}: {alike[0][1]}" for alike in warned.values()]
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
