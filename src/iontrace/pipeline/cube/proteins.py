"""Estimating proteins from the stored cube, a block of them at a time."""

from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from iontrace.backends import get_backend
from iontrace.backends.cuda.resident import Resident
from iontrace.backends.protocol import Bulk, Ints
from iontrace.cube import protein_offsets, sample_labels
from iontrace.errors import InputError
from iontrace.pipeline.cube import notes
from iontrace.pipeline.cube.feeding import work_on_block
from iontrace.pipeline.cube.normalization import Rows
from iontrace.pipeline.engine import plan
from iontrace.pipeline.engine.job import Job
from iontrace.pipeline.engine.steps import Step
from iontrace.quant import directlfq
from iontrace.quant.blocks import protein_bounds
from iontrace.quant.estimators import Estimation, variables_of
from iontrace.quant.estimators.batch import IonFit, Ions
from iontrace.quant.proteins import caveats
from iontrace.quant.sample_groups import IonLinks, count_groups
from iontrace.schema import EVIDENCE, ION_FIT, PROTEINS, IonStatus
from iontrace.store.datasets import write_dataset
from iontrace.store.tiles import ALL, Matrix, borrow_memory

#: Working on a protein takes this many times the memory of its block.
_COPIES = 6
#: If this share of the proteins has no value, the summary says what would give them one.
_MANY_LOST = 0.25


class _Work(NamedTuple):
    cube: Matrix
    outputs: dict[str, Matrix]
    offsets: Ints
    #: The most ions that a task may hold.
    max_ions: int
    estimation: Estimation
    ions: Ions
    backend: str
    #: The cohort's fit, for samples that are added to it.
    earlier: IonFit | None
    resident: Resident | None

    def read(self, ions: slice) -> NDArray[np.float32]:
        block = self.cube.read((ALL, ions), order="F", borrow=borrow_memory)
        return self.estimation.scaling.bend_in_place(block, self.ions.seconds[ions], get_backend(self.backend))

    def estimate(self, block: Bulk, ions: slice | Ints, offsets: Ints) -> dict[str, Any]:
        """On the host, wherever the block is."""
        backend = get_backend(self.backend)
        earlier = self.earlier and self.earlier.take(ions)
        found = _with_counts(self.estimation.estimate(block, offsets, self.ions.take(ions), backend, earlier))
        return dict(zip(found, backend.fetch(*found.values()), strict=True))

    def estimate_stored(self, ions: slice, offsets: Ints) -> dict[str, Any]:
        scaling = self.estimation.scaling
        if scaling.curves or not self.estimation.takes_any_backend:
            return self.estimate(self.read(ions), ions, offsets)
        backend = get_backend(self.backend)

        def work(block: Bulk) -> dict[str, Any]:
            return self.estimate(scaling.bend_in_place(block, self.ions.seconds[ions], backend), ions, offsets)

        return work_on_block(self.cube, (ALL, ions), work, backend, self.resident, cpu_order="F")


class NoProteins(InputError):
    """The message names no file."""


