"""A summary in a store: its sentences, and beside them the data of those that are notes."""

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


def notes_of(*summaries: Mapping[str, Iterable[str]]) -> list[tuple[str, str, dict[str, Any]]]:
    """For the ``notes`` of a record."""
    lines = (line for summary in summaries for section in summary.values() for line in section)
    return list({line: line.as_data() for line in lines if isinstance(line, Note)}.values())


def ions_summary(record: Mapping[str, Any]) -> Sections:
    """What a result's jobs said on the way to its cube."""
    notes = {sentence: Note(sentence, code, facts) for sentence, code, facts in record.get("notes", ())}
    sections = {name: [notes.get(line, line) for line in lines] for name, lines in record["ions_summary"].items()}
    return with_released_notes(sections)


def with_released_notes(summary: Mapping[str, Iterable[str]]) -> Sections:
    return {name: [_recognised(line) for line in lines] for name, lines in summary.items()}


def _recognised(line: str) -> Note:
    if isinstance(line, Note):
        return line
    for code, pattern in _RELEASED_SENTENCES.items():
        if found := pattern.fullmatch(line):
            return Note(line, code, {"file_name": Path(found["file"]).name} if code == "skipped_file" else {})
    return Note(line, SENTENCE_ONLY, {})
