"""Estimating proteins from the stored cube, a block of them at a time."""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from iontrace.backends import get_backend
from iontrace.backends.protocol import Floats, Ints
from iontrace.cube import protein_offsets
from iontrace.errors import InputError, counted
from iontrace.pipeline import plan
from iontrace.pipeline.job import Job
from iontrace.pipeline.steps import Step
from iontrace.quant import directlfq
from iontrace.quant.blocks import even_slices, protein_bounds
from iontrace.quant.drift import Drift
from iontrace.quant.proteins import ESTIMATORS
from iontrace.schema import EVIDENCE, ION_FIT, PROTEINS, IonStatus
from iontrace.settings import QuantSettings
from iontrace.store.datasets import write_dataset
from iontrace.store.tiles import ALL, Matrix

_ION_REASONS = {
    IonStatus.NO_VALUE: "without a value",
    IonStatus.SINGLE_VALUE: "with a value in only one sample",
    IonStatus.NO_OVERLAP: "in no sample that their protein's most complete ions are in",
    IonStatus.OVER_LIMIT: "beyond their protein's best {max_ions}",
}
_DRIFT_CELLS = 1 << 18


class _Work(NamedTuple):
    cube: Matrix
    outputs: dict[str, Matrix]
    offsets: Ints
    #: The most that a task may hold.
    max_ions: int
    shifts: Floats
    drift: tuple[Drift, Floats] | None
    settings: QuantSettings
    backend: str
    #: Those of the cohort, for samples that are added to it.
    ion_shifts: Floats | None

    def read(self, ions: slice) -> NDArray[np.float32]:
        block = self.cube.read((ALL, ions), order="F", borrowed=True)
        if self.drift:
            curves, seconds = self.drift[0], self.drift[1][ions]
            for part in even_slices(block.shape[1], block.shape[0], cells=_DRIFT_CELLS):
                block[:, part] = curves.apply(block[:, part], seconds[part], get_backend(self.backend))
        return block

    def estimate(self, block: NDArray[np.float32], ions: slice | Ints, offsets: Ints) -> directlfq.ProteinBlock:
        common = block, offsets, self.shifts, self.settings, get_backend(self.backend)
        if self.ion_shifts is None:
            return ESTIMATORS[self.settings.method](*common)
        return directlfq.apply_ion_shifts(self.ion_shifts[ions], *common)


