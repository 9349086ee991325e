"""``--transfer demixq``: link features into a consensus, trace it in every run, compare replicates, and judge."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from iontrace.backends.protocol import Floats, Ints
from iontrace.errors import counted
from iontrace.identity.donors import donors_for
from iontrace.identity.transfer import demixq
from iontrace.identity.transfer.linking import build_consensus, free_features, link
from iontrace.pipeline.engine import plan
from iontrace.pipeline.engine.job import Job
from iontrace.pipeline.engine.steps import CacheKey
from iontrace.pipeline.runs.alignment import richest_runs
from iontrace.pipeline.runs.cohort import Cohort, Run
from iontrace.pipeline.runs.evidence import Measured, Method, add_transfers, count_scores
from iontrace.pipeline.runs.measuring import RunStats
from iontrace.schema import FEATURES, Origin
from iontrace.store.frames import read_part, write_parts
from iontrace.store.layout import fingerprint

_COMPLETE = 0.8
_OF_FEATURE = ("area", "apex_rt_seconds", "start_rt_seconds", "end_rt_seconds", "mass_error_ppm", "envelope_cosine")


class Linked(NamedTuple):
    """The consensus features: the library's ions, and then the unidentified ones."""

    entries: pl.DataFrame
    #: (entry, fraction): the runs of the consensus that have it.
    counts: Ints


class _Work(NamedTuple):
    cohort: Cohort
    #: By run number, the files of features, and of apexes.
    features: dict[int, Path]
    apexes: dict[int, Path]

    @property
    def ppm(self) -> float:
        return self.cohort.settings.tolerance_ppm or demixq.PPM

    def owners(self, run: Run) -> pl.DataFrame:
        return self.cohort.identified(run).filter(pl.col("origin") == Origin.IDENTIFIED.value)

    def read_apexes(self, run: int) -> pl.DataFrame:
        return read_part(self.apexes[run], str(run))


def link_features(
    job: Job, cohort: Cohort, runs: list[Run], conditions: list[str] | None, linked: Linked | list[RunStats]
) -> Method:
    """Runs of one condition and fraction are replicates. The consensus is given, or made of the richest runs."""
    step, work = job.step("features", **{"the alignment": cohort.made}), _Work(cohort, {}, {})
    if not isinstance(linked, Linked):
        chosen = richest_runs(runs, [stats.n_anchors for stats in linked])
        work.features.update({run.number: step.folder / f"{run.number}.features" for run in chosen})
        step.map(
            "Detecting features",
            partial(_detect, work),
            chosen,
            keys=list(work.features),
            files=lambda run: [work.features[run.number]],
            threads=cohort.reader.threads,
        )
        linked = step.once("Linking features", partial(_link, work, chosen, 1 + max(run.fraction for run in runs)))
    batches = plan.batches(runs)
    for batch in batches:
        work.apexes.update(dict.fromkeys((run.number for run in batch), step.folder / f"{batch[0].number}.apexes"))
    step.map(
        "Tracing the consensus",
        partial(_trace_batch, work, linked),
        batches,
        keys=[[run.number for run in batch] for batch in batches],
        files=lambda batch: [work.apexes[batch[0].number]],
        threads=cohort.reader.threads,
    )

    groups = defaultdict(list)
    for run, condition in zip(runs, conditions or [], strict=False):
        groups[condition, run.fraction].append(run.number)
    replicates = [group for group in groups.values() if len(group) > 1]
    tasks = [(step.folder / f"{fingerprint(batch)}.cv", batch) for batch in plan.batches(replicates)]
    task = partial(_compare_batch, work, linked.entries.height)
    step.map("Comparing replicates", task, tasks, keys=[own for _, own in tasks], files=lambda own: [own[0]])
    cv_parts = {run: (file, str(group[0])) for file, batch in tasks for group in batch for run in group}

    rest = linked.entries[cohort.library.sizes["ion"] :].rename({"seconds": "reference_rt_seconds"})
    job.summary.found.append(counted(rest.height, "unidentified feature"))
    features = FEATURES.build(None, **rest.to_dict()) if rest.height else None
    return Method(partial(_transfer, work, cv_parts), linked, features, CacheKey(fingerprint(replicates)))


