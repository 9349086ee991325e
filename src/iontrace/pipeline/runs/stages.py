"""The stages from stored maps to proteins, for a whole cohort or for runs that are added to one."""

from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from iontrace.errors import counted
from iontrace.identity.donors import Donors
from iontrace.identity.transfer.learned import TransferModel
from iontrace.io.design.design import Design
from iontrace.pipeline.cube.normalization import unidentified_features
from iontrace.pipeline.cube.stages import Fit, StoredCube, quantify_cube, store_cube
from iontrace.pipeline.cube.text_files import write_text_files
from iontrace.pipeline.engine.job import Job
from iontrace.pipeline.engine.steps import CacheKey
from iontrace.pipeline.forecast import run_forecast
from iontrace.pipeline.runs.account import describe_runs, refuse_empty, summarise_runs
from iontrace.pipeline.runs.alignment import AlignmentReference, align_runs, choose_donors
from iontrace.pipeline.runs.channels import ByChannel, in_all_channels
from iontrace.pipeline.runs.cohort import Cohort, Run, RunReader
from iontrace.pipeline.runs.demixq import Linked, link_features
from iontrace.pipeline.runs.evidence import Method, by_frames, without_transfer, write_evidence
from iontrace.pipeline.runs.fixed_mod_account import warnings_of_lost_sites
from iontrace.pipeline.runs.fractions import FractionFit, sum_fractions
from iontrace.pipeline.runs.learned import by_judge, learn_transfer
from iontrace.pipeline.runs.library import Precursors
from iontrace.pipeline.runs.measuring import RunStats, measure_identified_ions
from iontrace.pipeline.runs.scan_account import summarise_scans
from iontrace.quant.study import digest
from iontrace.schema import CUBE, FEATURES, LIBRARY, RUNS
from iontrace.settings import Normalization, QuantSettings, RunSettings
from iontrace.store.datasets import write_dataset
from iontrace.store.layout import COHORT, fingerprint
from iontrace.store.records import save_record


class RunInputs(NamedTuple):
    """All that a cohort is computed from, once its maps and PSMs are in the store."""

    #: Library runs come last.
    runs: list[Run]
    design: Design
    fasta: pl.DataFrame | None
    #: Of the reading.
    summary: dict[str, list[str]]
    most_peaks: int


class CohortModel(NamedTuple):
    """All that further runs are measured against. Nothing here grows with the runs."""

    precursors: Precursors
    scales: AlignmentReference
    library: Any
    ions: pl.DataFrame
    donors: Donors
    transfer: TransferModel | Linked | None
    fraction_normalize: Normalization
    fractions: dict[int, FractionFit]


class StoredCohort(NamedTuple):
    intake: RunInputs
    learned: CohortModel


def quantify_cohort(
    job: Job,
    command: str,
    intake: RunInputs,
    precursors: Precursors,
    settings: RunSettings,
    quant: QuantSettings,
    **more: Any,
) -> None:
    job.summary.extend(precursors.summary)
    cube, learned = measure_runs(job, intake, precursors, settings, quant)
    save_record(job.output.staging / COHORT, StoredCohort(intake, learned))
    write_text_files(job, quant, with_evidence=True)
    summed = {"fraction_normalize": quant.normalize} if len(intake.design.fractions) > 1 else {}
    files = [job.output.maps / run.map_name for run in intake.runs]
    files += {job.output.psms / source.file_name for run in intake.runs for source in run.psms}
    job.commit(command, asdict(settings) | asdict(quant) | summed, files=files, cube=cube.made.key, **more)


