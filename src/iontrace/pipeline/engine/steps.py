"""Work that is done once. A step is named by all that it depends on, and each of its tasks leaves a receipt.

A job always goes through all of its stages. A task is skipped if its receipt is there and the files that it wrote still
have their checksums. So a finished, a killed and a damaged job are all mended the same way: by running it again.
"""

import hashlib
import json
import os
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from functools import partial
from math import prod
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from iontrace.errors import InputError
from iontrace.notes import Note
from iontrace.pipeline.engine import notes
from iontrace.pipeline.engine.executor import Executor
from iontrace.schema import Schema
from iontrace.store.files import atomic_write, checksum, remove
from iontrace.store.layout import code_fingerprint, fingerprint
from iontrace.store.output import Output
from iontrace.store.records import load_record, pack, save_record, unpack
from iontrace.store.tiles import Matrix, Tiling

Item = TypeVar("Item")
Value = TypeVar("Value")

_DEPENDS = "depends.json"
_TILING = "tiling.record"
_FINISHED = "finished"
_RECEIPT = ".receipt"


class CacheKey(NamedTuple):
    """Stands for the outcome of an earlier step, or for input files, in what a step depends on."""

    key: str

    @classmethod
    def of(cls, value: object) -> "CacheKey":
        """Of anything that a record can hold."""
        return cls(hashlib.blake2b(pack(value), digest_size=16).hexdigest())


class _Task(NamedTuple):
    """Paths are absolute, and text, which is cheaper to send."""

    store: str
    receipt: str
    files: list[str]


