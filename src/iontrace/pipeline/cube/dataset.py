"""A cube that a user passes to ``lfq``, on its way into a result."""

from contextlib import nullcontext
from typing import Any

import numpy as np
import xarray as xr

from iontrace.cube import APPLIED, as_intensity, check_cube, require_unique_samples, sample_labels, sort_ions
from iontrace.io.design.design import refuse_key_names
from iontrace.io.files import run_name
from iontrace.notes import Note
from iontrace.pipeline.cube import notes
from iontrace.pipeline.cube.stages import StoredCube, store_cube
from iontrace.pipeline.engine.cluster import connected
from iontrace.pipeline.engine.job import Job
from iontrace.pipeline.engine.steps import CacheKey
from iontrace.pipeline.forecast import forecast, sizing
from iontrace.schema import CUBE, NORMALIZATION
from iontrace.store.chunks import write_chunks
from iontrace.store.layout import fingerprint
from iontrace.store.results import open_variables

#: Leaving out samples or ions moves the factors by less than this, in log2.
_NOTABLE_SHIFT = 0.2


class GivenCube:
    """Making one checks the cube, and computes none of its intensities."""

    def __init__(self, cube: Any) -> None:
        check_cube(cube)
        require_unique_samples(cube)
        self._cube = cube = sort_ions(cube)
        samples = sample_labels(cube)
        refuse_key_names("the cube", samples["sample"])
        of_ions: dict[str, Any] = {name: list(map(str, cube[name].values)) for name in ("ion", "protein")}
        of_ions |= {name: cube[name].to_numpy() for name in ("reference_rt_seconds", "shared") if name in cube}
        self.labels = CUBE.build(None, **samples, **of_ions)
        #: For the stored settings, so that the methods tell of a normalisation that is in the intensities.
        self.applied = {APPLIED: cube.attrs[APPLIED]} if APPLIED in cube.attrs else {}
        self.size = sizing.of_labels(self.labels)._replace(scratch_bytes=4 * cube["intensity"].size)

    def inherited_settings(self, stored: dict[str, Any]) -> dict[str, Any]:
        """The ``stored`` settings of the result that the cube came from, if any, under the cube's own normalisation."""
        attrs = self._cube.attrs
        if "log2_shift" in self._cube:
            method = attrs.get("normalization", "directlfq")
        elif APPLIED in attrs:
            method = "none"
        else:
            method = None
        within = attrs.get("normalize_within") if "log2_shift" in self._cube else None
        if method is not None and (method, within) == (stored.get("normalize"), stored.get("normalize_within")):
            return stored
        settings = {name: value for name, value in stored.items() if not name.startswith(("normalize", "housekeeping"))}
        return settings if method is None else settings | {"normalize": method, "normalize_within": within}

    def is_from_earlier_result(self, job: Job) -> bool:
        """Whether the job's folder holds a result that has all of the cube's ions, and some of its samples."""
        if not job.output.earlier.get("complete"):
            return False
        earlier = open_variables(job.output.store, CUBE, ["sample", "ion"])
        has_ions = set(self.labels["ion"].values) <= set(earlier["ion"].values)
        names = {*self.labels["sample"].values, *self.renamed()}
        return has_ions and not names.isdisjoint(earlier["sample"].values)

    def store(self, job: Job, labels: xr.Dataset, scheduler: Any) -> StoredCube:
        """The work that follows is known by the cube's values and ions. Nothing else can tell that they changed."""
        forecast.require_room(job, forecast.of_cube(self.size, job.resources))
        on_cluster = nullcontext() if scheduler is None else connected(scheduler)
        with on_cluster as client, job.executor.step("Computing the cube"):
            chunks = write_chunks(self._cube["intensity"].data, job.output.staging / "chunks", as_intensity, client)
        of_ions = {name: array.values.tolist() for name, array in labels.variables.items() if array.dims == ("ion",)}
        depends = {"the values": CacheKey(chunks.digest), "the ions": CacheKey(fingerprint(of_ions))}
        job.summary.read.append(notes.cube_from_python(n_samples=self.size.n_samples, n_ions=self.size.n_ions))
        stored = {variable.name for schema in (CUBE, NORMALIZATION) for variable in schema}
        if unstored := [str(name) for name in self._cube.variables if name not in stored]:
            job.summary.warnings.append(notes.unstored_cube_variables(variables=unstored))
        return store_cube(job, labels, chunks, depends)

    def warnings_of_new_factors(self, job: Job) -> list[Note]:
        """A cube does not tell whether its factors came from housekeeping proteins, or were set by hand."""
        if "log2_shift" not in self._cube:
            return []
        fitted = open_variables(job.built(NORMALIZATION).parent, NORMALIZATION, ["log2_shift"])
        change = np.ptp(fitted["log2_shift"].values - self._cube["log2_shift"].to_numpy())
        if not change > _NOTABLE_SHIFT:
            return []
        return [notes.renormalized_cube(largest_fold_change=2**change)]

    def renamed(self) -> dict[str, str]:
        """Each sample's name, by its earlier one. Where ``assign_design`` renames a sample, it keeps its ``run``."""
        if "run" not in self._cube.coords or self._cube["run"].dims != ("sample",):
            return {}
        runs = [run_name(str(run)) for run in self._cube["run"].values]
        return dict(zip(runs, self.labels["sample"].values, strict=True))
