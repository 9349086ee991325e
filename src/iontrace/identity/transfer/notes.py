"""What a summary can say about match between runs."""

from collections.abc import Sequence

from iontrace.errors import counted, listing
from iontrace.notes import note


@note
def transfer_candidates(n_candidates: int, n_sampled_runs: int | None, has_learned: bool) -> str:
    """``n_sampled_runs`` is None if the candidates are those of every run."""
    where = "" if n_sampled_runs is None else f" in {n_sampled_runs:,} sampled runs"
    outcome = "and learned a score" if has_learned else "too few to learn from, so a fixed score was used"
    return f"{n_candidates:,} candidates for transfer{where}, {outcome}"


@note
def unidentified_features(n_features: int) -> str:
    return counted(n_features, "unidentified feature")


@note
def no_transfer_model() -> str:
    return "One run taught no score for transfer, so there was none. Use --refit."


@note
def pooled_transfer_fdr(runs: Sequence[str]) -> str:
    return f"Too few candidates for a transfer FDR of its own in {listing(runs)}, so runs were pooled."


@note
def no_room_for_decoy_times(runs: Sequence[str]) -> str:
    return (
        f"No room for decoy times in {listing(runs)}. Decoys at another mass stood in, which miss a wrong peak of "
        "the right mass."
    )


@note
def no_transfer_passes(n_candidates: int, fdr: float) -> str:
    return (
        f"No transfer reaches an FDR of {fdr:g}, even with the runs pooled. "
        f"The {counted(n_candidates, 'candidate')} are too few, or too like the decoys. "
        "Raise --transfer-fdr, or add runs."
    )


@note
def transfer_without_decoy_peptides() -> str:
    return "The identifications have no decoys, so the transfer FDR counts wrong peaks but not wrong peptides."


@note
def demixq_fdr_too_low() -> str:
    return "DeMix-Q's decoys do not stand for a wrong peak of the right mass, so its FDR is too low."


@note
def frames_without_fdr() -> str:
    return "Frames have no error control: a transferred value may be noise or another peptide."
