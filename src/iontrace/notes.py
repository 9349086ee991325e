"""The lines of a summary. Each is data: a code, and its facts. The sentence is made from those.

A package declares the lines that it can say in its own ``notes.py``, one function with ``@note`` for each. The
function's name is the code, and its arguments are the facts. Both are stored, so they keep their names, while the
sentence may be reworded. Code looks at a line's code and facts, and never at its words.
"""

import inspect
from collections.abc import Callable, Iterable, Mapping
from pathlib import PurePath
from typing import Any, Generic, ParamSpec

from iontrace.errors import listing

Facts = ParamSpec("Facts")
#: A file as a fact. The function that makes the sentence gets it as text.
File = str | PurePath
_MOST_FILES = 3


class Note(str):
    """A line of a summary. It is a string, so that it prints as its sentence."""

    code: str
    #: Plain values, as JSON holds them.
    facts: dict[str, Any]

    def __new__(cls, sentence: str, code: str, facts: dict[str, Any]) -> "Note":
        line = super().__new__(cls, sentence)
        line.code = code
        line.facts = facts
        return line

    def __reduce__(self) -> tuple[type["Note"], tuple[str, str, dict[str, Any]]]:
        return Note, self.as_data()

    def as_data(self) -> tuple[str, str, dict[str, Any]]:
        """What ``Note`` is made of."""
        return str(self), self.code, self.facts

    def about_file(self, file: File) -> "Note":
        """The same line, opening with the file that it is about."""
        return Note(f"{file}: {self}", self.code, self.facts | {"about_files": [str(file)]})

    def without_file(self) -> "Note":
        """Undoes ``about_file``."""
        facts = dict(self.facts)
        (file,) = facts.pop("about_files")
        return Note(self.removeprefix(f"{file}: "), self.code, facts)

    def about_files(self, files: Iterable[File]) -> "Note":
        """The same line, said once for several files, whose names are quoted."""
        names = [str(file) for file in files]
        return Note(f"{listing(names, _MOST_FILES)}: {self}", self.code, self.facts | {"about_files": names})


class NoteKind(Generic[Facts]):
    """Makes the notes of one code."""

    def __init__(self, sentence: Callable[Facts, str]) -> None:
        self.code = sentence.__name__
        self.sentence = sentence

    def __call__(self, *args: Facts.args, **kwargs: Facts.kwargs) -> Note:
        given = inspect.signature(self.sentence).bind(*args, **kwargs)
        given.apply_defaults()
        given.arguments.update(_plain(given.arguments))
        return Note(self.sentence(*given.args, **given.kwargs), self.code, dict(given.arguments))

    def matches(self, line: Note) -> bool:
        return line.code == self.code


def note(sentence: Callable[Facts, str]) -> NoteKind[Facts]:
    """Declare a kind of line. ``sentence`` gets its arguments as plain values: any sequence comes as a list."""
    return NoteKind(sentence)


def without(lines: Iterable[Note], *kinds: NoteKind[...]) -> list[Note]:
    return [line for line in lines if not any(kind.matches(line) for kind in kinds)]


def _plain(fact: Any) -> Any:
    if isinstance(fact, str | PurePath):
        return str(fact)
    if hasattr(fact, "tolist"):
        return _plain(fact.tolist())
    if fact is None or isinstance(fact, int | float):
        return fact
    if isinstance(fact, Mapping):
        return {str(name): _plain(value) for name, value in fact.items()}
    return [_plain(value) for value in fact]
