"""What a summary can say about the stages from the cube on."""

from collections.abc import Mapping, Sequence

from iontrace.errors import counted, listing, spanned
from iontrace.notes import note
from iontrace.schema import IonStatus


@note
def ion_table_size(n_samples: int, n_ions: int, n_proteins: int) -> str:
    return f"{counted(n_samples, 'sample')}; {counted(n_ions, 'ion')} of {counted(n_proteins, 'protein')}"


@note
def cube_from_python(n_samples: int, n_ions: int) -> str:
    return f"a cube from Python: {counted(n_samples, 'sample')} and {counted(n_ions, 'ion')}"


@note
def unstored_cube_variables(variables: Sequence[str]) -> str:
    return f"A result has no place for the cube's {listing(variables)}, which was not stored."


@note
def renormalized_cube(largest_fold_change: float) -> str:
    return (
        f"The cube was normalised anew, and its samples' factors changed up to {largest_fold_change:.2f}-fold against "
        "one another. Give lfq the options that it was normalised with, or pass iontrace.normalized(cube) to keep them."
    )


@note
def normalization_factors(lowest: float, highest: float, drift_fold: float | None, is_by_mixture: bool) -> str:
    """``drift_fold`` is None unless the normalisation follows the retention time."""
    sentence = f"normalisation factors of {spanned([lowest, highest], '.3g')}"
    if drift_fold is not None and drift_fold > 1:
        sentence += f", changing up to {drift_fold:.2f}-fold along the gradient"
    elif drift_fold is not None:
        sentence += "; too few shared ions to follow a drift"
    if is_by_mixture:
        sentence += "; the channels of a run share theirs"
    return sentence


@note
def quantified_proteins(n_proteins: int, n_samples: int, n_ions: int, missing_share: float) -> str:
    return (
        f"{counted(n_proteins, 'protein')} in {counted(n_samples, 'sample')}, from {counted(n_ions, 'ion')}; "
        f"{missing_share:.1%} missing"
    )


@note
def ions_unused_by_estimator(n_ions: int, status: str, max_ions: int) -> str:
    """``status`` is the name of an ``IonStatus``, in lower case."""
    reasons = {
        IonStatus.NO_VALUE: "without a value",
        IonStatus.SINGLE_VALUE: "with a value in only one sample",
        IonStatus.NO_OVERLAP: "in no sample that their protein's most complete ions are in",
        IonStatus.OVER_LIMIT: f"beyond their protein's best {max_ions:,}",
        IonStatus.SHARED: "of peptides that several proteins share",
        IonStatus.OUTLYING_ION: "rejected as outliers within their peptide",
        IonStatus.OUTLYING_PEPTIDE: "of peptides rejected as outliers",
        IonStatus.LOW_WEIGHT: "of peptides that do not follow their protein",
        IonStatus.NOT_TOP: "beyond their protein's three strongest peptides",
        IonStatus.NO_SEQUENCE: "of proteins without a theoretical peptide in the FASTA",
    }
    return f"{counted(n_ions, 'ion')} {reasons[IonStatus[status.upper()]]}"


def why_no_proteins(n_ions_by_status: Mapping[str, int], min_ions: int, max_ions: int, is_directlfq: bool) -> str:
    """For an error, or for the warning that a job with evidence gives in its place."""
    if n_ions_by_status.get("used"):
        return f"No protein has a value: none has {min_ions} ions in one sample. Lower --min-ions."
    unused = [ions_unused_by_estimator(n_ions, status, max_ions) for status, n_ions in n_ions_by_status.items()]
    remedy = "Choose another --method"
    if is_directlfq:
        remedy = "directLFQ needs ions that two samples share, so give more samples or choose --method sum"
    return f"No protein has a value: left out were {', '.join(unused)}. {remedy}."


@note
def no_protein_values(n_ions_by_status: Mapping[str, int], min_ions: int, max_ions: int, is_directlfq: bool) -> str:
    return f"{why_no_proteins(n_ions_by_status, min_ions, max_ions, is_directlfq)} The ions are in evidence.tsv."


@note
def proteins_without_values(n_proteins: int) -> str:
    return f"{counted(n_proteins, 'protein')} without a value in any sample"


@note
def many_proteins_without_values(share: float) -> str:
    return (
        f"{share:.0%} of the proteins have no value. This estimator cannot use an ion that is in only one sample; "
        "--method sum can."
    )


@note
def table_too_large_for_text(table: str, n_cells: int, max_cells: int) -> str:
    return (
        f"not {table}.tsv: {n_cells:,} cells are over {max_cells:,}; "
        f"write it with `iontrace export DIR --table {table} --out {table}.tsv`"
    )


@note
def preset_without_conditions() -> str:
    return "The preset makes no calls without conditions. Give a --design."


@note
def no_comparison(fault: str) -> str:
    return f"No comparison was made. {fault}"
