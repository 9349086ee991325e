"""The runs that a job is given: their names, their PSMs and their places in the design."""

from pathlib import Path

from iontrace.identity.donors import EVERY_FRACTION
from iontrace.io.design.design import Design
from iontrace.pipeline.runs.cohort import PsmSource, StoredRun
from iontrace.pipeline.runs.map_files import map_file_name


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
