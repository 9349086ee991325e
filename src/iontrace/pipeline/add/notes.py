"""What a summary can say about an addition."""

from collections.abc import Sequence

from iontrace.errors import counted, listing
from iontrace.notes import File, Note, note


@note
def added_samples(n_samples: int) -> str:
    return f"since added: {counted(n_samples, 'sample')}"


def of_addition(line: Note) -> Note:
    """The same line, marked as being about added runs."""
    return Note(f"added: {line}", line.code, line.facts | {"of_addition": True})


@note
def samples_after_addition(n_samples: int) -> str:
    return f"the result now has {counted(n_samples, 'sample')}; earlier values are unchanged"


@note
def outnumbered_fit(result: File, n_fitted_samples: int) -> str:
    return (
        f"The added samples now outnumber the {n_fitted_samples:,} that the fit was made from. "
        f"`iontrace add {result} --refit` would learn from all."
    )


@note
def design_without_new_samples(result: File, design: File) -> str:
    return (
        "--design is for new samples, and none is new. "
        f"To label the others anew, run `iontrace lfq {result} --out {result} --design {design}`."
    )


@note
def ids_without_new_samples() -> str:
    return "--ids is for new samples, and none is new. To change the others' identifications, use `iontrace run`."


@note
def runs_already_in_result(n_runs: int) -> str:
    return f"{counted(n_runs, 'run')} that the result has already"


@note
def refitted_cube(result: File, n_samples: int) -> str:
    return f"{result}: a stored cube of {counted(n_samples, 'sample')}"


def how_to_name_ions(table_examples: Sequence[str], result_examples: Sequence[str]) -> str:
    """For an error or a warning about a table whose ions the result lacks."""
    return (
        f"It has {listing(table_examples)}, and the result has {listing(result_examples)}. "
        "Name proteins and ions as the first table did"
    )


@note
def few_ions_in_result(
    file: File, n_shared: int, n_ions: int, table_examples: Sequence[str], result_examples: Sequence[str]
) -> str:
    return (
        f"{file}: the result has only {n_shared:,} of its {n_ions:,} ions. "
        f"{how_to_name_ions(table_examples, result_examples)}; if they are, use --refit."
    )


@note
def ions_outside_stored_fit(n_ions: int) -> str:
    return f"{counted(n_ions, 'ion')} that the stored fit does not use"


@note
def ions_kept_for_refit(n_ions: int) -> str:
    return f"{counted(n_ions, 'ion')} that the result lacks; kept for --refit"
