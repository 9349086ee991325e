"""What a summary can say about which PSMs were accepted, and which runs they are of."""

import shlex
from collections.abc import Mapping, Sequence
from typing import Literal

from iontrace.errors import counted, listing
from iontrace.identity.fixed_mods import describe_mods
from iontrace.io.psms.notes import MAX_RANK_ADVICE
from iontrace.io.psms.reasons import Reason
from iontrace.notes import File, note

#: What a file's PSMs were accepted by: its q-values, q-values computed from its decoys, the search itself, nothing, or
#: the q-values of our own search.
PsmFilter = Literal["q_values", "decoys", "search", "none", "learned_score"]

_REASONS: dict[str, str] = {
    Reason.BELOW_THRESHOLD: "below the file's own threshold",
    Reason.CROSS_LINKED: "cross-linked",
    Reason.MAXQUANT_MBR: "MaxQuant's match between runs",
    Reason.NO_SEQUENCE: "a spectrum without a sequence",
    Reason.LOW_CONFIDENCE: "not of high confidence",
    Reason.UNNAMED_RUN: "of a further run, which the file numbers but does not name",
    Reason.REJECTED: "rejected by Proteome Discoverer",
    Reason.AMBIGUOUS: "the peptide or a modification's site is ambiguous",
    Reason.NO_SCAN_OR_TIME: "with neither a scan number nor a time",
    Reason.DECOY: "decoy",
    Reason.NO_Q_VALUE: "without a q-value",
    Reason.NO_CHARGE: "without a positive charge",
    Reason.UNREADABLE: "the peptide or one of its modifications cannot be read",
    Reason.UNKNOWN_CHANNEL: "of a labelled channel that --labels does not give",
    Reason.WRONG_MASS: "the stated mass is not that of the peptide and its modifications",
    Reason.UNNAMED_MODIFICATIONS: "with several modifications that Unimod does not name",
    Reason.SHIFTED_PRECURSOR: "its precursor has a mass shift that the peptide does not spell out",
    Reason.UNKNOWN_RESIDUE: "with an unknown residue",
}


# What was read


@note
def psms_read(n_psms: int, n_files: int, format: str, filtered_by: PsmFilter, score_name: str | None) -> str:
    """``score_name`` is the score that q-values were computed by, if they were."""
    filters = {
        "q_values": "the file's q-values",
        "decoys": f"q-values computed from decoys, by {score_name}",
        "search": "only the PSMs that the search accepted",
        "learned_score": "q-values computed from decoys, by a learned score",
        "none": "neither q-values nor decoys",
    }
    return f"{counted(n_psms, 'PSM')} in {counted(n_files, 'file')}: {format}, with {filters[filtered_by]}"


@note
def given_fixed_mods(by_site: Mapping[str, str]) -> str:
    return f"fixed modifications, from --fixed-mods: {describe_mods(by_site.items())}"


@note
def inferred_fixed_mods(by_site: Mapping[str, str]) -> str:
    return f"fixed modifications, from the masses that the search states: {describe_mods(by_site.items())}"


@note
def stated_mz_without_protons() -> str:
    return "the search's calculated m/z values lack the protons, and were checked as such"


@note
def modifications_not_in_unimod(names: Sequence[str]) -> str:
    return f"modifications that Unimod does not name, weighed by the stated masses: {listing(names)}"


@note
def wide_window_search(reach_th: float) -> str:
    return (
        "precursor masses scatter around the peptides' as after a wide-window search, "
        f"so PSMs within {reach_th:g} Th were traced at their peptide's mass"
    )


# What was left out


@note
def rejected_psms(n_psms: int, reason: str) -> str:
    """``reason`` is a value of ``Reason``."""
    return f"{counted(n_psms, 'PSM')}: {_REASONS[reason]}"


@note
def rows_without_psm(n_rows: int, reason: str) -> str:
    """``reason`` is one of ``NO_PSM``."""
    return f"{counted(n_rows, 'row')}: no PSM, but {_REASONS[reason]}"


@note
def psms_above_max_q(n_psms: int, max_q: float) -> str:
    return f"{counted(n_psms, 'PSM')}: q-value above {max_q:g}"


