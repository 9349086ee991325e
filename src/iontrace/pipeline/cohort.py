"""The runs of a job, and what its stages have learned of them."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import polars as pl
import xarray as xr

from iontrace.backends import get_backend
from iontrace.identity.donors import EVERY_FRACTION, Donors, RunFit
from iontrace.pipeline.psm_stage import PsmSource
from iontrace.settings import RunSettings
from iontrace.signal.xics import IndexedRun, index_voltages
from iontrace.store.maps import load_map


class Run(NamedTuple):
    number: int
    name: str
    source: Path
    map_file: Path
    psm_sources: list[PsmSource]
    #: Its place among the fractions, in order.
    fraction: int
    #: Where its identified peaks are staged, with those of its batch.
    peaks_file: Path

    @property
    def is_library(self) -> bool:
        return self.fraction == EVERY_FRACTION

    def peaks(self) -> pl.DataFrame:
        return pl.scan_parquet(self.peaks_file, glob=False).filter(pl.col("run") == self.number).drop("run").collect()


class Tracer(NamedTuple):
    """Opens runs for extraction."""

    backend: str
    settings: RunSettings

    def by_voltage(self, lcms: xr.Dataset) -> list[IndexedRun]:
        # DeMix-Q's features have no mobility, and all of its values must be of one kind.
        window = None if self.settings.transfer == "demixq" else self.settings.mobility_window
        return index_voltages(lcms, get_backend(self.backend), window)

    def open(self, run: Run) -> list[IndexedRun]:
        return self.by_voltage(load_map(run.map_file))

    def open_on_cpu(self, run: Run) -> list[IndexedRun]:
        """For features and alignment, which walk along the peaks. Ion mobility is summed over."""
        return index_voltages(load_map(run.map_file), get_backend("numba" if self.backend == "cuda" else self.backend))


@dataclass(frozen=True)
class Cohort:
    """An aligned cohort. Nothing here has an entry for each run and ion."""

    #: The runs of samples, which are the rows of the evidence.
    runs: list[Run]
    #: By run number; library runs come last.
    fits: list[RunFit]
    #: The targets, and then the decoys.
    library: xr.Dataset
    #: The ``ion`` for each ``precursor`` and ``faims_volts``.
    ions: pl.DataFrame
    donors: Donors
    tracer: Tracer

    @property
    def n_targets(self) -> int:
        return int((~self.library["is_decoy"].values).sum())

    @property
    def settings(self) -> RunSettings:
        return self.tracer.settings

    def identified(self, run: Run) -> pl.DataFrame:
        return run.peaks().join(self.ions, on=["precursor", "faims_volts"], maintain_order="left")
