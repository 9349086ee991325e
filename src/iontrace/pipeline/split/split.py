"""``iontrace split-chimeras``: a file of split spectra for each run."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, get_args

import xarray as xr

from iontrace.declared import check_choice
from iontrace.errors import InputError
from iontrace.io.run_files import find_runs, run_names
from iontrace.io.spectra.split_files import read_note
from iontrace.paths import PathLike, Paths, local_path
from iontrace.pipeline.engine.executor import Executor, local_executor, progress_bars
from iontrace.pipeline.split import notes
from iontrace.pipeline.split.one_run import COUNTS, split_run
from iontrace.resources import Resources
from iontrace.settings import SplitFormat, SplitSettings
from iontrace.store.output import unwritable
from iontrace.summary import Summary

_FORMATS = {f".{name.lower()}": name for name in get_args(SplitFormat)}
_SHOWN_FAULTS = 20


def split_chimeras(
    runs: Paths,
    *,
    out: PathLike = "split",
    format: SplitFormat | None = None,
    charges: Iterable[int] = SplitSettings.charges,
    min_pairs: int = SplitSettings.min_pairs,
    group_ppm: float = SplitSettings.group_ppm,
    primary_ppm: float = SplitSettings.primary_ppm,
    widen_below: float = SplitSettings.widen_below,
    widen_above: float = SplitSettings.widen_above,
    immonium_ppm: float = SplitSettings.immonium_ppm,
    boost: float = SplitSettings.boost,
    isotope_ppm: float = SplitSettings.isotope_ppm,
    max_fragment_charge: int = SplitSettings.max_fragment_charge,
    ms1_check: bool = False,
    ms1_ppm: float = SplitSettings.ms1_ppm,
    max_peaks: int = SplitSettings.max_peaks,
    max_precursors: int = SplitSettings.max_precursors,
    default_window: float = SplitSettings.default_window,
    default_charge: int = SplitSettings.default_charge,
    workers: int | None = None,
    scheduler: Any = None,
    progress: bool = False,
) -> xr.Dataset:
    """Write a spectrum for each peptide that was isolated in a run's fragment scans, for a search engine to read.

    This is ``iontrace split-chimeras``.

    Parameters
    ----------
    runs
        Files, folders, globs or ``@list.txt``.
    out
        One run's ``.mgf`` or ``.mzML`` file; or a folder, where each run gets a file of its name.
    format
        Of the files in a folder: ``"mgf"``, which is the default, or ``"mzML"``.
    charges
        The charges that further precursors may have.
    min_pairs
        The complementary pairs of fragments that make a precursor.
    group_ppm, primary_ppm
        Pairs within the first of each other are of one precursor. Those within the second of the selected mass are
        the selected ion's own.
    widen_below, widen_above
        Precursors are sought this many Th beyond the isolation window.
    immonium_ppm
        Peaks this near an immonium ion are in no pair.
    boost
        Paired peaks are raised by this many times the base peak.
    isotope_ppm, max_fragment_charge
        The tolerance and the highest charge in deisotoping the fragments.
    ms1_check, ms1_ppm
        Keep only the further precursors that the MS1 scan before shows, within this tolerance.
    max_peaks, max_precursors
        Pair only this many of a scan's highest peaks, and keep only this many further precursors.
    default_window, default_charge
        The isolation window's width in Th, and the selected ion's charge, where a scan gives none.
    workers
        Threads, each with a run. By default there is one for each core.
    scheduler
        A Dask ``Client``, or a scheduler's address or file.
    progress
        Show progress bars.

    Returns
    -------
    xarray.Dataset
        Along ``run``: the ``file``, the fragment scans ``n_scans``, the ``n_chimeric`` of them that held further
        precursors, and the ``n_secondary`` spectra of those.

    Examples
    --------
    >>> import iontrace as it
    >>> split = it.split_chimeras("data/runs/A1.mzML", out="A1.mgf")
    >>> split.run.values.tolist(), bool(split.n_scans.item() > 100)
    (['A1'], True)
    """
    settings = SplitSettings(
        charges=tuple(sorted(set(map(int, charges)))),
        min_pairs=min_pairs,
        group_ppm=group_ppm,
        primary_ppm=primary_ppm,
        widen_below=widen_below,
        widen_above=widen_above,
        immonium_ppm=immonium_ppm,
        boost=boost,
        isotope_ppm=isotope_ppm,
        max_fragment_charge=max_fragment_charge,
        ms1_check=ms1_check,
        ms1_ppm=ms1_ppm,
        max_peaks=max_peaks,
        max_precursors=max_precursors,
        default_window=default_window,
        default_charge=default_charge,
    )
    resources = Resources.resolve("auto", workers, None, scheduler)
    files = find_runs(runs)
    names = run_names(files)
    targets = _targets(files, names, local_path(out), format)
    with _executor(resources, scheduler, targets[0].parent, progress) as executor:
        items = list(zip(files, targets, strict=True))
        if executor.is_remote:  # a worker has another working directory
            items = [(file.absolute(), target.absolute()) for file, target in items]
        outcomes = executor.map("Splitting runs", partial(_split, settings), items)
    _refuse_faults([outcome for outcome in outcomes if isinstance(outcome, str)], len(files))

    done = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    counts = {name: [of_run[name] for of_run, _ in done] for name in COUNTS}
    summary = _summarise(names, counts, settings)
    summary.log_warnings()
    attrs = summary.as_attrs() | {"n_reused": sum(is_reused for _, is_reused in done)}
    shown = {name: ("run", counts[name]) for name in ("n_scans", "n_chimeric", "n_secondary")}
    return xr.Dataset(shown, {"run": names, "file": ("run", list(map(str, targets)))}, attrs)


def _targets(files: list[Path], names: list[str], out: Path, kind: str | None) -> list[Path]:
    if kind is not None:
        check_choice("format", _FORMATS.get(f".{kind.lower()}", kind), get_args(SplitFormat))
        kind = _FORMATS[f".{kind.lower()}"]
    if (of_suffix := _FORMATS.get(out.suffix.lower())) and not out.is_dir():
        if len(files) > 1:
            raise InputError(
                f"{out}: one file cannot hold {len(files):,} runs. Give --out a folder, and --format {of_suffix}."
            )
        if kind not in (None, of_suffix):
            raise InputError(f"{out}: the name says {of_suffix}, but --format says {kind}. Drop --format.")
        targets = [out]
    elif out.is_file() or (out.suffix.lower() in (".gz", ".mzxml", ".ms2") and not out.is_dir()):
        raise InputError(f"{out}: this is no folder, and no name of an MGF or mzML file. End it with .mgf or .mzML.")
    else:
        targets = [out / f"{name}.{kind or 'mgf'}" for name in names]
    inputs = {file.resolve() for file in files}
    for target in filter(Path.exists, targets):
        if target.resolve() in inputs or read_note(target) is None:
            cause = "is an input" if target.resolve() in inputs else "was not written by split-chimeras"
            raise InputError(f"{target}: this file {cause}, and would be overwritten. Choose another --out.")
    return targets


@contextmanager
def _executor(resources: Resources, scheduler: Any, folder: Path, progress: bool) -> Iterator[Executor]:
    with ExitStack() as stack:
        bars = progress_bars(progress)
        if scheduler is None:
            executor = stack.enter_context(local_executor(resources.workers, "numpy", bars))
        else:
            from iontrace.pipeline.engine import cluster

            client = stack.enter_context(cluster.connected(scheduler))
            cluster.cluster_resources(client, resources)  # waits for a worker
            try:
                folder.mkdir(parents=True, exist_ok=True)
                scratch = stack.enter_context(TemporaryDirectory(prefix=".tasks-", dir=folder.absolute()))
            except OSError as error:
                raise unwritable(folder, error) from None
            executor = cluster.ClusterExecutor(bars, client, Path(scratch))
        stack.enter_context(bars)
        yield executor


def _split(settings: SplitSettings, paths: tuple[Path, Path]) -> tuple[dict[str, int], bool] | str:
    """A bad file stops no other."""
    try:
        return split_run(*paths, settings)
    except InputError as fault:
        return str(fault)


def _refuse_faults(faults: list[str], n_runs: int) -> None:
    if len(faults) == n_runs == 1:
        raise InputError(faults[0])
    if faults:
        head = f"{len(faults):,} of {n_runs:,} runs cannot be split."
        if len(faults) < n_runs:
            head += " The others are written; the same command keeps them."
        lines = [head, *faults[:_SHOWN_FAULTS]]
        if len(faults) > _SHOWN_FAULTS:
            lines.append(f"... and {len(faults) - _SHOWN_FAULTS:,} more")
        raise InputError("\n  ".join(lines))


def _summarise(names: list[str], counts: dict[str, list[int]], settings: SplitSettings) -> Summary:
    """``counts`` has a number for each run under each name of ``COUNTS``."""
    total = {name: sum(of_runs) for name, of_runs in counts.items()}

    def runs_with(name: str) -> list[str]:
        return [run for run, count in zip(names, counts[name], strict=True) if count]

    summary = Summary()
    summary.read.append(
        notes.ms2_scans_read(n_scans=total["n_scans"], n_runs=len(names), n_centroided=total["n_profile"])
    )

    if n_scans := total["n_higher_level"]:
        summary.left_out.append(notes.scans_above_ms2(n_scans))
    if n_scans := total["n_without_precursor"]:
        summary.left_out.append(notes.ms2_scans_without_precursor(n_scans))
    if n_scans := total["n_empty"]:
        summary.left_out.append(notes.empty_ms2_scans(n_scans))
    if n_precursors := total["n_unconfirmed"]:
        summary.left_out.append(notes.unconfirmed_precursors(n_precursors))
    if n_precursors := total["n_surplus"]:
        summary.left_out.append(notes.surplus_precursors(n_precursors, settings.max_precursors))

    summary.found.append(
        notes.further_precursors(
            n_precursors=total["n_secondary"], n_chimeric_scans=total["n_chimeric"], n_scans=total["n_scans"]
        )
    )
    if n_scans := total["n_crowded"]:
        summary.found.append(notes.crowded_ms2_scans(n_scans, settings.max_peaks))

    if n_scans := total["n_without_window"]:
        summary.warnings.append(
            notes.assumed_isolation_window(n_scans, runs_with("n_without_window"), settings.default_window)
        )
    if n_scans := total["n_without_charge"]:
        summary.warnings.append(
            notes.assumed_precursor_charge(n_scans, runs_with("n_without_charge"), settings.default_charge)
        )
    if n_scans := total["n_without_survey"]:
        summary.warnings.append(notes.unchecked_precursors(n_scans, runs_with("n_without_survey")))
    if n_scans := total["n_ion_trap"]:
        summary.warnings.append(notes.unsplit_ion_trap_scans(n_scans, runs_with("n_ion_trap")))
    if n_scans := total["n_electron"]:
        summary.warnings.append(notes.unsplit_electron_scans(n_scans, runs_with("n_electron")))
    if runs := runs_with("looks_inaccurate"):
        summary.warnings.append(notes.inaccurate_fragment_peaks(runs))
    return summary
