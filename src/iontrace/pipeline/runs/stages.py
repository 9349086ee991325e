"""The stages from stored maps to proteins. ``run`` fits a cohort's model, and ``add`` applies it to further runs."""

from dataclasses import asdict
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import xarray as xr

from iontrace.backends.protocol import Floats
from iontrace.declared import settings_of_step
from iontrace.identity.cohort import Cohort
from iontrace.identity.donors import Donors
from iontrace.identity.lost_sites import warnings_of_lost_sites
from iontrace.identity.measuring import RunStats
from iontrace.identity.run_alignment import AlignmentReference, align_to_reference, fit_reference
from iontrace.identity.transfer.evidence import TransferInputs, Transferrer, apply_transfer, fit_transfer
from iontrace.io.design.design import Design
from iontrace.notes import Note
from iontrace.pipeline.cube.normalization import unidentified_features
from iontrace.pipeline.cube.stages import Fit, StoredCube, quantify_cube, store_cube
from iontrace.pipeline.cube.text_files import write_text_files
from iontrace.pipeline.engine.job import Job
from iontrace.pipeline.engine.steps import CacheKey
from iontrace.pipeline.engine.workspace import StepWorkspace
from iontrace.pipeline.forecast import run_forecast
from iontrace.pipeline.runs import notes
from iontrace.pipeline.runs.account import describe_runs, refuse_empty, summarise_runs
from iontrace.pipeline.runs.alignment import alignment_workspace, gather_donors
from iontrace.pipeline.runs.cohort import StoredRun, StoredRunReader
from iontrace.pipeline.runs.evidence import StoredEvidence, write_evidence
from iontrace.pipeline.runs.fractions import normalize_fraction
from iontrace.pipeline.runs.library import Precursors
from iontrace.pipeline.runs.measuring import measure_identified_ions
from iontrace.pipeline.runs.scan_account import summarise_scans
from iontrace.pipeline.runs.searching import StoredSearch
from iontrace.quant.samples import (
    ByChannel,
    FractionFit,
    SummedFractions,
    cube_labels,
    multiplets_of,
    scale_fractions,
)
from iontrace.quant.study import digest
from iontrace.schema import FEATURES, LIBRARY, RUNS
from iontrace.settings import Normalization, QuantSettings, RunSettings
from iontrace.store.datasets import write_dataset
from iontrace.store.durable import sync_trees
from iontrace.store.layout import COHORT, fingerprint
from iontrace.store.records import save_record
from iontrace.threads import meanwhile


class RunInputs(NamedTuple):
    """All that a cohort is computed from, once its maps and PSMs are in the store."""

    #: Library runs come last.
    runs: list[StoredRun]
    design: Design
    fasta: pl.DataFrame | None
    #: Of the reading.
    summary: dict[str, list[Note]]
    most_peaks: int
    #: None unless iontrace has searched runs itself.
    search: StoredSearch | None = None


class CohortModel(NamedTuple):
    """All that further runs are measured against. Nothing here grows with the runs."""

    precursors: Precursors
    scales: AlignmentReference
    library: xr.Dataset
    ions: pl.DataFrame
    donors: Donors
    #: The ``model`` of the way of transfer.
    transfer: Any
    fraction_normalize: Normalization
    fractions: dict[int, FractionFit]


class StoredCohort(NamedTuple):
    intake: RunInputs
    learned: CohortModel


class _Aligned(NamedTuple):
    """The runs of a job, ready for transfer."""

    cohort: Cohort
    #: Library runs come last.
    runs: list[StoredRun]
    run_stats: list[RunStats]
    design: Design
    made: CacheKey
    threads: int

    @property
    def sample_runs(self) -> list[StoredRun]:
        return self.runs[: len(self.design.sample)]

    @property
    def targets(self) -> xr.Dataset:
        return self.cohort.library.isel(ion=slice(self.cohort.n_targets))


class _Samples(NamedTuple):
    #: Reads as the cube's intensities, which ``depends`` stands for.
    source: Any
    labels: xr.Dataset
    depends: dict[str, CacheKey]
    #: Of each run, before fractions were summed.
    log2_shifts: Floats
    fraction_fits: dict[int, FractionFit]


