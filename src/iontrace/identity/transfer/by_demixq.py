"""``--transfer demixq``: link features into a consensus, trace it in every run, compare replicates, and judge."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from iontrace.backends.protocol import Floats, Ints
from iontrace.errors import InputError, listing
from iontrace.feature_names import name_features
from iontrace.identity.cohort import Cohort, Run, Tables, numbers_of
from iontrace.identity.feature_library import feature_library
from iontrace.identity.run_alignment import richest_runs
from iontrace.identity.transfer import demixq, notes
from iontrace.identity.transfer.evidence import Measured, TransferInputs, Transferrer, add_transfers, count_scores
from iontrace.identity.transfer.linking import build_consensus, free_features, link
from iontrace.schema import ARE_IONS, FEATURES, Origin

#: A feature is complete if it is in as many runs as this quantile of the features is.
_COMPLETE = 0.8
_OF_FEATURE = ("area", "apex_rt_seconds", "start_rt_seconds", "end_rt_seconds", "mass_error_ppm", "envelope_cosine")


class ConsensusFeatures(NamedTuple):
    """The library's ions, and then the unidentified features."""

    entries: pl.DataFrame
    #: (entry, fraction): the runs of the consensus that have it.
    counts: Ints
    #: There are no identified ions, so the features are the library's ions too.
    is_unidentified: bool = False


def fit(inputs: TransferInputs) -> Transferrer:
    """The consensus is made of the richest runs."""
    cohort = inputs.cohort
    workspace = inputs.workspace
    chosen = richest_runs(inputs.runs, inputs.n_anchors)
    detected = workspace.tables("Detecting features", partial(_detect, cohort), chosen, numbers_of(chosen))
    n_fractions = 1 + max(run.fraction for run in inputs.runs)
    consensus = workspace.once("Linking features", partial(_link, cohort, chosen, detected, n_fractions))
    if not consensus.is_unidentified:
        return _traced(inputs, consensus, detected)
    if consensus.entries.is_empty():
        raise InputError(
            f"{listing((run.name for run in chosen), 3)}: the runs have no feature in common. Check that they are of "
            "like samples, at high resolution, or widen --ppm."
        )
    library = feature_library(consensus.entries.rename({"seconds": "reference_rt_seconds"}))
    return _traced(inputs._replace(cohort=cohort._replace(library=library)), consensus, detected)._replace(
        library=library
    )


def apply(inputs: TransferInputs, model: ConsensusFeatures) -> Transferrer:
    return _traced(inputs, model, None)


def _traced(inputs: TransferInputs, consensus: ConsensusFeatures, detected: Tables | None) -> Transferrer:
    cohort = inputs.cohort
    runs = inputs.runs
    workspace = inputs.workspace
    entries = consensus.entries.with_columns(entry=pl.int_range(pl.len()))
    trace = partial(_trace, cohort, entries, demixq.shifted(entries), consensus.counts, detected)
    apexes = workspace.tables("Tracing the consensus", trace, runs, numbers_of(runs))

    replicates = _replicates(runs, inputs.conditions or [])
    cvs = workspace.tables("Comparing replicates", partial(_compare, apexes, entries.height), replicates, replicates)
    group_of = {run: group[0] for group in replicates for run in group}

    unidentified = consensus.entries[_first_feature(cohort) :].rename({"seconds": "reference_rt_seconds"})
    attrs = {ARE_IONS: 1} if consensus.is_unidentified else None
    return Transferrer(
        measure=partial(_transfer, cohort, apexes, cvs, group_of),
        model=consensus,
        features=FEATURES.build(attrs, **unidentified.to_dict()) if unidentified.height else None,
        replicates=replicates,
        found=(notes.unidentified_features(unidentified.height),),
    )


def _replicates(runs: Sequence[Run], conditions: Sequence[str]) -> list[list[int]]:
    """Runs of one condition and fraction, by their numbers."""
    groups = defaultdict(list)
    for run, condition in zip(runs, conditions, strict=False):
        groups[condition, run.fraction].append(run.number)
    return [group for group in groups.values() if len(group) > 1]


def _first_feature(cohort: Cohort) -> int:
    """Its place among the entries."""
    return 0 if cohort.is_unidentified else cohort.library.sizes["ion"]


def _ppm(cohort: Cohort) -> float:
    return cohort.settings.tolerance_ppm or demixq.PPM


def _detect(cohort: Cohort, run: Run) -> dict[str, pl.DataFrame]:
    return {"features": free_features(cohort.reader.open_on_cpu(run), run.fit, cohort.peak_owners(run))}


def _link(cohort: Cohort, chosen: Sequence[Run], detected: Tables, n_fractions: int) -> ConsensusFeatures:
    library = cohort.library
    ions = pl.DataFrame({name: library[name].values for name in ("mz", "charge", "faims_volts")})
    ions = ions.cast({"faims_volts": pl.Float64}).with_columns(seconds=library["reference_rt_seconds"].values)
    runs = [
        (detected.read(run.number, "features"), cohort.peak_owners(run)["ion"].to_numpy(), run.fraction)
        for run in chosen
    ]
    entries, counts = build_consensus(ions, runs, n_fractions, _ppm(cohort))
    if not cohort.is_unidentified:
        return ConsensusFeatures(entries, counts)
    # A cube has its ions in order of name.
    order = name_features(entries.rename({"seconds": "reference_rt_seconds"})).arg_sort().to_numpy()
    return ConsensusFeatures(entries[order], counts[order], is_unidentified=True)


