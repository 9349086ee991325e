"""What the estimators know besides the intensities: from the ions' names, the design and a FASTA file."""

from typing import Any

import numpy as np
import polars as pl
import xarray as xr

from iontrace.backends.protocol import Ints
from iontrace.errors import InputError, listing
from iontrace.io.design.design import by_value
from iontrace.quant.estimators.batch import Ions, Study
from iontrace.quant.mixtures import find_mixtures
from iontrace.quant.normalization import sample_groups
from iontrace.settings import QuantSettings
from iontrace.stats.groups import refuse_confounded_centring

SEE_CONDITIONS = ("ican", "ionstar")
#: iBAQ counts fully tryptic peptides of these lengths.
IBAQ_LENGTHS = 6, 30
#: ProForma's charge, with our voltage; or a digit after what is plainly a peptide, as search engines write it.
_CHARGE = r"/\d+(?:@[-+.\d]+V?)?$"
_BARE_CHARGE = r"^(_.+_|.*[A-Z\])])(?:[._+ ]z?)?[1-9]\+?$"
#: After the charge, as the readers of other tools' tables write it.
FRAGMENT = r"(\d) (fragment \d+|MS1|precursor(?: \[M[-+]\d+\])?(?:\^\d+)?|[abcxyz]\d+(?:[- ^][^/]*)?)$"
_MODIFICATION = r"\((?:[^()]|\([^()]*\))*\)|\[[^\]]*\]"


def peptide_names(ions: Any) -> pl.Series:
    """An ion's name less its charge and fragment. A name that shows none is a peptide's."""
    name = pl.Series("peptide", list(map(str, ions)), pl.String).str.replace(FRAGMENT, "${1}")
    stem = name.str.extract(_BARE_CHARGE)
    is_peptide = (
        stem.str.replace_all(_MODIFICATION, "").str.contains(r"^[-_.]*(?:[a-z]*[A-Z]){5,}[-_.]*$").fill_null(False)
    )
    return stem.zip_with(is_peptide, name.str.replace(_CHARGE, ""))


def number_peptides(cube: xr.Dataset) -> pl.DataFrame:
    """For each ion of a sorted cube: its protein, its peptide, and that peptide's number."""
    frame = pl.DataFrame(
        [pl.Series("protein", list(map(str, cube["protein"].values))), peptide_names(cube["ion"].values)]
    )
    numbered = frame.unique().sort("protein", "peptide").with_row_index("number")
    return frame.join(numbered, on=["protein", "peptide"], maintain_order="left")


def describe_ions(cube: xr.Dataset, settings: QuantSettings, counts: pl.DataFrame | None, seconds: Any) -> Ions:
    zeros = np.zeros(cube.sizes["ion"], np.int64)
    if settings.method == "directlfq":
        return Ions(peptide=zeros, is_shared=zeros > 0, n_theoretical=zeros, seconds=seconds)
    frame = number_peptides(cube)
    is_shared = frame.select(pl.col("protein").n_unique().over("peptide") > 1).to_series().to_numpy()
    # Names such as 1, 2 and 3 may start anew in each protein, and then say nothing.
    is_shared = is_shared & frame["peptide"].str.contains(r"[A-Z]{4}").to_numpy()
    if "shared" in cube:
        is_shared = cube["shared"].values
    n_theoretical = _theoretical_peptides(frame["protein"], counts) if counts is not None else zeros
    peptide = frame["number"].to_numpy().astype(np.int64)
    return Ions(peptide=peptide, is_shared=is_shared, n_theoretical=n_theoretical, seconds=seconds)


def describe_study(labels: dict[str, list[str]], settings: QuantSettings) -> Study:
    """What the design and the settings tell. Only the estimators that compare conditions are told of them."""
    condition = number_labels(labels["condition"]) if settings.method in SEE_CONDITIONS else None
    fill = settings.ion_fill
    batch = number_labels(labels["batch"]) if settings.center_batches else None
    log2_fill = np.nan if fill in ("none", "lowest") else float(np.log2(fill))
    return Study(condition=condition, batch=batch, log2_fill=log2_fill)


def number_labels(labels: list[str]) -> Ints:
    """Number the labels in natural order, with -1 for an empty one."""
    numbers = {name: at for at, name in enumerate(sorted(set(labels) - {""}, key=by_value))}
    return np.array([numbers.get(label, -1) for label in labels])


def require_inputs(labels: dict[str, list[str]], settings: QuantSettings, has_fasta: bool) -> None:
    """Refuse settings that lack what they need, before any work is done."""
    if settings.method == "ibaq" and not has_fasta:
        raise InputError("iBAQ divides by each protein's theoretical peptides, and needs its sequence. Give --fasta.")
    if settings.method in SEE_CONDITIONS and len(set(labels.get("condition", ())) - {""}) < 2:
        raise InputError(
            f"The {settings.method} estimator rejects peptides by their ratios between conditions. "
            "Give a --design with at least two."
        )
    if settings.normalize_within:
        sample_groups(labels, settings.normalize_within)
    find_mixtures(labels, settings)
    if settings.center_batches:
        refuse_confounded_centring(labels)


def digest(fasta: pl.DataFrame) -> pl.DataFrame:
    """Count theoretical peptides. A protein is listed under its whole name, its accession and its entry name."""
    pieces = pl.col("sequence").str.replace_all(r"([KR])", "$1 ").str.replace_all(" P", "P").str.split(" ")
    return fasta.select(
        name=pl.concat_list("protein", pl.col("protein").str.split("|").list.slice(1)),
        count=pieces.list.eval(pl.element().str.len_bytes().is_between(*IBAQ_LENGTHS)).list.sum(),
    ).explode("name")


def _theoretical_peptides(groups: pl.Series, counts: pl.DataFrame) -> Ints:
    """For each protein group, the count of its first member that the FASTA has."""
    members = groups.unique().to_frame().with_columns(name=pl.col("protein").str.split(";")).explode("name")
    found = members.join(counts, on="name", maintain_order="left_right").unique("protein", keep="first")
    if found.is_empty():
        raise InputError(
            f"No protein of the data ({listing(groups.unique(maintain_order=True), 2)}) is in the FASTA "
            f"({listing(counts['name'], 2)}). Give the one that was searched."
        )
    return groups.replace_strict(found["protein"], found["count"], default=0).to_numpy().astype(np.int64)
