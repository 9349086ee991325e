"""``--transfer learned``: seek candidates in a bounded sample of runs, learn from them, and judge every run."""

from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from iontrace.identity.candidates import seek_ions
from iontrace.identity.donor_odds import judge_donors
from iontrace.identity.donors import donors_for
from iontrace.identity.learned import Judge, add_traits, judge_run, train_judge
from iontrace.identity.neighbours import owned
from iontrace.pipeline.cohort import Cohort, Run
from iontrace.pipeline.evidence_stage import Measured, Method, add_transfers
from iontrace.pipeline.job import Job
from iontrace.schema import Origin

#: The sample has enough runs to seek this many ions, within these bounds, and is thinned to this many candidates.
TRAINING_IONS, TRAINING_RUNS, TRAINING_CANDIDATES = 100_000, (16, 256), 50_000
#: In a small library one lucky decoy would decide all, so each ion has several, which count as one.
SMALL_LIBRARY, SMALL_DRAWS = 2000, 4
_POOLED = "Too few candidates for a transfer FDR of its own in {}, so runs were pooled."
_SHORT = "No room for decoy times in {}. Decoys at another mass stood in, which miss a wrong peak of the right mass."


def learn_transfer(job: Job, cohort: Cohort) -> Method:
    n_runs = min(int(np.clip(TRAINING_IONS // cohort.n_targets, *TRAINING_RUNS)), len(cohort.runs))
    # A fixed shuffle, since an even step could fall in with the order of fractions or conditions.
    sample = [cohort.runs[at] for at in np.sort(np.random.default_rng(0).permutation(len(cohort.runs))[:n_runs])]
    counts = job.executor.map("Seeking ions", partial(_stage_candidates, cohort, job.output.staging), sample)
    with job.executor.step("Learning to score"):
        kept = pl.col("ion") % max(-(-sum(counts) // TRAINING_CANDIDATES), 1) == 0
        files = (pl.scan_parquet(_staged(job.output.staging, run)[0], glob=False) for run in sample)
        examples = [
            (file.filter(kept).collect(), cohort.fits[run.number]) for file, run in zip(files, sample, strict=True)
        ]
        judge = train_judge(
            examples,
            judge_donors(cohort.library, cohort.donors),
            cohort.library["is_decoy"].values,
            _draws(cohort),
            cohort.settings.mobility_window,
        )
    if sum(counts):
        job.summary.found.append(
            f"{sum(counts):,} candidates for transfer"
            + (f" in {n_runs:,} sampled runs" if n_runs < len(cohort.runs) else "")
            + (", too few to learn from, so a fixed score was used" if judge.peaks is None else ", and learned a score")
        )
    return Method(partial(_transfer, cohort, judge, job.output.staging))


def _draws(cohort: Cohort) -> int:
    return SMALL_DRAWS if cohort.n_targets < SMALL_LIBRARY else 1


def _staged(folder: Path, run: Run) -> list[Path]:
    return [folder / f"{kind}-{run.number}.parquet" for kind in ("candidates", "reasons")]


def _stage_candidates(cohort: Cohort, folder: Path, run: Run) -> int:
    tables = _seek(cohort, run, cohort.identified(run))
    for table, file in zip(tables, _staged(folder, run), strict=True):
        table.write_parquet(file, compression="lz4")
    return tables[0].height


def _seek(cohort: Cohort, run: Run, identified: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the candidates whose peak is free, and each sought ion's origin in case it has none."""
    fit, owners = cohort.fits[run.number], identified.filter(pl.col("origin") == Origin.IDENTIFIED.value)
    donors = donors_for(cohort.donors, run.fraction).join(owners, on="ion", how="anti", maintain_order="left")
    ions = donors["ion"].to_numpy()
    volts = cohort.library["faims_volts"].values[ions]
    parts = [
        seek_ions(v, cohort.library, ions[v.has_voltage(volts)], fit, _draws(cohort)) for v in cohort.tracer.open(run)
    ]
    candidates, reasons = (pl.concat(tables) for tables in zip(*parts, strict=True))

    targets = owners.filter(~pl.col("is_decoy"))
    taken = owned(candidates, targets, fit.calibration.tolerance_ppm, cohort.settings.mobility_window)
    robbed = pl.col("ion").is_in(candidates.filter(taken).filter(~pl.col("at_decoy_time"))["ion"].implode())
    reasons = reasons.with_columns(origin=pl.when(robbed).then(Origin.PEAK_TAKEN.value).otherwise("origin"))
    return add_traits(candidates.filter(~taken), donors, fit), reasons


def _transfer(cohort: Cohort, judge: Judge, folder: Path, run: Run) -> Measured:
    identified, files = cohort.identified(run), _staged(folder, run)
    if files[0].exists():
        candidates, reasons = (pl.read_parquet(file, glob=False) for file in files)
    else:
        candidates, reasons = _seek(cohort, run, identified)
    best, is_pooled = judge_run(candidates, judge, cohort.fits[run.number], cohort.settings.transfer_fdr)
    notes = {_POOLED: is_pooled and best.height, _SHORT: reasons["has_shifted_decoy"].sum() > reasons.height / 10}
    return Measured(add_transfers(identified, best, reasons), notes=tuple(note for note in notes if notes[note]))
