"""The comparison that a job writes when its samples have conditions."""

from pathlib import Path
from typing import Any

from iontrace import presets
from iontrace.cube import sample_labels
from iontrace.io.export.comparison import write_comparison
from iontrace.pipeline.cube import notes
from iontrace.pipeline.engine.job import Job
from iontrace.pipeline.engine.notes import written_file
from iontrace.schema import PROTEINS
from iontrace.settings import CompareSettings, Preset
from iontrace.stats.comparison import ProteinTable, compare_table
from iontrace.stats.groups import DesignError
from iontrace.store.datasets import read_dataset
from iontrace.store.tiles import Matrix

FILE = "comparison.tsv"


def stored_table(group: Path) -> ProteinTable:
    proteins = read_dataset(group, PROTEINS, group)
    intensity = Matrix(group / "intensity")
    signal_to_noise = proteins["signal_to_noise"].values if "signal_to_noise" in proteins else None
    names = proteins["protein"].values.tolist()
    has_groups = "sample_group" in proteins
    return ProteinTable(
        intensity,
        labels=sample_labels(proteins),
        proteins=names,
        signal_to_noise=signal_to_noise,
        tile_width=min(intensity.tiling.tile[1], 1024),
        attrs=proteins.attrs | {"lacks_sample_groups": not has_groups},
        sample_group=Matrix(group / "sample_group") if has_groups else None,
    )


def settings_for(table: ProteinTable, preset: Preset | None, **given: Any) -> CompareSettings:
    """For a result that was made with this preset, though perhaps with another estimator."""
    if table.signal_to_noise is None and given.get("min_signal_to_noise") is None:
        given["min_signal_to_noise"] = 0.0
    return presets.resolve(CompareSettings, preset, **given)


def write_job_comparison(job: Job, preset: Preset | None) -> None:
    """A design that bears no test costs the job nothing but a warning."""
    table = stored_table(job.built(PROTEINS))
    if not any(table.labels.get("condition", ())):
        if preset:
            job.summary.warnings.append(notes.preset_without_conditions())
        return
    try:
        found = compare_table(table, settings_for(table, preset), job.executor.map)
    except DesignError as error:
        job.summary.warnings.append(notes.no_comparison(fault=str(error)))
        return
    write_comparison(found.dataset, job.output.staging / FILE)
    job.summary.left_out += found.left_out
    job.summary.found += found.found
    job.summary.warnings += found.warnings
    job.summary.written.append(written_file(file_name=FILE))
