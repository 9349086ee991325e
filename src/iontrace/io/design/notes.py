"""What a summary can say about a design."""

from collections.abc import Mapping, Sequence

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


@note
def design_format(kind: str, columns: Mapping[str, Sequence[str]]) -> str:
    """``columns`` has the file's column for each role. Only a condition can be made of several."""
    sources = "".join(f", {role} from {' and '.join(names)!r}" for role, names in columns.items())
    return f"read as {kind}{sources}."


@note
def runs_from_file_column(column: str) -> str:
    return f"took the runs from {column!r}, as no sample is named as the data are."


@note
def no_condition_column(column: str, condition: str) -> str:
    return f"with no column {column!r}, all samples have the condition {condition!r}."


@note
def unused_design_columns(columns: Sequence[str], roles: Sequence[str]) -> str:
    return f"no use is made of the column {listing(columns)}. Those of a design are {listing(roles, 9)}."


@note
def unreadable_design_columns(columns: Sequence[str]) -> str:
    return f"left out the column {listing(columns)}, which is repeated or does not hold single values."


@note
def varying_design_columns(columns: Sequence[str]) -> str:
    return f"left out the column {listing(columns)}, which has several values for one sample."


@note
def labels_differing_in_case(role: str, names: Sequence[str]) -> str:
    plural = "batches" if role == "batch" else f"{role}s"
    return f"the {plural} {listing(names)} differ only in case, and were kept apart."


@note
def cells_differing_in_case(column: str, names: Sequence[str]) -> str:
    """For a column that a condition or a sample's name is put together from."""
    return f"the names {listing(names)} in {column!r} differ only in case, and were kept apart."
