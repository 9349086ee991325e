"""Adding runs to a result."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from iontrace.cube import sample_labels
from iontrace.errors import InputError, counted, listing
from iontrace.extras import import_extra
from iontrace.identity.search.database import Database, make_database
from iontrace.io.design.design import Design, read_design
from iontrace.io.design.notes import absent_fractions, skipped_fractions, spare_design_rows
from iontrace.io.run_files import run_names
from iontrace.notes import without
from iontrace.pipeline.add import notes
from iontrace.pipeline.add.commit import commit_addition, nothing_to_add, refuse_repeats, stored_fit, unused_options
from iontrace.pipeline.engine.job import Job
from iontrace.pipeline.runs import run_sizing
from iontrace.pipeline.runs.bad_files import settle_faults, without_mended
from iontrace.pipeline.runs.identifying import identify_runs
from iontrace.pipeline.runs.intake import list_runs
from iontrace.pipeline.runs.library import make_library
from iontrace.pipeline.runs.map_files import is_map_of
from iontrace.pipeline.runs.maps import store_maps
from iontrace.pipeline.runs.psms import link_psms
from iontrace.pipeline.runs.searching import accept_searched
from iontrace.pipeline.runs.stages import RunInputs, StoredCohort, quantify_cohort, quantify_further_runs
from iontrace.quant.study import require_inputs
from iontrace.schema import CUBE
from iontrace.search_settings import SearchSettings
from iontrace.settings import QuantSettings, RunSettings, stored_settings
from iontrace.store.layout import COHORT
from iontrace.store.records import load_record, save_record
from iontrace.store.results import open_datasets
from iontrace.store.summaries import Sections, with_released_notes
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
    old, model = load_record(job.output.store / COHORT)
    # `lfq` may have given the samples other names since.
    old = old._replace(design=old.design._replace(labels=sample_labels(open_datasets(job.output.store, CUBE)[0])))
    old = old._replace(summary=with_released_notes(old.summary))
    if id_files and not any(run.psms for run in old.runs):
        raise InputError(
            f"{job.output.folder}: the result is of unidentified features, so it has no use for --ids. Drop that, or "
            "give `iontrace run` all runs and their identifications; it reuses the stored maps."
        )
    new = None
    if fresh := _not_yet_in(old, files):
        samples = _design(design, run_names(fresh), old, settings, refit)
        new = _take_in(job, old, fresh, id_files, samples, settings, skip_bad_runs, model.precursors.library)
        if len(fresh) < len(files):
            job.summary.left_out.append(notes.runs_already_in_result(n_runs=len(files) - len(fresh)))
    cohort = _joined(old, new) if new else old

    if refit:
        job.summary = Summary()
        cohort = _rescored(job, _in_order(cohort), settings)
        job.summary.extend(cohort.summary)
        added = list(record.get("added", []))
        if new:
            added += new.design.labels["sample"]
        else:
            job.summary.warnings += unused_options(job, design, id_files)
        require_inputs(cohort.design.labels, quant, cohort.fasta is not None)
        precursors = make_library(job, cohort.runs, cohort.fasta, settings)
        quantify_cohort(job, "add --refit", cohort, precursors, settings, quant, added=added)
    elif new:
        job.summary.warnings += cohort.design.absent_fractions()
        fit = stored_fit(job, record)
        cube = quantify_further_runs(job, new, model, fit, settings, quant)
        save_record(job.output.staging / COHORT, StoredCohort(cohort, model))
        commit_addition(job, record, cube, fit)
    else:
        nothing_to_add(f"all {counted(len(files), 'run')}")


def stored_database(inputs: RunInputs, settings: RunSettings) -> Database | None:
    """None unless the result has searched its runs."""
    if inputs.search is None or inputs.fasta is None:
        return None
    search_settings = stored_settings(SearchSettings, inputs.search.settings)
    return make_database(inputs.search.fasta_name, inputs.fasta, search_settings, settings)


def _not_yet_in(old: RunInputs, files: list[Path]) -> list[Path]:
    """The files that the result lacks. The others are passed over, so a folder that has grown can be given whole."""
    maps = {run.name: run.map_name for run in old.runs}
    names = run_names(files)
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
    names = run_names(files)
    earlier = [run.name for run in old.runs]
    database = None if id_files else stored_database(old, settings)
    if database:
        import_extra("search")
    found = identify_runs(job, files, id_files, database, settings, old.search.model if old.search else None)
    if database and not found.psm_files:
        settle_faults(job, found.faults, skip_bad_runs, any_good=False)
    # A further run may be a blank, in which the search finds nothing.
    psm_files = [file for file in found.psm_files if not database or any(file.receipt.spellings.values())]
    sources, account = link_psms(psm_files, names, settings, earlier)
    run_sizing.require_room_for_runs(job, files, library, settings, len(samples.labels["sample"]))
    first_number = 1 + max(run.number for run in old.runs)
    maps = store_maps(job, found.usable(list_runs(files, names, sources, samples, first=first_number)))
    settle_faults(job, found.faults + maps.faults, skip_bad_runs, any_good=bool(maps.runs))
    samples = samples.of_runs(names, [run.name for run in maps.runs])
    job.summary.extend(asdict(found.summary))
    job.summary.extend(asdict(account))
    job.summary.warnings += without(samples.warnings, absent_fractions, skipped_fractions)
    return RunInputs(
        runs=maps.runs,
        design=samples,
        fasta=None,
        summary=asdict(job.summary),
        most_peaks=maps.most_peaks,
        search=found.search,
    )


def _design(path: Path | None, names: list[str], old: RunInputs, settings: RunSettings, refit: bool) -> Design:
    earlier = {run.name for run in old.runs}
    has_fractions = len(old.design.fractions) > 1
    design = read_design(
        path,
        names,
        of_runs=True,
        ignoring=earlier,
        has_fractions=has_fractions,
        channels=list(settings.channels),
        group_by=settings.transfer_within,
    )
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
    n_sample_runs = len(old.design.sample)
    design = old.design.joined(new.design)
    later = {
        section: lines if section == "warnings" else [notes.of_addition(line) for line in lines]
        for section, lines in new.summary.items()
    }
    earlier = without_mended(old.summary, new.runs)
    # The addition may have brought the runs that a design lacked.
    outdated = spare_design_rows, absent_fractions, skipped_fractions
    earlier["warnings"] = without(earlier["warnings"], *outdated)
    summary = {section: lines + later[section] for section, lines in earlier.items()}
    summary["warnings"] += design.absent_fractions()
    runs = old.runs[:n_sample_runs] + new.runs + old.runs[n_sample_runs:]
    search = old.search
    if search and new.search:
        search = search._replace(runs=search.runs + new.search.runs)
    most_peaks = max(old.most_peaks, new.most_peaks)
    return RunInputs(runs=runs, design=design, fasta=old.fasta, summary=summary, most_peaks=most_peaks, search=search)


def _rescored(job: Job, inputs: RunInputs, settings: RunSettings) -> RunInputs:
    """With the PSMs that a score of all searched runs gives. Nothing is searched again."""
    if inputs.search is None or (database := stored_database(inputs, settings)) is None:
        return inputs
    in_cohort = {run.name for run in inputs.runs}
    by_name = {run.name: run for run in inputs.search.runs if run.name in in_cohort}
    searched_runs = [by_name[run.name] for run in inputs.runs if run.name in by_name]
    searched = accept_searched(job, searched_runs, database, settings)
    names = [run.name for run in searched_runs]
    of_runs, account = link_psms(searched.psm_files, names, settings)
    sources = dict(zip(names, of_runs, strict=True))
    summary = inputs.summary
    if len(searched_runs) == len(inputs.runs):
        searched.summary.extend(asdict(account))
        summary = _with_lines_replaced(summary, asdict(searched.summary))
    runs = [run._replace(psms=sources.get(run.name, run.psms)) for run in inputs.runs]
    return inputs._replace(runs=runs, search=searched.search, summary=summary)


def _with_lines_replaced(summary: Sections, newer: Sections) -> Sections:
    codes = {line.code for lines in newer.values() for line in lines}
    return {
        section: newer[section] + [line for line in lines if line.code not in codes]
        for section, lines in summary.items()
    }


def _in_order(inputs: RunInputs) -> RunInputs:
    """As `run` would have them: by name, with the library runs last."""
    runs = sorted(inputs.runs, key=lambda run: (run.is_library, run.name))
    names_before = [run.name for run in inputs.runs if not run.is_library]
    names_after = [run.name for run in runs if not run.is_library]
    return inputs._replace(
        runs=[run._replace(number=at) for at, run in enumerate(runs)],
        design=inputs.design.of_runs(names_before, names_after),
    )
