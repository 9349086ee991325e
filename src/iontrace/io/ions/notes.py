"""What a summary can say about an ion table. A warning is said with ``about_file``.

The functions without ``@note`` are wording that a line shares with an error or with the name of a filter.
"""

from collections.abc import Sequence

from iontrace.errors import counted, listing
from iontrace.notes import File, note

ONE_CHANNEL_REMEDY = (
    "Keep the rows of one channel, or give a long table with a column for it and pass --columns channel=COLUMN."
)


def _first_few(first_names: Sequence[str], n_names: int) -> str:
    """As ``listing``, where only the first names were kept."""
    n_more = n_names - len(first_names)
    shown = listing(first_names, len(first_names))
    return f"{shown} and {n_more:,} more" if n_more else shown


# What was read


@note
def generic_ion_table(kind: str, n_rows: int) -> str:
    return f"{kind} of {counted(n_rows, 'row')}"


@note
def foreign_ion_table(
    kind: str,
    n_rows: int,
    first_intensity_column: str,
    n_intensity_columns: int,
    ms1_column: str | None,
    protein_column: str,
    sample_column: str | None,
    unused_q_value_columns: Sequence[str],
) -> str:
    origins = f"intensities from {_first_few([first_intensity_column], n_intensity_columns)}"
    if ms1_column is not None:
        origins += f" and {ms1_column!r}"
    origins += f", proteins from {protein_column!r}"
    if sample_column:
        origins += f", samples from {sample_column!r}"
    if unused_q_value_columns:
        origins += f"; not filtered on {listing(unused_q_value_columns, 8)}"
    return f"{kind}, {counted(n_rows, 'row')}; {origins}"


# What was left out. A summary lists these under a heading. Given a ``file``, each is a warning that stands alone.


def _left_out(count: int, noun: str, reason: str, file: File | None) -> str:
    line = f"{counted(count, noun)}: {reason}"
    return line if file is None else f"{file}: left out {line}."


def above_limit(columns: Sequence[str], limit: float, option: str) -> str:
    return f"{' or '.join(columns)} above {limit:g} ({option})"


@note
def filtered_ion_rows(n_rows: int, reason: str, file: File | None) -> str:
    """``reason`` is the name of a filter, such as ``decoy`` or that of a format's ``Rule``."""
    return _left_out(n_rows, "row", reason, file)


@note
def ion_rows_above_q_value(n_rows: int, columns: Sequence[str], limit: float, option: str, file: File | None) -> str:
    return _left_out(n_rows, "row", above_limit(columns, limit, option), file)


@note
def flagged_intensities(n_values: int, flag: str, file: File | None) -> str:
    return _left_out(n_values, "value", flag, file)


@note
def intensities_above_q_value(n_values: int, max_q: float, file: File | None) -> str:
    return _left_out(n_values, "value", above_limit(["q-value"], max_q, "--max-q"), file)


@note
def repeated_intensities(n_repeats: int, are_summed: bool, file: File | None) -> str:
    relation = "added to" if are_summed else "equal to"
    return _left_out(n_repeats, "repeat", f"{relation} another value of the same ion and sample", file)


# Warnings about columns


@note
def no_channel_q_values() -> str:
    return "--max-channel-q has no effect, as there is no 'Channel.Q.Value'."


@note
def dropped_mean_columns(columns: Sequence[str]) -> str:
    return f"took {listing(columns, len(columns))} for means or sums, and not for samples."


@note
def suspected_mean_columns(columns: Sequence[str]) -> str:
    return (
        f"took {listing(columns, len(columns))} for samples, but in the first rows each is the mean or "
        "sum of other columns. Remove any that is no sample."
    )


@note
def unlikely_sample_columns(samples: Sequence[str]) -> str:
    return f"every further column is a sample, {listing(samples)} too. Remove any that is not."


@note
def unused_text_columns(columns: Sequence[str]) -> str:
    return f"no use is made of the column {listing(columns)}, which holds text."


@note
def unused_ion_columns(columns: Sequence[str], meaning: str | None, can_be_mapped: bool, may_be_sample: bool) -> str:
    """``can_be_mapped`` if ``--columns`` takes the meaning as a role for this table."""
    sentence = f"no use is made of the column {listing(columns, len(columns))}."
    if can_be_mapped:
        sentence += f' To use it, pass --columns "{meaning}={columns[0]}".'
    elif meaning in ("target", "probability"):
        sentence += " If it shows that some rows are decoys or doubtful, remove those."
    if may_be_sample:
        sentence += " If it is a sample, give it another name."
    return sentence


# Warnings about rows


@note
def ion_rows_without_protein(n_rows: int) -> str:
    return f"left out {counted(n_rows, 'row')} without a protein."


@note
def merged_ion_rows(n_rows: int, is_long_table: bool, differing_columns: Sequence[str]) -> str:
    if is_long_table:
        alike = "protein, ion and sample, keeping the largest value"
    else:
        alike = "protein and ion, keeping the largest value in each sample"
    differing = f" They differ in {listing(differing_columns)}." if differing_columns else ""
    return f"merged {counted(n_rows, 'row')} into others of the same {alike}.{differing}"


@note
def rows_of_further_fractions(n_rows: int) -> str:
    return f"{counted(n_rows, 'row')} of further fractions. Each run is a sample of its own."


@note
def mixed_contaminant_groups(n_groups: int, first_groups: Sequence[str]) -> str:
    return (
        f"left out {counted(n_groups, 'protein group')} in which a contaminant is grouped with other "
        f"proteins: {_first_few(first_groups, n_groups)}. Pass --keep-contaminants to keep them."
    )


@note
def most_ion_rows_left_out(n_left_out: int, n_rows: int) -> str:
    return f"{n_left_out / n_rows:.0%} of the rows were left out. Check that the reasons are meant."


@note
def suspected_logarithms(largest: float) -> str:
    return f"the largest value is {largest:g}. If these are logarithms, undo that first."


def ions_differing_in_label(n_ions: int, column: str, examples: Sequence[str]) -> str:
    return (
        f"{counted(n_ions, 'ion')} of {column!r} differ from another only in an "
        f"isotope label, such as {listing(examples)}."
    )


@note
def pooled_isotope_labels(n_ions: int, column: str, examples: Sequence[str]) -> str:
    cause = ions_differing_in_label(n_ions, column, examples)
    return f"{cause} Their channels are pooled in the protein. {ONE_CHANNEL_REMEDY}"


def option_to_split_sample(column: str, may_be_channel: bool) -> str:
    option = f'--columns "sample={column}"'
    if may_be_channel:
        option += f', or "channel={column}" to join it to the sample\'s name'
    return option


@note
def pooled_runs_of_sample(sample: str, column: str, may_be_channel: bool) -> str:
    return (
        f"the sample {sample!r} has rows that differ in {column!r}, and they are pooled. "
        f"Unless they are its fractions, pass {option_to_split_sample(column, may_be_channel)}."
    )
