"""Bringing the runs to one scale of time, intensity and mobility, and choosing each ion's donors."""

from collections import Counter
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl
import xarray as xr

from iontrace.backends.protocol import Floats
from iontrace.identity.donors import EVERY_FRACTION, RunFit, best_donors, offer_donors, settle_donors
from iontrace.identity.library import split_by_voltage
from iontrace.pipeline.cohort import Cohort, Run, Tracer
from iontrace.pipeline.job import Job
from iontrace.pipeline.survey_stage import Survey, batches_of
from iontrace.signal.alignment import CONSENSUS_RUNS, Anchors, Consensus, Levels, Warp, fit_warp
from iontrace.signal.curves import robust_spread
from iontrace.signal.signal_alignment import Outline, align_by_signal, calibrate_by_signal, outline_run

#: A run that shares fewer identified peaks with the consensus is aligned by signal, if it can be.
ENOUGH_ANCHORS = 100
#: A warp by signal is refused if it fits the run's identifications this much worse than their own warp does.
_WORSE, _SLACK_SECONDS = 2.0, 10.0


class _Scales(NamedTuple):
    times: Consensus
    log2_areas: Levels
    log_mobilities: Levels


class _Reference(NamedTuple):
    """The run that others of its fraction are aligned to by signal."""

    number: int
    outline: Outline
    warp: Warp


class _Receipt(NamedTuple):
    fits: list[RunFit]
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


def align_runs(job: Job, runs: list[Run], surveys: list[Survey], library: xr.Dataset, tracer: Tracer) -> Cohort:
    chosen, n_precursors = richest_runs(runs, [survey.n_anchors for survey in surveys]), library.sizes["ion"]
    anchors = {run.number: _anchors(run.peaks()) for run in chosen}
    scales = _Scales(
        Consensus({number: _times(own) for number, own in anchors.items()}, n_precursors),
        *(
            Levels([(own["precursor"].to_numpy(), own[name].to_numpy()) for own in anchors.values()], n_precursors)
            for name in ("log2_area", "log_mobility")
        ),
    )
    batches = [[(run, surveys[run.number]) for run in batch] for batch in batches_of(runs)]
    references: dict[int, list[_Reference]] = {}

    def align(label: str, leaders: dict[int, Run], fits: list[RunFit]) -> _Receipt:
        """Align all runs again, with a further reference for some fractions."""
        task = partial(_reference, tracer, {run.number: fits[run.number] for run in leaders.values()})
        outlined = job.executor.map("Outlining references", task, list(leaders.values())) if leaders else []
        for fraction, reference in zip(leaders, outlined, strict=True):
            references.setdefault(fraction, []).append(reference)
        return job.executor.fold(label, partial(_align_batch, scales, references, tracer), batches, _merge)

    receipt = align("Aligning runs", {}, [])
    wanting = [run for run in runs if _wants_signal(receipt.fits[run.number], tracer)]
    if wanting and len(runs) > 1:
        richest = {run.fraction: run for run in reversed(chosen)}
        leaders = {run.fraction: richest[run.fraction] for run in wanting}
        # With no identification to go by, a library run and the samples can only meet in signal.
        leaders = {key: chosen[0] if _is_adrift(run, chosen[0], receipt) else run for key, run in leaders.items()}
        receipt = align("Aligning by signal", leaders, receipt.fits)
        # Library runs may be fractions with nothing in common, each of which a whole sample overlaps.
        is_aligned = [not _wants_signal(fit, tracer) for fit in receipt.fits]
        samples = [run for run in chosen if not run.is_library and is_aligned[run.number]]
        if samples and any(run.is_library and not is_aligned[run.number] for run in runs):
            receipt = align("Aligning library runs", {EVERY_FRACTION: samples[0]}, receipt.fits)

    library, ions = split_by_voltage(library, receipt.seen)
    library, donors = settle_donors(library, receipt.donors.join(ions, on=["precursor", "faims_volts"]))
    return Cohort([run for run in runs if not run.is_library], receipt.fits, library, ions, donors, tracer)


