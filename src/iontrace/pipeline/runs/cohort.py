"""The runs of a job, and where the store has their maps, PSMs and peaks."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import polars as pl
import xarray as xr

from iontrace.identity.alignment import NO_WARP
from iontrace.identity.cohort import RunReader
from iontrace.identity.cohort_library import Search
from iontrace.identity.donors import EVERY_FRACTION, RunFit
from iontrace.signal.calibration import UNCALIBRATED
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

    @property
    def search(self) -> Search:
        return Search(self.original, self.has_decoys, self.ranked_by)

    def read(self, store: Path) -> pl.DataFrame:
        is_of_run = pl.any_horizontal(pl.col("run") == name for name in self.spellings)
        return read_stored_table(store / PSMS / self.file_name, is_of_run)


def read_stored_table(file: Path, wanted: pl.Expr | bool = True) -> pl.DataFrame:
    """The ``wanted`` rows of a file in the store's folder of PSMs."""
    try:
        return pl.scan_parquet(file, glob=False).filter(wanted).collect()
    except (pl.exceptions.PolarsError, FileNotFoundError) as error:
        raise damaged(file, str(error).splitlines()[0]) from None


class StoredRun(NamedTuple):
    """The names of its stored files are relative to the store, so that a result can be moved."""

    number: int
    name: str
    source: Path
    map_name: str
    psms: list[PsmSource]
    #: Its place among the fractions, in order.
    fraction: int
    #: Once it is measured: where its identified peaks are, with those of its batch; its voltages; its fit so far.
    peaks_name: str = ""
    faims_volts: tuple[float, ...] = ()
    fit: RunFit = UNFITTED
    #: Its cell in the design's column that ``--transfer-within`` names.
    group: str = ""

    @property
    def is_library(self) -> bool:
        return self.fraction == EVERY_FRACTION

    def with_fit(self, fit: RunFit) -> "StoredRun":
        return self._replace(fit=fit)


def runs_key(runs: Iterable[StoredRun]) -> str:
    """Of the runs' names, spectra and PSMs."""
    return fingerprint([(run.name, run.map_name, [source.key for source in run.psms]) for run in runs])


@dataclass(frozen=True)
class StoredRunReader(RunReader):
    store: Path
    #: How many runs a process has the memory to have open.
    threads: int

    def load(self, run: StoredRun) -> xr.Dataset:
        return load_map(self.store / MAPS / run.map_name)

    def peaks(self, run: StoredRun) -> pl.DataFrame:
        return read_part(self.store / run.peaks_name, run.name)
