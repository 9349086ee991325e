"""The workspace that ``run`` gives the methods: its tasks run on Dask in batches, and are done only once."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import polars as pl

from iontrace.pipeline.engine import plan
from iontrace.pipeline.engine.job import Job
from iontrace.pipeline.engine.steps import Step
from iontrace.store.frames import read_part, write_parts
from iontrace.store.layout import fingerprint

Item = TypeVar("Item")
Value = TypeVar("Value")


class StoredTables(NamedTuple):
    files: dict[int, Path]
    n_rows: dict[str, int]

    def __contains__(self, key: object) -> bool:
        return key in self.files

    def read(self, key: int, name: str) -> pl.DataFrame:
        return read_part(self.files[key], f"{key}/{name}")

    def count_rows(self, name: str) -> int:
        return self.n_rows.get(name, 0)


class StepWorkspace:
    """No process runs more than ``threads`` of its tasks at once. Its step is made when it is first used."""

    def __init__(self, job: Job, name: str, depends: dict[str, Any], threads: int) -> None:
        self._make_step = partial(job.step, name, **depends)
        self.threads = threads

    @cached_property
    def step(self) -> Step:
        return self._make_step()

    def once(self, label: str, work: Callable[[], Value]) -> Value:
        return self.step.once(label, work)

    def each(
        self, label: str, task: Callable[[Item], Value], items: Sequence[Item], keys: Sequence[object]
    ) -> list[Value]:
        batches = self.step.map(
            label, partial(_do_each, task), plan.batches(items), keys=plan.batches(keys), threads=self.threads
        )
        return list(chain(*batches))

    def tables(
        self, label: str, task: Callable[[Item], dict[str, pl.DataFrame]], items: Sequence[Item], keys: Sequence[Any]
    ) -> StoredTables:
        batched_keys = plan.batches(keys)
        batches = [
            _Batch(self.step.folder / f"{fingerprint(label, batch_keys)}.tables", batch_items, batch_keys)
            for batch_items, batch_keys in zip(plan.batches(items), batched_keys, strict=True)
        ]
        counts = self.step.map(
            label,
            partial(_store_tables, task),
            batches,
            keys=batched_keys,
            files=lambda batch: [batch.file],
            threads=self.threads,
        )
        return StoredTables(
            files={_number(key): batch.file for batch in batches for key in batch.keys},
            n_rows={name: sum(count.get(name, 0) for count in counts) for name in set(chain(*counts))},
        )


class _Batch(NamedTuple):
    file: Path
    items: Sequence[Any]
    keys: Sequence[Any]


def _number(key: int | Sequence[int]) -> int:
    return key if isinstance(key, int) else key[0]


def _do_each(task: Callable[[Item], Value], batch: Sequence[Item]) -> list[Value]:
    return [task(item) for item in batch]


def _store_tables(task: Callable[[Any], dict[str, pl.DataFrame]], batch: _Batch) -> dict[str, int]:
    """Returns the rows of the tables of each name."""
    n_rows: dict[str, int] = {}

    def named_tables(item: Any, key: Any) -> list[tuple[str, pl.DataFrame]]:
        tables = task(item)
        for name, table in tables.items():
            n_rows[name] = n_rows.get(name, 0) + table.height
        return [(f"{_number(key)}/{name}", table) for name, table in tables.items()]

    write_parts(batch.file, chain.from_iterable(map(named_tables, batch.items, batch.keys)))
    return n_rows
