"""From runs and identifications to proteins."""

from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path

import xarray as xr

from iontrace.cube import repeats
from iontrace.errors import InputError, listing
from iontrace.io import export
from iontrace.io.design import read_design
from iontrace.io.files import ID_SUFFIXES, RUN_SUFFIXES, expand, run_name
from iontrace.pipeline import plan
from iontrace.pipeline.cube_stages import quantify_cube, row_batches, store_cube, text_is_wanted
from iontrace.pipeline.job import Job, start_job
from iontrace.pipeline.maps import map_file_name
from iontrace.pipeline.psm_stage import read_identifications
from iontrace.pipeline.run_account import describe_runs, summarise_runs
from iontrace.pipeline.run_stages import Batch, Run, align_runs, survey_runs, write_evidence
from iontrace.quant.normalization import housekeeping_ions, protein_names
from iontrace.schema import CUBE, EVIDENCE, LIBRARY, RUNS, Origin
from iontrace.settings import (
    DEFAULT_MEMORY,
    BackendName,
    Estimator,
    Normalization,
    PathLike,
    QuantSettings,
    Resources,
    RunSettings,
    Transfer,
    local_path,
)
from iontrace.store.datasets import read_dataset, write_dataset
from iontrace.store.results import open_proteins
from iontrace.store.tiles import Matrix


def run(
    runs: PathLike | Iterable[PathLike],
    *,
    ids: PathLike | Iterable[PathLike],
    out: PathLike,
    design: PathLike | None = None,
    fasta: PathLike | None = None,
    max_q: float = 0.01,
    decoy_prefix: str | None = None,
    ppm: float | None = None,
    transfer: Transfer = "off",
    normalize: Normalization = "directlfq",
    method: Estimator = "directlfq",
    housekeeping: Iterable[str] | None = None,
    min_ions: int = 1,
    backend: BackendName = "auto",
    workers: int | None = None,
    memory: str | int = DEFAULT_MEMORY,
    progress: bool = False,
) -> xr.Dataset:
    """Quantify LC-MS runs from their identifications into the folder ``out``.

    This is ``iontrace run``, and the arguments are its options. ``runs`` and ``ids`` take files, folders,
    globs and ``@list.txt``. Runs are put in order of name. Returns the stored proteins, lazily.
    """
    settings = RunSettings(max_q=max_q, decoy_prefix=decoy_prefix, tolerance_ppm=ppm, transfer=transfer)
    quant = QuantSettings(
        normalize=normalize, method=method, housekeeping=protein_names(housekeeping), min_ions=min_ions
    )
    resources = Resources.resolve(backend, workers, memory)
    run_files, id_files = expand(runs, RUN_SUFFIXES, "runs"), expand(ids, ID_SUFFIXES, "identifications")
    design, fasta = (None if path is None else local_path(path) for path in (design, fasta))
    names = _run_names(run_files)
    samples = read_design(design, names)

    with start_job(local_path(out), [*run_files, *id_files, design, fasta], resources, progress) as job:
        job.summary.warnings += samples.warnings
        library, sources = read_identifications(job, id_files, names, fasta, settings)
        housekeeping_ions(library["protein"].values, quant.housekeeping)  # fail before the long stages
        cohort = [
            Run(number, names[number], file, job.output.maps / map_file_name(file), sources[number])
            for number, file in enumerate(run_files)
        ]
        areas = _measure(job, cohort, library, settings)
        labels = CUBE.build(None, ion=library["ion"].values, protein=library["protein"].values, **samples.labels)
        quantify_cube(job, store_cube(job, labels, areas), quant)
        job.commit("run", asdict(settings) | asdict(quant), maps={run.map_file.name for run in cohort})
    return open_proteins(out)


def _run_names(files: list[Path]) -> list[str]:
    names = [run_name(file) for file in files]
    if repeated := repeats(names):
        alike = [file for file, name in zip(files, names, strict=True) if name == repeated[0]]
        raise InputError(f"{listing(alike)} are all the run {repeated[0]!r}. Give just one, or rename them.")
    return names


def _measure(job: Job, runs: list[Run], library: xr.Dataset, settings: RunSettings) -> Matrix:
    """Stage the library, the evidence and the account of the runs. Returns the areas."""
    shape, staged = (len(runs), library.sizes["ion"]), job.staged(EVIDENCE)
    labels = {"run": [run.name for run in runs], "ion": library["ion"].values}
    write_dataset(
        staged,
        EVIDENCE,
        EVIDENCE.build({"transfer": settings.transfer, "backend": job.backend.name}, **labels),
    )
    tiling = plan.evidence_tiling(*shape, job.resources)
    outputs = {v.name: Matrix.create(staged, v, shape, tiling) for v in EVIDENCE if not v.is_label}
    batches = [
        Batch(runs[rows], job.output.staging / f"peaks-{rows.start}.parquet") for rows in row_batches(outputs["area"])
    ]

    surveys = survey_runs(job, batches, library, settings)
    warps, reference_seconds = align_runs(job, batches, surveys, shape[1])
    library = library.assign(LIBRARY.build(reference_rt_seconds=reference_seconds).data_vars)
    write_dataset(job.staged(LIBRARY), LIBRARY, library)
    models = [(survey.calibration, warp) for survey, warp in zip(surveys, warps, strict=True)]
    origins = write_evidence(job, batches, library, models, outputs, settings)

    n_values = int(origins[:, [Origin.IDENTIFIED, Origin.TRANSFERRED]].sum())
    if not n_values:
        raise InputError(
            f"{listing((run.source for run in runs), 3)}: no identified ion has MS1 signal at its m/z and time. "
            "Check that the PSMs are from these runs, and that their peptides carry all fixed modifications."
        )
    account = describe_runs(runs, surveys, warps, origins)
    write_dataset(job.staged(RUNS), RUNS, account)
    summarise_runs(job.summary, account, surveys, origins, settings)
    if text_is_wanted(job, "evidence.tsv", n_values * len(outputs), "open_evidence"):
        with job.executor.step("Writing evidence"):
            export.write_evidence(read_dataset(staged, EVIDENCE, staged), library, job.output.staging / "evidence.tsv")
    return outputs["area"]
