"""Adding the samples of an ion table to a result."""

from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import xarray as xr

from iontrace.backends.protocol import Ints
from iontrace.cube import sample_labels
from iontrace.errors import InputError
from iontrace.io.design.design import join_labels, read_design
from iontrace.io.design.rows import case_warnings
from iontrace.pipeline.add import notes
from iontrace.pipeline.add.commit import (
    commit_addition,
    nothing_to_add,
    refuse_repeats,
    stored_digest,
    stored_fit,
    unused_options,
)
from iontrace.pipeline.add.stacked import Layer, Stacked, ion_keys, places_in
from iontrace.pipeline.cube.stages import cube_key, quantify_cube, store_cube
from iontrace.pipeline.cube.table import StagedTable
from iontrace.pipeline.cube.text_files import write_text_files
from iontrace.pipeline.engine import plan
from iontrace.pipeline.engine.job import Job
from iontrace.pipeline.forecast import forecast, sizing
from iontrace.quant.study import require_inputs
from iontrace.schema import CUBE
from iontrace.settings import QuantSettings, TableSettings, stored_settings
from iontrace.store.datasets import read_dataset, write_dataset
from iontrace.store.files import share_folder
from iontrace.store.layout import SURPLUS, file_fingerprint
from iontrace.store.results import open_datasets
from iontrace.store.tiles import ALL, Matrix


def add_table(job: Job, record: dict[str, Any], path: Path | None, design: Path | None, refit: bool) -> None:
    (old,) = open_datasets(job.output.store, CUBE)
    fingerprints = record.get("added_tables", [])
    settings = stored_settings(QuantSettings, record["settings"])
    table = None
    labels = {"sample": list[str]()}
    if path and file_fingerprint(path) not in fingerprints:
        reading = stored_settings(TableSettings, record.get("table", {}))
        table = StagedTable(job, path, reading)
        fingerprints = [*fingerprints, file_fingerprint(path)]
        matched = read_design(design, table.labels["sample"].values.tolist(), ignoring=set(old["sample"].values))
        refuse_repeats(path, matched.labels["sample"], old["sample"].values)
        job.summary.warnings += matched.warnings
        labels = matched.labels
        if design:
            # A name may differ from one of the result, which this design need not repeat.
            all_labels = join_labels(sample_labels(old), labels)
            job.summary.warnings += [line for line in case_warnings(design, all_labels) if line not in matched.warnings]
    if refit:
        if table is None:
            job.summary.warnings += unused_options(job, design)
        _refit(job, record, old, table, labels, settings, fingerprints)
    elif table is None:
        nothing_to_add(f"the samples of {path}")
    else:
        _append(job, record, old, table, labels, settings, fingerprints)


def _append(
    job: Job,
    record: dict[str, Any],
    old: xr.Dataset,
    table: StagedTable,
    samples: dict[str, list[str]],
    settings: QuantSettings,
    fingerprints: list[str],
) -> None:
    fit = stored_fit(job, record)
    places = places_in(old, table.labels)
    rows = range(len(samples["sample"]))
    if (places < 0).mean() > 0.5:
        _object_to_unknown_ions(job, table, old, places)
    labels = old.drop_dims("sample").assign_coords(CUBE.build(None, **samples).coords)
    source = Stacked([Layer(table.source, rows, places)], old.sizes["ion"])
    cube = store_cube(job, labels, source, {"the table": table.made, "the result": fit.made}, table.restore)
    quantify_cube(job, cube, settings, fit=fit)
    if n_unused := int((cube.counts.ion_has_value & np.isnan(fit.ions.log2_shift)).sum()):
        job.summary.left_out.append(notes.ions_outside_stored_fit(n_ions=n_unused))
    surplus = record.get("surplus", [])
    if (places < 0).any():
        surplus = [*surplus, old.sizes["sample"]]
        _keep_surplus(job, table, np.flatnonzero(places < 0), old.sizes["sample"])
        job.summary.left_out.append(notes.ions_kept_for_refit(n_ions=(places < 0).sum()))
    commit_addition(job, record, cube, fit, added_tables=fingerprints, surplus=surplus, table=record.get("table", {}))


