"""The runs of a job, and what its stages have learned of them."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import polars as pl
import xarray as xr

from iontrace.backends import get_backend
from iontrace.identity.alignment import NO_WARP
from iontrace.identity.donors import EVERY_FRACTION, Donors, RunFit
from iontrace.pipeline.engine.steps import CacheKey
from iontrace.settings import RunSettings
from iontrace.signal.calibration import UNCALIBRATED
from iontrace.signal.xics import IndexedRun, index_voltages
from iontrace.store.frames import read_part
from iontrace.store.layout import MAPS, PSMS, fingerprint
from iontrace.store.maps import load_map
from iontrace.store.tiles import damaged

UNFITTED = RunFit(UNCALIBRATED, NO_WARP)


class PsmSource(NamedTuple):
    """The accepted PSMs that one of the user's files has of one run."""

    original: str
    #: Changes with the file, and with the settings that accept PSMs.
    key: str
    #: In the store's folder of PSMs, and what the run is called there.
    file_name: str
    spellings: list[str]
    has_decoys: bool
    #: The score's name, if it ranks the PSMs as their q-values do.
    ranked_by: str | None

    def read(self, store: Path) -> pl.DataFrame:
        file, is_own = store / PSMS / self.file_name, (pl.col("run") == name for name in self.spellings)
        try:
            return pl.scan_parquet(file, glob=False).filter(pl.any_horizontal(is_own)).collect()
        except (pl.exceptions.PolarsError, FileNotFoundError) as error:
            raise damaged(file, str(error).splitlines()[0]) from None


class Run(NamedTuple):
    """Its files are named from the store on, so that a result can be moved."""

    number: int
    name: str
    source: Path
    map_name: str
    psms: list[PsmSource]
    #: Its place among the fractions, in order.
    fraction: int
    #: From the survey on: where its identified peaks are, with those of its batch; its voltages; and its fit so far.
    peaks_name: str = ""
    faims_volts: tuple[float, ...] = ()
    fit: RunFit = UNFITTED

    @property
    def is_library(self) -> bool:
        return self.fraction == EVERY_FRACTION


def runs_key(runs: Iterable[Run]) -> str:
    """Of the runs' names, spectra and PSMs."""
    return fingerprint([(run.name, run.map_name, [source.key for source in run.psms]) for run in runs])


class RunReader(NamedTuple):
    """Opens runs for extraction."""

    store: Path
    backend: str
    settings: RunSettings
    #: How many runs a process has the memory to have open.
    threads: int

    @property
    def mobility_window(self) -> float | None:
        # DeMix-Q's features have no mobility, and all of its values must be of one kind.
        return None if self.settings.transfer == "demixq" else self.settings.mobility_window

    def load(self, run: Run) -> xr.Dataset:
        return load_map(self.store / MAPS / run.map_name)

    def by_voltage(self, lcms: xr.Dataset) -> list[IndexedRun]:
        return index_voltages(lcms, get_backend(self.backend), self.mobility_window)

    def open(self, run: Run) -> list[IndexedRun]:
        return self.by_voltage(self.load(run))

    def open_on_cpu(self, run: Run) -> list[IndexedRun]:
        """For features and alignment, which walk along the peaks. Ion mobility is summed over."""
        return index_voltages(self.load(run), get_backend("numba" if self.backend == "cuda" else self.backend))

    def peaks(self, run: Run) -> pl.DataFrame:
        return read_part(self.store / run.peaks_name, run.name)


class Cohort(NamedTuple):
    """What the tasks of an aligned cohort share. Nothing here grows with the runs."""

    #: The targets, and then the decoys.
    library: xr.Dataset
    #: The ``ion`` for each ``precursor`` and ``faims_volts``.
    ions: pl.DataFrame
    donors: Donors
    reader: RunReader
    made: CacheKey

    @property
    def n_targets(self) -> int:
        return int((~self.library["is_decoy"].values).sum())

    @property
    def settings(self) -> RunSettings:
        return self.reader.settings

    def identified(self, run: Run) -> pl.DataFrame:
        return self.reader.peaks(run).join(self.ions, on=["precursor", "faims_volts"], maintain_order="left")
