"""What a summary can say about the library and the runs. The lines about PSMs are in ``psm_notes``."""

from collections.abc import Mapping, Sequence

from iontrace.errors import counted, listing, spanned
from iontrace.notes import note
from iontrace.schema import Origin

#: The origins of missing values that a summary counts, in its order.
WHY_MISSING = {
    Origin.NO_SIGNAL: "no signal",
    Origin.OUTSIDE_RUN: "outside the run's time",
    Origin.PEAK_TAKEN: "the peak belongs to another ion",
    Origin.WRONG_MONOISOTOPE: "the signal is a lighter ion's isotope",
    Origin.SHARED_FRAME: "another peptide claims the frame",
    Origin.ABOVE_FDR: "no peak passes the transfer FDR",
    Origin.NO_DONOR: "no run has an identified peak to transfer",
    Origin.OTHER_FRACTION: "identified only in distant fractions",
    Origin.OTHER_GROUP: "identified only in other groups (--transfer-within)",
    Origin.OTHER_VOLTAGE: "the run lacks the ion's FAIMS voltage",
    Origin.FEW_CHANNELS: "too few of the ion's channels have signal (--min-channels)",
}


# The library


def _library(n_ions: int, n_proteins: int) -> str:
    return f"a library of {counted(n_ions, 'ion')} in {counted(n_proteins, 'protein group')}"


@note
def controlled_library(n_ions: int, n_proteins: int, fdr: float) -> str:
    return f"{_library(n_ions, n_proteins)}, at a cohort-wide FDR of {fdr:g}"


@note
def uncontrolled_library(n_ions: int, n_proteins: int) -> str:
    return f"{_library(n_ions, n_proteins)}, with no decoys to control its FDR"


@note
def peptides_above_library_fdr(n_peptides: int, fdr: float) -> str:
    return f"{counted(n_peptides, 'peptide')}: cohort-wide FDR above {fdr:g}"


@note
def proteins_above_library_fdr(n_proteins: int, n_ions: int, fdr: float) -> str:
    return f"{counted(n_proteins, 'protein group')} of {counted(n_ions, 'ion')}: cohort-wide FDR above {fdr:g}"


@note
def searches_without_decoys(files: Sequence[str]) -> str:
    return f"No decoys in {listing(files, 3)}, so the library's FDR does not count their errors."


@note
def peptides_not_in_fasta(n_absent: int, n_peptides: int) -> str:
    return (
        f"{n_absent:,} of {counted(n_peptides, 'peptide')} are not in the FASTA, and keep the search engine's proteins."
    )


@note
def identified_ions_without_protein(n_ions: int) -> str:
    return f"Left out {counted(n_ions, 'ion')} without a protein. Pass the search's FASTA with --fasta."


# Labels


def unfitting_labels(labels: str | None, peptides: Sequence[str]) -> str:
    return f"labels that fit no one channel of {labels}, such as {listing(peptides)}"


@note
def mislabelled_ions(n_ions: int, labels: str | None, first_peptides: Sequence[str]) -> str:
    return f"{counted(n_ions, 'identified ion')}: {unfitting_labels(labels, first_peptides)}"


@note
def many_mislabelled_ions(share: float) -> str:
    return f"{share:.0%} of the ions fit no channel. Check --labels."


@note
def ions_alike_in_channels(n_ions: int) -> str:
    return f"{counted(n_ions, 'identified ion')}: no residue tells the channels apart"


@note
def identified_ions_by_channel(n_ions: Mapping[str, int]) -> str:
    return "identified ions by channel: " + ", ".join(f"{count:,} {channel}" for channel, count in n_ions.items())


@note
def channels_without_psms(channels: Sequence[str]) -> str:
    return (
        f"No PSM is of the channel {listing(channels)}. If the runs lack it, its values are chance signals. "
        "Check --labels, and that the search allowed for each label."
    )


@note
def unexpected_isotope_labels() -> str:
    return "Many peptides carry isotope labels, and each was taken for an ion of its own. For channels, give --labels."


# The runs


