"""From runs, and a FASTA or identifications, to proteins."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import xarray as xr

from iontrace import presets
from iontrace.columns import Columns, parse_columns, spell_columns
from iontrace.declared import as_texts
from iontrace.errors import InputError
from iontrace.extras import import_extra
from iontrace.identity.channels import resolve_labels
from iontrace.identity.search.database import make_database
from iontrace.io.design.design import read_design
from iontrace.io.fasta import read_fasta
from iontrace.io.frames import Frame, as_files, is_frame, placed_in, table_path
from iontrace.io.psms.folders import find_identifications
from iontrace.io.psms.formats import ROLES
from iontrace.io.run_files import find_runs, run_names
from iontrace.labels import spell_labels
from iontrace.notes import Note
from iontrace.paths import PathLike, Paths, local_path
from iontrace.pipeline.engine.job import local_resources, start_job
from iontrace.pipeline.forecast import forecast, run_forecast
from iontrace.pipeline.runs import run_sizing
from iontrace.pipeline.runs.bad_files import settle_faults
from iontrace.pipeline.runs.identifying import identify_runs
from iontrace.pipeline.runs.intake import list_runs
from iontrace.pipeline.runs.library import make_library
from iontrace.pipeline.runs.maps import store_maps
from iontrace.pipeline.runs.psms import link_psms
from iontrace.pipeline.runs.reading_ahead import reading_ahead
from iontrace.pipeline.runs.stages import RunInputs, quantify_cohort
from iontrace.quant.normalization import housekeeping_ions, protein_names
from iontrace.quant.study import require_inputs
from iontrace.resources import BackendName, Resources
from iontrace.search_settings import Enzyme, SearchSettings
from iontrace.settings import (
    DEFAULT_RUN_NORMALIZATION,
    Alignment,
    Estimator,
    Grouping,
    IonFill,
    Normalization,
    Preset,
    QuantSettings,
    RunSettings,
    Transfer,
)
from iontrace.store.output import check_output
from iontrace.store.results import open_proteins


def run(
    runs: Paths,
    *,
    ids: Paths | Frame | None = None,
    out: PathLike,
    design: PathLike | Frame | None = None,
    fasta: PathLike | None = None,
    library_runs: Paths | None = None,
    labels: str | Mapping[str, Mapping[str, float]] | None = None,
    min_channels: int | None = None,
    max_q: float = RunSettings.max_q,
    library_fdr: float | None = None,
    decoy_prefix: str | None = None,
    columns: Columns | None = None,
    fixed_mods: str | Iterable[str] = (),
    max_rank: int = RunSettings.max_rank,
    enzyme: Enzyme = SearchSettings.enzyme,
    semi_specific: bool = False,
    missed_cleavages: int = SearchSettings.missed_cleavages,
    min_length: int = SearchSettings.min_length,
    max_length: int = SearchSettings.max_length,
    variable_mods: str | Iterable[str] = SearchSettings.variable_mods,
    max_variable_mods: int = SearchSettings.max_variable_mods,
    precursor_ppm: float | None = None,
    fragment_ppm: float | None = None,
    fragment_da: float | None = None,
    no_split: bool = False,
    ppm: float | None = None,
    mobility_window: float = RunSettings.mobility_window,
    align: Alignment = RunSettings.align,
    preset: Preset | None = None,
    transfer: Transfer | None = None,
    transfer_fdr: float | None = None,
    transfer_within: str | None = None,
    normalize: Normalization | None = None,
    normalize_within: Grouping | None = None,
    normalize_channels: bool = False,
    method: Estimator | None = None,
    housekeeping: Iterable[str] | None = None,
    min_ions: int = 1,
    fill_ions: IonFill | None = None,
    center_batches: bool = False,
    peptides: bool = False,
    skip_bad_runs: bool = False,
    backend: BackendName = "auto",
    workers: int | None = None,
    memory: str | int | None = None,
    scheduler: Any = None,
    dry_run: bool = False,
    progress: bool = False,
) -> xr.Dataset:
    """Quantify LC-MS runs, from a FASTA or their identifications, into a result folder. This is ``iontrace run``.

    Parameters
    ----------
    runs
        mzML, mzXML or Thermo .raw files, or Bruker .d folders; folders of them, globs or ``@list.txt``. Runs are
        put in order of name.
    ids
        The PSMs: files, folders, globs or ``@list.txt``; or one data frame. Without them, the ``fasta`` is
        searched. With neither, ``transfer="demixq"`` quantifies unidentified features, each as a protein.
    out
        A new folder, or one with a result. Work that is there and still holds is reused.
    design
        A file or a data frame with each run's condition, and perhaps its sample, fraction, replicate and batch.
    fasta
        The proteins to search, which needs the extra ``search``. Beside ``ids``, they serve for grouping and for iBAQ.
    library_runs
        Runs that only give identifications to the others.
    labels
        The name of isotope labels, such as ``"silac"``, or each channel's shifts, as in
        ``{"light": {}, "heavy": {"K": 8.0142}}``.
    min_channels
        The channels in which an ion of a labelled run needs signal.
    max_q, library_fdr
        PSMs are accepted up to the first, and peptides and protein groups of the cohort up to the second.
    decoy_prefix
        What the names of decoy proteins begin with, if it is not a usual prefix.
    columns
        A PSM table's column for each role, as in ``{"run": "File", "rt_minutes": "RT"}``.
    fixed_mods
        Fixed modifications that the PSMs do not spell out, or those of the search.
    max_rank
        How many of the best hits to a spectrum count.
    enzyme, semi_specific, missed_cleavages, min_length, max_length, variable_mods, max_variable_mods
        The peptides that are searched, as in ``search``.
    precursor_ppm, fragment_ppm, fragment_da, no_split
        How spectra are searched, as in ``search``.
    ppm, mobility_window
        The half-widths of the windows in m/z and in ion mobility. The first is by default fitted to each run.
    align
        What retention times are aligned by.
    transfer, transfer_fdr
        The method of match between runs (MBR), or ``"off"``, and the q-value up to which it accepts a transfer.
    transfer_within
        A column of the design, such as ``"tissue"``. Ions are transferred only between runs that are alike in it.
    preset
        The settings of a published workflow. An argument that is None takes its value, or else the default.
    normalize, normalize_within, normalize_channels, housekeeping
        How samples are normalised, as in ``normalize``. The default method is ``"rt"``.
    method, min_ions, fill_ions, center_batches
        How proteins are estimated, as in ``quantify``.
    peptides
        Also write ``peptides.tsv``.
    skip_bad_runs
        Go on without the files that cannot be read, and warn of them.
    backend
        ``"auto"``, ``"cuda"``, ``"numba"`` or ``"numpy"``.
    workers, memory
        The threads to use, and the memory budget, such as ``"8GB"``.
    scheduler
        A Dask ``Client``, a scheduler's address or a scheduler file. The workers must see the same files.
    dry_run
        Only forecast memory, disk and files.
    progress
        Show progress bars in a terminal.

    Returns
    -------
    xarray.Dataset
        The stored proteins, lazily. With ``dry_run``, the forecast.

    Examples
    --------
    >>> import iontrace as it
    >>> proteins = it.run("data/runs", ids="data/psms.tsv", design="data/design.tsv", out="study")
    >>> proteins.condition.values.tolist()
    ['A', 'A', 'B', 'B']
    """
    settings = presets.resolve(
        RunSettings,
        preset,
        labels=spell_labels(labels),
        min_channels=min_channels,
        max_q=max_q,
        library_fdr=library_fdr,
        decoy_prefix=decoy_prefix,
        columns=spell_columns(columns),
        fixed_mods=as_texts(fixed_mods),
        max_rank=max_rank,
        tolerance_ppm=ppm,
        mobility_window=mobility_window,
        align=align,
        transfer=transfer,
        transfer_fdr=transfer_fdr,
        transfer_within=transfer_within,
    )
    quant = presets.resolve(
        QuantSettings,
        preset,
        {"normalize": DEFAULT_RUN_NORMALIZATION, "preset": preset},
        normalize=normalize,
        normalize_within=normalize_within,
        normalize_channels=normalize_channels,
        method=method,
        housekeeping=protein_names(housekeeping),
        min_ions=min_ions,
        fill_ions=fill_ions,
        center_batches=center_batches,
        peptides=peptides,
    )
    search_settings = SearchSettings(
        enzyme=enzyme,
        semi_specific=semi_specific,
        missed_cleavages=missed_cleavages,
        min_length=min_length,
        max_length=max_length,
        variable_mods=as_texts(variable_mods),
        max_variable_mods=max_variable_mods,
        precursor_ppm=precursor_ppm,
        fragment_ppm=fragment_ppm,
        fragment_da=fragment_da,
        no_split=no_split,
    )
    is_searched = ids is None and fasta is not None
    if is_searched:
        _require_search(settings)
    elif search_settings.changed_flags:
        raise InputError(f"{search_settings.changed_flags[0]} is for a search, with --fasta and no --ids. Drop it.")
    elif ids is None:
        _require_features_alone(settings, quant, has_library_runs=library_runs is not None)
    mapped = parse_columns(settings.columns, ROLES)
    resources = Resources.resolve(backend, workers, memory, scheduler)
    out = local_path(out)
    files, n_sample_runs = _run_files(runs, library_runs, settings)
    names = run_names(files)
    fasta = None if fasta is None else local_path(fasta)
    with as_files(ids, "PSMs") as id_source, as_files(design, "design") as design_source:
        id_files, notes_of_ids = [id_source] if is_frame(ids) else [], list[Note]()
        if ids is not None and not is_frame(ids):
            id_files, notes_of_ids = find_identifications(id_source, mapped)
        design_file = None if design is None else table_path(design_source)
        samples = read_design(
            design_file,
            names[:n_sample_runs],
            of_runs=True,
            ignoring=set(names[n_sample_runs:]),
            channels=list(resolve_labels(settings.channels)),
            group_by=settings.transfer_within,
        )
        require_inputs(samples.labels, quant, fasta is not None)
        proteins = None if fasta is None or (dry_run and not is_searched) else read_fasta(fasta)
        database = None
        if is_searched and fasta is not None and proteins is not None:
            database = make_database(fasta.name, proteins, search_settings, settings)
        if dry_run:
            resources = local_resources(resources, [*files, *id_files], "runs", scheduler)
            check_output(out, [])
            size = run_sizing.sample_cohort(files, id_files, settings, len(samples.labels["sample"]))
            stages = run_forecast.of_search(size, database, resources) + run_forecast.of_runs(size, settings, resources)
            return forecast.as_dataset(stages, size.description, resources, out)

        with start_job(out, [*files, *id_files, design_file, fasta], resources, "runs", progress, scheduler) as job:
            added = job.require_added(samples.labels["sample"])
            id_files = [placed_in(job.output.staging, file) for file in id_files]
            # The library comes before the long pass over the runs, so that a wrong setting or a small disk shows early.
            found = identify_runs(job, files, id_files, database, settings)
            if found.faults and not found.psm_files:
                settle_faults(job, found.faults, skip_bad_runs, any_good=False)
            sources, account = link_psms(found.psm_files, names, settings)
            listed_runs = found.usable(list_runs(files, names, sources, samples))
            with reading_ahead(job, files) as wait_for_maps:
                precursors = make_library(job, listed_runs, proteins, settings)
                housekeeping_ions(precursors.library["protein"].values, quant.housekeeping)
                wait_for_maps()  # the disk is measured while nothing writes to it
                run_sizing.require_room_for_runs(
                    job, files, precursors.library, settings, len(samples.labels["sample"])
                )
            maps = store_maps(job, listed_runs)
            good = [run.name for run in maps.runs if not run.is_library]
            any_good = bool(good) and (not found.psm_files or any(run.psms for run in maps.runs))
            settle_faults(job, found.faults + maps.faults, skip_bad_runs, any_good=any_good)
            if len(maps.runs) < len(files):
                samples = samples.of_runs(names[:n_sample_runs], good)
                require_inputs(samples.labels, quant, fasta is not None)
                precursors = make_library(job, maps.runs, proteins, settings)
            job.summary.read += notes_of_ids
            job.summary.extend(asdict(found.summary))
            job.summary.extend(asdict(account))
            job.summary.warnings += samples.warnings
            inputs = RunInputs(
                runs=maps.runs,
                design=samples,
                fasta=proteins,
                summary=asdict(job.summary),
                most_peaks=maps.most_peaks,
                search=found.search,
            )
            quantify_cohort(job, "run", inputs, precursors, settings, quant, added=added)
    return open_proteins(out)


def _require_search(settings: RunSettings) -> None:
    for flag, is_given in {"--columns": settings.columns, "--max-rank": settings.max_rank > 1}.items():
        if is_given:
            raise InputError(f"{flag} is for reading identifications. Give them with --ids, or drop it.")
    import_extra("search")


def _require_features_alone(settings: RunSettings, quant: QuantSettings, *, has_library_runs: bool) -> None:
    """Of a job without identifications."""
    if not settings.transfer_method.detects_features:
        raise InputError(
            "There are no identifications. Give a --fasta to search, or a search engine's output with --ids. Or "
            "quantify unidentified features with --transfer demixq."
        )
    options = {
        "--library-runs": has_library_runs or None,
        "--labels": settings.labels,
        "--transfer-within": settings.transfer_within,
        "--housekeeping": quant.housekeeping,
        "--align ids": settings.align == "ids" or None,
    }
    if given := [flag for flag, value in options.items() if value is not None]:
        raise InputError(f"{given[0]} needs identifications. Give --fasta or --ids, or drop it.")


def _run_files(runs: Paths, library_runs: Paths | None, settings: RunSettings) -> tuple[list[Path], int]:
    """The runs of samples, and how many they are; then the library runs. A folder or glob may hold both kinds."""
    donors = [] if library_runs is None else find_runs(library_runs, "library runs")
    files = find_runs(runs)
    if donor_paths := {file.resolve() for file in donors}:
        files = [file for file in files if file.resolve() not in donor_paths]
    if not files:
        raise InputError("Every run is also a library run, so there is no sample. Name the samples' runs too.")
    if donors and not settings.transfer_method.seeks_ions:
        raise InputError("Library runs only donate identifications, but transfer is off. Drop one of the two.")
    return files + donors, len(files)
