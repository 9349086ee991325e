"""A summary in a store: its sentences, and beside them the code and the facts of each."""

import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from iontrace.notes import Note

Sections = dict[str, list[Note]]
#: The code of a released line that no later work acts on. It has no facts.
SENTENCE_ONLY = "sentence_only"

#: Formats 1 and 2 have only sentences. These are theirs, so they stay as they are when ours are reworded.
_RELEASED_SENTENCES = {
    "added_samples": re.compile(r"since added: .*"),
    "bad_files": re.compile(r".*, named in the warnings"),
    "skipped_file": re.compile(r"Skipped (?P<file>.*?): .*", re.DOTALL),
    "spare_design_rows": re.compile(r".*: no data for .*"),
    "absent_fractions": re.compile(r".*, whose sums will be too low\."),
    "controlled_library": re.compile(r".*, at a cohort-wide FDR of .*"),
}
#: Under "written", those formats have the names of files as well as sentences.
_RELEASED_FILE_NAME = re.compile(r"[^ ]+")


def notes_of(*summaries: Sections) -> list[tuple[str, str, dict[str, Any]]]:
    """For the ``notes`` of a record: each distinct sentence, with its code and facts."""
    lines = (line for summary in summaries for section in with_released_notes(summary).values() for line in section)
    return [(str(line), line.code, _finite(line.facts)) for line in dict.fromkeys(lines)]


def stored_summary(record: Mapping[str, Any]) -> Sections:
    """What the job that last wrote a result said, with its ``work`` as a further section."""
    return _with_notes(record["summary"] | {"work": record.get("work", [])}, record)


def ions_summary(record: Mapping[str, Any]) -> Sections:
    """What a result's jobs said on the way to its cube."""
    return _with_notes(record["ions_summary"], record)


def with_released_notes(summary: Mapping[str, Iterable[str]]) -> Sections:
    """Make a note of each line that is a bare sentence."""
    return {section: [_recognised(line, section) for line in lines] for section, lines in summary.items()}


def _with_notes(summary: Mapping[str, Iterable[str]], record: Mapping[str, Any]) -> Sections:
    notes = {sentence: Note(sentence, code, facts) for sentence, code, facts in record.get("notes", ())}
    return with_released_notes(
        {section: [notes.get(line, line) for line in lines] for section, lines in summary.items()}
    )


def _recognised(line: str, section: str) -> Note:
    if isinstance(line, Note):
        return line
    if section == "written" and _RELEASED_FILE_NAME.fullmatch(line):
        return Note(line, "written_file", {"file_name": line})
    for code, pattern in _RELEASED_SENTENCES.items():
        if found := pattern.fullmatch(line):
            return Note(line, code, {"file_name": Path(found["file"]).name} if code == "skipped_file" else {})
    return Note(line, SENTENCE_ONLY, {})


def _finite(fact: Any) -> Any:
    """JSON has no NaN and no infinity, and other readers of zarr would refuse a record with them. They become null."""
    if isinstance(fact, dict):
        return {name: _finite(value) for name, value in fact.items()}
    if isinstance(fact, list):
        return [_finite(value) for value in fact]
    return None if isinstance(fact, float) and not math.isfinite(fact) else fact
