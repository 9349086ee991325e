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
def wrong_donors_counted(errors_from: str, share_wrong: float) -> str:
    """``errors_from`` is an ``ErrorSource`` other than decoys."""
    source = {
        "q_values": "the PSMs' q-values",
        "error_probabilities": "the PSMs' error probabilities",
        "max_q": "--max-q",
    }
    return f"an estimated {share_wrong:.1%} of wrong ions, by {source[errors_from]}; transfer counts them"


@note
def transfer_fdr_assumes_max_q(transfer_fdr: float, max_q: float) -> str:
    return (
        f"The identifications have no decoys, q-values or error probabilities. So transfers have an FDR of "
        f"{transfer_fdr:g} only if at most {100 * max_q:g}% of the PSMs are wrong. Set --max-q to the rate that they "
        "were filtered at, or give their q-values or decoys. A column of PEPs is named with --columns e_value=NAME."
    )


@note
def demixq_fdr_too_low() -> str:
    return "DeMix-Q's decoys do not stand for a wrong peak of the right mass, so its FDR is too low."


@note
def frames_without_fdr() -> str:
    return "Frames have no error control: a transferred value may be noise or another peptide."
