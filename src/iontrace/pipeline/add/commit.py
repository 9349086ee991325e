"""What adding runs and adding a table have in common."""

import logging
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from iontrace.errors import InputError, listing
from iontrace.io.design.notes import spare_design_rows
from iontrace.notes import Note, without
from iontrace.pipeline.add import notes
from iontrace.pipeline.add.join import join_datasets
from iontrace.pipeline.cube.stages import Fit, StoredCube, cube_key
from iontrace.pipeline.cube.text_files import write_text_files
from iontrace.pipeline.engine.job import Job
from iontrace.pipeline.engine.steps import CacheKey
from iontrace.quant.estimators.batch import IonFit
from iontrace.quant.normalization import normalization_warnings
from iontrace.schema import ION_FIT, RUNS
from iontrace.settings import QuantSettings, stored_settings
from iontrace.store.layout import COHORT, NORMALIZER, STUDY, SURPLUS, fingerprint
from iontrace.store.records import load_record
from iontrace.store.results import open_datasets
from iontrace.store.summaries import ions_summary


def stored_fit(job: Job, record: dict[str, Any]) -> Fit:
    folder = job.output.folder
    if record["format_version"] < 2:
        raise InputError(
            f"{folder}: a result of store format 1 does not keep all of its fit. "
            f"Run `iontrace lfq {folder} --out {folder}` with the options that it was made with, or pass --refit."
        )
    if record["settings"].get("center_batches"):
        raise InputError(f"{folder}: centring batches moves every sample when one is added. Pass --refit.")
    ions = IonFit.of(open_datasets(folder, ION_FIT)[0])
    made = CacheKey(fingerprint(cube_key(record), record["settings"], record["fit"]))
    return Fit(
        normalizers=load_record(job.output.store / NORMALIZER),
        ions=ions,
        study=load_record(job.output.store / STUDY),
        made=made,
    )


def stored_digest(store: Path) -> pl.DataFrame | None:
    return load_record(store / STUDY).digest if (store / STUDY).exists() else None


def refuse_repeats(place: object, names: Iterable[str], earlier: Iterable[str]) -> None:
    if both := sorted(set(names) & set(earlier)):
        raise InputError(
            f"{place}: the result has a sample named {listing(both, 3)} already. "
            "Leave those out, or give them other names with --design."
        )


def nothing_to_add(what: Path | str) -> None:
    logging.getLogger("iontrace").info(f"Nothing was added: the result has {what} already.")


def unused_options(job: Job, design: Path | None, id_files: Sequence[Path] = ()) -> list[Note]:
    """Warnings for a refit in which no sample is new."""
    warnings = []
    if design:
        warnings.append(notes.design_without_new_samples(result=job.output.folder, design=design))
    if id_files:
        warnings.append(notes.ids_without_new_samples())
    return warnings


def commit_addition(job: Job, record: dict[str, Any], cube: StoredCube, fit: Fit, **more: Any) -> None:
    names = cube.labels["sample"].values.tolist()
    normalization = join_datasets(job, fit.made)
    n_samples = normalization.sizes["sample"]
    n_earlier = n_samples - len(names)
    is_new = np.arange(n_samples) >= n_earlier
    job.summary.warnings += normalization_warnings(normalization, normalization["sample"].values, only=is_new)
    job.summary.found.append(notes.samples_after_addition(n_samples=n_samples))
    write_text_files(job, stored_settings(QuantSettings, record["settings"]), with_evidence=job.built(RUNS).exists())

    added = record.get("added", []) + names
    n_fitted = record.get("n_fitted", n_earlier)
    if n_samples > 2 * n_fitted:
        job.summary.warnings.append(notes.outnumbered_fit(result=job.output.folder, n_fitted_samples=n_fitted))
    earlier = ions_summary(record)
    job.ions_summary = earlier | {
        "read": [*without(earlier["read"], notes.added_samples), notes.added_samples(n_samples=len(added))],
        "warnings": without(earlier["warnings"], spare_design_rows),
    }
    keep = (ION_FIT.name, STUDY, COHORT, SURPLUS)
    made = fingerprint(cube_key(record), cube.made)
    job.commit(
        "add", record["settings"], keep=keep, cube=made, fit=record["fit"], added=added, n_fitted=n_fitted, **more
    )
