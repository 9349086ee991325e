"""From a run's hits to its accepted PSMs, with the account of a search."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from iontrace.errors import InputError, listing
from iontrace.identity.psm_file import PsmReceipt
from iontrace.identity.psms import accept_psms
from iontrace.identity.search import notes
from iontrace.identity.search.database import Database
from iontrace.identity.search.matching import SearchCounts
from iontrace.identity.search.rescoring import SCORE_NAME, SearchModel, apply_search_model
from iontrace.io.psms.columns import PSM_COLUMNS
from iontrace.settings import RunSettings
from iontrace.summary import Summary

#: A digest gives a PSM for far more of its fragment scans.
_LEAST_IDENTIFIED_SHARE = 0.02
#: With room for fewer decoys among the accepted PSMs, a single one moves the cut far.
_LEAST_DECOYS_AFFORDED = 2


class Identified(NamedTuple):
    """The accepted targets of one run."""

    receipt: PsmReceipt
    n_scans: int
    n_ions: int
    #: The ions that only added spectra give.
    n_added_ions: int


def accept_hits(
    source: Path, run: str, hits: pl.DataFrame, model: SearchModel, settings: RunSettings
) -> tuple[pl.DataFrame, Identified]:
    """The targets and decoys that pass ``max_q``, with the columns of ``PSM_COLUMNS``."""
    scored = apply_search_model(hits, model).with_columns(run=pl.lit(run), faims_volts=None, mobility=None)
    accepted = accept_psms(source, scored.select(PSM_COLUMNS.names()).cast(PSM_COLUMNS), SCORE_NAME, settings)
    receipt = PsmReceipt(
        format="Sage's best matches",
        n_psms=hits.height,
        spellings={run: accepted.psms.height},
        left_out=accepted.left_out,
        filtered_by="learned_score",
        max_rank=1,
        has_decoys=True,
        ranked_by=SCORE_NAME,
        best_q=accepted.best_q,
        notes=[],
        warnings=[],
    )
    passing = scored.filter(pl.col("q_value") <= settings.max_q, ~pl.col("is_decoy"))
    ions = passing.group_by("peptide", "charge").agg(pl.col("is_added").all())
    identified = Identified(receipt, passing["scan"].n_unique(), ions.height, int(ions["is_added"].sum()))
    return pl.concat([accepted.psms, accepted.decoys]), identified


def account_of_search(
    database: Database,
    runs: Sequence[str],
    counts: Sequence[SearchCounts],
    identified: Sequence[Identified],
    model: SearchModel,
    settings: RunSettings,
) -> Summary:
    scans = sum((Counter(of_run.scans) for of_run in counts), Counter[str]())
    tolerances = sum((Counter(of_run.tolerances) for of_run in counts), Counter[str]())
    search = database.settings
    fasta_name = database.fasta_name
    summary = Summary()
    summary.read = [
        notes.searched_proteins(fasta_name, int((~database.proteins["is_decoy"]).sum()), database.has_own_decoys),
        notes.searched_peptides(
            enzyme=search.enzyme,
            is_semi_specific=search.semi_specific,
            missed_cleavages=search.missed_cleavages,
            fixed_mods=list(database.fixed_mods.items()),
            variable_mods=database.variable_mods,
        ),
        *(notes.searched_scans(n_scans, described) for described, n_scans in sorted(tolerances.items())),
    ]
    summary.left_out = [
        notes.unsearched_scans(scans[reason], reason) for reason in notes.WHY_UNSEARCHED if scans[reason]
    ]
    if database.n_stray_decoys:
        summary.left_out.append(notes.stray_decoys(fasta_name, database.n_stray_decoys))
    summary.found.append(
        notes.identified_ions(
            n_ions=sum(of_run.n_ions for of_run in identified),
            max_q=settings.max_q,
            n_of_added=sum(of_run.n_added_ions for of_run in identified),
            n_added_spectra=scans["n_added"],
        )
    )
    poor_runs = [
        run
        for run, searched, found in zip(runs, counts, identified, strict=True)
        if found.n_scans < _LEAST_IDENTIFIED_SHARE * searched.scans.get("n_scans", 0)
    ]
    entries = database.proteins.filter(~pl.col("is_decoy")).unique(["protein", "sequence"])
    if repeated := entries.filter(pl.col("protein").is_duplicated())["protein"].unique().sort().to_list():
        summary.warnings.append(notes.repeated_protein_names(fasta_name, repeated))
    if np.count_nonzero(model.selected_q.q_values <= settings.max_q) * settings.max_q < _LEAST_DECOYS_AFFORDED:
        summary.warnings.append(notes.few_psms_for_max_q(settings.max_q))
    if poor_runs:
        summary.warnings.append(notes.few_identified_scans(poor_runs, _LEAST_IDENTIFIED_SHARE))
    return summary


def require_psms(
    database: Database, runs: Sequence[str], counts: Sequence[SearchCounts], identified: Sequence[Identified]
) -> None:
    if not any(of_run.scans.get("n_scans") for of_run in counts):
        raise InputError(
            f"{listing(runs, 3)}: there is no fragment scan with peaks and a precursor to search. Give runs with MS2 "
            "scans, or quantify unidentified features with --transfer demixq and no --fasta."
        )
    if not any(of_run.n_ions for of_run in identified):
        raise InputError(
            f"{database.fasta_name}: the search identifies no peptide in {listing(runs, 3)}. Check that the "
            "FASTA is of the right species, and check --enzyme, the modifications and --labels."
        )
