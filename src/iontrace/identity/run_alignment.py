"""Bringing the runs to one scale of time, intensity and mobility.

1. Make a consensus of the runs that have the most identified peaks.
2. Warp each run to it through the peaks that they share.
3. Align a run that shares too few by its signal, to the richest run of its fraction.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import polars as pl

from iontrace.identity.alignment import CONSENSUS_RUNS, Anchors, Consensus, Levels, Warp, fit_warp
from iontrace.identity.cohort import Run, RunReader, Workspace, numbers_of
from iontrace.identity.donors import EVERY_FRACTION, RunFit
from iontrace.identity.signal_alignment import (
    Outline,
    SignalAlignment,
    align_by_signal,
    calibrate_by_signal,
    outline_run,
)
from iontrace.signal.curves import robust_spread

AnyRun = TypeVar("AnyRun", bound=Run)

#: A run that shares fewer identified peaks with the consensus is aligned by signal, if it can be.
ENOUGH_ANCHORS = 100
#: A warp by signal is refused if it fits the run's identifications this much worse than their own warp does.
_WORSE = 2.0
_SLACK_SECONDS = 10.0


class AlignmentReference(NamedTuple):
    """The consensus that runs are brought to."""

    times: Consensus
    log2_areas: Levels
    log_mobilities: Levels
    #: The runs that it was made of, richest first.
    runs: list[Any]


class SignalReference(NamedTuple):
    """The run that others of its fraction are aligned to by signal."""

    number: int
    outline: Outline
    warp: Warp


def richest_runs(runs: Sequence[AnyRun], n_anchors: Sequence[int]) -> list[AnyRun]:
    """The runs that a consensus is made of, richest first. Fractions take turns, and each has at least two.

    ``n_anchors`` counts the whole identified peaks of each run, by its number.
    """
    ranked = sorted(runs, key=lambda run: -n_anchors[run.number])
    n_of_fraction = Counter[int]()
    turn = {}
    for run in ranked:
        turn[run.number] = n_of_fraction[run.fraction]
        n_of_fraction[run.fraction] += 1
    return sorted(ranked, key=lambda run: turn[run.number])[: max(CONSENSUS_RUNS, 2 * len(n_of_fraction))]


def fit_reference(
    runs: Sequence[Run], n_anchors: Sequence[int], n_precursors: int, reader: RunReader, workspace: Workspace
) -> AlignmentReference:
    chosen = richest_runs(runs, n_anchors)
    reference = workspace.once("Making the consensus", partial(_consensus, chosen, n_precursors, reader))
    return reference._replace(runs=chosen)


def align_to_reference(
    runs: Sequence[AnyRun], reference: AlignmentReference, reader: RunReader, workspace: Workspace
) -> tuple[list[AnyRun], AlignmentReference]:
    """Give each run its fit. The reference is returned with the fits of its own runs, if those are among them."""
    aligner = _Aligner(runs, reference, reader, workspace)
    aligner.by_anchors()
    if aligner.wanting_signal() and len(aligner.fitted) > 1:
        aligner.by_signal("Aligning by signal", aligner.leaders_of_fractions())
        # Library runs may be fractions with nothing in common, each of which a whole sample overlaps.
        samples = [
            run for run in aligner.latest(reference.runs) if not (run.is_library or _wants_signal(run.fit, reader))
        ]
        if samples and any(run.is_library for run in aligner.wanting_signal()):
            aligner.by_signal("Aligning library runs", {EVERY_FRACTION: samples[0]})
    return aligner.latest(runs), reference._replace(runs=aligner.latest(reference.runs))


class _Aligner(Generic[AnyRun]):
    """Holds each run's best fit so far."""

    def __init__(
        self, runs: Sequence[AnyRun], reference: AlignmentReference, reader: RunReader, workspace: Workspace
    ) -> None:
        self._runs = runs
        self._richest_first = reference.runs
        # Without its runs, which every task would otherwise be sent.
        self._consensus = reference._replace(runs=[])
        self._reader = reader
        self._workspace = workspace
        self.fitted: dict[int, AnyRun] = {run.number: run for run in (*reference.runs, *runs)}

    def latest(self, runs: Sequence[AnyRun]) -> list[AnyRun]:
        return [self.fitted[run.number] for run in runs]

    def wanting_signal(self) -> list[AnyRun]:
        return [run for run in self.latest(self._runs) if _wants_signal(run.fit, self._reader)]

    def leaders_of_fractions(self) -> dict[int, AnyRun]:
        """For each fraction that has a run to align by signal, the run to align it to."""
        richest_first = self.latest(self._richest_first)
        richest = richest_first[0]
        leaders = {}
        for fraction in dict.fromkeys(run.fraction for run in self.wanting_signal()):
            leader = next((run for run in richest_first if run.fraction == fraction), richest)
            # With no identification to go by, a library run and the samples can only meet in signal.
            is_adrift = (leader.is_library or richest.is_library) and leader.fit.warp.n_anchors < ENOUGH_ANCHORS
            leaders[fraction] = richest if is_adrift else leader
        return leaders

    def by_anchors(self) -> None:
        self._refit("Aligning runs", partial(_fit_by_anchors, self._consensus, self._reader), self._runs)

    def by_signal(self, label: str, leaders: dict[int, AnyRun]) -> None:
        distinct = list({run.number: run for run in leaders.values()}.values())
        keys = [(label, run.number) for run in distinct]
        outlines = self._workspace.each("Outlining references", partial(_outline, self._reader), distinct, keys)
        by_number = {outline.number: outline for outline in outlines}
        references = {fraction: by_number[run.number] for fraction, run in leaders.items()}
        task = partial(_fit_by_signal, self._consensus, references, self._reader)
        self._refit(label, task, [run for run in self.wanting_signal() if run.fraction in leaders])

    def _refit(self, label: str, task: Callable[[Run], RunFit], runs: Sequence[AnyRun]) -> None:
        fits = self._workspace.each(label, task, runs, numbers_of(runs))
        self.fitted |= {run.number: run.with_fit(fit) for run, fit in zip(runs, fits, strict=True)}


