"""The warnings that come with a method of match between runs."""

from iontrace.notes import note


@note
def demixq_fdr_too_low() -> str:
    return "DeMix-Q's decoys do not stand for a wrong peak of the right mass, so its FDR is too low."


@note
def frames_lack_error_control() -> str:
    return "Frames have no error control: a transferred value may be noise or another peptide."
