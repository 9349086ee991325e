"""Bringing the runs to one scale of time, intensity and mobility, and choosing each ion's donors."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
import polars as pl
import xarray as xr

from iontrace.identity.alignment import CONSENSUS_RUNS, Anchors, Consensus, Levels, Warp, fit_warp
from iontrace.identity.channels import choose_leaders, seen_in_all_channels
from iontrace.identity.donors import (
    DONORS_PER_ION,
    EVERY_FRACTION,
    Donors,
    RunFit,
    best_donors,
    offer_donors,
    settle_donors,
)
from iontrace.identity.library import split_by_voltage
from iontrace.identity.signal_alignment import Outline, align_by_signal, calibrate_by_signal, outline_run
from iontrace.pipeline.engine import plan
from iontrace.pipeline.engine.job import Job
from iontrace.pipeline.engine.steps import Step
from iontrace.pipeline.runs.cohort import Cohort, Run, RunReader
from iontrace.pipeline.runs.measuring import RunStats
from iontrace.signal.curves import robust_spread

#: A run that shares fewer identified peaks with the consensus is aligned by signal, if it can be.
ENOUGH_ANCHORS = 100
#: A warp by signal is refused if it fits the run's identifications this much worse than their own warp does.
_WORSE, _SLACK_SECONDS = 2.0, 10.0
#: In memory while donors are gathered, for each that is kept.
_DONOR_BYTES = 1200


class AlignmentReference(NamedTuple):
    """The consensus that runs are brought to."""

    times: Consensus
    log2_areas: Levels
    log_mobilities: Levels
    #: The runs that it was made of, richest first.
    runs: list[Run]


class _Reference(NamedTuple):
    """The run that others of its fraction are aligned to by signal."""

    number: int
    outline: Outline
    warp: Warp


class _Offers(NamedTuple):
    donors: pl.DataFrame
    #: The runs that identified each precursor at each voltage.
    seen: pl.DataFrame


def richest_runs(runs: list[Run], richness: list[int]) -> list[Run]:
    """The runs that a consensus is made of, richest first. Fractions take turns, and each has at least two."""
    ranked, turns, turn_of = sorted(runs, key=lambda run: -richness[run.number]), Counter[int](), {}
    for run in ranked:
        turn_of[run.number] = turns[run.fraction]
        turns[run.fraction] += 1
    return sorted(ranked, key=lambda run: turn_of[run.number])[: max(CONSENSUS_RUNS, 2 * len(turns))]


def align_runs(
    job: Job,
    step: Step,
    runs: list[Run],
    run_stats: list[RunStats],
    reader: RunReader,
    scales: AlignmentReference | int,
) -> tuple[list[Run], AlignmentReference]:
    """Give each run its fit: to a cohort's ``scales``, or to new ones for this number of precursors."""
    if isinstance(scales, int):
        chosen = richest_runs(runs, [stats.n_anchors for stats in run_stats])
        scales = step.once("Making the consensus", partial(_scales, chosen, scales, reader))._replace(runs=chosen)
    known, consensus = {run.number: run for run in (*scales.runs, *runs)}, scales._replace(runs=[])

    def refit(label: str, task: Callable[[Run], RunFit], own: list[Run]) -> None:
        batches = plan.batches(own)
        keys = [[run.number for run in batch] for batch in batches]
        fits = step.map(label, partial(_each, task), batches, keys=keys, threads=reader.threads)
        known.update({run.number: run._replace(fit=fit) for run, fit in zip(own, chain(*fits), strict=True)})

    def wanting() -> list[Run]:
        return [known[run.number] for run in runs if _wants_signal(known[run.number].fit, reader)]

    def by_signal(label: str, leaders: dict[int, Run]) -> None:
        own = [known[run.number] for run in leaders.values()]
        keys = [(label, run.number) for run in own]
        unique = dict(zip(keys, own, strict=True))
        found = step.map("Outlining references", partial(_reference, reader), [*unique.values()], keys=[*unique])
        outlined = {reference.number: reference for reference in found}
        references = {fraction: outlined[run.number] for fraction, run in leaders.items()}
        task = partial(_by_signal, consensus, references, reader)
        refit(label, task, [run for run in wanting() if run.fraction in leaders])

    refit("Aligning runs", partial(_by_anchors, consensus, reader), runs)
    if wanting() and len(known) > 1:
        first, richest = known[scales.runs[0].number], {run.fraction: known[run.number] for run in scales.runs[::-1]}
        leaders = {run.fraction: richest.get(run.fraction, first) for run in wanting()}
        # With no identification to go by, a library run and the samples can only meet in signal.
        by_signal("Aligning by signal", {key: first if _is_adrift(run, first) else run for key, run in leaders.items()})
        # Library runs may be fractions with nothing in common, each of which a whole sample overlaps.
        samples = [run for run in scales.runs if not (run.is_library or _wants_signal(known[run.number].fit, reader))]
        if samples and any(run.is_library for run in wanting()):
            by_signal("Aligning library runs", {EVERY_FRACTION: samples[0]})
    return [known[run.number] for run in runs], scales._replace(runs=[known[run.number] for run in scales.runs])