def _consensus(runs: Sequence[Run], n_precursors: int, reader: RunReader) -> AlignmentReference:
    anchors = {run.number: _anchors(reader.peaks(run)) for run in runs}

    def levels(name: str) -> Levels:
        columns = [(table["precursor"].to_numpy(), table[name].to_numpy()) for table in anchors.values()]
        return Levels.of(columns, n_precursors)

    times = Consensus.of({number: _times(table) for number, table in anchors.items()}, n_precursors)
    return AlignmentReference(
        times=times, log2_areas=levels("log2_area"), log_mobilities=levels("log_mobility"), runs=[]
    )


def _wants_signal(fit: RunFit, reader: RunReader) -> bool:
    if fit.warp.kind in ("signal", "reference"):
        return False
    align = reader.settings.align
    return align == "signal" or (align == "auto" and fit.warp.n_anchors < ENOUGH_ANCHORS)


def _anchors(peaks: pl.DataFrame) -> pl.DataFrame:
    """One peak per precursor: at its strongest voltage."""
    whole = peaks.filter("is_anchor", ~pl.col("is_decoy")).sort("precursor", "area")
    whole = whole.unique("precursor", keep="last", maintain_order=True)
    return whole.select("precursor", "seconds", log2_area=pl.col("area").log(2), log_mobility=pl.col("mobility").log())


def _times(anchors: pl.DataFrame) -> Anchors:
    return Anchors(anchors["precursor"].to_numpy(), anchors["seconds"].to_numpy())


def _outline(reader: RunReader, run: Run) -> SignalReference:
    return SignalReference(run.number, outline_run(reader.open_on_cpu(run), run.fit.calibration), run.fit.warp)


def _with_own_widths(outline: Outline, reader: RunReader, run: Run) -> RunFit:
    """A reference without identifications keeps its masses, but its features tell its peak width and tolerance."""
    if not (np.isnan(run.fit.calibration.offset_ppm) and outline.area.size):
        return run.fit
    every = np.arange(outline.area.size)
    with_itself = SignalAlignment(run.fit.warp, every, every)
    own = calibrate_by_signal(reader.open_on_cpu(run), outline, outline, with_itself, reader.settings.tolerance_ppm)
    calibration = run.fit.calibration._replace(tolerance_ppm=own.tolerance_ppm, width_seconds=own.width_seconds)
    return run.fit._replace(calibration=calibration)


def _fit_by_anchors(consensus: AlignmentReference, reader: RunReader, run: Run) -> RunFit:
    anchors = _anchors(reader.peaks(run))
    ions, seconds = _times(anchors)
    return RunFit(
        calibration=run.fit.calibration,
        warp=fit_warp(seconds, consensus.times.seconds(run.number, ions)),
        log2_load=consensus.log2_areas.offset(ions, anchors["log2_area"].to_numpy()),
        mobility_factor=float(np.exp(consensus.log_mobilities.offset(ions, anchors["log_mobility"].to_numpy()))),
    )


def _fit_by_signal(
    consensus: AlignmentReference, references: dict[int, SignalReference], reader: RunReader, run: Run
) -> RunFit:
    fit = run.fit
    reference = references[run.fraction]
    if run.number == reference.number:
        fit = _with_own_widths(reference.outline, reader, run)
        is_alone = fit.warp.kind in ("none", "shift") or reader.settings.align == "signal"
        return fit._replace(warp=fit.warp._replace(kind="reference")) if is_alone else fit
    voltages = reader.open_on_cpu(run)
    outline = outline_run(voltages, fit.calibration)
    alignment = align_by_signal(outline, reference.outline)
    if alignment is None:
        return fit
    warp = alignment.warp.then(reference.warp)
    if reader.settings.align == "auto" and _contradicts_anchors(warp, run, consensus, reader):
        return fit
    if np.isnan(fit.calibration.offset_ppm):
        ppm = reader.settings.tolerance_ppm
        fit = fit._replace(calibration=calibrate_by_signal(voltages, outline, reference.outline, alignment, ppm))
    return fit._replace(warp=warp)


def _contradicts_anchors(warp: Warp, run: Run, consensus: AlignmentReference, reader: RunReader) -> bool:
    ions, seconds = _times(_anchors(reader.peaks(run)))
    expected = consensus.times.seconds(run.number, ions)
    is_shared = ~np.isnan(expected)
    if is_shared.sum() <= 2:
        return False

    def misfit(candidate: Warp) -> float:
        return robust_spread(candidate.to_reference(seconds[is_shared]) - expected[is_shared])

    return misfit(warp) > _WORSE * misfit(run.fit.warp) + _SLACK_SECONDS
