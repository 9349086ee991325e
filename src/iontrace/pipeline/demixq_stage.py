"""``--transfer demixq``: link features into a consensus, trace it in every run, compare replicates, and judge."""

from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from iontrace.backends.protocol import Ints
from iontrace.errors import counted
from iontrace.identity import demixq
from iontrace.identity.donors import donors_for
from iontrace.identity.linking import build_consensus, free_features, link
from iontrace.pipeline.align_stage import richest_runs
from iontrace.pipeline.cohort import Cohort, Run
from iontrace.pipeline.evidence_stage import Measured, Method, add_transfers
from iontrace.pipeline.job import Job
from iontrace.pipeline.survey_stage import Survey, batches_of
from iontrace.schema import FEATURES, Origin

_COMPLETE = 0.8
_OF_FEATURE = ("area", "apex_rt_seconds", "start_rt_seconds", "end_rt_seconds", "mass_error_ppm", "envelope_cosine")


class _Work(NamedTuple):
    cohort: Cohort
    folder: Path

    @property
    def ppm(self) -> float:
        return self.cohort.settings.tolerance_ppm or demixq.PPM

    def file(self, kind: str, run: Run) -> Path:
        return self.folder / f"{kind}-{run.number}.parquet"

    def owners(self, run: Run) -> pl.DataFrame:
        return self.cohort.identified(run).filter(pl.col("origin") == Origin.IDENTIFIED.value)


def link_features(job: Job, cohort: Cohort, surveys: list[Survey], conditions: list[str] | None) -> Method:
    """Runs of one condition and fraction are replicates."""
    work, library = _Work(cohort, job.output.staging), cohort.library
    chosen = richest_runs(cohort.runs, [survey.n_anchors for survey in surveys])
    found = job.executor.map("Detecting features", partial(_detect, work), chosen)
    with job.executor.step("Linking features"):
        ions = pl.DataFrame({name: library[name].values for name in ("mz", "charge", "faims_volts")})
        ions = ions.cast({"faims_volts": pl.Float64}).with_columns(seconds=library["reference_rt_seconds"].values)
        runs = [(own, work.owners(run)["ion"].to_numpy(), run.fraction) for own, run in zip(found, chosen, strict=True)]
        entries, counts = build_consensus(ions, runs, 1 + max(run.fraction for run in cohort.runs), work.ppm)
    job.executor.map("Tracing the consensus", partial(_trace_batch, work, entries, counts), batches_of(cohort.runs))

    groups = defaultdict(list)
    for run, condition in zip(cohort.runs, conditions or [], strict=False):
        groups[condition, run.fraction].append(run)
    replicates = [group for group in groups.values() if len(group) > 1]
    job.executor.map("Comparing replicates", partial(_compare, work, entries.height), replicates)
    cv_files = {run.number: work.file("cv", group[0]) for group in replicates for run in group}

    rest = entries[ions.height :].rename({"seconds": "reference_rt_seconds"})
    job.summary.found.append(counted(rest.height, "unidentified feature"))
    features = FEATURES.build(None, **rest.to_dict()) if rest.height else None
    return Method(partial(_transfer, work, cv_files), features)


def _detect(work: _Work, run: Run) -> pl.DataFrame:
    features = free_features(work.cohort.tracer.open_on_cpu(run), work.cohort.fits[run.number], work.owners(run))
    features.write_parquet(work.file("features", run))
    return features


