"""What a summary can say about the inputs and the options of ``lfq`` and ``compare``."""

from collections.abc import Mapping, Sequence

from iontrace.errors import counted, listing
from iontrace.notes import File, note


@note
def stored_cube_source(result: File) -> str:
    """Comes before the lines that tell what that result read."""
    return f"{result}: a stored cube, which came from"


@note
def preset_normalization_without_times() -> str:
    return "The ions have no times, so the preset's rt normalisation became directlfq's."


@note
def settings_not_taken_over(result: File, settings: Mapping[str, object]) -> str:
    options = []
    for name, value in settings.items():
        flag = f"--{name.replace('_', '-')}"
        options.append(flag if value is True else f"{flag} {value}")
    return f"Not taken over from {result}: {' '.join(options)}. Give that again to keep it."


@note
def fractions_already_summed(normalization: str) -> str:
    return (
        f"The cube holds sums of fractions, as `iontrace run` grouped and normalised them ({normalization}). "
        "To change either, run that again."
    )


@note
def protein_table_may_be_logarithms(file: File, largest_value: float) -> str:
    return f"{file}: the largest value is {largest_value:g}. If these are logarithms, undo that first."


@note
def protein_table_hides_unlinked_samples(file: File, result: File, n_proteins: int) -> str:
    return (
        f"{file}: in {counted(n_proteins, 'protein')}, some samples share no ion with the others, so their ratios "
        f"mean nothing. The table does not say which. Compare the folder {result} instead."
    )


@note
def excluded_samples(samples: Sequence[str]) -> str:
    return f"{counted(len(samples), 'sample')}: {listing(samples)}"


@note
def features_normalized_for_comparison() -> str:
    return "The features' areas are raw, so they were normalised by the method `rt`. For another, use `iontrace lfq`."
