"""Putting the datasets of added samples behind those of the result. Full shards are shared, not read."""

from functools import partial
from itertools import product

import numpy as np
import xarray as xr

from iontrace.pipeline.engine import plan
from iontrace.pipeline.engine.job import Job
from iontrace.pipeline.engine.steps import CacheKey
from iontrace.schema import CUBE, EVIDENCE, FEATURES, NORMALIZATION, PROTEINS, RUNS, TALLY, Schema
from iontrace.store.datasets import read_dataset, write_dataset
from iontrace.store.tiles import ALL, Matrix, Region, Tiling


def join_datasets(job: Job, earlier: CacheKey) -> xr.Dataset:
    """Returns the normalisation of all samples, with their names."""
    added = [step.made for step in job.steps]
    joined = {}
    for schema in (EVIDENCE, FEATURES, RUNS, CUBE, TALLY, NORMALIZATION, PROTEINS):
        old_group = job.output.store / schema.name
        new_group = job.built(schema)
        if not new_group.exists():
            continue
        old = read_dataset(old_group, schema, old_group)
        new = read_dataset(new_group, schema, new_group)
        if schema.matrices:
            names = [variable.name for variable in schema.matrices if variable.name in old]
            pairs = {name: (Matrix(old_group / name), Matrix(new_group / name)) for name in names}
            _join_matrices(job, schema, pairs, earlier, added)
        joined[schema.name] = _join_small(schema, old, new)
        write_dataset(job.built(schema), schema, joined[schema.name])
    return joined[NORMALIZATION.name].assign_coords(sample=joined[CUBE.name]["sample"].variable)


def _join_small(schema: Schema, old: xr.Dataset, new: xr.Dataset) -> xr.Dataset:
    arrays = {}
    for variable in schema:
        name = variable.name
        dim = variable.dims[0]
        if variable in schema.matrices or not (name in old.variables or name in new.variables):
            continue
        if dim in ("sample", "run"):
            # Only one of the two may have had a design.
            parts = (
                dataset[name].values if name in dataset.variables else [""] * dataset.sizes[dim]
                for dataset in (old, new)
            )
            arrays[name] = np.concatenate([np.asarray(part, variable.numpy_dtype) for part in parts])
        elif schema is TALLY:
            arrays[name] = old[name].values | new[name].values
        else:
            arrays[name] = old[name].values
    joined = schema.build(old.attrs, **arrays)
    if schema is RUNS:  # library runs stay last
        return joined.isel(run=np.argsort(arrays["run_sample"] == "", kind="stable"))
    return joined


def _join_matrices(
    job: Job, schema: Schema, pairs: dict[str, tuple[Matrix, Matrix]], earlier: CacheKey, added: list[CacheKey]
) -> None:
    step = job.step(f"joined {schema.name}", result=earlier, added=added)
    old, new = next(iter(pairs.values()))
    shape = old.shape[0] + new.shape[0], old.shape[1]
    # Tiles that suit a few samples would be far too many for a thousand times as many.
    tiling = step.settle(_fresh_tiling(job, schema, shape) if new.shape[0] >= old.shape[0] else old.tiling, 0)
    n_kept = old.shape[0] - old.shape[0] % tiling.shard[0] if tiling == old.tiling else 0
    joined = step.matrices(schema, shape, tiling, pairs)
    for name, matrix in joined.items():
        matrix.take_shards(pairs[name][0].path, (slice(n_kept), ALL))
    step.map(
        "Joining the samples",
        partial(_write, [(*pairs[name], matrix) for name, matrix in joined.items()]),
        list(product(plan.slices(shape[0], tiling.shard[0], n_kept), plan.slices(shape[1], tiling.shard[1]))),
        files=lambda region: [shard for matrix in joined.values() for shard in matrix.shards(region)],
    )


def _fresh_tiling(job: Job, schema: Schema, shape: tuple[int, int]) -> Tiling:
    if schema is PROTEINS:
        return plan.protein_tiling(shape[0], shape[1], shape[1], job.resources)
    return plan.cube_tiling(*shape, job.resources)


def _write(matrices: list[tuple[Matrix, Matrix, Matrix]], region: Region) -> None:
    rows, columns = region
    for old, new, joined in matrices:
        added_rows = slice(max(rows.start - old.shape[0], 0), max(rows.stop - old.shape[0], 0))
        joined[region] = np.concatenate([old[region], new[added_rows, columns]])
