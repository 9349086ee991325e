"""A finished result, as the plots see it. Each part is read when it is first needed, and only once."""

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from iontrace.errors import InputError
from iontrace.io.run_formats import format_names
from iontrace.report.profiles import Profiles, survey_proteins
from iontrace.report.style import Absent
from iontrace.schema import DESIGN_VARIABLES, NORMALIZATION, PROTEINS, RUNS, TALLY
from iontrace.settings import PathLike
from iontrace.store.layout import finished_store
from iontrace.store.results import open_variables
from iontrace.store.tiles import Matrix


class Result:
    #: Proteins that a user passes come without their ions.
    has_ions = True

    def __init__(self, path: PathLike) -> None:
        self.store, self.record = finished_store(path)
        if PROTEINS.name not in self.record["datasets"]:
            raise InputError(f"{path}: the result has no proteins. Run `iontrace lfq` on it first.")
        self.name = self.store.absolute().parent.name
        #: What a message calls it.
        self.place = str(path)
        self.settings = self.record["settings"]
        self.has_runs = RUNS.name in self.record["datasets"]

    @cached_property
    def labels(self) -> xr.Dataset:
        return open_variables(self.store, PROTEINS, ["sample", "protein", *(v.name for v in DESIGN_VARIABLES)])

    @cached_property
    def samples(self) -> list[str]:
        return self.labels["sample"].values.tolist()

    def role(self, name: str) -> list[str]:
        """A column of the design; empty if no sample has a value in it."""
        values = self.labels[name].values.tolist() if name in self.labels.coords else []
        return values if any(values) else []

    @cached_property
    def runs(self) -> xr.Dataset:
        """The runs' dataset without its curves, which are most of its size."""
        if not self.has_runs:
            raise Absent(f"This needs the runs, which only a result made from {format_names()} files holds.")
        return open_variables(self.store, RUNS, [v.name for v in RUNS if "knot" not in v.dims])

    @cached_property
    def n_measured_runs(self) -> int:
        """Library runs come after these."""
        return int(np.count_nonzero(self.runs["run_sample"].values != ""))

    @cached_property
    def tally(self) -> xr.Dataset:
        return open_variables(self.store, TALLY, [v.name for v in TALLY])

    @cached_property
    def normalization(self) -> xr.Dataset:
        return open_variables(self.store, NORMALIZATION, [v.name for v in NORMALIZATION])

    @cached_property
    def protein_intensity(self) -> Any:
        return Matrix(self.store / PROTEINS.name / "intensity")

    @cached_property
    def profiles(self) -> Profiles:
        conditions = self.role("condition") or [""] * len(self.samples)
        return survey_proteins(self.protein_intensity, conditions)
