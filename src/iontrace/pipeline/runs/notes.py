"""What a summary can say about the stages from runs to evidence."""

from iontrace.errors import counted
from iontrace.notes import File, note


@note
def bad_files(n_files: int) -> str:
    return f"{counted(n_files, 'bad file')}, named in the warnings"


@note
def skipped_file(file_name: str, fault: str) -> str:
    return f"Skipped {fault}"


@note
def further_skipped_files(n_files: int, listed_in: File) -> str:
    return f"Skipped {rest_of_faults(n_files, listed_in)}"


def rest_of_faults(n_files: int, listed_in: File) -> str:
    """Ends a list of bad files, in a warning or in an error."""
    return f"... and {n_files:,} more, all listed in {listed_in}"


@note
def psms_outside_library(n_psms: int) -> str:
    return f"{counted(n_psms, 'PSM')}: the library lacks the ion; --refit considers them"
