"""An ion table on its way to the cube: streamed once into scratch files, from which any samples can be read."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from iontrace.io.files import head
from iontrace.io.ions.table import IonTable, read_spill, spill_ion_table
from iontrace.pipeline.cube import notes
from iontrace.pipeline.engine.job import Job
from iontrace.pipeline.engine.steps import CacheKey
from iontrace.pipeline.forecast import forecast, sizing
from iontrace.resources import available_cores
from iontrace.schema import CUBE
from iontrace.settings import TableSettings
from iontrace.store.files import bytes_under, checksum, remove
from iontrace.store.layout import file_fingerprint


@dataclass
class Spilled:
    """Reads as a sample × ion matrix."""

    folder: Path
    spill: Any

    def __getitem__(self, region: Any) -> NDArray[np.float32]:
        return read_spill(self.folder, self.spill, region[0])[:, region[1]]


class StagedTable:
    """The scratch files go when the job is done. Should a later job need them, it reads the table again."""

    def __init__(self, job: Job, path: Path, settings: TableSettings) -> None:
        self._job = job
        self.path = path
        self._is_checked = False
        self._settings = settings
        files = {"the file": CacheKey(file_fingerprint(path))}
        if groups := settings.protein_groups:
            head(Path(groups))  # says what is wrong with a file that cannot be read
            files["the protein groups"] = CacheKey(file_fingerprint(Path(groups)))
        self._step = job.step("table", **files, **asdict(settings))
        self._folder = self._step.folder / "scratch"
        table, self._checksums = self._step.once("Reading the table", self._read)
        self.made = self._step.made
        self.source = Spilled(self._folder, table.spill)
        self.labels: xr.Dataset = CUBE.build(sample=table.sample, protein=table.protein, ion=table.ion)
        job.summary.read += [
            table.description.about_file(path),
            notes.ion_table_size(
                n_samples=len(table.sample), n_ions=len(table.ion), n_proteins=len(set(table.protein))
            ),
        ]
        job.summary.left_out += table.left_out
        job.summary.warnings += table.warnings
        size = sizing.of_labels(self.labels)._replace(scratch_bytes=bytes_under(self._folder))
        forecast.require_room(job, forecast.of_cube(size, job.resources))

    def restore(self) -> None:
        """Read the table again if its scratch files are gone or damaged. Call this before ``source`` is read."""
        if self._is_checked:
            return
        self._is_checked = True
        if self._checksums != self._scratch_checksums():
            self._step.n_reused = 0
            table, self._checksums = self._step.once("Reading the table", self._read, again=True)
            self.source.spill = table.spill

    def _read(self) -> tuple[IonTable, dict[str, Any]]:
        remove(self._folder)
        self._folder.mkdir()
        resources = self._job.resources
        size = sizing.estimate_of_table(self.path, self._settings)
        forecast.require_room(self._job, forecast.of_cube(size, resources))
        self._is_checked = True
        # On a cluster, this process reads the table, with the cores that it has.
        workers = min(resources.workers, available_cores())
        table = spill_ion_table(
            self.path, self._folder, self._settings, memory_bytes=resources.working_bytes, workers=workers
        )
        return table, self._scratch_checksums()

    def _scratch_checksums(self) -> dict[str, Any]:
        return {path.name: checksum(path) for path in self._folder.glob("*")}