def quantify_cohort(
    job: Job,
    command: str,
    inputs: RunInputs,
    precursors: Precursors,
    settings: RunSettings,
    quant: QuantSettings,
    **more: Any,
) -> None:
    """Fit the cohort's model, build every dataset, and commit the result."""
    job.summary.extend(precursors.summary)
    reader = _reader(job, inputs, precursors, settings)
    # The commit would otherwise wait for the disk.
    with meanwhile(partial(sync_trees, [job.output.maps])):
        runs, run_stats, measured = measure_identified_ions(job, inputs.runs, precursors, reader)
    workspace = alignment_workspace(job, reader, measured, precursors)
    reference = fit_reference(runs, _richness(run_stats), precursors.library.sizes["ion"], reader, workspace)
    runs, reference = align_to_reference(runs, reference, reader, workspace)
    cohort = gather_donors(job, workspace, runs, precursors.library, reader)
    aligned = _Aligned(
        cohort=cohort,
        runs=runs,
        run_stats=run_stats,
        design=inputs.design,
        made=workspace.step.made,
        threads=reader.threads,
    )

    transferrer = fit_transfer(_transfer_inputs(job, aligned))
    if transferrer.library is not None:
        cohort = cohort._replace(library=transferrer.library)
        aligned = aligned._replace(cohort=cohort)
    evidence = _store_evidence(job, aligned, transferrer)
    refuse_empty(runs, cohort, evidence)
    samples = _samples(job, aligned, evidence, quant, earlier_fits={})
    _account_for_runs(job, aligned, evidence, samples)

    cube = store_cube(job, samples.labels, samples.source, samples.depends)
    peptide_counts = digest(inputs.fasta) if inputs.fasta is not None and quant.method == "ibaq" else None
    quantify_cube(job, cube, quant, unidentified_features(job.built(FEATURES), cube.n_samples), digest=peptide_counts)
    model = CohortModel(
        precursors=precursors,
        scales=reference,
        library=cohort.library,
        ions=cohort.ions,
        donors=cohort.donors,
        transfer=transferrer.model,
        fraction_normalize=quant.normalize,
        fractions=samples.fraction_fits,
    )
    save_record(job.output.staging / COHORT, StoredCohort(inputs, model))
    write_text_files(job, quant, with_evidence=True)

    summed = {"fraction_normalize": quant.normalize} if len(inputs.design.fractions) > 1 else {}
    files = [job.output.maps / run.map_name for run in inputs.runs]
    files += {job.output.psms / source.file_name for run in inputs.runs for source in run.psms}
    searched = inputs.search.settings if inputs.search else {}
    job.commit(command, asdict(settings) | searched | asdict(quant) | summed, files=files, cube=cube.made.key, **more)


def quantify_further_runs(
    job: Job, inputs: RunInputs, model: CohortModel, fit: Fit, settings: RunSettings, quant: QuantSettings
) -> StoredCube:
    """Build every dataset of these runs alone. Nothing is learned from them."""
    reader = _reader(job, inputs, model.precursors, settings)
    runs, run_stats, measured = measure_identified_ions(job, inputs.runs, model.precursors, reader)
    workspace = alignment_workspace(job, reader, measured, model.precursors, fit.made)
    runs, _ = align_to_reference(runs, model.scales, reader, workspace)
    cohort = Cohort(model.library, model.ions, model.donors, reader)
    aligned = _Aligned(
        cohort=cohort,
        runs=runs,
        run_stats=run_stats,
        design=inputs.design,
        made=workspace.step.made,
        threads=reader.threads,
    )

    evidence = _store_evidence(job, aligned, apply_transfer(_transfer_inputs(job, aligned), model.transfer))
    # Without PSMs, the runs may be blanks, which rightly have no value.
    if any(run.psms for run in runs):
        refuse_empty(runs, cohort, evidence)
    samples = _samples(job, aligned, evidence, QuantSettings(normalize=model.fraction_normalize), model.fractions)
    # The result keeps the scores of the runs that the fit was made from.
    _account_for_runs(job, aligned, evidence._replace(scores=xr.Dataset()), samples)
    if n_foreign := sum(stats.n_foreign for stats in run_stats):
        job.summary.left_out.append(notes.psms_outside_library(n_psms=n_foreign))

    cube = store_cube(job, samples.labels, samples.source, samples.depends)
    quantify_cube(job, cube, quant, unidentified_features(job.built(FEATURES), cube.n_samples), fit)
    return cube


