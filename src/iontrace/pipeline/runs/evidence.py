"""Writing the evidence: for each run and ion a value, or the reason why there is none."""

from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import xarray as xr
from numpy.typing import NDArray

from iontrace.backends.protocol import Flags, Floats, Ints
from iontrace.identity.donors import donors_for
from iontrace.identity.transfer.frames import measure_frames
from iontrace.pipeline.engine import plan
from iontrace.pipeline.engine.job import Job
from iontrace.pipeline.engine.steps import CacheKey
from iontrace.pipeline.runs.cohort import Cohort, Run
from iontrace.schema import EVIDENCE, FEATURES, RUNS, Origin
from iontrace.store.datasets import write_dataset
from iontrace.store.tiles import ALL, Matrix

_SCORE_STEP, _SCORE_LIMIT = 0.25, 16
_SCORE_EDGES = np.arange(-_SCORE_LIMIT, _SCORE_LIMIT + _SCORE_STEP, _SCORE_STEP)


class Measured(NamedTuple):
    """Of one run. Tables have an ``ion``, and some of the evidence's variables; later ones overrule earlier ones."""

    cells: list[pl.DataFrame]
    features: pl.DataFrame | None = None
    #: What the summary should say of the run, with a place for the runs' names.
    notes: tuple[str, ...] = ()
    #: From ``count_scores``.
    scores: Floats | None = None


class Method(NamedTuple):
    """A way of transfer, ready to be applied to any run."""

    measure: Callable[[Run], Measured]
    #: What it has learned from the cohort, to be kept for runs that are added.
    learned: Any = None
    features: xr.Dataset | None = None
    #: Stands for the grouping of runs, if that counts.
    replicates: CacheKey = CacheKey("")
    #: Has the last word on a run's row of each variable, and changes them in place.
    revise: Callable[[Run, dict[str, NDArray[Any]]], None] | None = None


class Evidence(NamedTuple):
    areas: Matrix
    #: (run, origin)
    origins: Ints
    notes: list[tuple[str, ...]]
    made: CacheKey
    #: The variables of the runs that hold the scores, if there are any.
    scores: xr.Dataset


def count_scores(score: Floats, is_decoy: Flags, is_accepted: Flags, weight: Floats | float = 1.0) -> Floats:
    """Histograms of a run's targets, accepted targets and decoys."""
    bins, kinds = np.searchsorted(_SCORE_EDGES[1:-1], score), (~is_decoy, ~is_decoy & is_accepted, is_decoy)
    return np.array([np.bincount(bins, kind * weight, _SCORE_EDGES.size - 1) for kind in kinds], np.float64)


def without_transfer(cohort: Cohort) -> Method:
    return Method(partial(_identified_only, cohort))


def by_frames(cohort: Cohort) -> Method:
    return Method(partial(_frames, cohort))


def add_transfers(identified: pl.DataFrame, sought: pl.DataFrame, origins: pl.DataFrame) -> list[pl.DataFrame]:
    """A PSM without a value keeps its own reason, unless the transfer succeeds."""
    accepted = pl.col("origin") == Origin.TRANSFERRED.value
    return [origins, sought.filter(~accepted).select("ion", "origin", "q_value"), identified, sought.filter(accepted)]


def write_evidence(job: Job, cohort: Cohort, runs: list[Run], method: Method) -> Evidence:
    settings, names = cohort.settings, [run.name for run in runs]
    step = job.step(
        "transfer",
        **{"the alignment": cohort.made, "the replicates": method.replicates},
        transfer=settings.transfer,
        transfer_fdr=settings.transfer_fdr,
        min_channels=settings.min_channels,
    )
    n_features = 0 if method.features is None else method.features.sizes["feature"]
    tiling = plan.evidence_tiling(len(runs), cohort.n_targets, n_features, job.resources)
    tiling = step.settle(tiling, plan.evidence_cells(job.resources))
    outputs, features = step.matrices(EVIDENCE, (len(runs), cohort.n_targets), tiling), {}
    attrs = {"transfer": settings.transfer, "backend": job.backend}
    labels = EVIDENCE.build(attrs, run=names, ion=cohort.library["ion"].values[: cohort.n_targets])
    write_dataset(job.built(EVIDENCE), EVIDENCE, labels)
    if method.features is not None:
        features = step.matrices(FEATURES, (len(runs), n_features), plan.with_width(tiling, n_features))
        write_dataset(job.built(FEATURES), FEATURES, method.features.assign_coords(FEATURES.build(run=names).coords))
    batches, matrices = plan.slices(len(runs), tiling.shard[0]), [*outputs.values(), *features.values()]
    receipts = step.map(
        "Storing evidence" if settings.transfer == "off" else "Transferring",
        partial(_write_batch, cohort, method._replace(learned=None, features=None), outputs, features),
        [(rows, runs[rows]) for rows in batches],
        keys=batches,
        files=lambda batch: [shard for matrix in matrices for shard in matrix.shards((batch[0], ALL))],
        threads=cohort.reader.threads,
    )
    per_run, scores, n_scored = zip(*receipts, strict=True)
    origins, notes = zip(*chain(*per_run), strict=True)
    scored = _scores(np.sum(scores, axis=0), sum(n_scored))
    return Evidence(outputs["area"], np.array(origins), list(notes), step.made, scored)


