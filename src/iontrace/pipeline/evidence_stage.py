"""Writing the evidence: for each run and ion a value, or the reason why there is none."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl
import xarray as xr
from numpy.typing import NDArray

from iontrace.backends.protocol import Ints
from iontrace.identity.donors import donors_for
from iontrace.identity.frames import measure_frames
from iontrace.pipeline.cohort import Cohort, Run
from iontrace.pipeline.job import Job
from iontrace.pipeline.survey_stage import Survey, batches_of
from iontrace.schema import EVIDENCE, FEATURES, Origin, Schema
from iontrace.store.datasets import write_dataset
from iontrace.store.tiles import Matrix, Tiling


class Measured(NamedTuple):
    """Of one run. Tables have an ``ion``, and some of the evidence's variables; later ones overrule earlier ones."""

    cells: list[pl.DataFrame]
    features: pl.DataFrame | None = None
    #: What the summary should say of the run, with a place for the runs' names.
    notes: tuple[str, ...] = ()


class Method(NamedTuple):
    """A way of transfer, ready to be applied to any run."""

    measure: Callable[[Run], Measured]
    features: xr.Dataset | None = None


class Evidence(NamedTuple):
    areas: Matrix
    feature_areas: Matrix | None
    #: (run, origin)
    origins: Ints
    notes: list[tuple[str, ...]]


def without_transfer(cohort: Cohort) -> Method:
    return Method(partial(_identified_only, cohort))


def by_frames(cohort: Cohort) -> Method:
    return Method(partial(_frames, cohort))


def add_transfers(identified: pl.DataFrame, sought: pl.DataFrame, origins: pl.DataFrame) -> list[pl.DataFrame]:
    """A PSM without a value keeps its own reason, unless the transfer succeeds."""
    accepted = pl.col("origin") == Origin.TRANSFERRED.value
    return [origins, sought.filter(~accepted).select("ion", "origin", "q_value"), identified, sought.filter(accepted)]


def write_evidence(job: Job, cohort: Cohort, surveys: list[Survey], method: Method, tiling: Tiling) -> Evidence:
    names = [run.name for run in cohort.runs]
    attrs = {"transfer": cohort.settings.transfer, "backend": job.backend.name}
    labels = EVIDENCE.build(attrs, run=names, ion=cohort.library["ion"].values[: cohort.n_targets])
    outputs, features = _create(job, EVIDENCE, labels, (len(names), cohort.n_targets), tiling), {}
    if method.features is not None:
        labels = method.features.assign_coords(FEATURES.build(run=names).coords)
        features = _create(job, FEATURES, labels, (len(names), labels.sizes["feature"]), tiling)
    batches = [[(run, surveys[run.number].faims_volts) for run in batch] for batch in batches_of(cohort.runs)]
    label = "Storing evidence" if cohort.settings.transfer == "off" else "Transferring"
    receipts = job.executor.map(label, partial(_write_batch, cohort, method.measure, outputs, features), batches)
    origins, notes = zip(*(receipt for batch in receipts for receipt in batch), strict=True)
    return Evidence(outputs["area"], features.get("area"), np.array(origins), list(notes))


def _create(job: Job, schema: Schema, labels: xr.Dataset, shape: tuple[int, int], tiling: Tiling) -> dict[str, Matrix]:
    write_dataset(job.staged(schema), schema, labels)
    height, width = tiling.tile
    tiling = Tiling(tiling.tile, (height, -(-shape[1] // width) * width))
    return {v.name: Matrix.create(job.staged(schema), v, shape, tiling) for v in schema if len(v.dims) == 2}


def _write_batch(
    cohort: Cohort,
    measure: Callable[[Run], Measured],
    outputs: dict[str, Matrix],
    features: dict[str, Matrix],
    batch: list[tuple[Run, tuple[float, ...]]],
) -> list[tuple[Ints, tuple[str, ...]]]:
    blocks, feature_blocks = (
        {
            name: np.full((len(batch), m.shape[1]), np.nan if m.dtype.kind == "f" else 0, m.dtype)
            for name, m in own.items()
        }
        for own in (outputs, features)
    )
    receipts = []
    for row, (run, volts) in enumerate(batch):
        measured = measure(run)
        blocks["origin"][row] = _unsought(cohort, run, volts)
        for cells in measured.cells:
            _fill(blocks, row, cells.filter(pl.col("ion") < cohort.n_targets), "ion")
        if measured.features is not None:
            _fill(feature_blocks, row, measured.features, "feature")
        receipts.append((np.bincount(blocks["origin"][row], minlength=len(Origin)), measured.notes))
    for matrices, own in ((outputs, blocks), (features, feature_blocks)):
        for name, block in own.items():
            matrices[name][slice(batch[0][0].number, batch[-1][0].number + 1), slice(None)] = block
    return receipts


def _fill(blocks: dict[str, NDArray[np.generic]], row: int, cells: pl.DataFrame, key: str) -> None:
    for name in blocks.keys() & cells.columns:
        blocks[name][row, cells[key].to_numpy()] = cells[name].to_numpy()


def _unsought(cohort: Cohort, run: Run, volts: tuple[float, ...]) -> Ints:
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
    for voltage in cohort.tracer.open(run):
        ions = wanted[voltage.has_voltage(cohort.library["faims_volts"].values[wanted])]
        own = identified.filter(voltage.has_voltage(identified["faims_volts"].to_numpy()))
        own = own.with_columns(ion=np.searchsorted(ions, own["ion"].to_numpy()))
        cells = measure_frames(voltage, cohort.library.isel(ion=ions), own, cohort.fits[run.number], cohort.settings)
        parts.append(cells.with_columns(ion=ions))
    return Measured(parts)
