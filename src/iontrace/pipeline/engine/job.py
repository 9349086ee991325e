"""What the stages of one job share, and the summary that they fill in."""

import platform
from collections.abc import Collection, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import asdict, dataclass, field, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from rich.progress import Progress

from iontrace import __version__
from iontrace.backends.cuda.device import NoDevice
from iontrace.backends.cuda.feeders import PINNED_BYTES
from iontrace.backends.race import Work
from iontrace.errors import InputError, counted, listing
from iontrace.notes import Note
from iontrace.pipeline.engine import notes
from iontrace.pipeline.engine.executor import Executor, local_executor, progress_bars
from iontrace.pipeline.engine.hardware import Engine, choose_engine
from iontrace.pipeline.engine.steps import Step
from iontrace.resources import Resources
from iontrace.schema import CUBE, Schema
from iontrace.store.files import bytes_under, remove
from iontrace.store.layout import file_fingerprint, fingerprint
from iontrace.store.output import Output, claim_output
from iontrace.store.results import open_variables
from iontrace.store.summaries import notes_of
from iontrace.summary import Summary
from iontrace.thread_limits import bounded_threads

_LIBRARIES = ("numpy", "numba", "xarray", "zarr", "dask", "polars", "pyteomics")


@dataclass
class Job:
    output: Output
    executor: Executor
    resources: Resources
    engine: Engine
    #: Of all input files.
    fingerprint: str
    summary: Summary = field(default_factory=Summary)
    #: The summary as it stood when the cube was complete. It stays true when the cube is quantified again.
    ions_summary: dict[str, list[Note]] = field(default_factory=dict)
    steps: list[Step] = field(default_factory=list)
    #: The tasks that the memory budget held back.
    memory_notes: list[Note] = field(default_factory=list)
    #: The stored PSMs that the job has read, whether or not a run has any of them.
    psm_files: list[Path] = field(default_factory=list)

    @property
    def backend(self) -> str:
        return self.engine.name

    def step(self, name: str, **depends: Any) -> Step:
        """``depends`` holds every setting and earlier outcome that the step's values depend on."""
        self.steps.append(Step(self.output, self.executor, name, depends))
        return self.steps[-1]

    def step_in_one_process(self, name: str, **depends: Any) -> Step:
        """A local job keeps its tasks from the worker processes."""
        self.steps.append(Step(self.output, self.executor.in_one_process(), name, depends))
        return self.steps[-1]

    def built(self, schema: Schema) -> Path:
        """Where this job builds a dataset."""
        homes = (step.folder for step in reversed(self.steps) if schema.name in step.datasets)
        return next(homes, self.output.staging) / schema.name

    def reachable(self, path: Path) -> Path:
        """An input as a task must name it. Workers have a working directory of their own."""
        return path.absolute() if self.executor.is_remote else path

    def threads_for(self, task_bytes: int, task: str) -> int:
        """How many tasks of this size a process may run at once."""
        workers = self.resources.workers
        threads = self.resources.working_bytes // max(task_bytes, 1)
        if threads >= workers:
            return workers
        if threads:
            line = notes.threads_limited_by_memory(
                task=task, task_bytes=task_bytes, n_threads=threads, n_workers=workers
            )
        else:
            line = notes.task_over_memory_budget(task=task, task_bytes=task_bytes)
        if line not in self.memory_notes:
            self.memory_notes.append(line)
        return max(threads, 1)

    def require_added(self, samples: Collection[str]) -> list[str]:
        """A job that is run again must not undo an `add`. Returns the samples that were added."""
        added: list[str] = self.output.earlier.get("added", [])
        if self.output.earlier.get("was_lost"):
            self._require_stored_samples(samples)
        if lacking := sorted(set(added) - set(samples)):
            raise InputError(
                f"{self.output.folder}: the result has {counted(len(lacking), 'sample')} from `iontrace add` that this "
                f"job lacks: {listing(lacking, 3)}. Use `iontrace add {self.output.folder} --refit`, or another --out."
            )
        return added

    def _require_stored_samples(self, samples: Collection[str]) -> None:
        """Without the record, any of them may have been added."""
        try:
            stored = open_variables(self.output.store, CUBE, ["sample"])["sample"].values
        except InputError:
            return
        if lacking := sorted(set(stored) - set(samples)):
            raise InputError(
                f"{self.output.folder}: the store has lost its record, and has {counted(len(lacking), 'sample')} that "
                f"this job lacks: {listing(lacking, 3)}. Give those too, or choose another --out."
            )

    def commit(
        self,
        command: str,
        settings: dict[str, Any],
        *,
        keep: Collection[str] = (),
        files: Collection[Path] | None = None,
        **more: Any,
    ) -> None:
        """``keep`` names the parts of the earlier result that stay.

        Of the stored maps and PSMs, only ``files`` stay; with None, all do. ``more`` goes into the record.
        """
        # A step that was made twice counts once.
        steps = list({step.folder: step for step in reversed(self.steps)}.values())[::-1]
        is_redone = any(step.n_done for step in steps)
        if self.output.earlier.get("complete") and is_redone and command != "add":
            self.summary.written.append(notes.replaced_result())
        if command.startswith("add"):  # its steps have nothing to do with those of the job before
            for step in steps:
                step.forget_changes()
        summary = asdict(self.summary)
        work = _account_of_steps(steps) + self.memory_notes
        record = {
            "command": command,
            "settings": settings,
            "backend": self.engine.name,
            "backend_reason": self.engine.reason,
            "fingerprint": fingerprint(self.fingerprint, settings, __version__),
            "inputs": self.fingerprint,
            "fit": fingerprint([step.made for step in steps]),
            "versions": versions() | self.engine.versions,
            "summary": summary,
            "ions_summary": self.ions_summary,
            "notes": notes_of(summary, self.ions_summary, {"work": work}),
            "work": work,
            "seconds": {label: round(seconds, 3) for label, seconds in self.executor.seconds.items()},
        }
        built = {name: step.folder / name for step in steps for name in step.datasets}
        self.output.commit(record | more, built, keep)
        self._clear(steps, files)
        self.summary.log_warnings()

    def _clear(self, steps: list[Step], files: Collection[Path] | None) -> None:
        """Remove what the new result has made stale."""
        names = {step.name for step in steps}
        folders = {step.folder for step in steps}
        for folder in set(self.output.steps.glob("*")) - folders:
            if files is not None or folder.name.rpartition("-")[0] in names:
                remove(folder)
        for step in steps:
            step.tidy()
        if files is not None:
            for file in {*self.output.maps.glob("*"), *self.output.psms.glob("*")} - {*files, *self.psm_files}:
                remove(file)


