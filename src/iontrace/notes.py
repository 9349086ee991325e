"""The lines of a summary that later work acts on. Each is data: a code and its facts. The sentence is made from those.

A note is a string too, so it stands among the lines that are only for reading. Code looks at ``code_of`` a line and at
its ``facts``, and never at its words.
"""

from collections.abc import Callable, Iterable
from enum import StrEnum
from typing import Any

from iontrace.errors import counted, listing


class Code(StrEnum):
    """The values are stored."""

    ADDED_SAMPLES = "added_samples"
    BAD_FILES = "bad_files"
    SKIPPED_FILE = "skipped_file"
    SPARE_DESIGN_ROWS = "spare_design_rows"
    ABSENT_FRACTIONS = "absent_fractions"
    SKIPPED_FRACTIONS = "skipped_fractions"
    CONTROLLED_LIBRARY = "controlled_library"
    UNCONTROLLED_LIBRARY = "uncontrolled_library"


def _library(n_ions: int, n_proteins: int) -> str:
    return f"a library of {counted(n_ions, 'ion')} in {counted(n_proteins, 'protein group')}"


_TOO_LOW = "whose sums will be too low."
_SENTENCES: dict[Code, Callable[..., str]] = {
    Code.ADDED_SAMPLES: lambda n_samples: f"since added: {counted(n_samples, 'sample')}",
    Code.BAD_FILES: lambda n_files: f"{counted(n_files, 'bad file')}, named in the warnings",
    Code.SKIPPED_FILE: lambda file_name, fault: f"Skipped {fault}",
    Code.SPARE_DESIGN_ROWS: lambda file, names: f"{file}: no data for {counted(len(names), 'row')}: {listing(names)}.",
    Code.ABSENT_FRACTIONS: lambda samples: f"Some fractions are absent for {listing(samples)}, {_TOO_LOW}",
    Code.SKIPPED_FRACTIONS: lambda samples: f"A fraction was skipped for {listing(samples)}, {_TOO_LOW}",
    Code.CONTROLLED_LIBRARY: lambda fdr, **size: f"{_library(**size)}, at a cohort-wide FDR of {fdr:g}",
    Code.UNCONTROLLED_LIBRARY: lambda **size: f"{_library(**size)}, with no decoys to control its FDR",
}


class Note(str):
    code: Code
    #: Plain values, as JSON holds them.
    facts: dict[str, Any]

    def __new__(cls, sentence: str, code: str, facts: dict[str, Any]) -> "Note":
        made = super().__new__(cls, sentence)
        made.code, made.facts = Code(code), facts
        return made

    def __reduce__(self) -> tuple[type["Note"], tuple[str, str, dict[str, Any]]]:
        return Note, self.as_data()

    def as_data(self) -> tuple[str, str, dict[str, Any]]:
        """What ``Note`` is made of."""
        return str(self), self.code.value, self.facts


def note(code: Code, **facts: Any) -> str:
    return Note(_SENTENCES[code](**facts), code, facts)


def code_of(line: str) -> Code | None:
    return line.code if isinstance(line, Note) else None


def without(lines: Iterable[str], *codes: Code) -> list[str]:
    return [line for line in lines if code_of(line) not in codes]