def _detect(work: _Work, run: Run) -> None:
    features = free_features(work.cohort.reader.open_on_cpu(run), run.fit, work.owners(run))
    write_parts(work.features[run.number], [("features", features)])


def _link(work: _Work, chosen: list[Run], n_fractions: int) -> Linked:
    library = work.cohort.library
    ions = pl.DataFrame({name: library[name].values for name in ("mz", "charge", "faims_volts")})
    ions = ions.cast({"faims_volts": pl.Float64}).with_columns(seconds=library["reference_rt_seconds"].values)
    runs = [
        (read_part(work.features[run.number], "features"), work.owners(run)["ion"].to_numpy(), run.fraction)
        for run in chosen
    ]
    return Linked(*build_consensus(ions, runs, n_fractions, work.ppm))


def _trace_batch(work: _Work, consensus: Linked, batch: Sequence[Run]) -> None:
    entries = consensus.entries.with_columns(entry=pl.int_range(pl.len()))
    trace = partial(_trace, work, entries, demixq.shifted(entries), consensus.counts)
    write_parts(work.apexes[batch[0].number], ((str(run.number), trace(run)) for run in batch))


def _trace(work: _Work, entries: pl.DataFrame, decoys: pl.DataFrame, counts: Ints, run: Run) -> pl.DataFrame:
    cohort, n_ions = work.cohort, work.cohort.library.sizes["ion"]
    fit, owners, voltages = run.fit, work.owners(run), cohort.reader.open(run)
    if run.number in work.features:
        features = read_part(work.features[run.number], "features")
    else:
        features = free_features(
            cohort.reader.open_on_cpu(run) if cohort.reader.backend == "cuda" else voltages, fit, owners
        )
    # An added run may be of a fraction that the consensus has no run of.
    counts = np.pad(counts, ((0, 0), (0, max(run.fraction + 1 - counts.shape[1], 0))))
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
    return pl.concat(parts)


def _cells(apexes: pl.DataFrame) -> Ints:
    return 2 * apexes["entry"].to_numpy() + apexes["is_decoy"].to_numpy()


def _compare_batch(work: _Work, n_entries: int, task: tuple[Path, Sequence[list[int]]]) -> None:
    write_parts(task[0], ((str(group[0]), _compare(work, n_entries, group)) for group in task[1]))


def _compare(work: _Work, n_entries: int, replicates: list[int]) -> pl.DataFrame:
    """The CV of each entry and decoy, after each run is scaled by the median of its complete features."""
    sums = np.zeros((3, 2 * n_entries))
    for run in replicates:
        apexes = work.read_apexes(run).filter(pl.col("log2_quantity").is_not_nan())
        complete = apexes.filter("is_complete", ~pl.col("is_decoy"))["log2_quantity"].to_numpy()
        if complete.size:
            sums[:, _cells(apexes)] += np.exp2(apexes["log2_quantity"].to_numpy() - np.median(complete)) ** np.c_[0:3]
    count, total, squares = np.where(sums[0] > 1, sums, np.nan)
    cv = np.sqrt(np.maximum(squares - total**2 / count, 0) / (count - 1)) / (total / count)
    return pl.DataFrame({"cv": cv})


def _transfer(work: _Work, cv_parts: dict[int, tuple[Path, str]], run: Run) -> Measured:
    apexes, n_ions = work.read_apexes(run.number), work.cohort.library.sizes["ion"]
    cv = read_part(*cv_parts[run.number])["cv"].gather(_cells(apexes)) if run.number in cv_parts else np.nan
    apexes = demixq.judge_apexes(apexes.with_columns(cv=cv))
    scores, apexes = _count_scores(apexes, work.cohort.settings.transfer_fdr), apexes.filter(~pl.col("is_decoy"))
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
    return Measured(add_transfers(work.cohort.identified(run), ions, ions.select("ion")), features, scores=scores)


def _count_scores(apexes: pl.DataFrame, fdr: float) -> Floats | None:
    """Of the ranking that the FDR is taken from: the complete features, and their decoys."""
    ranked = apexes.filter(pl.col("log2_quantity").is_not_nan(), pl.col("is_complete") | pl.col("is_decoy"))
    if ranked["is_decoy"].all():
        return None
    return count_scores(ranked["score"].to_numpy(), ranked["is_decoy"].to_numpy(), ranked["q_value"].to_numpy() <= fdr)
