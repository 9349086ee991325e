"""What an export can say about the rows that it left out and the names that it changed."""

from collections.abc import Sequence

from iontrace.errors import counted, listing
from iontrace.notes import File, note

#: A line quotes this many names of ions, peptides or proteins, and counts the rest.
N_EXAMPLES = 3


def _quoted(examples: Sequence[str], n_names: int) -> str:
    n_further = n_names - len(examples)
    return f"{listing(examples)} and {n_further:,} more" if n_further else listing(examples)


@note
def unexported_empty_rows(n_rows: int, row_kind: str) -> str:
    """``row_kind`` is protein, peptide, ion or feature."""
    return f"{counted(n_rows, row_kind)} without a value"


@note
def unexported_empty_samples(names: Sequence[str], kind: str) -> str:
    """``kind`` is sample or run."""
    return f"{counted(len(names), kind)} without a value: {listing(names)}"


@note
def unexported_ions_over_limit(n_ions: int) -> str:
    return f"{counted(n_ions, 'ion')} over the limit for one protein"


@note
def names_with_apostrophes(file: File, n_names: int, examples: Sequence[str]) -> str:
    return (
        f"{file}: {counted(n_names, 'name')} got a leading apostrophe, to stay text in a spreadsheet: "
        f"{_quoted(examples, n_names)}. For a program other than iontrace, --exact-names leaves it off."
    )


@note
def msstats_renumbered_replicates() -> str:
    return (
        "Replicates are numbered through all conditions, as MSstats takes a BioReplicate that is in two conditions "
        "for one subject. If the samples are paired, edit that column."
    )


@note
def msstats_shared_peptides(n_peptides: int, examples: Sequence[str]) -> str:
    return (
        f"{counted(n_peptides, 'peptide')} in more than one protein: {_quoted(examples, n_peptides)}. "
        "MSstats expects each in one, so remove or rename them first."
    )
