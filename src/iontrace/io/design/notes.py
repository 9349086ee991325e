"""What a summary can say about a design."""

from collections.abc import Sequence

from iontrace.errors import counted, listing
from iontrace.notes import File, note


@note
def spare_design_rows(file: File, names: Sequence[str]) -> str:
    return f"{file}: no data for {counted(len(names), 'row')}: {listing(names)}."


@note
def absent_fractions(samples: Sequence[str]) -> str:
    return f"Some fractions are absent for {listing(samples)}, whose sums will be too low."


@note
def skipped_fractions(samples: Sequence[str]) -> str:
    return f"A fraction was skipped for {listing(samples)}, whose sums will be too low."
