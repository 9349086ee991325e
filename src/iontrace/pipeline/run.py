"""From runs and identifications to proteins."""

from collections.abc import Iterable
from dataclasses import asdict
from math import prod
from pathlib import Path

import numpy as np
import xarray as xr

from iontrace.cube import repeats
from iontrace.errors import InputError, listing
from iontrace.identity.donors import EVERY_FRACTION
from iontrace.io import export
from iontrace.io.design import Design, read_design
from iontrace.io.files import ID_SUFFIXES, RUN_SUFFIXES, expand, run_name
from iontrace.pipeline import plan
from iontrace.pipeline.align_stage import align_runs
from iontrace.pipeline.cohort import Cohort, Run, Tracer
from iontrace.pipeline.cube_stages import quantify_cube, store_cube, text_is_wanted
from iontrace.pipeline.demixq_stage import link_features
from iontrace.pipeline.evidence_stage import Evidence, Method, by_frames, without_transfer, write_evidence
from iontrace.pipeline.fraction_stage import Summed, sum_fractions
from iontrace.pipeline.job import Job, start_job
from iontrace.pipeline.learned_stage import learn_transfer
from iontrace.pipeline.maps import map_file_name
from iontrace.pipeline.normalize_stage import unidentified_features
from iontrace.pipeline.psm_stage import PsmSource, read_identifications
from iontrace.pipeline.run_account import describe_runs, refuse_empty, summarise_runs
from iontrace.pipeline.survey_stage import Survey, survey_runs
from iontrace.quant.normalization import housekeeping_ions, protein_names
from iontrace.schema import CUBE, EVIDENCE, FEATURES, LIBRARY, RUNS, Origin
from iontrace.settings import (
    DEFAULT_MEMORY,
    DEFAULT_RUN_NORMALIZATION,
    Alignment,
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

Paths = PathLike | Iterable[PathLike]


def run(
    runs: Paths,
    *,
    ids: Paths,
    out: PathLike,
    design: PathLike | None = None,
    fasta: PathLike | None = None,
    library_runs: Paths | None = None,
    max_q: float = RunSettings.max_q,
    library_fdr: float | None = None,
    decoy_prefix: str | None = None,
    ppm: float | None = None,
    mobility_window: float = RunSettings.mobility_window,
    align: Alignment = RunSettings.align,
    transfer: Transfer = RunSettings.transfer,
    transfer_fdr: float = RunSettings.transfer_fdr,
    normalize: Normalization = DEFAULT_RUN_NORMALIZATION,
    method: Estimator = "directlfq",
    housekeeping: Iterable[str] | None = None,
    min_ions: int = 1,
    backend: BackendName = "auto",
    workers: int | None = None,
    memory: str | int = DEFAULT_MEMORY,
    progress: bool = False,
) -> xr.Dataset:
    """Quantify LC-MS runs from their identifications into the folder ``out``.

    This is ``iontrace run``, and the arguments are its options. ``runs``, ``library_runs`` and ``ids`` take
    files, folders, globs and ``@list.txt``. Runs are put in order of name. Returns the stored proteins, lazily.
    """
    settings = RunSettings(
        max_q=max_q,
        library_fdr=library_fdr,
        decoy_prefix=decoy_prefix,
        tolerance_ppm=ppm,
        mobility_window=mobility_window,
        align=align,
        transfer=transfer,
        transfer_fdr=transfer_fdr,
    )
    quant = QuantSettings(
        normalize=normalize, method=method, housekeeping=protein_names(housekeeping), min_ions=min_ions
    )
    resources = Resources.resolve(backend, workers, memory)
    files, n_rows = _run_files(runs, library_runs, settings)
    id_files, names = expand(ids, ID_SUFFIXES, "identifications"), _run_names(files)
    design, fasta = (None if path is None else local_path(path) for path in (design, fasta))
    samples = read_design(design, names[:n_rows], of_runs=True, ignoring=set(names[n_rows:]))

    with start_job(local_path(out), [*files, *id_files, design, fasta], resources, progress) as job:
        job.summary.warnings += samples.warnings
        found = read_identifications(job, id_files, names, fasta, settings)
        housekeeping_ions(found.library["protein"].values, quant.housekeeping)  # fail before the long stages
        tiling = plan.evidence_tiling(n_rows, found.library.sizes["ion"], resources)
        all_runs = _list_runs(job, files, names, samples, found.sources, tiling.tile[0])
        tracer = Tracer(job.backend.name, settings)
        surveys = survey_runs(job, all_runs, found.library, tracer)
        cohort = align_runs(job, all_runs, surveys, found.library, tracer)
        library = cohort.library.isel(ion=slice(cohort.n_targets))
        write_dataset(job.staged(LIBRARY), LIBRARY, library)

        way = _prepare_transfer(job, cohort, surveys, samples)
        evidence = write_evidence(job, cohort, surveys, way, tiling)
        refuse_empty(all_runs, cohort, evidence)
        _write_tables(job, library, evidence)

        seconds, shifts = library["reference_rt_seconds"].values, np.zeros(n_rows)
        source: Matrix | Summed = evidence.areas
        if len(samples.fractions) > 1:
            source = sum_fractions(job, evidence.areas, seconds, names, samples, quant)
            shifts = source.log2_shift
        account = describe_runs(all_runs, samples, surveys, cohort.fits, evidence.origins, shifts)
        write_dataset(job.staged(RUNS), RUNS, account)
        summarise_runs(job.summary, account, surveys, evidence, settings, found.has_decoys)

        background = unidentified_features(job.output.staging, source.shape[0])
        ions = {name: library[name].values for name in ("ion", "protein", "reference_rt_seconds")}
        quantify_cube(job, store_cube(job, CUBE.build(None, **ions, **samples.labels), source), quant, background)
        summed = {"fraction_normalize": quant.normalize} if isinstance(source, Summed) else {}
        job.commit("run", asdict(settings) | asdict(quant) | summed, maps={run.map_file.name for run in all_runs})
    return open_proteins(out)


def _run_files(runs: Paths, library_runs: Paths | None, settings: RunSettings) -> tuple[list[Path], int]:
    """The runs of samples, and how many they are; then the library runs. A folder or glob may hold both kinds."""
    donors = [] if library_runs is None else expand(library_runs, RUN_SUFFIXES, "library runs")
    apart = {file.resolve() for file in donors}
    files = [file for file in expand(runs, RUN_SUFFIXES, "runs") if file.resolve() not in apart]
    if not files:
        raise InputError("Every run is also a library run, so there is no sample. Name the samples' runs too.")
    if donors and settings.transfer == "off":
        raise InputError("Library runs only donate identifications, but transfer is off. Drop one of the two.")
    return files + donors, len(files)


def _run_names(files: list[Path]) -> list[str]:
    names = [run_name(file) for file in files]
    if repeated := repeats(names):
        alike = [file for file, name in zip(files, names, strict=True) if name == repeated[0]]
        raise InputError(f"{listing(alike)} are all the run {repeated[0]!r}. Give just one, or rename them.")
    return names


def _list_runs(
    job: Job, files: list[Path], names: list[str], design: Design, sources: list[list[PsmSource]], height: int
) -> list[Run]:
    """A batch is the runs of one shard of the evidence, or one library run."""
    n_rows, runs = len(design.sample), []
    for number, (file, name) in enumerate(zip(files, names, strict=True)):
        batch, fraction = (
            (number - number % height, design.fraction[number]) if number < n_rows else (number, EVERY_FRACTION)
        )
        map_file, peaks_file = job.output.maps / map_file_name(file), job.output.staging / f"peaks-{batch}.parquet"
        runs.append(Run(number, name, file, map_file, sources[number], fraction, peaks_file))
    return runs


def _prepare_transfer(job: Job, cohort: Cohort, surveys: list[Survey], design: Design) -> Method:
    match cohort.settings.transfer:
        case "learned" if len(surveys) > 1:
            return learn_transfer(job, cohort)
        case "demixq":
            conditions = design.labels.get("condition")
            return link_features(job, cohort, surveys, conditions and [conditions[at] for at in design.sample])
        case "frames":
            return by_frames(cohort)
        case _:
            return without_transfer(cohort)


def _write_tables(job: Job, library: xr.Dataset, evidence: Evidence) -> None:
    n_values = int(evidence.origins[:, [Origin.IDENTIFIED, Origin.TRANSFERRED]].sum())
    with job.executor.step("Writing evidence"):
        if text_is_wanted(job, "evidence.tsv", n_values * len(list(EVIDENCE)), "open_evidence"):
            stored = read_dataset(job.staged(EVIDENCE), EVIDENCE, job.staged(EVIDENCE))
            export.write_evidence(stored, library, job.output.staging / "evidence.tsv")
        if evidence.feature_areas and text_is_wanted(
            job, "features.tsv", prod(evidence.feature_areas.shape), "open_features"
        ):
            stored = read_dataset(job.staged(FEATURES), FEATURES, job.staged(FEATURES))
            export.write_features(stored, job.output.staging / "features.tsv")