def _trace_batch(work: _Work, entries: pl.DataFrame, counts: Ints, batch: list[Run]) -> None:
    cohort, n_ions = work.cohort, work.cohort.library.sizes["ion"]
    entries = entries.with_columns(entry=pl.int_range(pl.len()))
    decoys = demixq.shifted(entries)
    for run in batch:
        fit, owners, voltages = cohort.fits[run.number], work.owners(run), cohort.tracer.open(run)
        if (staged := work.file("features", run)).exists():
            features = pl.read_parquet(staged, glob=False)
        else:
            features = free_features(cohort.tracer.open_on_cpu(run), fit, owners)
        near = counts[n_ions:, max(run.fraction - 1, 0) : run.fraction + 2].any(axis=1)
        wanted = np.r_[donors_for(cohort.donors, run.fraction)["ion"].to_numpy(), n_ions + np.flatnonzero(near)]
        own, theirs = link(features, entries, np.setdiff1d(wanted, owners["ion"].to_numpy()), work.ppm)
        linked = features[own].select(_OF_FEATURE).with_columns(entry=theirs, is_identified=False)
        linked = pl.concat([linked, owners.select(*_OF_FEATURE, entry="ion", is_identified=True)])

        # In every run, unless a failed run would leave few that are.
        n_runs = counts[:, run.fraction]
        is_complete = n_runs >= np.quantile(n_runs[n_runs > 0] if n_runs.any() else [1], _COMPLETE, method="higher")
        targets = entries[np.union1d(wanted, linked["entry"].to_numpy())].with_columns(is_decoy=False)
        targets = targets.join(linked, on="entry", how="left", maintain_order="left")
        sought = pl.concat([targets, decoys.filter(is_complete).with_columns(is_decoy=True)], how="diagonal")
        sought = sought.with_columns(is_complete=is_complete[sought["entry"].to_numpy()])
        volts = sought["faims_volts"].to_numpy()
        parts = [demixq.measure_apexes(v, sought.filter(v.has_voltage(volts)), fit, work.ppm) for v in voltages]
        pl.concat(parts).write_parquet(work.file("apexes", run), compression="lz4")


def _cells(apexes: pl.DataFrame) -> Ints:
    return 2 * apexes["entry"].to_numpy() + apexes["is_decoy"].to_numpy()


def _compare(work: _Work, n_entries: int, replicates: list[Run]) -> None:
    """The CV of each entry and decoy, after each run is scaled by the median of its complete features."""
    sums = np.zeros((3, 2 * n_entries))
    for run in replicates:
        apexes = pl.read_parquet(work.file("apexes", run), glob=False).filter(pl.col("log2_quantity").is_not_nan())
        complete = apexes.filter("is_complete", ~pl.col("is_decoy"))["log2_quantity"].to_numpy()
        if complete.size:
            sums[:, _cells(apexes)] += np.exp2(apexes["log2_quantity"].to_numpy() - np.median(complete)) ** np.c_[0:3]
    count, total, squares = np.where(sums[0] > 1, sums, np.nan)
    cv = np.sqrt(np.maximum(squares - total**2 / count, 0) / (count - 1)) / (total / count)
    pl.DataFrame({"cv": cv}).write_parquet(work.file("cv", replicates[0]))


def _transfer(work: _Work, cv_files: dict[int, Path], run: Run) -> Measured:
    apexes, n_ions = pl.read_parquet(work.file("apexes", run), glob=False), work.cohort.library.sizes["ion"]
    cv = (
        pl.read_parquet(cv_files[run.number], glob=False)["cv"].gather(_cells(apexes))
        if run.number in cv_files
        else np.nan
    )
    apexes = demixq.judge_apexes(apexes.with_columns(cv=cv)).filter(~pl.col("is_decoy"))
    apexes = apexes.with_columns(area=demixq.rescale(apexes)).filter(pl.col("is_identified").ne_missing(True))
    q_value = apexes["q_value"].to_numpy()
    accepted = (q_value <= work.cohort.settings.transfer_fdr) & (apexes["area"].to_numpy() > 0)
    origin = np.select(
        [accepted, ~np.isnan(q_value), apexes["is_inside"].to_numpy()],
        [Origin.TRANSFERRED, Origin.ABOVE_FDR, Origin.NO_SIGNAL],
        Origin.OUTSIDE_RUN,
    )
    cells = apexes.with_columns(
        pl.col("apex_rt_seconds").fill_null(pl.col("xic_apex_seconds")),
        mass_error_ppm="mass_error",
        ion="entry",
        feature=pl.col("entry") - n_ions,
        origin=origin.astype(np.uint8),
    )
    ions, features = cells.filter(pl.col("ion") < n_ions), cells.filter(accepted).filter(pl.col("feature") >= 0)
    return Measured(add_transfers(work.cohort.identified(run), ions, ions.select("ion")), features)