def _scores(counts: Floats, n_runs: int) -> xr.Dataset:
    if not counts.any():
        return xr.Dataset()
    columns = dict(zip(("n_targets", "n_accepted", "n_decoys"), counts, strict=True))
    return RUNS.build({"n_scored_runs": n_runs}, score=_SCORE_EDGES[1:] - _SCORE_STEP / 2, **columns)


def _write_batch(
    cohort: Cohort,
    method: Method,
    outputs: dict[str, Matrix],
    features: dict[str, Matrix],
    batch: tuple[slice, list[Run]],
) -> tuple[list[tuple[Ints, tuple[str, ...]]], Floats, int]:
    """Returns each run's origins and notes; and the sum of the scores, with the number of runs that had any."""
    rows, runs = batch
    blocks, feature_blocks = (
        {
            name: np.full((len(runs), m.shape[1]), np.nan if m.dtype.kind == "f" else 0, m.dtype)
            for name, m in own.items()
        }
        for own in (outputs, features)
    )
    receipts, scores, n_scored = [], np.zeros((3, _SCORE_EDGES.size - 1)), 0
    for row, run in enumerate(runs):
        measured = method.measure(run)
        blocks["origin"][row] = _unsought(cohort, run.faims_volts)
        for cells in measured.cells:
            _fill(blocks, row, cells.filter(pl.col("ion") < cohort.n_targets), "ion")
        if method.revise:
            method.revise(run, {name: block[row] for name, block in blocks.items()})
        if measured.features is not None:
            _fill(feature_blocks, row, measured.features, "feature")
        receipts.append((np.bincount(blocks["origin"][row], minlength=len(Origin)), measured.notes))
        if measured.scores is not None:
            scores, n_scored = scores + measured.scores, n_scored + 1
    for matrices, own in ((outputs, blocks), (features, feature_blocks)):
        for name, block in own.items():
            matrices[name][rows, ALL] = block
    return receipts, scores, n_scored


def _fill(blocks: dict[str, NDArray[np.generic]], row: int, cells: pl.DataFrame, key: str) -> None:
    for name in blocks.keys() & cells.columns:
        blocks[name][row, cells[key].to_numpy()] = cells[name].to_numpy()


def _unsought(cohort: Cohort, volts: tuple[float, ...]) -> Ints:
    """The origin of each ion, should nothing be measured for it."""
    origin = np.full(cohort.library.sizes["ion"], Origin.NOT_IDENTIFIED)
    if cohort.settings.transfer != "off":
        origin[:], origin[cohort.donors.summary["ion"].to_numpy()] = Origin.NO_DONOR, Origin.OTHER_FRACTION
    own = cohort.library["faims_volts"].values
    origin[~(np.isin(own, volts) | (np.isnan(own) & np.isnan(volts).any()))] = Origin.OTHER_VOLTAGE
    return origin[: cohort.n_targets]


def _identified_only(cohort: Cohort, run: Run) -> Measured:
    return Measured([cohort.identified(run)])


def _frames(cohort: Cohort, run: Run) -> Measured:
    identified, parts = cohort.identified(run), []
    wanted = np.union1d(donors_for(cohort.donors, run.fraction)["ion"].to_numpy(), identified["ion"].to_numpy())
    for voltage in cohort.reader.open(run):
        ions = wanted[voltage.has_voltage(cohort.library["faims_volts"].values[wanted])]
        own = identified.filter(voltage.has_voltage(identified["faims_volts"].to_numpy()))
        own = own.with_columns(ion=np.searchsorted(ions, own["ion"].to_numpy()))
        cells = measure_frames(voltage, cohort.library.isel(ion=ions), own, run.fit, cohort.settings)
        parts.append(cells.with_columns(ion=ions))
    return Measured(parts)
