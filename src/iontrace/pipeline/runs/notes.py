"""What a summary can say about the stages from runs to evidence."""

from iontrace.errors import counted
from iontrace.notes import note


@note
def bad_files(n_files: int) -> str:
    return f"{counted(n_files, 'bad file')}, named in the warnings"


@note
def skipped_file(file_name: str, fault: str) -> str:
    return f"Skipped {fault}"
