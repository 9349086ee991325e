"""``iontrace split-chimeras``: a file of split spectra for each run."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, get_args

import xarray as xr

from iontrace.declared import check_choice
from iontrace.errors import InputError, counted, listing
from iontrace.io.files import RUN_SUFFIXES, expand
from iontrace.io.spectra.split_files import read_note
from iontrace.paths import PathLike, Paths, local_path
from iontrace.pipeline.engine.executor import Executor, local_executor, progress_bars
from iontrace.pipeline.runs.intake import run_names
from iontrace.pipeline.split.one_run import COUNTS, split_run
from iontrace.resources import Resources
from iontrace.settings import SplitFormat, SplitSettings
from iontrace.store.output import unwritable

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

    This is ``iontrace split-chimeras``, and the arguments are its options.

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
    resources, files = Resources.resolve("auto", workers, None, scheduler), expand(runs, RUN_SUFFIXES, "runs")
    names = run_names(files)
    targets = _targets(files, names, local_path(out), format)
    with _executor(resources, scheduler, targets[0].parent, progress) as executor:
        paths = zip(files, targets, strict=True)
        items = [
            (file.absolute(), written.absolute()) if executor.is_remote else (file, written) for file, written in paths
        ]
        outcomes = executor.map("Splitting runs", partial(_split, settings), items)
    _refuse_faults([outcome for outcome in outcomes if isinstance(outcome, str)], len(files))

    done = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    counts = {name: [of_run[name] for of_run, _ in done] for name in COUNTS}
    account = _account(names, counts, settings)
    account["n_reused"] = sum(is_reused for _, is_reused in done)
    for warning in account["warnings"]:
        logging.getLogger("iontrace").warning(warning)
    shown = {name: ("run", counts[name]) for name in ("n_scans", "n_chimeric", "n_secondary")}
    return xr.Dataset(shown, {"run": names, "file": ("run", list(map(str, targets)))}, account)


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


def _account(names: list[str], counts: dict[str, list[int]], settings: SplitSettings) -> dict[str, Any]:
    total = {name: sum(of_runs) for name, of_runs in counts.items()}

    def lines(noun: str, **reasons: str) -> list[str]:
        return [f"{counted(total[name], noun)}: {reason}" for name, reason in reasons.items() if total[name]]

    def runs_with(name: str) -> str:
        return listing((run for run, count in zip(names, counts[name], strict=True) if count), 3)

    lacks = {
        "n_without_window": f"No isolation window for {{}}. {settings.default_window:g} Th about the precursor "
        "was assumed; set it with --default-window.",
        "n_without_charge": f"No precursor charge for {{}}. {settings.default_charge}+ was assumed for the primary "
        "spectrum; set it with --default-charge.",
        "n_without_survey": "No MS1 scan comes before {}, so their precursors were not checked.",
        "n_ion_trap": "An ion trap read {} at low resolution. They were written unsplit.",
        "n_electron": "Electron-based fragmentation gave {}. They were written unsplit.",
    }
    warnings = [
        text.format(f"{counted(total[name], 'MS2 scan')} of {runs_with(name)}")
        for name, text in lacks.items()
        if total[name]
    ]
    if total["looks_inaccurate"]:
        warnings.append(
            f"The fragment peaks of {runs_with('looks_inaccurate')} are not spaced by residue masses within 0.01 Da. "
            "Unless these are blanks, check their calibration."
        )
    read = f"{counted(total['n_scans'], 'MS2 scan')} in {counted(len(names), 'run')}"
    if total["n_profile"]:
        read += f"; centroided {total['n_profile']:,}"
    found = (
        f"{counted(total['n_secondary'], 'further precursor')} in {counted(total['n_chimeric'], 'scan')} "
        f"({total['n_chimeric'] / total['n_scans']:.0%}); {total['n_scans'] + total['n_secondary']:,} spectra in all"
    )
    return {
        "read": [read],
        "left_out": [
            *lines("scan", n_higher_level="MS3 or higher", n_without_precursor="no precursor", n_empty="no peak"),
            *lines(
                "precursor",
                n_unconfirmed="not in the MS1 scan before",
                n_surplus=f"beyond the best {settings.max_precursors:,} of a scan (--max-precursors)",
            ),
        ],
        "found": [found, *lines("scan", n_crowded=f"only the {settings.max_peaks:,} highest peaks were paired")],
        "warnings": warnings,
    }
