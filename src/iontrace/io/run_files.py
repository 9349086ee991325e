"""Finding the runs that files, folders, globs and lists stand for. A vendor's run may be a folder itself."""

import logging
from contextlib import suppress
from pathlib import Path

from iontrace.cube import repeats
from iontrace.errors import InputError, counted, listing
from iontrace.extras import import_extra
from iontrace.io.files import RUN_SUFFIXES, expand, files_inside, has_suffix, run_name
from iontrace.io.run_formats import RUN_FORMATS, parts_of
from iontrace.io.spectra.formats import format_of
from iontrace.paths import Paths

_VENDOR_SUFFIXES = tuple(suffix for run_format in RUN_FORMATS if run_format.is_vendor for suffix in run_format.suffixes)


def find_runs(given: Paths, role: str = "runs") -> list[Path]:
    """Each once, in order of name. A missing extra is reported here, and not once for every run."""
    runs = expand(given, RUN_SUFFIXES, role, _runs_inside)
    for run_format in RUN_FORMATS:
        first = next((run for run in runs if has_suffix(run, run_format.suffixes)), None)
        if run_format.extra and first and _is_of(first, run_format.name):
            import_extra(run_format.extra)
    return runs


def run_names(files: list[Path]) -> list[str]:
    names = [run_name(file) for file in files]
    if repeated := repeats(names):
        alike = [file for file, name in zip(files, names, strict=True) if name == repeated[0]]
        raise InputError(f"{listing(alike)} are all the run {repeated[0]!r}. Give just one, or rename them.")
    return names


def is_run_folder(path: Path) -> bool:
    """Also true of a damaged one, and of another vendor's, so that its fault is what the user is told."""
    return bool(parts_of(path)) or (has_suffix(path, _VENDOR_SUFFIXES) and not files_inside(path, RUN_SUFFIXES))


def _runs_inside(folder: Path, suffixes: tuple[str, ...]) -> list[Path]:
    """Converted runs often lie beside the instrument's files, and are then the ones that are meant."""
    if is_run_folder(folder):
        return [folder]
    runs = files_inside(folder, suffixes)
    converted = [run for run in runs if not has_suffix(run, _VENDOR_SUFFIXES)]
    if converted and (passed_over := {*map(run_name, runs)} - {*map(run_name, converted)}):
        logging.getLogger("iontrace").info(
            f"{folder}: only the converted runs are read. {counted(len(passed_over), 'further run')} can be read by "
            f"naming the instrument's files: {listing(sorted(passed_over), 3)}."
        )
    return converted or runs


def _is_of(run: Path, format_name: str) -> bool:
    with suppress(InputError):  # its reader will say what is wrong
        return format_of(run).name == format_name
    return False
