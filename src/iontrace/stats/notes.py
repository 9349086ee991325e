"""What a summary can say about a comparison of conditions."""

from collections.abc import Sequence

from iontrace.errors import counted, listing
from iontrace.notes import note


def _first_few(first_names: Sequence[str], n_names: int) -> str:
    """As ``listing`` gives all the names."""
    quoted = listing(first_names, len(first_names))
    if n_names > len(first_names):
        return f"{quoted} and {n_names - len(first_names):,} more"
    return quoted


def lack_of_replicates(conditions: Sequence[str]) -> str:
    """Opens both a warning and an error."""
    subject = "Each of" if len(conditions) > 1 else "Condition"
    return f"{subject} {listing(conditions)} has only one biological replicate"


def confounding(n_contrasts: int, first_contrasts: Sequence[str]) -> str:
    """Opens both a warning and an error."""
    contrasts = _first_few(first_contrasts, n_contrasts)
    return f"Batches are confounded with conditions in {contrasts}: no batch links the two sides"


def _calls(contrast: str, n_up: int, n_down: int, n_tested: int) -> str:
    return f"{contrast}: {n_up:,} up and {n_down:,} down, of {n_tested:,} tested"


@note
def compared_replicates(n_replicates: int, n_conditions: int, n_samples: int, n_batches: int) -> str:
    sentence = f"{counted(n_replicates, 'biological replicate')} of {counted(n_conditions, 'condition')}"
    if n_samples > n_replicates:
        sentence += f", averaged from {n_samples:,} samples"
    if n_batches > 1:
        sentence += f", in {n_batches:,} batches"
    return sentence


@note
def contrast_calls(contrast: str, n_up: int, n_down: int, n_tested: int) -> str:
    return _calls(contrast, n_up, n_down, n_tested)


@note
def contrast_calls_by_null(
    contrast: str, n_up: int, n_down: int, n_tested: int, min_fold: float, max_p_value: float, n_null_calls: int
) -> str:
    cutoffs = f"{min_fold:g}-fold and p ≤ {max_p_value:.2g}"
    return f"{_calls(contrast, n_up, n_down, n_tested)}; {cutoffs}, where the null has {n_null_calls:,}"


@note
def further_contrasts(n_contrasts: int) -> str:
    return f"and {counted(n_contrasts, 'further contrast')}"


@note
def tests_with_imputed_values(n_tests: int) -> str:
    return f"{counted(n_tests, 'test')} with imputed values, counted in n_imputed"


@note
def tests_without_values(n_tests: int) -> str:
    return f"{counted(n_tests, 'test')} for lack of values or of variance"


@note
def unlinked_tests(n_tests: int, n_proteins: int, first_proteins: Sequence[str]) -> str:
    return f"{counted(n_tests, 'test')} where no ion links the two conditions: {_first_few(first_proteins, n_proteins)}"


@note
def unlinked_protein_values(n_values: int) -> str:
    return f"{counted(n_values, 'protein value')} that no ion links to the others of the condition"


@note
def uncompared_samples(samples: Sequence[str]) -> str:
    return f"{counted(len(samples), 'sample')} without a condition took no part: {listing(samples)}."


@note
def replicates_across_batches(replicates: Sequence[Sequence[str]]) -> str:
    """Each is a condition and a replicate."""
    names = [f"{condition} {replicate}" for condition, replicate in replicates]
    return (
        f"Replicate {listing(names, 3)} is in several batches, and was averaged as a technical replicate. "
        "If those samples are biological replicates, give each a number of its own."
    )


@note
def unreplicated_conditions(conditions: Sequence[str], n_contrasts: int) -> str:
    return f"{lack_of_replicates(conditions)}, so {counted(n_contrasts, 'contrast')} could not be tested."


@note
def untested_confounded_contrasts(n_contrasts: int, first_contrasts: Sequence[str]) -> str:
    return f"{confounding(n_contrasts, first_contrasts)}, so {counted(n_contrasts, 'contrast')} could not be tested."


@note
def tested_confounded_contrasts(n_contrasts: int, first_contrasts: Sequence[str]) -> str:
    return f"{confounding(n_contrasts, first_contrasts)}. A change there may be a batch effect."


@note
def ignored_batches() -> str:
    return "This test ignores batches; the moderated test allows for them."


@note
def null_of_other_size(group_sizes: Sequence[int], n_contrasts: int) -> str:
    smaller, larger = group_sizes
    return (
        f"The experimental null has groups of {smaller} and {larger}, unlike {counted(n_contrasts, 'contrast')}. "
        "Its count of false calls holds only roughly there."
    )


@note
def too_few_calls_for_null(n_contrasts: int, fdr: float) -> str:
    return (
        f"Too few calls in {counted(n_contrasts, 'contrast')} for the null to show an FDR of {fdr:g}. "
        "Half of all contrasts without any change get some; use a correction instead."
    )


@note
def unrecorded_sample_groups() -> str:
    return (
        "An earlier version made this result, and did not record which samples a protein's ions link, so a call "
        "may rest on no shared ion. Run the command that made it again, or `iontrace add DIR --refit`."
    )


@note
def conditions_normalized_apart() -> str:
    return "Conditions were normalised apart, so a difference in their loading counts as a change."


@note
def centred_batches_in_test() -> str:
    return (
        "Batches were centred, which uses up degrees of freedom that this test does not know of. Its p-values "
        "are too small, most with small batches; use the moderated test."
    )
