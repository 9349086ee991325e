"""What a summary can say about a search."""

from collections.abc import Sequence

from iontrace.errors import counted, listing, sized
from iontrace.identity.fixed_mods import describe_mods
from iontrace.notes import note

#: By the name that they are counted under, the fragment scans that are not searched.
WHY_UNSEARCHED = {
    "n_empty": "empty",
    "n_without_precursor": "without a precursor",
    "n_higher_level": "MS3 or higher",
    "n_electron": "of electron transfer or capture",
}


@note
def searched_proteins(fasta_name: str, n_proteins: int, has_own_decoys: bool) -> str:
    decoys = "its own decoys" if has_own_decoys else "reversed peptides as decoys"
    return f"{counted(n_proteins, 'protein')} of {fasta_name}, searched by Sage with {decoys}"


@note
def searched_peptides(
    enzyme: str,
    is_semi_specific: bool,
    missed_cleavages: int,
    fixed_mods: Sequence[Sequence[str]],
    variable_mods: Sequence[Sequence[str]],
) -> str:
    """A modification is a site and a name."""
    digest = f"{'semi-specific ' if is_semi_specific else ''}{enzyme}"
    return (
        f"{digest}, with up to {counted(missed_cleavages, 'missed cleavage')}; "
        f"fixed: {describe_mods(fixed_mods) or 'none'}; variable: {describe_mods(variable_mods) or 'none'}"
    )


@note
def searched_scans(n_scans: int, tolerances: str) -> str:
    return f"{counted(n_scans, 'fragment scan')}, at {tolerances}"


@note
def unsearched_scans(n_scans: int, reason: str) -> str:
    return f"{counted(n_scans, 'fragment scan')}: {WHY_UNSEARCHED[reason]}"


@note
def stray_decoys(fasta_name: str, n_decoys: int) -> str:
    return f"{counted(n_decoys, 'decoy')} of {fasta_name}: there is not one for each target, so new ones were made"


@note
def identified_ions(n_ions: int, max_q: float, n_of_added: int, n_added_spectra: int) -> str:
    """An ion counts once in each run."""
    found = f"{counted(n_ions, 'ion')} identified at a q-value of {max_q:g}, counted run by run"
    if not n_added_spectra:
        return found
    return f"{found}; {n_of_added:,} of them only in the {n_added_spectra:,} spectra that splitting added"


@note
def few_identified_scans(runs: Sequence[str], least_share: float) -> str:
    return (
        f"Under {least_share:.0%} of the fragment scans were identified in {listing(runs)}. Unless these are blanks, "
        "check the FASTA, --enzyme, the modifications and --labels."
    )


@note
def repeated_protein_names(fasta_name: str, names: Sequence[str]) -> str:
    return (
        f"{fasta_name} gives one name to different sequences, which then count as one protein: {listing(names, 3)}. "
        "A name is the first word of its header."
    )


@note
def few_psms_for_max_q(max_q: float) -> str:
    return (
        f"The search has so few PSMs that one decoy decides how many pass a q-value of {max_q:g}. For a sample of few "
        "proteins, raise --max-q."
    )


@note
def index_over_memory_budget(index_bytes: int, budget_bytes: int) -> str:
    return (
        f"The search's index may take {sized(index_bytes)}, which is over the budget of {sized(budget_bytes)}. It is "
        "built all the same. Raise --memory, or lower --missed-cleavages, --max-length or the variable modifications."
    )