@note
def runs_read(
    *,
    n_runs: int,
    n_scans: int,
    n_fractions: int,
    n_samples: int,
    channels: Sequence[str],
    n_library_runs: int,
    faims_volts: Sequence[float],
    n_runs_with_mobility: int,
    mobility_window: float | None,
) -> str:
    """With ``channels``, the samples are mixtures. Without a ``mobility_window``, mobility was summed over."""
    parts = [f"{counted(n_runs, 'run')}, with {counted(n_scans, 'MS1 scan')}"]
    if n_fractions:
        parts.append(f"{counted(n_fractions, 'fraction')} of {counted(n_samples, 'mixture' if channels else 'sample')}")
    if channels:
        parts.append(f"the channels {', '.join(channels)}")
    if n_library_runs:
        parts.append(counted(n_library_runs, "library run"))
    if faims_volts:
        parts.append(f"FAIMS at {', '.join(f'{volts:g}' for volts in faims_volts)} V")
    if n_runs_with_mobility:
        use = "summed over" if mobility_window is None else f"within {mobility_window:.1%}"
        parts.append(f"ion mobility in {counted(n_runs_with_mobility, 'run')}, {use}")
    return "; ".join(parts)


@note
def corrected_mass_errors(error_range_ppm: Sequence[float], tolerance_range_ppm: Sequence[float]) -> str:
    return (
        f"mass errors of {spanned(error_range_ppm, '+.1f')} ppm, corrected; "
        f"tolerances of {spanned(tolerance_range_ppm, '.1f')} ppm"
    )


@note
def runs_aligned_by_signal(n_runs: int) -> str:
    return f"the time warps of {counted(n_runs, 'run')} from their signal"


@note
def measured_values(n_identified: int, n_transferred: int, transfer_fdr: float | None, share_missing: float) -> str:
    """``transfer_fdr`` is None unless every kind of error was counted."""
    control = "" if transfer_fdr is None else f" at an FDR of {transfer_fdr:g}"
    return f"{n_identified:,} identified and {n_transferred:,} transferred values{control}; {share_missing:.1%} missing"


@note
def measured_features(n_values: int, share_missing: float) -> str:
    return f"{counted(n_values, 'value')} of features, each of which counts as a protein; {share_missing:.1%} missing"


@note
def masses_not_calibrated() -> str:
    return "Without identifications the masses cannot be calibrated, so each m/z is as the richest run measured it."


@note
def unmeasured_values(n_values: int, origin: str) -> str:
    """``origin`` is the name of an ``Origin``."""
    return f"{counted(n_values, 'value')}: {WHY_MISSING[Origin[origin]]}"


@note
def unplaced_psms(n_psms: int) -> str:
    return f"{counted(n_psms, 'PSM')}: the scan is not in the run"


@note
def uncalibrated_runs(runs: Sequence[str]) -> str:
    return f"Too few peaks to calibrate the mass of {listing(runs)}."


@note
def unaligned_runs(runs: Sequence[str], were_ions_sought: bool = False) -> str:
    sentence = f"Too little in common with other runs to align {listing(runs)}."
    return f"{sentence} Ions were sought there at the consensus time." if were_ions_sought else sentence


@note
def runs_not_aligned_by_signal(runs: Sequence[str]) -> str:
    return f"The signal did not align {listing(runs)}, so identifications were used."


@note
def runs_without_psms(runs: Sequence[str]) -> str:
    return f"No PSM for {listing(runs)}. Each keeps its column."


@note
def runs_without_faims(runs: Sequence[str]) -> str:
    return f"No FAIMS in {listing(runs)}. An ion is of one voltage or of none, so these share no ion with the others."


@note
def ignored_psm_scans(runs: Sequence[str]) -> str:
    return f"Scan numbers and times of the PSMs disagree for {listing(runs)}. The times were used."


@note
def runs_with_few_peaks(runs: Sequence[str]) -> str:
    return (
        f"Under half of the identified ions have a whole peak in {listing(runs)}. Check that the PSMs are from these "
        "files, and that their peptides have all fixed modifications, which --fixed-mods can add."
    )


@note
def suspected_fixed_mod(
    runs: Sequence[str], residue: str, n_lost: int, n_peptides: int, n_others_lost: int, n_others: int
) -> str:
    name = "cysteine" if residue == "C" else residue
    remedy = "Carbamidomethyl@C, or the search's own" if residue == "C" else f"NAME@{residue}"
    return (
        f"In {listing(runs)}, {n_lost:,} of {counted(n_peptides, 'peptide')} with an unmodified {name} have no "
        f"signal, against {n_others_lost:,} of {n_others:,} others. The search probably had a fixed modification "
        f"that its PSMs do not spell out. Add it with --fixed-mods {remedy}."
    )
