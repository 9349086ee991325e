"""What a summary can say about a job's files, its memory and the earlier work that it met."""

from collections.abc import Mapping, Sequence
from typing import Any

from iontrace.errors import counted, sized
from iontrace.notes import note

#: By name, what a step depends on and has changed: its earlier and its present value, or None if those are not shown.
Changes = Mapping[str, Sequence[Any] | None]


@note
def written_file(file_name: str) -> str:
    return file_name


@note
def replaced_result() -> str:
    return "These replace the earlier result in this folder."


@note
def reused_everything() -> str:
    return "reused: everything"


@note
def reused_steps(steps: Sequence[str]) -> str:
    return f"reused: {', '.join(steps)}"


@note
def resumed_step(step: str, n_reused: int, n_tasks: int) -> str:
    return f"{step}: {n_reused:,} of {counted(n_tasks, 'task')} were done before"


@note
def redone_step(step: str, changes: Changes, had_large_tiles: bool) -> str:
    causes = [_change(name, values) for name, values in changes.items()]
    if had_large_tiles:
        causes.append("its tiles were too large for --memory")
    return f"{step}: redone, as {' and '.join(causes)}"


def _change(name: str, values: Sequence[Any] | None) -> str:
    if values is None:
        return f"{name} changed"
    before, after = ("its default" if value is None else value for value in values)
    return f"{name} changed from {before} to {after}"


@note
def threads_limited_by_memory(task: str, task_bytes: int, n_threads: int, n_workers: int) -> str:
    return f"{task} may take {sized(task_bytes)}, so only {n_threads:,} of {n_workers:,} threads did it; raise --memory"


@note
def task_over_memory_budget(task: str, task_bytes: int) -> str:
    return f"{task} may take {sized(task_bytes)}, which is over the budget; raise --memory"