def _object_to_unknown_ions(job: Job, table: StagedTable, old: xr.Dataset, places: Ints) -> None:
    """Most of the table's ions are not in the result, most likely because they are named in another way."""
    table_examples = [" ".join(names) for names in ion_keys(table.labels).head(2).rows()]
    result_examples = [" ".join(names) for names in ion_keys(old).head(2).rows()]
    if (places < 0).all():
        remedy = notes.how_to_name_ions(table_examples, result_examples)
        raise InputError(f"{table.path}: none of its ions is in the result. {remedy}.")
    job.summary.warnings.append(
        notes.few_ions_in_result(
            file=table.path,
            n_shared=(places >= 0).sum(),
            n_ions=places.size,
            table_examples=table_examples,
            result_examples=result_examples,
        )
    )


def _keep_surplus(job: Job, table: StagedTable, ions: Any, first_sample: int) -> None:
    """Each addition's further ions are a cube of their own, named by the place of its first sample."""
    home = job.output.staging / SURPLUS
    share_folder(job.output.store / SURPLUS, home)
    labels = table.labels.isel(ion=ions)
    group = home / str(first_sample)
    shape = labels.sizes["sample"], ions.size
    write_dataset(group, CUBE, labels)
    matrix = Matrix.create(group, CUBE["intensity"], shape, plan.cube_tiling(*shape, job.resources))
    table.restore()
    source = Stacked([Layer(table.source, range(shape[0]), places_in(labels, table.labels))], ions.size)
    job.executor.map(
        "Storing further ions", partial(_copy, source, matrix), plan.slices(shape[0], matrix.tiling.shard[0])
    )


def _copy(source: Stacked, matrix: Matrix, samples: slice) -> None:
    matrix[samples, ALL] = source[samples, ALL]


def _refit(
    job: Job,
    record: dict[str, Any],
    old: xr.Dataset,
    table: StagedTable | None,
    samples: dict[str, list[str]],
    settings: QuantSettings,
    fingerprints: list[str],
) -> None:
    parts: list[tuple[Any, int, xr.Dataset]] = [(Matrix(job.output.store / CUBE.name / "intensity"), 0, old)]
    for first in record.get("surplus", []):
        group = job.output.store / SURPLUS / str(first)
        parts.append((Matrix(group / "intensity"), first, read_dataset(group, CUBE, group)))
    if table:
        parts.append((table.source, old.sizes["sample"], table.labels))
    ions = pl.concat(ion_keys(labels) for _, _, labels in parts).unique().sort("protein", "ion")
    labels = CUBE.build(None, **ions.to_dict(), **join_labels(sample_labels(old), samples))
    require_inputs(sample_labels(labels), settings, has_fasta=True)
    for name in [name for name in ("reference_rt_seconds", "shared") if name in old]:
        values = np.full(ions.height, CUBE[name].fill)
        values[places_in(labels, old)] = old[name].values
        labels = labels.assign(CUBE.build(None, **{name: values}).data_vars)
    forecast.require_room(job, forecast.of_cube(sizing.of_labels(labels), job.resources))
    job.summary.read.insert(0, notes.refitted_cube(result=job.output.folder, n_samples=old.sizes["sample"]))

    layers = [
        Layer(matrix, range(at, at + part.sizes["sample"]), places_in(labels, part)) for matrix, at, part in parts
    ]
    depends = {"the result": cube_key(record)}
    if table:
        depends["the table"] = table.made
    cube = store_cube(job, labels, Stacked(layers, ions.height), depends, table.restore if table else lambda: None)
    quantify_cube(job, cube, settings, digest=stored_digest(job.output.store) if settings.method == "ibaq" else None)
    write_text_files(job, settings, with_evidence=False)
    added = record.get("added", []) + samples["sample"]
    more = {"cube": cube.made.key, "added": added, "added_tables": fingerprints, "table": record.get("table", {})}
    job.commit("add --refit", record["settings"] | asdict(settings), files=(), **more)
