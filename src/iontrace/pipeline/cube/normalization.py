"""Normalising the rows of a stored matrix: the samples of the cube, or the runs of one fraction."""

from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from iontrace.backends import get_backend
from iontrace.backends.cuda.resident import Resident
from iontrace.backends.protocol import Floats, Ints
from iontrace.pipeline.cube.feeding import work_on_block
from iontrace.pipeline.engine import plan
from iontrace.pipeline.engine.job import Job
from iontrace.pipeline.engine.steps import Step
from iontrace.quant import directlfq
from iontrace.quant.mixtures import pool
from iontrace.quant.normalizer import (
    NormalizationSpec,
    Normalizer,
    centre_of,
    centred,
    fit_normalizer,
    join_blocks,
    join_groups,
    measure_block,
    no_normalization,
)
from iontrace.schema import ARE_IONS, FEATURES
from iontrace.settings import QuantSettings
from iontrace.store.datasets import read_dataset
from iontrace.store.tiles import ALL, Matrix, borrow_memory


class Rows(NamedTuple):
    """Some rows of a stored matrix, with the time of each column."""

    matrix: Matrix
    numbers: Ints
    seconds: Floats
    #: If given, each row is the sum of these rows of the matrix (-1 for none), or each column of these columns.
    members: Ints | None = None
    columns: Ints | None = None
    #: Keeps the matrix's rows on the device.
    resident: Resident | None = None

    @property
    def depth(self) -> int:
        """The cells that are held for each one that is read."""
        summed = self.columns if self.members is None else self.members
        return 1 if summed is None else 2 * summed.shape[1] + 1

    def span(self, which: slice) -> slice | None:
        """The rows of the matrix, if these are just such rows, one after the other."""
        return _as_span(self.numbers[which]) if self.members is None and self.columns is None else None

    def take(self, which: Ints) -> "Rows":
        return self._replace(numbers=self.numbers[which], members=None if self.members is None else self.members[which])

    def read(self, which: slice | Ints, borrowed: bool = False) -> NDArray[Any]:
        if self.members is not None:
            members = self.members[which]
            needed, place = np.unique(members[members >= 0], return_inverse=True)
            block = self._read(needed, borrowed)
            places = np.zeros(members.shape, np.int64)
            places[members >= 0] = place
            return pool(
                [block[member_rows] * has[:, None] for member_rows, has in zip(places.T, members.T >= 0, strict=True)]
            )
        block = self._read(self.numbers[which], borrowed)
        return block if self.columns is None else pool([block[:, channel_ions] for channel_ions in self.columns.T])

    def _read(self, numbers: Ints, borrowed: bool) -> NDArray[Any]:
        if span := _as_span(numbers):
            return self.matrix.read((span, ALL), borrow=borrow_memory if borrowed else None)
        return self.matrix.rows(numbers)


def _as_span(numbers: Ints) -> slice | None:
    return slice(int(numbers[0]), int(numbers[-1]) + 1) if (np.diff(numbers) == 1).all() else None


def unidentified_features(group: Path, n_samples: int) -> Rows | None:
    """The features in this group of the store. None unless they are other than the ions, and runs are samples."""
    if not group.exists():
        return None
    features = read_dataset(group, FEATURES, group)
    if features.sizes["run"] != n_samples or features.attrs.get(ARE_IONS):
        return None
    return Rows(Matrix(group / "area"), np.arange(n_samples), features["reference_rt_seconds"].values)


