"""Adding runs to a result."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from iontrace.cube import sample_labels
from iontrace.errors import InputError, counted, listing
from iontrace.io.design.design import Design, read_design
from iontrace.io.design.notes import absent_fractions, skipped_fractions, spare_design_rows
from iontrace.notes import without
from iontrace.pipeline.add.commit import commit_addition, nothing_to_add, refuse_repeats, stored_fit, unused_options
from iontrace.pipeline.engine.job import Job
from iontrace.pipeline.runs import run_sizing
from iontrace.pipeline.runs.intake import list_runs, run_names
from iontrace.pipeline.runs.library import make_library
from iontrace.pipeline.runs.map_files import is_map_of
from iontrace.pipeline.runs.maps import settle_faults, store_maps, without_mended
from iontrace.pipeline.runs.psms import link_psms, store_psms
from iontrace.pipeline.runs.stages import RunInputs, StoredCohort, quantify_cohort, quantify_further_runs
from iontrace.quant.study import require_inputs
from iontrace.schema import CUBE
from iontrace.settings import QuantSettings, RunSettings, stored_settings
from iontrace.store.layout import COHORT
from iontrace.store.records import load_record, save_record
from iontrace.store.results import open_datasets
from iontrace.store.summaries import with_released_notes
from iontrace.summary import Summary


def add_runs(
    job: Job,
    record: dict[str, Any],
    files: list[Path],
    id_files: list[Path],
    design: Path | None,
    refit: bool,
    skip_bad_runs: bool,
) -> None:
    if record["format_version"] < 2 or not (job.output.store / COHORT).exists():
        raise InputError(
            f"{job.output.folder}: the result lacks {COHORT}, which was lost, or not kept by store format 1. "
            "Run the `iontrace run` that made it again; it reuses the stored maps."
        )
    settings = stored_settings(RunSettings, record["settings"])
    quant = stored_settings(QuantSettings, record["settings"])
    old, learned = load_record(job.output.store / COHORT)
    # `lfq` may have given the samples other names since.
    old = old._replace(design=old.design._replace(labels=sample_labels(open_datasets(job.output.store, CUBE)[0])))
    new = None
    if fresh := _not_yet_in(old, files):
        samples = _design(design, run_names(fresh), old, list(settings.channels), refit)
        new = _take_in(job, old, fresh, id_files, samples, settings, skip_bad_runs, learned.precursors.library)
        if len(fresh) < len(files):
            job.summary.left_out.append(f"{counted(len(files) - len(fresh), 'run')} that the result has already")
    whole = _joined(old, new) if new else old

    if refit:
        job.summary, whole = Summary(), _in_order(whole)
        job.summary.extend(whole.summary)
        job.summary.warnings += [] if new else unused_options(job, design, id_files)
        added = record.get("added", []) + (new.design.labels["sample"] if new else [])
        require_inputs(whole.design.labels, quant, whole.fasta is not None)
        precursors = make_library(job, whole.runs, whole.fasta, settings)
        quantify_cohort(job, "add --refit", whole, precursors, settings, quant, added=added)
    elif new:
        job.summary.warnings += whole.design.absent_fractions()
        fit = stored_fit(job, record)
        cube = quantify_further_runs(job, new, learned, fit, settings, quant)
        save_record(job.output.staging / COHORT, StoredCohort(whole, learned))
        commit_addition(job, record, cube, fit)
    else:
        nothing_to_add(f"all {counted(len(files), 'run')}")


def _not_yet_in(old: RunInputs, files: list[Path]) -> list[Path]:
    """So that a folder which has grown can be given whole."""
    maps, names = {run.name: run.map_name for run in old.runs}, run_names(files)
    for file, name in zip(files, names, strict=True):
        if name in maps and not is_map_of(maps[name], file):
            raise InputError(
                f"{file}: the result has a run named {name!r}, from another file or from before this one was moved or "
                "changed. Leave it out; only if it is another run, rename it."
            )
    return [file for file, name in zip(files, names, strict=True) if name not in maps]


def _take_in(
    job: Job,
    old: RunInputs,
    files: list[Path],
    id_files: list[Path],
    samples: Design,
    settings: RunSettings,
    skip_bad_runs: bool,
    library: Any,
) -> RunInputs:
    names, earlier = run_names(files), [run.name for run in old.runs]
    psm_files, faults = store_psms(job, id_files, settings)
    sources, account = link_psms(psm_files, names, settings, earlier)
    run_sizing.require_room_for_runs(job, files, library, settings, len(samples.labels["sample"]))
    maps = store_maps(job, list_runs(files, names, sources, samples, first=1 + max(run.number for run in old.runs)))
    settle_faults(job, faults + maps.faults, skip_bad_runs, any_good=bool(maps.runs))
    samples = samples.of_runs(names, [run.name for run in maps.runs])
    job.summary.extend(asdict(account))
    job.summary.warnings += without(samples.warnings, absent_fractions, skipped_fractions)
    return RunInputs(maps.runs, samples, None, asdict(job.summary), maps.most_peaks)


def _design(path: Path | None, names: list[str], old: RunInputs, channels: list[str], refit: bool) -> Design:
    earlier, has_fractions = {run.name for run in old.runs}, len(old.design.fractions) > 1
    design = read_design(path, names, of_runs=True, ignoring=earlier, has_fractions=has_fractions, channels=channels)
    if not set(design.fractions) <= set(old.design.fractions):
        given, theirs = (listing(filter(None, each.fractions), 12) for each in (design, old.design))
        raise InputError(
            f"{path or 'runs'}: the fractions are {given}, but the result's are {theirs}. "
            "Give a --design with the result's fractions."
        )
    fraction = [old.design.fractions.index(design.fractions[at]) for at in design.fraction]
    design = design._replace(fraction=fraction, fractions=old.design.fractions)
    refuse_repeats(
        path or "runs", [name for name, _ in design.parts() & old.design.parts()], old.design.labels["sample"]
    )
    if not refit and (begun := sorted(set(design.labels["sample"]) & set(old.design.labels["sample"]))):
        raise InputError(f"{path}: a further fraction changes the values of {listing(begun, 3)}. Pass --refit.")
    return design


def _joined(old: RunInputs, new: RunInputs) -> RunInputs:
    n_rows, design = len(old.design.sample), old.design.joined(new.design)
    later = {
        name: lines if name == "warnings" else [f"added: {line}" for line in lines]
        for name, lines in new.summary.items()
    }
    earlier = without_mended(with_released_notes(old.summary), new.runs)
    # The addition may have brought the runs that a design lacked.
    outdated = spare_design_rows, absent_fractions, skipped_fractions
    earlier["warnings"] = without(earlier["warnings"], *outdated)
    summary = {name: lines + later[name] for name, lines in earlier.items()}
    summary["warnings"] += design.absent_fractions()
    runs = old.runs[:n_rows] + new.runs + old.runs[n_rows:]
    return RunInputs(runs, design, old.fasta, summary, max(old.most_peaks, new.most_peaks))


def _in_order(intake: RunInputs) -> RunInputs:
    """As `run` would have them."""
    runs = sorted(intake.runs, key=lambda run: (run.is_library, run.name))
    names = ([run.name for run in ordered if not run.is_library] for ordered in (intake.runs, runs))
    return intake._replace(
        runs=[run._replace(number=at) for at, run in enumerate(runs)], design=intake.design.of_runs(*names)
    )
