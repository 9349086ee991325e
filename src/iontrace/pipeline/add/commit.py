"""What adding runs and adding a table have in common."""

import logging
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from iontrace.errors import InputError, counted, listing
from iontrace.io.design.notes import spare_design_rows
from iontrace.notes import without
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
    return Fit(load_record(job.output.store / NORMALIZER), ions, load_record(job.output.store / STUDY), made)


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


def unused_options(job: Job, design: Path | None, id_files: Sequence[Path] = ()) -> list[str]:
    """Warnings for a refit in which no sample is new."""
    folder = job.output.folder
    remedies = {
        "--design": design
        and f"To label the others anew, run `iontrace lfq {folder} --out {folder} --design {design}`.",
        "--ids": id_files and "To change the others' identifications, use `iontrace run`.",
    }
    return [f"{flag} is for new samples, and none is new. {remedy}" for flag, remedy in remedies.items() if remedy]


def commit_addition(job: Job, record: dict[str, Any], cube: StoredCube, fit: Fit, **more: Any) -> None:
    names = cube.labels["sample"].values.tolist()
    normalization = join_datasets(job, fit.made)
    is_new = np.arange(normalization.sizes["sample"]) >= normalization.sizes["sample"] - len(names)
    job.summary.warnings += normalization_warnings(normalization, normalization["sample"].values, only=is_new)
    job.summary.found.append(f"the result now has {counted(is_new.size, 'sample')}; earlier values are unchanged")
    write_text_files(job, stored_settings(QuantSettings, record["settings"]), with_evidence=job.built(RUNS).exists())

    added, n_fitted = record.get("added", []) + names, record.get("n_fitted", is_new.size - len(names))
    if is_new.size > 2 * n_fitted:
        job.summary.warnings.append(
            f"The added samples now outnumber the {n_fitted:,} that the fit was made from. "
            f"`iontrace add {job.output.folder} --refit` would learn from all."
        )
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