def measure_runs(
    job: Job,
    intake: RunInputs,
    precursors: Precursors,
    settings: RunSettings,
    quant: QuantSettings,
    earlier: tuple[CohortModel, Fit] | None = None,
) -> tuple[StoredCube, CohortModel]:
    """Build every dataset of these runs. With ``earlier``, nothing is learned from them."""
    given, fit = earlier or (None, None)
    design, n_precursors = intake.design, precursors.library.sizes["ion"]
    threads = job.threads_for(run_forecast.tracing_bytes(intake.most_peaks, n_precursors, settings), "Measuring a run")
    reader = RunReader(job.output.store, job.backend, settings, threads)
    runs, run_stats, surveyed = measure_identified_ions(job, intake.runs, precursors, reader)
    step = job.step(
        "alignment",
        **{"the survey": surveyed, "the library": precursors.scored, "the result": fit.made if fit else None},
        align=settings.align,
    )
    runs, scales = align_runs(job, step, runs, run_stats, reader, given.scales if given else n_precursors)
    if given:
        cohort = Cohort(given.library, given.ions, given.donors, reader, step.made)
    else:
        cohort = choose_donors(job, step, runs, precursors.library, reader)
    library, rows = cohort.library.isel(ion=slice(cohort.n_targets)), runs[: len(design.sample)]
    write_dataset(job.built(LIBRARY), LIBRARY, library)

    method = _prepare_transfer(job, cohort, rows, run_stats, design, given)
    method, multiplets = in_all_channels(cohort, method) if settings.channels else (method, None)
    evidence = write_evidence(job, cohort, rows, method)
    refuse_empty(runs, cohort, evidence)
    job.summary.warnings += warnings_of_lost_sites(rows, cohort)

    source: Any = evidence.areas
    shifts, depends, fractions = np.zeros(len(rows)), {"the evidence": evidence.made}, given.fractions if given else {}
    summing = QuantSettings(normalize=given.fraction_normalize) if given else quant
    if len(design.fractions) > 1:
        seconds, names = library["reference_rt_seconds"].values, [run.name for run in rows]
        source, fractions = sum_fractions(job, evidence, seconds, names, design, summing, fractions, multiplets)
        shifts = source.log2_shift
        depends["the summing of fractions"] = CacheKey(fingerprint(design.sample, summing.normalize))
    account = describe_runs(runs, design, run_stats, evidence.origins, shifts)
    if not given:  # an addition keeps the scores of the runs that the fit was made from
        account = account.assign(evidence.scores.data_vars).assign_attrs(evidence.scores.attrs)
    write_dataset(job.built(RUNS), RUNS, account)
    has_decoys = any(source.has_decoys for run in runs for source in run.psms)
    summarise_scans(job.summary, [run.name for run in runs], [stats.scan_counts for stats in run_stats])
    summarise_runs(job.summary, account, run_stats, evidence, settings, has_decoys or bool(given))
    if given and (n_foreign := sum(stats.n_foreign for stats in run_stats)):
        job.summary.left_out.append(f"{counted(n_foreign, 'PSM')}: the library lacks the ion; --refit considers them")

    ions = {name: library[name].values for name in ("ion", "protein", "reference_rt_seconds", "shared")}
    if multiplets is not None:
        ions = {name: own[multiplets[:, 0]] for name, own in (ions | {"ion": library["multiplet"].values}).items()}
        source = ByChannel(source, multiplets)
    cube = store_cube(job, CUBE.build(None, **ions, **design.labels), source, depends)
    counts = digest(intake.fasta) if intake.fasta is not None and quant.method == "ibaq" else None
    quantify_cube(
        job, cube, quant, unidentified_features(job.built(FEATURES), len(design.labels["sample"])), fit, counts
    )
    known = cohort.library, cohort.ions, cohort.donors, method.learned
    return cube, CohortModel(precursors, scales, *known, summing.normalize, fractions)


def _prepare_transfer(
    job: Job, cohort: Cohort, rows: list[Run], run_stats: list[RunStats], design: Design, given: CohortModel | None
) -> Method:
    learned = given.transfer if given else None
    match cohort.settings.transfer:
        case "learned" if isinstance(learned, TransferModel):
            return by_judge(cohort, learned)
        case "learned" if given:
            job.summary.warnings.append("One run taught no score for transfer, so there was none. Use --refit.")
        case "learned" if len(run_stats) > 1:
            return learn_transfer(job, cohort, rows)
        case "demixq":
            labels = design.labels.get("condition") if design.n_channels == 1 else None
            conditions = labels and [labels[at] for at in design.sample]
            return link_features(job, cohort, rows, conditions, learned if isinstance(learned, Linked) else run_stats)
        case "frames":
            return by_frames(cohort)
    return without_transfer(cohort)