class Step:
    def __init__(self, output: Output, executor: Executor, name: str, depends: dict[str, Any]) -> None:
        self.name = name
        self._output = output
        self._executor = executor
        self._depends = json.loads(json.dumps(depends | {"iontrace": CacheKey(code_fingerprint())}))
        self._opaque = {"iontrace"} | {name for name, value in depends.items() if isinstance(value, CacheKey)}
        self.made = CacheKey(fingerprint(name, self._depends))
        self.folder = output.steps / f"{name}-{self.made.key}"
        #: Why earlier work of this name does not serve.
        self._changes = {} if self.folder.exists() else self._find_changes()
        self._had_large_tiles = False
        self.n_reused = self.n_done = 0
        #: The datasets that are built in this step's folder.
        self.datasets: list[str] = []
        #: Of the files in the folder. ``tidy`` removes all others.
        self._names_in_use = {_DEPENDS, _TILING, _FINISHED}
        with atomic_write(self.folder / _DEPENDS) as draft:
            draft.write_text(json.dumps(self._depends))

    def map(
        self,
        label: str,
        task: Callable[[Item], Value],
        items: Sequence[Item],
        *,
        keys: Sequence[object] | None = None,
        files: Callable[[Item], Sequence[Path]] = lambda item: (),
        threads: int | None = None,
        prepare: Callable[[], object] = lambda: None,
        is_final: Callable[[Value], bool] = lambda value: True,
    ) -> list[Value]:
        """Do the items that are not done yet, after ``prepare``; and return the value of every item.

        ``keys`` tell the items apart, with whatever else they depend on; by default they are the items themselves.
        ``files`` are those that an item's task writes. A value that is not final is worked out again by the next job.
        """
        store = str(self._output.store)
        tasks = [
            _Task(store, str(self._receipt(label, key)), [str(file) for file in files(item)])
            for item, key in zip(items, items if keys is None else keys, strict=True)
        ]
        self._names_in_use.update(os.path.basename(file) for planned in tasks for file in planned.files)  # noqa: PTH119
        present = {entry.path for entry in os.scandir(self.folder)}
        begun = [at for at, planned in enumerate(tasks) if planned.receipt in present]
        checked = self._executor.map("Checking earlier work", _finished, [tasks[at] for at in begun])
        values = {at: found[0] for at, found in zip(begun, checked, strict=True) if found and is_final(found[0])}
        if pending := [at for at in range(len(items)) if at not in values]:
            prepare()
            done = self._executor.map(label, partial(_do, task), [(tasks[at], items[at]) for at in pending], threads)
            values |= zip(pending, done, strict=True)
        self.n_reused += len(items) - len(pending)
        self.n_done += len(pending)
        (self.folder / _FINISHED).touch()
        return [values[at] for at in range(len(items))]

    def once(self, label: str, work: Callable[[], Value], *, again: bool = False) -> Value:
        """Do something here, not on a worker, unless its value is stored."""

        def shown() -> Value:
            with self._executor.step(label):
                value = work()
            self.n_done += 1
            return value

        if again:
            remove(self._receipt(label, None))
        return self.cached(shown, label)

    def cached(self, work: Callable[[], Value], key: str = "whole") -> Value:
        """Keep the outcome of work that runs tasks of its own."""
        receipt = self._receipt(key, None)
        with suppress(InputError):
            value = load_record(receipt)
            self.n_reused += 1
            return value
        save_record(receipt, work())
        return load_record(receipt)

    def settle(self, wanted: Tiling, most_cells: int) -> Tiling:
        """The tiling that the step began with, unless work is left and its shards are too large for this job."""
        with suppress(InputError):
            earlier: Tiling = load_record(self.folder / _TILING)
            if (self.folder / _FINISHED).exists() or prod(earlier.shard) <= max(most_cells, prod(wanted.shard)):
                return earlier
            self._had_large_tiles = True
        for path in self.folder.iterdir():
            if path.name != _DEPENDS:
                remove(path)
        save_record(self.folder / _TILING, wanted)
        return wanted

    def matrices(
        self, schema: Schema, shape: tuple[int, int], tiling: Tiling, optional: Collection[str] = ()
    ) -> dict[str, Matrix]:
        """A dataset's tiled variables, with the shards that this step has written before, here or in the result."""
        self.datasets.append(schema.name)
        variables = [v for v in schema.matrices if not v.optional or v.name in optional]
        matrices = {v.name: Matrix.create(self.folder / schema.name, v, shape, tiling) for v in variables}
        if (self.folder / _FINISHED).exists():
            for name, matrix in matrices.items():
                # Should these be another step's, their checksums will not be those of the receipts.
                matrix.take_shards(self._output.store / schema.name / name)
        return matrices

    def tidy(self) -> None:
        """Forget the tasks that this job did not have, with their files."""
        for path in self.folder.iterdir():
            if path.name not in self._names_in_use:
                remove(path)

    def forget_changes(self) -> None:
        """For a step that is no successor to the earlier one of its name."""
        self._changes = {}
        self._had_large_tiles = False

    def account(self) -> Note | None:
        """How this step stands to earlier work, if there was any, and it did not all serve."""
        if self.n_reused and self.n_done:
            return notes.resumed_step(step=self.name, n_reused=self.n_reused, n_tasks=self.n_reused + self.n_done)
        if self.n_done and (self._changes or self._had_large_tiles):
            return notes.redone_step(step=self.name, changes=self._changes, had_large_tiles=self._had_large_tiles)
        return None

    def _receipt(self, label: str, key: object) -> Path:
        name = fingerprint(label, key) + _RECEIPT
        self._names_in_use.add(name)
        return self.folder / name

    def _find_changes(self) -> notes.Changes:
        """Since the latest step of this name."""
        records = sorted(self._output.steps.glob(f"{self.name}-*/{_DEPENDS}"), key=lambda path: path.stat().st_mtime)
        try:
            earlier = json.loads(records[-1].read_text())
        except (IndexError, ValueError):
            return {}
        if earlier.get("iontrace") != self._depends["iontrace"]:  # then every key differs, so the others say nothing
            return {"iontrace": None}
        changes: dict[str, list[Any] | None] = {}
        for name, value in self._depends.items():
            before = earlier.get(name)
            if before != value:
                is_hidden = name in self._opaque or isinstance(value, list) or isinstance(before, list)
                changes[name] = None if is_hidden else [before, value]
        return changes


def _checksums(task: _Task) -> dict[str, list[int] | None]:
    # By their place in the store, so that a result can be moved.
    return {os.path.relpath(file, task.store): checksum(Path(file)) for file in task.files}


def _finished(task: _Task) -> tuple[Any] | None:
    """The value of a task whose files are intact. It is in a tuple, since the value itself may be None."""
    try:
        value, checksums = load_record(Path(task.receipt))
    except InputError:
        return None
    return (value,) if checksums == _checksums(task) else None


def _do(work: Callable[[Any], Any], task_and_item: tuple[_Task, Any]) -> Any:
    task, item = task_and_item
    value = work(item)
    with atomic_write(Path(task.receipt)) as draft:
        data = pack((value, _checksums(task)))
        draft.write_bytes(data)
    # As a resumed job would get it.
    return unpack(data)[0]