def normalize_rows(
    job: Job,
    step: Step,
    rows: Rows,
    counts: directlfq.ValueCounts,
    settings: QuantSettings,
    spec: NormalizationSpec,
    background: Rows | None = None,
    given: Normalizer | None = None,
    group: str = "",
) -> tuple[xr.Dataset, Normalizer | None]:
    """``background`` has further columns for the same rows, which only inform the drift."""
    if settings.normalize == "none":
        return no_normalization(rows.numbers.size, rows.seconds.size), None
    parts = [rows]
    if background and settings.normalize == "rt" and spec.housekeeping is None:
        parts.append(background)
    spec = spec._replace(times=[part.seconds for part in parts])

    def work() -> tuple[xr.Dataset, Normalizer]:
        normalizer = given.for_new_rows() if given else _fit(job, step, parts, counts, settings, spec, group)
        width = normalizer.n_columns * rows.depth
        batches = plan.sample_batches(rows.matrix.tiling, rows.numbers.size, width, job.resources)
        task = partial(_shift, parts, normalizer, job.backend)
        keys = [(group, batch) for batch in batches]
        return join_blocks(step.map("Normalising", task, batches, keys=keys), normalizer), normalizer

    # The outcome is cached besides that of each batch, since another memory budget gives other batches.
    return step.cached(work, f"whole {group}")


def normalize_groups(
    job: Job,
    step: Step,
    rows: Rows,
    counts: directlfq.ValueCounts,
    settings: QuantSettings,
    spec: NormalizationSpec,
    groups: dict[str, Ints],
    given: dict[str, Normalizer],
) -> tuple[xr.Dataset, dict[str, Normalizer]]:
    """Each group by itself, about its own median sample. A group that is not ``given`` is fitted."""
    parts = []
    normalizers = dict(given)
    for name, members in groups.items():
        group_counts = counts._replace(per_sample=counts.per_sample[members])
        part, normalizer = normalize_rows(
            job, step, rows.take(members), group_counts, settings, spec, given=given.get(name), group=name
        )
        assert normalizer
        if name not in given:
            normalizers[name] = normalizer._replace(log2_centre=centre_of(part))
            part = centred(part)
        parts.append(part)
    return join_groups(parts, list(groups.values())), normalizers


def pick_rows(job: Job, label: str, parts: list[Rows], which: Ints) -> NDArray[np.float32]:
    """In the order given. Each task reads one row of tiles."""
    order = np.argsort(which)
    tile_row = parts[0].numbers[np.sort(which)] // parts[0].matrix.tiling.tile[0]
    groups = np.split(which[order], np.flatnonzero(np.diff(tile_row)) + 1)
    return np.concatenate(job.executor.map(label, partial(_read, parts), groups))[np.argsort(order)]


def _fit(
    job: Job,
    step: Step,
    parts: list[Rows],
    counts: directlfq.ValueCounts,
    settings: QuantSettings,
    spec: NormalizationSpec,
    group: str,
) -> Normalizer:
    linked = directlfq.choose_linked_samples(counts, settings)

    def work() -> Normalizer:
        picked = pick_rows(job, "Picking the fullest samples", parts, linked)
        return job.executor.map("Linking samples", partial(_link, spec, linked, counts, job.backend), [picked])[0]

    return step.cached(work, f"reference {group}")


def _read(parts: list[Rows], which: slice | Ints) -> NDArray[np.float32]:
    blocks = [part.read(which) for part in parts]
    return np.hstack(blocks) if len(blocks) > 1 else blocks[0]


def _link(
    spec: NormalizationSpec, linked: Ints, counts: directlfq.ValueCounts, backend: str, rows: NDArray[np.float32]
) -> Normalizer:
    return fit_normalizer(spec, linked, counts, get_backend(backend), rows)


def _shift(parts: list[Rows], normalizer: Normalizer, backend: str, batch: slice) -> dict[str, Any]:
    engine = get_backend(backend)
    measure = partial(measure_block, first_sample=batch.start, normalizer=normalizer, backend=engine)
    if len(parts) > 1:
        return measure(_read(parts, batch))
    (rows,) = parts
    takes_any_backend = isinstance(normalizer.reference, directlfq.Reference)
    if takes_any_backend and normalizer.n_columns == rows.matrix.shape[1] and (span := rows.span(batch)):
        return work_on_block(rows.matrix, (span, ALL), measure, engine, rows.resident)
    return measure(rows.read(batch, borrowed=True))
