"""``--transfer learned``: seek candidates in a bounded sample of runs, learn from them, and judge every run."""

from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from iontrace.backends.protocol import Floats
from iontrace.identity.donors import donors_for
from iontrace.identity.neighbours import owned
from iontrace.identity.transfer.candidates import seek_ions
from iontrace.identity.transfer.donor_odds import donor_odds
from iontrace.identity.transfer.learned import (
    TRAINING_CANDIDATES,
    TransferModel,
    accept_transfers,
    add_score_features,
    compete,
    train_model,
    training_runs,
)
from iontrace.pipeline.engine.job import Job
from iontrace.pipeline.runs.cohort import Cohort, Run
from iontrace.pipeline.runs.evidence import Measured, Method, add_transfers, count_scores
from iontrace.schema import Origin
from iontrace.store.frames import read_part, write_parts

#: In a small library one lucky decoy would decide all, so each ion has several, which count as one.
SMALL_LIBRARY, SMALL_DRAWS = 2000, 4
_TABLES = ("candidates", "reasons")
_POOLED = "Too few candidates for a transfer FDR of its own in {}, so runs were pooled."
_SHORT = "No room for decoy times in {}. Decoys at another mass stood in, which miss a wrong peak of the right mass."


def learn_transfer(job: Job, cohort: Cohort, runs: list[Run]) -> Method:
    step = job.step("score", **{"the alignment": cohort.made})
    n_runs = training_runs(cohort.n_targets, len(runs))
    # A fixed shuffle, since an even step could fall in with the order of fractions or conditions.
    sample = [runs[at] for at in np.sort(np.random.default_rng(0).permutation(len(runs))[:n_runs])]
    files = {run.number: step.folder / f"{run.number}.candidates" for run in sample}
    counts = step.map(
        "Seeking ions",
        partial(_store_candidates, cohort, files),
        sample,
        keys=list(files),
        files=lambda run: [files[run.number]],
        threads=cohort.reader.threads,
    )

    def train() -> TransferModel:
        kept = pl.col("ion") % max(-(-sum(counts) // TRAINING_CANDIDATES), 1) == 0
        return train_model(
            [(read_part(files[run.number], "candidates").filter(kept), run.fit) for run in sample],
            donor_odds(cohort.library, cohort.donors),
            cohort.library["is_decoy"].values,
            _draws(cohort),
            cohort.settings.mobility_window,
        )

    model = step.once("Learning to score", train)
    if sum(counts):
        job.summary.found.append(
            f"{sum(counts):,} candidates for transfer"
            + (f" in {n_runs:,} sampled runs" if n_runs < len(runs) else "")
            + (", too few to learn from, so a fixed score was used" if model.peaks is None else ", and learned a score")
        )
    return Method(partial(_transfer, cohort, model, files), model)


def by_judge(cohort: Cohort, model: TransferModel) -> Method:
    """For runs that are added to a cohort."""
    return Method(partial(_transfer, cohort, model, {}), model)


def _draws(cohort: Cohort) -> int:
    return SMALL_DRAWS if cohort.n_targets < SMALL_LIBRARY else 1


def _store_candidates(cohort: Cohort, files: dict[int, Path], run: Run) -> int:
    tables = _seek(cohort, run, cohort.identified(run))
    write_parts(files[run.number], zip(_TABLES, tables, strict=True))
    return tables[0].height


def _seek(cohort: Cohort, run: Run, identified: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the candidates whose peak is free, and each sought ion's origin in case it has none."""
    fit, owners = run.fit, identified.filter(pl.col("origin") == Origin.IDENTIFIED.value)
    have = owners["ion"].to_numpy()
    have = cohort.library["leader"].values[have] if "leader" in cohort.library else have
    donors = donors_for(cohort.donors, run.fraction).filter(~pl.col("ion").is_in(pl.Series(have).implode()))
    ions = donors["ion"].to_numpy()
    volts = cohort.library["faims_volts"].values[ions]
    parts = [
        seek_ions(v, cohort.library, ions[v.has_voltage(volts)], fit, _draws(cohort)) for v in cohort.reader.open(run)
    ]
    candidates, reasons = (pl.concat(tables) for tables in zip(*parts, strict=True))

    targets = owners.filter(~pl.col("is_decoy"))
    taken = owned(candidates, targets, fit.calibration.tolerance_ppm, cohort.settings.mobility_window)
    robbed = pl.col("ion").is_in(candidates.filter(taken).filter(~pl.col("at_decoy_time"))["ion"].implode())
    reasons = reasons.with_columns(origin=pl.when(robbed).then(Origin.PEAK_TAKEN.value).otherwise("origin"))
    return add_score_features(candidates.filter(~taken), donors, fit), reasons


def _transfer(cohort: Cohort, model: TransferModel, files: dict[int, Path], run: Run) -> Measured:
    identified = cohort.identified(run)
    if run.number in files:
        candidates, reasons = (read_part(files[run.number], name) for name in _TABLES)
    else:
        candidates, reasons = _seek(cohort, run, identified)
    best, is_pooled = accept_transfers(candidates, model, run.fit, cohort.settings.transfer_fdr)
    notes = {_POOLED: is_pooled and best.height, _SHORT: reasons["has_shifted_decoy"].sum() > reasons.height / 10}
    scores = _count_scores(candidates, best, model, run) if run.number in files else None
    said = tuple(note for note in notes if notes[note])
    return Measured(add_transfers(identified, best, reasons), notes=said, scores=scores)


def _count_scores(candidates: pl.DataFrame, best: pl.DataFrame, model: TransferModel, run: Run) -> Floats:
    """Of the ranking that the FDR is taken from. A decoy is a peak at a decoy time, or of a decoy peptide."""
    winners = compete(candidates, model, run.fit).filter("wins")
    ion, is_late = winners["ion"].to_numpy(), winners["at_decoy_time"].to_numpy()
    is_accepted = np.isin(ion, best.filter(pl.col("origin") == Origin.TRANSFERRED.value)["ion"].to_numpy())
    weight = np.where(is_late, 1 / model.n_draws, 1)
    return count_scores(winners["score"].to_numpy(), is_late | model.is_decoy[ion], is_accepted, weight)