def _trace(
    cohort: Cohort, entries: pl.DataFrame, decoys: pl.DataFrame, counts: Ints, detected: Tables | None, run: Run
) -> dict[str, pl.DataFrame]:
    first_feature = _first_feature(cohort)
    owners = cohort.peak_owners(run)
    voltages = cohort.reader.open(run)
    if detected is not None and run.number in detected:
        features = detected.read(run.number, "features")
    else:
        on_cpu = cohort.reader.open_on_cpu(run) if cohort.reader.backend == "cuda" else voltages
        features = free_features(on_cpu, run.fit, owners)
    # An added run may be of a fraction that the consensus has no run of.
    counts = np.pad(counts, ((0, 0), (0, max(run.fraction + 1 - counts.shape[1], 0))))
    is_near = counts[first_feature:, max(run.fraction - 1, 0) : run.fraction + 2].any(axis=1)
    wanted = np.r_[cohort.donors_of(run)["ion"].to_numpy(), first_feature + np.flatnonzero(is_near)]
    feature, entry = link(features, entries, np.setdiff1d(wanted, owners["ion"].to_numpy()), _ppm(cohort))
    linked = features[feature].select(_OF_FEATURE).with_columns(entry=entry, is_identified=False)
    linked = pl.concat([linked, owners.select(*_OF_FEATURE, entry="ion", is_identified=True)])

    # A complete feature is in every run. The quantile relaxes that where a failed run would leave too few.
    n_runs = counts[:, run.fraction]
    is_complete = n_runs >= np.quantile(n_runs[n_runs > 0] if n_runs.any() else [1], _COMPLETE, method="higher")
    targets = entries[np.union1d(wanted, linked["entry"].to_numpy())].with_columns(is_decoy=False)
    targets = targets.join(linked, on="entry", how="left", maintain_order="left")
    sought = pl.concat([targets, decoys.filter(is_complete).with_columns(is_decoy=True)], how="diagonal")
    sought = sought.with_columns(is_complete=is_complete[sought["entry"].to_numpy()])
    volts = sought["faims_volts"].to_numpy()
    parts = [
        demixq.measure_apexes(voltage, sought.filter(voltage.has_voltage(volts)), run.fit, _ppm(cohort))
        for voltage in voltages
    ]
    return {"apexes": pl.concat(parts)}


def _cells(apexes: pl.DataFrame) -> Ints:
    """Each row's place in an array where every entry is followed by its decoy."""
    return 2 * apexes["entry"].to_numpy() + apexes["is_decoy"].to_numpy()


def _compare(traced: Tables, n_entries: int, replicates: list[int]) -> dict[str, pl.DataFrame]:
    """The CV of each entry and decoy, after each run is scaled by the median of its complete features."""
    sums = np.zeros((3, 2 * n_entries))
    for run in replicates:
        apexes = traced.read(run, "apexes").filter(pl.col("log2_quantity").is_not_nan())
        complete = apexes.filter("is_complete", ~pl.col("is_decoy"))["log2_quantity"].to_numpy()
        if complete.size:
            scaled = np.exp2(apexes["log2_quantity"].to_numpy() - np.median(complete))
            # The powers 0, 1 and 2 add up to the count, the total and the sum of squares.
            sums[:, _cells(apexes)] += scaled ** np.c_[0:3]
    count, total, squares = np.where(sums[0] > 1, sums, np.nan)
    cv = np.sqrt(np.maximum(squares - total**2 / count, 0) / (count - 1)) / (total / count)
    return {"cv": pl.DataFrame({"cv": cv})}


def _transfer(cohort: Cohort, traced: Tables, cvs: Tables, group_of: dict[int, int], run: Run) -> Measured:
    n_ions = cohort.library.sizes["ion"]
    fdr = cohort.settings.transfer_fdr
    apexes = traced.read(run.number, "apexes")
    cv = cvs.read(group_of[run.number], "cv")["cv"].gather(_cells(apexes)) if run.number in group_of else np.nan
    apexes = demixq.judge_apexes(apexes.with_columns(cv=cv))
    scores = _count_scores(apexes, fdr)
    apexes = apexes.filter(~pl.col("is_decoy"))
    apexes = apexes.with_columns(area=demixq.rescale(apexes)).filter(pl.col("is_identified").ne_missing(True))
    q_value = apexes["q_value"].to_numpy()
    accepted = (q_value <= fdr) & (apexes["area"].to_numpy() > 0)
    origin = np.select(
        [accepted, ~np.isnan(q_value), apexes["is_inside"].to_numpy()],
        [Origin.TRANSFERRED, Origin.ABOVE_FDR, Origin.NO_SIGNAL],
        Origin.OUTSIDE_RUN,
    )
    cells = apexes.with_columns(
        pl.col("apex_rt_seconds").fill_null(pl.col("xic_apex_seconds")),
        mass_error_ppm="mass_error",
        ion="entry",
        feature=pl.col("entry") - _first_feature(cohort),
        origin=origin.astype(np.uint8),
    )
    ions = cells.filter(pl.col("ion") < n_ions)
    features = cells.filter(accepted).filter(pl.col("feature") >= 0)
    return Measured(add_transfers(cohort.identified(run), ions, ions.select("ion")), features, scores=scores)


def _count_scores(apexes: pl.DataFrame, fdr: float) -> Floats | None:
    """Of the ranking that the FDR is taken from: the complete features, and their decoys."""
    ranked = apexes.filter(pl.col("log2_quantity").is_not_nan(), pl.col("is_complete") | pl.col("is_decoy"))
    if ranked["is_decoy"].all():
        return None
    return count_scores(ranked["score"].to_numpy(), ranked["is_decoy"].to_numpy(), ranked["q_value"].to_numpy() <= fdr)