@note
def lower_ranked_psms(n_psms: int, max_rank: int) -> str:
    if max_rank == 1:
        return f"{counted(n_psms, 'PSM')}: not the best hit to its spectrum; {MAX_RANK_ADVICE}"
    return f"{counted(n_psms, 'PSM')}: not among the {max_rank} best hits to its spectrum (--max-rank)"


@note
def psms_of_other_runs(n_psms: int) -> str:
    return f"{counted(n_psms, 'PSM')}: of no run that was given"


@note
def psms_of_earlier_runs(n_psms: int) -> str:
    return f"{counted(n_psms, 'PSM')}: of runs that the result has already"


# Warnings about one file


def score_remedy(score_name: str | None, role: str | None) -> str:
    """For a column that was read in this role, and runs the other way."""
    if role == "e_value":
        return f"If higher is better, pass --columns {shlex.quote(f'score={score_name}')}."
    return f"If lower is better, as for an e-value, pass --columns {shlex.quote(f'e_value={score_name}')}."


@note
def reversed_psm_score(score_name: str | None, role: str) -> str:
    return (
        f"The score runs the other way, and was not used: better values of {score_name!r} have worse q-values. "
        f"{score_remedy(score_name, role)}"
    )


@note
def decoy_like_targets(protein: str) -> str:
    return (
        f"Proteins such as {protein!r} were taken for targets. If they are decoys, pass --decoy-prefix, or start "
        "their names with DECOY_."
    )


@note
def possible_open_search() -> str:
    return (
        "Many precursors have just their peptide's mass, and the others lie to both sides of it. This was taken "
        "for a wide-window search. If it was an open search, remove the PSMs with a mass shift."
    )


@note
def wrong_stated_masses(peptide: str, mass_da: float, stated_mass_da: float, has_labels: bool) -> str:
    """The peptide is an example."""
    return (
        f"PSMs were left out whose stated mass is not their peptide's: {peptide} has {mass_da:.4f} Da, not "
        f"{stated_mass_da:.4f}. Check the search's modifications{'' if has_labels else ', or give its --labels'}."
    )


@note
def unreadable_peptides(peptide: str) -> str:
    """The peptide is an example."""
    return (
        f"PSMs were left out whose peptide cannot be read: {peptide} is one. Have the search write its "
        "modifications as masses or by Unimod's names, or give its pepXML or mzIdentML."
    )


@note
def assumed_alkylation() -> str:
    return (
        "No cysteine is modified, and no mass is stated, so Carbamidomethyl was taken to be fixed. "
        "If the search had other fixed modifications, give them with --fixed-mods."
    )


@note
def overruled_fixed_mods() -> str:
    return (
        "The masses that the search states do not have all of --fixed-mods, and were trusted. "
        "Check the option against the search's settings."
    )


@note
def psm_channels_not_given() -> str:
    return "PSMs of labelled channels were left out. Give all channels with --labels, lightest first."


# Warnings about the files together


@note
def unfiltered_psm_files(files: Sequence[File]) -> str:
    return (
        f"No q-values and no decoys in {listing(files, 3)}, so every PSM was taken as correct. "
        "If there are decoys, give their --decoy-prefix."
    )


@note
def psm_runs_not_given(runs: Sequence[str]) -> str:
    return f"PSMs name runs that were not given: {listing(runs)}."


@note
def psm_runs_without_map(runs: Sequence[str]) -> str:
    return (
        f"PSMs name runs that have no map: {listing(runs)}. They still count in the library, unless read_psms is "
        "given the runs."
    )


@note
def psm_files_paired_by_name(files_and_runs: Sequence[tuple[str, str]]) -> str:
    pairs = (f"{file} -> {run}" for file, run in files_and_runs)
    return f"Some files name no run, and were paired like this: {listing(pairs)}."


@note
def psms_pooled_across_folders(runs: Sequence[str], sources_of_first: Sequence[tuple[str, File]]) -> str:
    """A source is a spelling of the run's name, and the file that has it."""
    sources = (f"{spelling} in {file}" for spelling, file in sources_of_first)
    return (
        f"PSMs from different folders or names were pooled for {listing(runs, 3)}. Those of {runs[0]!r} are of "
        f"{listing(sources, 3)}. If these are different runs, give each a name of its own, in the PSMs too."
    )
