"""``--transfer learned``: seek candidates in a bounded sample of runs, learn a score from them, and judge every run."""

import math
from functools import partial

import numpy as np
import polars as pl
from scipy.special import expit

from iontrace.backends.protocol import Floats
from iontrace.identity.cohort import Cohort, Run, Tables, numbers_of
from iontrace.identity.neighbours import owned
from iontrace.identity.relatives import Relatives
from iontrace.identity.sampling import sample_of_runs
from iontrace.identity.transfer import notes, off
from iontrace.identity.transfer.candidates import seek_ions
from iontrace.identity.transfer.donor_odds import donor_odds
from iontrace.identity.transfer.evidence import Measured, TransferInputs, Transferrer, add_transfers, count_scores
from iontrace.identity.transfer.learned import (
    TRAINING_CANDIDATES,
    TransferModel,
    accept_transfers,
    compete,
    train_model,
    training_runs,
)
from iontrace.identity.transfer.score_features import add_score_features
from iontrace.schema import Origin

#: A small library gives too few decoys, and one of them could decide the FDR. So each
#: ion is sought at several decoy times.
SMALL_LIBRARY = 2000
SMALL_DRAWS = 4


def fit(inputs: TransferInputs) -> Transferrer:
    cohort = inputs.cohort
    runs = inputs.runs
    if len(inputs.n_anchors) == 1:
        return off.fit(inputs)
    relatives = Relatives.of(cohort.library, cohort.settings.decoy_prefix)
    n_sampled = training_runs(cohort.n_targets, len(runs))
    sample = sample_of_runs(runs, n_sampled)
    sought = inputs.workspace.tables("Seeking ions", partial(_seek, cohort, relatives), sample, numbers_of(sample))
    n_candidates = sought.count_rows("candidates")

    def train() -> TransferModel:
        thinning = max(math.ceil(n_candidates / TRAINING_CANDIDATES), 1)
        return train_model(
            [(sought.read(run.number, "candidates").filter(pl.col("ion") % thinning == 0), run.fit) for run in sample],
            donor_odds(cohort.library, cohort.donors, relatives, inputs.workspace.threads),
            cohort.library["is_decoy"].values,
            _count_decoy_times(cohort),
            cohort.settings.mobility_window,
            inputs.workspace.threads,
        )

    model = inputs.workspace.once("Learning to score", train)
    n_sampled_runs = n_sampled if n_sampled < len(runs) else None
    outcome = notes.transfer_candidates(n_candidates, n_sampled_runs, has_learned=model.peaks is not None)
    found = [outcome] if n_candidates else []
    if n_candidates and cohort.errors_from not in ("decoys", None):
        share_wrong = float(expit(-model.donors.peptide[: cohort.n_targets]).mean())
        found.insert(0, notes.wrong_donors_counted(str(cohort.errors_from), share_wrong))
    return Transferrer(partial(_transfer, cohort, relatives, model, sought), model=model, found=tuple(found))


def apply(inputs: TransferInputs, model: TransferModel | None) -> Transferrer:
    if model is None:
        return off.fit(inputs)._replace(warnings=(notes.no_transfer_model(),))
    relatives = Relatives.of(inputs.cohort.library, inputs.cohort.settings.decoy_prefix)
    return Transferrer(partial(_transfer, inputs.cohort, relatives, model, None), model=model)


def _count_decoy_times(cohort: Cohort) -> int:
    return SMALL_DRAWS if cohort.n_targets < SMALL_LIBRARY else 1


