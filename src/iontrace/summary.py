"""The account of a job or a step: what was read, left out, found and written."""

import logging
from dataclasses import dataclass, field

from iontrace.notes import Note


@dataclass
class Summary:
    """A job stores it with its result."""

    read: list[Note] = field(default_factory=list)
    left_out: list[Note] = field(default_factory=list)
    found: list[Note] = field(default_factory=list)
    written: list[Note] = field(default_factory=list)
    warnings: list[Note] = field(default_factory=list)

    def extend(self, lines: dict[str, list[Note]]) -> None:
        for section, further in lines.items():
            getattr(self, section).extend(further)

    def log_warnings(self) -> None:
        for warning in self.warnings:
            logging.getLogger("iontrace").warning(warning)

    def as_attrs(self) -> dict[str, list[str]]:
        """For the dataset that a step returns."""
        sections = ("read", "left_out", "found", "warnings")
        return {section: [str(line) for line in getattr(self, section)] for section in sections}