def _reader(job: Job, inputs: RunInputs, precursors: Precursors, settings: RunSettings) -> StoredRunReader:
    task_bytes = run_forecast.tracing_bytes(inputs.most_peaks, precursors.library.sizes["ion"], settings)
    threads = job.engine.most_open_runs(inputs.most_peaks, job.threads_for(task_bytes, "Measuring a run"))
    return StoredRunReader(job.backend, settings, store=job.output.store, threads=threads)


def _richness(run_stats: list[RunStats]) -> list[int]:
    """Each run's whole identified peaks. If no run has any, its centroids stand in."""
    n_anchors = [stats.n_anchors for stats in run_stats]
    return n_anchors if any(n_anchors) else [stats.n_peaks for stats in run_stats]


def _transfer_inputs(job: Job, aligned: _Aligned) -> TransferInputs:
    settings = aligned.cohort.settings
    step_name = settings.transfer_method.step
    depends = {"the alignment": aligned.made} | settings_of_step(settings, step_name)
    return TransferInputs(
        cohort=aligned.cohort,
        runs=aligned.sample_runs,
        n_anchors=_richness(aligned.run_stats),
        conditions=aligned.design.conditions_of_runs(),
        workspace=StepWorkspace(job, step_name, depends, aligned.threads),
    )


def _store_evidence(job: Job, aligned: _Aligned, transferrer: Transferrer) -> StoredEvidence:
    job.summary.found += transferrer.found
    job.summary.warnings += transferrer.warnings
    write_dataset(job.built(LIBRARY), LIBRARY, aligned.targets)
    evidence = write_evidence(job, aligned.cohort, aligned.sample_runs, transferrer, aligned.made, aligned.threads)
    job.summary.warnings += warnings_of_lost_sites(aligned.sample_runs, aligned.cohort, aligned.threads)
    return evidence


def _samples(
    job: Job, aligned: _Aligned, evidence: StoredEvidence, quant: QuantSettings, earlier_fits: dict[int, FractionFit]
) -> _Samples:
    design = aligned.design
    multiplets = multiplets_of(aligned.targets, aligned.cohort.settings.channels)
    labels = cube_labels(aligned.targets, design, multiplets)
    samples = _Samples(
        source=evidence.areas,
        labels=labels,
        depends={"the evidence": evidence.made},
        log2_shifts=np.zeros(len(design.sample)),
        fraction_fits=earlier_fits,
    )
    if len(design.fractions) > 1:
        scales = scale_fractions(
            [run.name for run in aligned.sample_runs],
            design,
            labels["reference_rt_seconds"].values,
            quant.normalize,
            partial(normalize_fraction, job, evidence, quant, multiplets),
            earlier_fits,
        )
        job.summary.extend(asdict(scales.summary))
        samples = samples._replace(
            source=SummedFractions.of(
                evidence.areas.rows, aligned.targets["reference_rt_seconds"].values, design, scales
            ),
            depends=samples.depends
            | {"the summing of fractions": CacheKey(fingerprint(design.sample, quant.normalize))},
            log2_shifts=scales.log2_shift,
            fraction_fits=scales.fits,
        )
    return samples if multiplets is None else samples._replace(source=ByChannel(samples.source, multiplets))


def _account_for_runs(job: Job, aligned: _Aligned, evidence: StoredEvidence, samples: _Samples) -> None:
    runs = aligned.runs
    run_stats = aligned.run_stats
    account = describe_runs(runs, aligned.design, run_stats, evidence.origins, samples.log2_shifts)
    account = account.assign(evidence.scores.data_vars).assign_attrs(evidence.scores.attrs)
    write_dataset(job.built(RUNS), RUNS, account)
    summarise_scans(job.summary, [run.name for run in runs], [stats.scan_counts for stats in run_stats])
    summarise_runs(job.summary, account, run_stats, evidence, aligned.cohort)