def _seek(cohort: Cohort, relatives: Relatives, run: Run, *, has_witnesses: bool = True) -> dict[str, pl.DataFrame]:
    """The ``candidates`` whose peak is free, and as ``reasons`` each sought ion's origin in case it has none."""
    library = cohort.library
    owners = cohort.peak_owners(run)
    measured_ions = owners["ion"].to_numpy()
    if "leader" in library:
        measured_ions = library["leader"].values[measured_ions]
    donors = cohort.donors_of(run)
    donor_ions = donors["ion"].to_numpy()
    donors = donors.with_columns(
        peptide=relatives.peptide[donor_ions],
        protein=relatives.protein[donor_ions],
        is_decoy=library["is_decoy"].values[donor_ions],
    )
    sought = donors.filter(np.isin(donor_ions, measured_ions, invert=True, kind="table"))
    ions = sought["ion"].to_numpy()
    # A peptide's charge states share their decoy times, where an isomer then shows with all of its own.
    turn = np.unique(relatives.peptide[ions], return_inverse=True)[1]
    parts = []
    for voltage in cohort.reader.open(run):
        is_here = voltage.has_voltage(library["faims_volts"].values[ions])
        turn_here = turn[is_here] if has_witnesses else None
        parts.append(seek_ions(voltage, library, ions[is_here], turn_here, run.fit, _count_decoy_times(cohort)))
    candidates, reasons = (pl.concat(tables) for tables in zip(*parts, strict=True))
    identified = _identified_witnesses(cohort, run, owners, donors) if has_witnesses else None

    targets = owners.filter(~pl.col("is_decoy"))
    is_taken = owned(candidates, targets, run.fit.calibration.tolerance_ppm, cohort.settings.mobility_window)
    lost_a_peak = pl.col("ion").is_in(candidates.filter(is_taken).filter(~pl.col("at_decoy_time"))["ion"].implode())
    return {
        "candidates": add_score_features(candidates.filter(~is_taken), sought, identified, run.fit),
        "reasons": reasons.with_columns(origin=pl.when(lost_a_peak).then(Origin.PEAK_TAKEN.value).otherwise("origin")),
    }


def _identified_witnesses(cohort: Cohort, run: Run, owners: pl.DataFrame, donors: pl.DataFrame) -> pl.DataFrame:
    """The run's whole identified peaks, with their donors and their offset from the predicted time."""
    whole = owners.select("ion", "area", "seconds", "is_anchor").filter("is_anchor")
    predicted_seconds = run.fit.warp.to_run(cohort.library["reference_rt_seconds"].values[whole["ion"].to_numpy()])
    whole = whole.with_columns(offset_seconds=pl.col("seconds") - predicted_seconds)
    of_donors = donors.select("ion", "peptide", "protein", "is_decoy", "log2_area")
    return whole.join(of_donors, on="ion", maintain_order="left")


def _transfer(cohort: Cohort, relatives: Relatives, model: TransferModel, sought: Tables | None, run: Run) -> Measured:
    is_sampled = sought is not None and run.number in sought
    if sought is not None and is_sampled:
        candidates = sought.read(run.number, "candidates")
        reasons = sought.read(run.number, "reasons")
    else:
        candidates, reasons = _seek(cohort, relatives, run, has_witnesses=model.has_witnesses).values()
    contest = compete(candidates, model, run.fit)
    best, is_pooled = accept_transfers(contest, model, cohort.settings.transfer_fdr)
    warnings = []
    if is_pooled and best.height:
        warnings.append(notes.pooled_transfer_fdr([run.name]))
    if reasons["has_shifted_decoy"].sum() > reasons.height / 10:
        warnings.append(notes.no_room_for_decoy_times([run.name]))
    return Measured(
        cells=add_transfers(cohort.identified(run), best, reasons),
        notes=tuple(warnings),
        scores=_count_scores(contest.filter("wins"), best, model) if is_sampled else None,
    )


def _count_scores(winners: pl.DataFrame, best: pl.DataFrame, model: TransferModel) -> Floats:
    """Of the ranking that the FDR is taken from. A decoy is a peak at a decoy time, or of a decoy peptide."""
    ion = winners["ion"].to_numpy()
    at_decoy_time = winners["at_decoy_time"].to_numpy()
    is_accepted = np.isin(ion, best.filter(pl.col("origin") == Origin.TRANSFERRED.value)["ion"].to_numpy())
    weight = np.where(at_decoy_time, 1 / model.n_draws, 1)
    return count_scores(winners["score"].to_numpy(), at_decoy_time | model.is_decoy[ion], is_accepted, weight)