def choose_donors(job: Job, step: Step, runs: list[Run], library: xr.Dataset, reader: RunReader) -> Cohort:
    def work() -> tuple[xr.Dataset, pl.DataFrame, Donors]:
        # Every part's donors are held until all have been gathered, and then once more as they are merged.
        part_bytes = _DONOR_BYTES * DONORS_PER_ION * library.sizes["ion"]
        groups = plan.batches(runs, min(job.resources.reducers, max(job.resources.working_bytes // part_bytes, 1)))
        offers = _merge(job.executor.map("Gathering donors", partial(_offers, reader), groups))
        channels = reader.settings.channels
        seen = seen_in_all_channels(offers.seen, len(channels)) if channels else offers.seen
        split, ions = split_by_voltage(library, seen)
        split, donors = settle_donors(split, offers.donors.join(ions, on=["precursor", "faims_volts"]))
        if channels:
            split, donors = choose_leaders(split, donors, channels)
        return split, ions, donors

    return Cohort(*step.once("Choosing donors", work), reader, step.made)


def _scales(chosen: list[Run], n_precursors: int, reader: RunReader) -> AlignmentReference:
    anchors = {run.number: _anchors(reader.peaks(run)) for run in chosen}
    areas, mobilities = (
        Levels.of([(own["precursor"].to_numpy(), own[name].to_numpy()) for own in anchors.values()], n_precursors)
        for name in ("log2_area", "log_mobility")
    )
    times = Consensus.of({number: _times(own) for number, own in anchors.items()}, n_precursors)
    return AlignmentReference(times, areas, mobilities, [])


def _wants_signal(fit: RunFit, reader: RunReader) -> bool:
    if fit.warp.kind in ("signal", "reference"):
        return False
    return reader.settings.align == "signal" or (
        reader.settings.align == "auto" and fit.warp.n_anchors < ENOUGH_ANCHORS
    )


def _is_adrift(leader: Run, richest: Run) -> bool:
    return (leader.is_library or richest.is_library) and leader.fit.warp.n_anchors < ENOUGH_ANCHORS


def _anchors(peaks: pl.DataFrame) -> pl.DataFrame:
    """One peak per precursor: at its strongest voltage."""
    whole = peaks.filter("is_anchor", ~pl.col("is_decoy")).sort("precursor", "area")
    whole = whole.unique("precursor", keep="last", maintain_order=True)
    return whole.select("precursor", "seconds", log2_area=pl.col("area").log(2), log_mobility=pl.col("mobility").log())


def _times(anchors: pl.DataFrame) -> Anchors:
    return Anchors(anchors["precursor"].to_numpy(), anchors["seconds"].to_numpy())


def _each(task: Callable[[Run], RunFit], batch: Sequence[Run]) -> list[RunFit]:
    return [task(run) for run in batch]


def _reference(reader: RunReader, run: Run) -> _Reference:
    return _Reference(run.number, outline_run(reader.open_on_cpu(run), run.fit.calibration), run.fit.warp)


def _by_anchors(scales: AlignmentReference, reader: RunReader, run: Run) -> RunFit:
    anchors = _anchors(reader.peaks(run))
    ions, seconds = _times(anchors)
    return RunFit(
        run.fit.calibration,
        fit_warp(seconds, scales.times.seconds(run.number, ions)),
        scales.log2_areas.offset(ions, anchors["log2_area"].to_numpy()),
        float(np.exp(scales.log_mobilities.offset(ions, anchors["log_mobility"].to_numpy()))),
    )


def _by_signal(scales: AlignmentReference, references: dict[int, _Reference], reader: RunReader, run: Run) -> RunFit:
    fit, reference = run.fit, references[run.fraction]
    if run.number == reference.number:
        is_alone = fit.warp.kind in ("none", "shift") or reader.settings.align == "signal"
        return fit._replace(warp=fit.warp._replace(kind="reference")) if is_alone else fit
    voltages = reader.open_on_cpu(run)
    outline = outline_run(voltages, fit.calibration)
    found = align_by_signal(outline, reference.outline)
    if found is None:
        return fit
    warp = found.warp.then(reference.warp)
    ions, seconds = _times(_anchors(reader.peaks(run)))
    expected = scales.times.seconds(run.number, ions)
    seconds, expected = seconds[~np.isnan(expected)], expected[~np.isnan(expected)]
    if seconds.size > 2 and reader.settings.align == "auto":
        misfit, own_misfit = (robust_spread(each.to_reference(seconds) - expected) for each in (warp, fit.warp))
        if misfit > _WORSE * own_misfit + _SLACK_SECONDS:
            return fit
    if np.isnan(fit.calibration.offset_ppm):
        calibration = calibrate_by_signal(voltages, outline, reference.outline, found, reader.settings.tolerance_ppm)
        fit = fit._replace(calibration=calibration)
    return fit._replace(warp=warp)


def _offers(reader: RunReader, runs: Sequence[Run]) -> _Offers:
    held: list[_Offers] = []
    for run in runs:
        peaks = reader.peaks(run)
        seen = peaks.select("precursor", "faims_volts", n_runs=pl.lit(1, pl.Int64))
        held.append(_Offers(offer_donors(peaks, run.fit, run.number, run.fraction), seen))
        if len(held) > DONORS_PER_ION:
            held = [_merge(held)]
    return _merge(held)


def _merge(offers: list[_Offers]) -> _Offers:
    return _Offers(
        best_donors([own.donors for own in offers]),
        pl.concat([own.seen for own in offers]).group_by("precursor", "faims_volts").sum(),
    )
