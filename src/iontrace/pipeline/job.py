"""What the stages of one job share, and the summary that they fill in."""

import logging
import platform
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

from iontrace import __version__
from iontrace.backends.choice import choose_backend
from iontrace.backends.cuda.device import cuda_versions
from iontrace.backends.protocol import Backend
from iontrace.pipeline.executor import Executor, local_executor
from iontrace.schema import Schema
from iontrace.settings import Resources
from iontrace.store.layout import file_fingerprint, fingerprint
from iontrace.store.output import Output, claim_output

_LIBRARIES = ("numpy", "numba", "xarray", "zarr", "dask", "polars", "pyteomics")


@dataclass
class Summary:
    """The account of a job that is stored with its result, in lines for people to read."""

    read: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    found: list[str] = field(default_factory=list)
    written: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass
class Job:
    output: Output
    executor: Executor
    resources: Resources
    backend: Backend
    backend_reason: str
    inputs: Sequence[Path]
    summary: Summary = field(default_factory=Summary)
    #: The summary as it stood when the cube was complete. It stays true when the cube is quantified again.
    ions_summary: dict[str, list[str]] = field(default_factory=dict)

    def staged(self, schema: Schema) -> Path:
        return self.output.staging / schema.name

    def commit(
        self,
        command: str,
        settings: dict[str, Any],
        *,
        maps: Collection[str] | None,
        keep: Collection[str] = (),
    ) -> None:
        if self.output.earlier.get("complete"):
            self.summary.written.append("These replace the earlier result in this folder.")
        record = {
            "command": command,
            "settings": settings,
            "backend": self.backend.name,
            "backend_reason": self.backend_reason,
            "fingerprint": fingerprint([file_fingerprint(path) for path in self.inputs], settings, __version__),
            "versions": versions() | (cuda_versions() if self.backend.name == "cuda" else {}),
            "summary": asdict(self.summary),
            "ions_summary": self.ions_summary,
        }
        self.output.commit(record, maps=maps, keep=keep)
        for warning in self.summary.warnings:
            logging.getLogger("iontrace").warning(warning)


def versions() -> dict[str, str]:
    return {"iontrace": __version__, "python": platform.python_version()} | {name: version(name) for name in _LIBRARIES}


@contextmanager
def start_job(out: Path, inputs: Sequence[Path | None], resources: Resources, progress: bool) -> Iterator[Job]:
    given = [path for path in inputs if path is not None]
    backend, reason = choose_backend(resources.backend)
    with claim_output(out, given) as output, local_executor(resources.workers, backend, progress) as executor:
        yield Job(output, executor, resources, backend, reason, given)