def _wants_signal(fit: RunFit, tracer: Tracer) -> bool:
    if fit.warp.kind in ("signal", "reference"):
        return False
    return tracer.settings.align == "signal" or (
        tracer.settings.align == "auto" and fit.warp.n_anchors < ENOUGH_ANCHORS
    )


def _is_adrift(leader: Run, richest: Run, receipt: _Receipt) -> bool:
    return (leader.is_library or richest.is_library) and receipt.fits[leader.number].warp.n_anchors < ENOUGH_ANCHORS


def _anchors(peaks: pl.DataFrame) -> pl.DataFrame:
    """One peak per precursor: at its strongest voltage."""
    whole = peaks.filter("is_anchor", ~pl.col("is_decoy")).sort("precursor", "area")
    whole = whole.unique("precursor", keep="last", maintain_order=True)
    return whole.select("precursor", "seconds", log2_area=pl.col("area").log(2), log_mobility=pl.col("mobility").log())


def _times(anchors: pl.DataFrame) -> Anchors:
    return Anchors(anchors["precursor"].to_numpy(), anchors["seconds"].to_numpy())


def _reference(tracer: Tracer, fits: dict[int, RunFit], run: Run) -> _Reference:
    fit = fits[run.number]
    return _Reference(run.number, outline_run(tracer.open_on_cpu(run), fit.calibration), fit.warp)


def _align_batch(
    scales: _Scales, references: dict[int, list[_Reference]], tracer: Tracer, batch: list[tuple[Run, Survey]]
) -> _Receipt:
    receipts = []
    for run, survey in batch:
        peaks = run.peaks()
        anchors = _anchors(peaks)
        ions, seconds = _times(anchors)
        expected = scales.times.seconds(run.number, ions)
        fit = RunFit(
            survey.calibration,
            fit_warp(seconds, expected),
            scales.log2_areas.offset(ions, anchors["log2_area"].to_numpy()),
            float(np.exp(scales.log_mobilities.offset(ions, anchors["log_mobility"].to_numpy()))),
        )
        known = ~np.isnan(expected)
        for reference in references.get(run.fraction, []):
            if _wants_signal(fit, tracer):
                fit = _by_signal(run, fit, reference, seconds[known], expected[known], tracer)
        seen = peaks.select("precursor", "faims_volts", n_runs=pl.lit(1, pl.Int64))
        receipts.append(_Receipt([fit], offer_donors(peaks, fit, run.number, run.fraction), seen))
    return _merge(*receipts)


def _by_signal(
    run: Run, fit: RunFit, reference: _Reference, seconds: Floats, expected: Floats, tracer: Tracer
) -> RunFit:
    if run.number == reference.number:
        is_alone = fit.warp.kind in ("none", "shift") or tracer.settings.align == "signal"
        return fit._replace(warp=fit.warp._replace(kind="reference")) if is_alone else fit
    voltages = tracer.open_on_cpu(run)
    outline = outline_run(voltages, fit.calibration)
    found = align_by_signal(outline, reference.outline)
    if found is None:
        return fit
    warp = found.warp.then(reference.warp)
    if seconds.size > 2 and tracer.settings.align == "auto":
        misfit, own_misfit = (robust_spread(each.to_reference(seconds) - expected) for each in (warp, fit.warp))
        if misfit > _WORSE * own_misfit + _SLACK_SECONDS:
            return fit
    if np.isnan(fit.calibration.offset_ppm):
        calibration = calibrate_by_signal(voltages, outline, reference.outline, found, tracer.settings.tolerance_ppm)
        fit = fit._replace(calibration=calibration)
    return fit._replace(warp=warp)


def _merge(*receipts: _Receipt) -> _Receipt:
    return _Receipt(
        [fit for receipt in receipts for fit in receipt.fits],
        best_donors([receipt.donors for receipt in receipts]),
        pl.concat([receipt.seen for receipt in receipts]).group_by("precursor", "faims_volts").sum(),
    )
