"""What a summary can say about normalisation, fractions and the proteins."""

from collections.abc import Sequence

from iontrace.errors import counted, listing, spanned
from iontrace.notes import note


@note
def unknown_housekeeping_proteins(n_proteins: int, first_proteins: Sequence[str]) -> str:
    names = listing(first_proteins, len(first_proteins))
    if n_proteins > len(first_proteins):
        names += f" and {n_proteins - len(first_proteins):,} more"
    return f"Housekeeping proteins not in the data: {names}."


@note
def unnormalized_samples(names: Sequence[str], are_runs: bool) -> str:
    """The runs of a fraction are normalised as samples are."""
    noun = "run" if are_runs else "sample"
    return (
        f"{counted(len(names), noun)} without an ion in common with the reference {noun}s, "
        f"kept but not normalised: {listing(names)}."
    )


@note
def large_normalization_factors(names: Sequence[str], fold: int, are_runs: bool) -> str:
    noun = "run" if are_runs else "sample"
    return (
        f"Normalisation scaled {counted(len(names), noun)} more than {fold}-fold against "
        f"the median {noun}: {listing(names)}. If loads differ on purpose, turn it off."
    )


@note
def samples_named_like_channels(light_suffix: str, heavy_suffix: str) -> str:
    return (
        f"The samples look like channels (*{light_suffix}, *{heavy_suffix}), and normalisation evened out their ratio. "
        "To keep it, give a design with `run` and `channel`, or --normalize none."
    )


@note
def summed_fractions(fractions: Sequence[str], least_factor: float, greatest_factor: float) -> str:
    return (
        f"fractions in the order {listing(fractions, 30)}; "
        f"their runs scaled by {spanned((least_factor, greatest_factor), '.3g')}, and summed"
    )


@note
def matched_without_fractions() -> str:
    return (
        "The design has fractions, but the runs were aligned and matched without them, so ions were sought "
        "in every fraction. For the values of `run`, give the design to align_runs too."
    )


@note
def filled_missing_ions(intensity: float) -> str:
    return f"missing ions counted as {intensity:.4g}; n_ions has only the measured ones"


@note
def limited_maxlfq_pairs(most_samples: int, n_partners: int) -> str:
    return f"beyond {most_samples} samples, MaxLFQ pairs each with a protein's {n_partners} fullest only"


@note
def proteins_with_sample_groups(n_proteins: int) -> str:
    return (
        f"{counted(n_proteins, 'protein')} with groups of samples that share no ion; "
        "a ratio between two groups is no measurement (sample_group)"
    )
