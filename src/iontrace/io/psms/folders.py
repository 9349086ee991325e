"""The files that ``--ids`` stands for. Of a tool's output folder, those are only its PSMs."""

import os
import re
from collections.abc import Mapping
from fnmatch import fnmatchcase
from pathlib import Path

import xarray as xr

from iontrace.errors import InputError, listing
from iontrace.io.files import ID_SUFFIXES, expand
from iontrace.io.psms import notes
from iontrace.io.psms.layout import is_nearly_psms, repeats_pepxml
from iontrace.io.tables.table import Table
from iontrace.notes import Note
from iontrace.settings import PathLike, Paths, local_path

#: For each tool, where it keeps its PSMs. The first place that has any counts.
_PLACES = {
    "FragPipe": ("psm.tsv", "*/psm.tsv"),
    "MaxQuant": [f"{folder}{name}.txt" for folder in ("", "txt/", "combined/txt/") for name in ("msms", "evidence")],
    "MetaMorpheus": ("allpsms.psmtsv", "*/allpsms.psmtsv"),
    "Proteome Discoverer": ("*_psms.txt",),
    "Sage": ("results.sage.tsv", "results.sage.parquet"),
}
#: Files with these endings hold nothing but identifications. A table may hold anything.
_SURE = (".pep.xml", ".pepxml", ".idxml", ".mzid", ".mztab", ".pout")


def find_identifications(ids: Paths, columns: Mapping[str, str] | None = None) -> tuple[list[Path], list[Note]]:
    """The files, and lines for the summary on what else their folders hold. ``columns`` are those of --columns."""
    if isinstance(ids, xr.Dataset):
        raise InputError(
            "ids takes the search's files, folders, globs or @list.txt, or a pandas or polars frame, but this is an "
            "xarray Dataset. Pass what read_psms was given. Its result is for build_library and measure_ions."
        )
    entries: list[PathLike] = []
    taken: dict[str, list[Path]] = {}
    passed: list[Path] = []
    repeated: list[Path] = []
    for entry in [ids] if isinstance(ids, str | os.PathLike) else ids:
        inside = _inside(local_path(entry))
        if inside and (found := _of_a_tool(local_path(entry), inside)):
            tool, files = found
            taken.setdefault(tool, []).extend(files)
            entries += files
        elif _has_sure(inside):
            for path, name in inside.items():
                if name.endswith(_SURE):
                    entries.append(path)
                elif not name.endswith(ID_SUFFIXES):
                    continue
                elif _is_repeated(path, inside):
                    repeated.append(path)
                elif _has_psms(path, columns or {}):
                    entries.append(path)
                else:
                    passed.append(path)
        else:
            entries.append(entry)
    lines = [notes.psm_files_of_tool(tool, files) for tool, files in taken.items()]
    if passed:
        lines.append(notes.files_without_psms(passed))
    if repeated:
        lines.append(notes.repeated_psm_tables(repeated))
    return expand(entries, ID_SUFFIXES, "identifications"), lines


def _has_sure(inside: dict[Path, str]) -> bool:
    return any(name.endswith(_SURE) for name in inside.values())


def _is_repeated(path: Path, inside: dict[Path, str]) -> bool:
    """Whether this is an engine's table of a run whose PSMs the folder also has as pepXML or the like."""
    run = re.escape(inside[path].rpartition(".")[0])
    others = (name for name in inside.values() if name.endswith(_SURE))
    if not any(re.match(rf"(?:interact-)?{run}[\W_]", name) for name in others):
        return False
    try:
        return repeats_pepxml(Table(path))
    except InputError:
        return False


def _has_psms(path: Path, columns: Mapping[str, str]) -> bool:
    try:
        return is_nearly_psms(Table(path), columns)
    except InputError:
        return path.suffix.lower() != ".txt"  # a log. Of any other file, the fault is to be reported


def _of_a_tool(folder: Path, inside: dict[Path, str]) -> tuple[str, list[Path]] | None:
    # Identifications of another kind in the folder itself come before whatever lies below it.
    has_sure = _has_sure(inside)
    found = {}
    for tool, places in _PLACES.items():
        matches = (_matching(inside, place.split("/")) for place in places if not (has_sure and "/" in place))
        if files := next(filter(None, matches), None):
            found[tool] = files
    searches = [files[0] for files in found.values()] + found.get("MetaMorpheus", [])[1:]
    if len(searches) > 1:
        raise InputError(f"{folder}: the folder holds several searches: {listing(searches)}. Name the files of one.")
    everything = [path for path, name in inside.items() if name.endswith(ID_SUFFIXES)]
    return next(((tool, files) for tool, files in found.items() if files != everything), None)


def _inside(folder: Path) -> dict[Path, str]:
    """What a folder holds, each with its name in lower case and without ``.gz``."""
    try:
        paths = sorted(folder.iterdir())
    except (OSError, ValueError):  # a file; or what `expand` reports, if it is the folder that was given
        return {}
    return {path: path.name.lower().removesuffix(".gz") for path in paths if not path.name.startswith(".")}


def _matching(inside: dict[Path, str], parts: list[str]) -> list[Path]:
    paths = [path for path, name in inside.items() if fnmatchcase(name, parts[0])]
    return [file for path in paths for file in _matching(_inside(path), parts[1:])] if parts[1:] else paths