def _account_of_steps(steps: list[Step]) -> list[Note]:
    """What earlier work served, and why the rest did not."""
    worked = {step.name for step in steps if step.n_done}
    reused = list(dict.fromkeys(step.name for step in steps if step.n_reused and step.name not in worked))
    lines = []
    if reused:
        lines.append(notes.reused_steps(steps=reused) if worked else notes.reused_everything())
    return lines + [line for step in steps if (line := step.account())]


def versions() -> dict[str, str]:
    return {"iontrace": __version__, "python": platform.python_version()} | {name: version(name) for name in _LIBRARIES}


def inputs_fingerprint(inputs: Sequence[Path | None]) -> str:
    return fingerprint([file_fingerprint(path) for path in inputs if path is not None])


@contextmanager
def start_job(
    out: Path, inputs: Sequence[Path | None], resources: Resources, work: Work, progress: bool, scheduler: Any = None
) -> Iterator[Job]:
    given = [path for path in inputs if path is not None]
    bars = progress_bars(progress)
    with ExitStack() as stack:
        if scheduler is None:
            engine = choose_engine(resources, work)
            output = stack.enter_context(claim_output(out, given))
            resources = _for_engine(resources, engine, given)
            executor = stack.enter_context(_local(resources, engine, bars, output))
        else:
            from iontrace.pipeline.engine import cluster  # a local job need not wait for this import

            client = stack.enter_context(cluster.connected(scheduler))
            output = stack.enter_context(claim_output(out, given))
            resources = cluster.cluster_resources(client, resources)
            stack.enter_context(bounded_threads(1))
            executor = cluster.ClusterExecutor(bars, client, output.staging)
            engine = executor.choose_engine(resources, work)
            resources = replace(resources, pinned_bytes=engine.pinned_bytes)
        stack.enter_context(bars)
        yield Job(
            output=output, executor=executor, resources=resources, engine=engine, fingerprint=inputs_fingerprint(given)
        )


def local_resources(
    resources: Resources, inputs: Sequence[Path | None], work: Work, scheduler: Any = None
) -> Resources:
    """What a job would have, for a forecast."""
    if scheduler is not None:
        return resources
    try:
        engine = choose_engine(resources, work)
    except NoDevice:  # the job may be meant for another node
        return replace(resources, pinned_bytes=PINNED_BYTES)
    return _for_engine(resources, engine, inputs)


def _for_engine(resources: Resources, engine: Engine, inputs: Sequence[Path | None]) -> Resources:
    """With worker processes, if the inputs are large enough. A GPU is fed by threads."""
    if engine.devices or not resources.could_use_processes:
        return replace(resources, pinned_bytes=engine.pinned_bytes)
    sizes = (bytes_under(path) if path.is_dir() else path.stat().st_size for path in inputs if path and path.exists())
    return resources.for_input(sum(sizes))


def _local(resources: Resources, engine: Engine, bars: Progress, output: Output) -> AbstractContextManager[Executor]:
    if not resources.in_processes:
        return local_executor(resources.workers, engine.name, bars, engine.devices)
    from iontrace.pipeline.engine.processes import process_executor

    return process_executor(resources.workers, bars, output.staging)
