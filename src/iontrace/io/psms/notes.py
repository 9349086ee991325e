"""What a summary can say about how files of identifications were found and read."""

from collections.abc import Mapping, Sequence

from iontrace.errors import counted, listing
from iontrace.notes import File, note

MAX_RANK_ADVICE = "after a chimeric search, --max-rank takes more"


@note
def psm_files_of_tool(tool: str, files: Sequence[File]) -> str:
    return f"of {tool}'s output, only {counted(len(files), 'file')} of PSMs: {listing(files, 2)}"


@note
def files_without_psms(files: Sequence[File]) -> str:
    return f"passed over {counted(len(files), 'file')} in no format of PSMs: {listing(files, 3)}"


@note
def repeated_psm_tables(files: Sequence[File]) -> str:
    return f"passed over {counted(len(files), 'table')} whose run has another file: {listing(files, 3)}"


@note
def only_best_hits(max_rank: int) -> str:
    hits = "the best hit" if max_rank == 1 else f"the {max_rank} best hits"
    return f"only {hits} to each spectrum; {MAX_RANK_ADVICE}"


@note
def recognised_psm_columns(columns_by_role: Mapping[str, str]) -> str:
    return "the column " + ", ".join(f"{column!r} as {role}" for role, column in columns_by_role.items())


@note
def spare_psm_columns(columns: Sequence[str]) -> str:
    return f"no use is made of the column {listing(columns, 12)}"


@note
def unused_psm_columns(columns: Sequence[str], roles: Sequence[str]) -> str:
    """No column has one of these ``roles``, though it matters and these seem to."""
    remedy = " or ".join(f"'{role}={columns[0]}'" for role in roles)
    return f"No use is made of the column {listing(columns)}. To use it, pass --columns {remedy}."


@note
def absent_psm_columns() -> str:
    return "The table has none of the columns that --columns names, and was read without them."


@note
def guessed_psm_charges() -> str:
    return "Some PSMs state no charge. Each was sought at its likeliest: one more than its K, R and H, from 2 to 4."


@note
def psms_pooled_despite_column(column: str, run: str, values: Sequence[str]) -> str:
    return (
        f"PSMs of one run were pooled though they differ in the column {column!r}: {run!r} has {listing(values)}. "
        "If these are different runs, give each a name of its own."
    )