def estimate_proteins(
    job: Job, step: Step, labels: xr.Dataset, rows: Rows, estimation: Estimation, ions: Ions, earlier: IonFit | None
) -> None:
    """With an ``earlier`` fit, the samples are laid on that, and it stays as it is."""
    n_samples, n_ions = rows.matrix.shape
    protein = labels["protein"].values
    settings = estimation.settings
    offsets = protein_offsets(protein)
    shape = (n_samples, offsets.size - 1)
    tiling = plan.protein_tiling(n_samples, n_ions, shape[1], job.resources)
    tiling = step.settle(tiling, plan.most_cells(job.resources) * tiling.shard[0] // n_samples // 2)
    outputs = step.matrices(PROTEINS, shape, tiling, variables_of(settings.method))
    max_ions = max(3 * plan.protein_task_cells(job.resources, n_samples * n_ions) // n_samples, 1)
    work = _Work(
        cube=rows.matrix,
        outputs=outputs,
        offsets=offsets,
        max_ions=max_ions,
        estimation=estimation,
        ions=ions,
        backend=job.backend,
        earlier=earlier,
        resident=rows.resident,
    )
    receipts = step.map(
        "Estimating proteins",
        partial(_estimate_shards, work),
        plan.slices(shape[1], tiling.shard[1]),
        files=lambda proteins: [shard for matrix in outputs.values() for shard in matrix.shards((ALL, proteins))],
    )
    found = _joined(receipts)
    by_ion = {variable.name: found.pop(variable.name) for variable in ION_FIT if variable.name in found}
    n_values = found.pop("n_values")
    status = by_ion["ion_status"]
    attrs = {"normalization": settings.normalize, "method": settings.method, "min_ions": settings.min_ions}
    attrs |= caveats(settings.normalize_within, settings.center_batches)
    names = {"protein": protein[offsets[:-1]], **sample_labels(labels)}
    write_dataset(job.built(PROTEINS), PROTEINS, PROTEINS.build(attrs | {"backend": job.backend}, **names, **found))
    if earlier is None:
        write_dataset(
            job.built(ION_FIT), ION_FIT, ION_FIT.build(ion=labels["ion"].values, ion_protein=protein, **by_ion)
        )
        _account_for_ions(job, np.bincount(status, minlength=len(IonStatus)), n_values, estimation)
    n_found = int(np.count_nonzero(n_values))
    job.summary.found.append(
        notes.quantified_proteins(
            n_proteins=n_found,
            n_samples=n_samples,
            n_ions=(status == IonStatus.USED).sum(),
            missing_share=1 - n_values.sum() / max(n_found * n_samples, 1),
        )
    )
    job.summary.found += estimation.remarks(found, is_fitted=earlier is None)


def _account_for_ions(job: Job, status_counts: Ints, n_values: Ints, estimation: Estimation) -> None:
    """``status_counts`` has the ions of each ``IonStatus``, and ``n_values`` the values of each protein."""
    n_ions_by_status = {
        status.name.lower(): int(status_counts[status]) for status in IonStatus if status_counts[status]
    }
    max_ions = estimation.most_ions
    if not n_values.any():
        min_ions = estimation.settings.min_ions
        is_directlfq = not estimation.method
        if not job.built(EVIDENCE).exists():
            raise NoProteins(notes.why_no_proteins(n_ions_by_status, min_ions, max_ions, is_directlfq))
        # What the runs gave is worth keeping even so.
        job.summary.warnings.append(notes.no_protein_values(n_ions_by_status, min_ions, max_ions, is_directlfq))
    job.summary.left_out += [
        notes.ions_unused_by_estimator(n_ions=n_ions, status=status, max_ions=max_ions)
        for status, n_ions in n_ions_by_status.items()
        if status != "used"
    ]
    if not n_values.all():
        job.summary.left_out.append(notes.proteins_without_values(n_proteins=(n_values == 0).sum()))
    lost_share = float(np.mean(n_values == 0))
    if _MANY_LOST <= lost_share < 1 and status_counts[IonStatus.SINGLE_VALUE]:
        job.summary.warnings.append(notes.many_proteins_without_values(share=lost_share))


def _with_counts(found: dict[str, Any]) -> dict[str, Any]:
    return found | {"n_values": (found["intensity"] > 0).sum(axis=0)}


def _joined(parts: list[dict[str, Any]], axis: int = -1) -> dict[str, Any]:
    if len(parts) == 1:
        return parts[0]
    return {name: np.concatenate([part[name] for part in parts], axis) for name in parts[0]}


def _estimate_shards(work: _Work, proteins: slice) -> dict[str, Any]:
    """Return the variables that are no matrices, and each protein's count of values."""
    offsets = work.offsets[proteins.start : proteins.stop + 1]
    parts = []
    method = work.estimation.method
    # Working on a protein takes several times the memory of its block, so a large one stands alone.
    is_large = np.diff(offsets) > work.max_ions // _COPIES
    is_large &= (method and method.is_additive) or np.diff(offsets) > work.estimation.most_ions + 1
    apart = np.flatnonzero(is_large)
    for first, end in pairwise(np.union1d(protein_bounds(offsets, work.max_ions), np.r_[apart, apart + 1])):
        ions = slice(offsets[first], offsets[end])
        if is_large[first] and method and method.is_additive:
            parts.append(_add_up_large(work, ions))
        elif is_large[first]:
            parts.append(_estimate_large(work, ions))
        else:
            parts.append(work.estimate_stored(ions, offsets[first : end + 1] - ions.start))
    found = _joined(parts)
    for name, matrix in work.outputs.items():
        matrix[ALL, proteins] = found.pop(name)
    return found


def _ranks(work: _Work, ions: slice) -> list[Any]:
    """Each ion's count of values, and the sum of their logarithms."""
    shifts = work.estimation.sample_shifts
    engine = get_backend(work.backend)
    ranks = (
        directlfq.ion_ranks(work.read(some_ions), shifts, engine)
        for some_ions in plan.slices(ions.stop, work.max_ions, ions.start)
    )
    return list(map(np.concatenate, zip(*ranks, strict=True)))


def _estimate_large(work: _Work, ions: slice) -> dict[str, Any]:
    """A protein that is too large to hold. One pass ranks its ions, and another gathers the few that can count."""
    n_values, log2_sum = _ranks(work, ions)
    if work.earlier is None:
        chosen = directlfq.contenders(n_values, log2_sum, work.estimation.most_ions)
    else:
        chosen = np.union1d([0], np.flatnonzero(~np.isnan(work.earlier.log2_shift[ions])))
    places = chosen + ions.start
    block = np.empty((work.cube.shape[0], chosen.size), np.float32, order="F")
    for piece in plan.slices(ions.stop, work.max_ions, ions.start):
        if (here := (places >= piece.start) & (places < piece.stop)).any():
            block[:, here] = work.read(piece)[:, places[here] - piece.start]
    found = work.estimate(block, places, np.array([0, chosen.size]))
    for name, of_all_ions in IonFit.unused(n_values).as_variables().items():
        if name in found:
            of_all_ions[chosen] = found[name]
            found[name] = of_all_ions
    return found


def _add_up_large(work: _Work, ions: slice) -> dict[str, Any]:
    """A sum needs all of a protein's ions, but only some samples at a time."""
    estimation = work.estimation
    engine = get_backend(work.backend)
    protein_ions = work.ions.take(ions)
    offsets = np.array([0, ions.stop - ions.start])
    numbers = np.arange(work.cube.shape[0])
    batches = plan.slices(numbers.size, max(work.max_ions * numbers.size // offsets[1] // _COPIES, 1))
    if work.earlier:
        fit = work.earlier.take(ions)
        of_protein = {}
    else:
        # The fit depends only on whether an ion has any value, so one made-up sample can stand for all.
        stand_in = np.where(_ranks(work, ions)[0] > 0, np.float32(1), np.nan)[None]
        fit = IonFit.of(estimation.of_samples(numbers[:1]).estimate(stand_in, offsets, protein_ions, engine))
        links = IonLinks(offsets, fit.is_used, engine)
        for rows in batches:
            links.add_samples(work.cube[rows, ions])
        fit = fit._replace(sample_group=links.ion_groups())
        of_protein = {"n_sample_groups": count_groups(fit.sample_group, offsets, fit.is_used)}
    parts = []
    for rows in batches:
        part = estimation.of_samples(numbers[rows])
        block = part.scaling.bend_in_place(work.cube[rows, ions], protein_ions.seconds, engine)
        found = part.estimate(block, offsets, protein_ions, engine, fit)
        parts.append({name: found[name] for name in work.outputs})
    return _with_counts(estimation.centred(_joined(parts, axis=0) | fit.as_variables() | of_protein, engine))
