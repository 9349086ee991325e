"""How large a table or a stored cube is."""

from pathlib import Path

import xarray as xr

from iontrace.errors import counted
from iontrace.io.ions.table import TableSize, estimate_ion_table, read_ion_table
from iontrace.pipeline.forecast.forecast import Size
from iontrace.schema import CUBE
from iontrace.settings import TableSettings
from iontrace.store.results import open_datasets

#: A plan reads a table in full if it has no more cells than this.
_MOST_CELLS_READ = 1 << 24


def of_labels(labels: xr.Dataset, *, is_stored: bool = False) -> Size:
    n_samples, n_ions = labels.sizes["sample"], labels.sizes["ion"]
    description = f"{counted(n_samples, 'sample')} and {counted(n_ions, 'ion')}"
    return Size(description, n_samples, n_ions, len(set(labels["protein"].values)), is_stored=is_stored)


def of_result(result: Path) -> Size:
    return of_labels(open_datasets(result, CUBE)[0], is_stored=True)


def of_table(path: Path, settings: TableSettings | None = None) -> Size:
    """For a plan. A small table is read as the job would read it, so that it has the job's samples and refusals."""
    size = estimate_ion_table(path, settings)
    if size.is_exact and size.n_samples * size.n_ions <= _MOST_CELLS_READ:
        cube = read_ion_table(path, settings).cube
        size = size._replace(n_samples=cube.sizes["sample"], n_ions=cube.sizes["ion"])
    return _described(size)


def estimate_of_table(path: Path, settings: TableSettings) -> Size:
    """For a job that is about to read the table."""
    return _described(estimate_ion_table(path, settings))


def _described(size: TableSize) -> Size:
    n_samples = max(size.n_samples, 1)
    n_ions = max(size.n_ions, 1)
    n_proteins = max(size.n_proteins, 1)
    description = f"{'' if size.is_exact else 'about '}{counted(n_samples, 'sample')} and {counted(n_ions, 'ion')}"
    return Size(description, n_samples, n_ions, n_proteins, scratch_bytes=max(size.spill_bytes, 1))