def estimate_proteins(
    job: Job,
    step: Step,
    labels: xr.Dataset,
    cube: Matrix,
    normalization: xr.Dataset,
    settings: QuantSettings,
    ion_shifts: Floats | None = None,
) -> None:
    """With ``ion_shifts``, the samples are laid on an earlier fit, which stays as it is."""
    (n_samples, n_ions), protein = cube.shape, labels["protein"].values
    offsets = protein_offsets(protein)
    shape = (n_samples, offsets.size - 1)
    tiling = plan.protein_tiling(n_samples, n_ions, shape[1], job.resources)
    tiling = step.settle(tiling, plan.most_cells(job.resources) * tiling.shard[0] // n_samples // 2)
    outputs = step.matrices(PROTEINS, shape, tiling)
    attrs = {"normalization": settings.normalize, "method": settings.method, "min_ions": settings.min_ions}
    by_sample = {str(name): label.values for name, label in labels.coords.items() if label.dims == ("sample",)}
    names = PROTEINS.build(attrs | {"backend": job.backend}, protein=protein[offsets[:-1]], **by_sample)
    write_dataset(job.built(PROTEINS), PROTEINS, names)

    drift = None
    if "log2_drift" in normalization:
        curves = Drift(normalization["log2_drift"].values, normalization["drift_knot_seconds"].values)
        drift = curves, labels["reference_rt_seconds"].values
    max_ions = max(3 * plan.task_cells(job.resources, n_samples * n_ions) // n_samples, 1)
    shifts = normalization["log2_shift"].values
    work = _Work(cube, outputs, offsets, max_ions, shifts, drift, settings, job.backend, ion_shifts)
    receipts = step.map(
        "Estimating proteins",
        partial(_estimate_shards, work),
        plan.slices(shape[1], tiling.shard[1]),
        files=lambda proteins: [shard for matrix in outputs.values() for shard in matrix.shards((ALL, proteins))],
    )
    ion_shift, status, n_values = map(np.concatenate, zip(*receipts, strict=True))
    if ion_shifts is None:
        fit = ION_FIT.build(ion=labels["ion"].values, ion_protein=protein, ion_log2_shift=ion_shift, ion_status=status)
        write_dataset(job.built(ION_FIT), ION_FIT, fit)
        _account_for_ions(job, np.bincount(status, minlength=len(IonStatus)), n_values, settings)
    n_found = np.count_nonzero(n_values)
    job.summary.found.append(
        f"{counted(n_found, 'protein')} in {counted(n_samples, 'sample')}, from "
        f"{counted((status == IonStatus.USED).sum(), 'ion')}; "
        f"{1 - n_values.sum() / max(n_found * n_samples, 1):.1%} missing"
    )


def _account_for_ions(job: Job, reasons: Ints, n_values: Ints, settings: QuantSettings) -> None:
    unused = [
        f"{counted(reasons[code], 'ion')} {reason.format(max_ions=settings.max_ions)}"
        for code, reason in _ION_REASONS.items()
        if reasons[code]
    ]
    if not n_values.any():
        cause = f"left out were {', '.join(unused)}. directLFQ needs ions that two samples share"
        if reasons[IonStatus.USED]:
            cause = f"none has {settings.min_ions} ions in one sample. Lower --min-ions"
        if not job.built(EVIDENCE).exists():
            raise InputError(f"No protein has a value: {cause}.")
        # What the runs gave is worth keeping even so.
        job.summary.warnings.append(f"No protein has a value: {cause}. The ions are in evidence.tsv.")
    job.summary.left_out += unused
    if not n_values.all():
        job.summary.left_out.append(f"{counted((n_values == 0).sum(), 'protein')} without a value in any sample")


def _estimate_shards(work: _Work, proteins: slice) -> tuple[Floats, NDArray[np.uint8], Ints]:
    """Return the ions' shifts and status, and each protein's count of values."""
    offsets, parts = work.offsets[proteins.start : proteins.stop + 1], []
    for first, end in pairwise(protein_bounds(offsets, work.max_ions)):
        ions = slice(offsets[first], offsets[end])
        if ions.stop - ions.start > max(work.max_ions, work.settings.max_ions):
            parts.append(_estimate_large(work, ions))
        else:
            parts.append(work.estimate(work.read(ions), ions, offsets[first : end + 1] - ions.start))
    fields = (np.concatenate(field, axis=-1) if len(field) > 1 else field[0] for field in zip(*parts, strict=True))
    found = directlfq.ProteinBlock(*fields)
    work.outputs["intensity"][ALL, proteins], work.outputs["n_ions"][ALL, proteins] = found.intensity, found.n_ions
    return found.ion_log2_shift, found.ion_status, (found.intensity > 0).sum(axis=0)


def _estimate_large(work: _Work, ions: slice) -> directlfq.ProteinBlock:
    """A protein that is too large to hold. One pass ranks its ions, and another gathers the few that can count."""
    pieces, engine = plan.slices(ions.stop, work.max_ions, ions.start), get_backend(work.backend)
    ranks = (directlfq.ion_ranks(work.read(piece), work.shifts, engine) for piece in pieces)
    n_values, log2_sum = map(np.concatenate, zip(*ranks, strict=True))
    if work.ion_shifts is None:
        chosen = directlfq.contenders(n_values, log2_sum, work.settings)
    else:
        chosen = np.union1d([0], np.flatnonzero(~np.isnan(work.ion_shifts[ions])))
    places, block = chosen + ions.start, np.empty((work.cube.shape[0], chosen.size), np.float32, order="F")
    for piece in pieces:
        if (here := (places >= piece.start) & (places < piece.stop)).any():
            block[:, here] = work.read(piece)[:, places[here] - piece.start]
    part = work.estimate(block, places, np.array([0, chosen.size]))
    shifts = np.full(n_values.size, np.nan)
    status = np.where(n_values > 0, IonStatus.OVER_LIMIT, IonStatus.NO_VALUE).astype(np.uint8)
    shifts[chosen], status[chosen] = part.ion_log2_shift, part.ion_status
    return part._replace(ion_log2_shift=shifts, ion_status=status)
