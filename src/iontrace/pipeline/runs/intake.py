"""The runs that a job is given: their names, their PSMs and their places in the design."""

from pathlib import Path

from iontrace.cube import repeats
from iontrace.errors import InputError, listing
from iontrace.identity.donors import EVERY_FRACTION
from iontrace.io.design.design import Design
from iontrace.io.files import run_name
from iontrace.pipeline.runs.cohort import PsmSource, StoredRun
from iontrace.pipeline.runs.map_files import map_file_name


def run_names(files: list[Path]) -> list[str]:
    names = [run_name(file) for file in files]
    if repeated := repeats(names):
        alike = [file for file, name in zip(files, names, strict=True) if name == repeated[0]]
        raise InputError(f"{listing(alike)} are all the run {repeated[0]!r}. Give just one, or rename them.")
    return names


def list_runs(
    files: list[Path], names: list[str], sources: list[list[PsmSource]], design: Design, first: int = 0
) -> list[StoredRun]:
    """The files that come after the design's runs are library runs. Runs are numbered from ``first`` on."""
    fractions = design.fraction + [EVERY_FRACTION] * (len(files) - len(design.fraction))
    groups = [*design.groups] + [""] * (len(files) - len(design.groups))
    return [
        StoredRun(
            number=first + at,
            name=name,
            source=file,
            map_name=map_file_name(file),
            psms=psm_sources,
            fraction=fractions[at],
            group=groups[at],
        )
        for at, (file, name, psm_sources) in enumerate(zip(files, names, sources, strict=True))
    ]
