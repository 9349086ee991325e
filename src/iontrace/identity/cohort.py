"""What the methods need of a cohort of runs, wherever its maps and interim results are kept.

The methods are written once, against a ``RunReader`` and a ``Workspace``. The public steps give them ones that work in
memory, and ``run`` gives them ones that read from the store, work on Dask and resume.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self, TypeVar, cast

import polars as pl
import xarray as xr

from iontrace.backends import get_backend
from iontrace.identity.donors import Donors, RunFit, donors_for
from iontrace.identity.psm_errors import ErrorSource
from iontrace.schema import Origin
from iontrace.settings import RunSettings
from iontrace.signal.xics import IndexedRun, index_voltages

Item = TypeVar("Item")
Value = TypeVar("Value")


class Run(Protocol):
    """One run of a cohort."""

    @property
    def number(self) -> int:
        """Its place in order of name, with library runs last."""

    @property
    def name(self) -> str: ...

    @property
    def fraction(self) -> int:
        """Its place among the fractions, or ``EVERY_FRACTION`` for a library run."""

    @property
    def group(self) -> str:
        """The group of the design that transfer stays within. Empty for a library run, and without such groups."""

    @property
    def is_library(self) -> bool: ...

    @property
    def faims_volts(self) -> tuple[float, ...]: ...

    @property
    def fit(self) -> RunFit: ...

    def with_fit(self, fit: RunFit) -> Self: ...


@dataclass(frozen=True)
class RunReader(ABC):
    """Opens runs for extraction."""

    backend: str
    settings: RunSettings

    @abstractmethod
    def load(self, run: Any) -> xr.Dataset:
        """The run's map, in memory."""

    @abstractmethod
    def peaks(self, run: Any) -> pl.DataFrame:
        """The run's identified peaks, as ``measure_run`` gave them."""

    def open(self, run: Run) -> list[IndexedRun]:
        """One index for each FAIMS voltage."""
        return index_voltages(self.load(run), get_backend(self.backend), self.settings.traced_mobility_window)

    def open_on_cpu(self, run: Run) -> list[IndexedRun]:
        """For features and alignment, which walk along the peaks. Ion mobility is summed over."""
        return index_voltages(self.load(run), get_backend("numba" if self.backend == "cuda" else self.backend))


class Tables(Protocol):
    """Large interim results: some named tables for each key."""

    def __contains__(self, key: object) -> bool: ...

    def read(self, key: int, name: str) -> pl.DataFrame: ...

    def count_rows(self, name: str) -> int:
        """Of the tables of this name together."""


class Workspace(Protocol):
    """Runs tasks and keeps their outcomes. A ``label`` names the work for people, and with a key names a task."""

    #: How many the work that is done ``once`` may use.
    threads: int

    def once(self, label: str, work: Callable[[], Value]) -> Value: ...

    def each(
        self, label: str, task: Callable[[Item], Value], items: Sequence[Item], keys: Sequence[object]
    ) -> list[Value]:
        """For small outcomes, which are all held at once."""

    def tables(
        self, label: str, task: Callable[[Item], dict[str, pl.DataFrame]], items: Sequence[Item], keys: Sequence[Any]
    ) -> Tables:
        """A key is a number, or a list of numbers of which the first stands for it when tables are read."""


class Cohort(NamedTuple):
    """What the tasks of an aligned cohort share. Nothing here grows with the runs."""

    #: The targets, and then the decoys.
    library: xr.Dataset
    #: The ``ion`` for each ``precursor`` and ``faims_volts``.
    ions: pl.DataFrame
    donors: Donors
    reader: RunReader

    @property
    def n_targets(self) -> int:
        return int((~self.library["is_decoy"].values).sum())

    @property
    def settings(self) -> RunSettings:
        return self.reader.settings

    @property
    def errors_from(self) -> ErrorSource | None:
        """What wrong peptides are counted from. A result of store format 2 could count them only from decoys."""
        from_decoys: ErrorSource | None = "decoys" if self.library["is_decoy"].values.any() else None
        return cast(ErrorSource | None, self.library.attrs.get("errors_from", from_decoys))

    @property
    def is_unidentified(self) -> bool:
        """No run has an identification, so the library is empty or holds features."""
        return not self.library["n_runs_identified"].values.any()

    def identified(self, run: Run) -> pl.DataFrame:
        """A row for each ion that has a PSM in the run, whether or not it has a peak."""
        return self.reader.peaks(run).join(self.ions, on=["precursor", "faims_volts"], maintain_order="left")

    def donors_of(self, run: Run) -> pl.DataFrame:
        """A row for each ion that may be sought in the run."""
        return donors_for(self.donors, run.fraction, run.group)

    def peak_owners(self, run: Run) -> pl.DataFrame:
        """The identified ions that have a peak."""
        return self.identified(run).filter(pl.col("origin") == Origin.IDENTIFIED.value)


def numbers_of(runs: Sequence[Run]) -> list[int]:
    return [run.number for run in runs]
