"""The examples of the manual, run in the current folder."""

import re
import shlex
from pathlib import Path

from iontrace.cli.main import main

DOCS = Path(__file__).parent.parent / "docs"


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL)


def commands(page):
    lines = re.findall(r"^iontrace (.*)", "".join(examples(page, "sh")), re.MULTILINE)
    return [shlex.split(line, comments=True) for line in lines]


def run(page, only=""):
    chosen = [words for words in commands(page) if words[0].startswith(only)]
    assert chosen
    for words in chosen:
        assert main([own for word in words for own in _expanded(word)]) == 0, words


def _expanded(word):
    return sorted(map(str, Path().glob(word))) or [word]


def execute(*pages, **names):
    """Return the names that the Python examples leave."""
    for example in (own for page in pages for own in examples(page, "python")):
        exec(example, names)
    return names
