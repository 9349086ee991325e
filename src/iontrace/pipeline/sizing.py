"""How large a table or a stored cube is."""

from pathlib import Path

import xarray as xr

from iontrace.errors import counted
from iontrace.io.ion_table import estimate_ion_table
from iontrace.pipeline.forecast import Size
from iontrace.schema import CUBE
from iontrace.settings import TableSettings
from iontrace.store.results import open_datasets


def of_labels(labels: xr.Dataset, *, is_stored: bool = False) -> Size:
    n_samples, n_ions = labels.sizes["sample"], labels.sizes["ion"]
    description = f"{counted(n_samples, 'sample')} and {counted(n_ions, 'ion')}"
    return Size(description, n_samples, n_ions, len(set(labels["protein"].values)), is_stored=is_stored)


def of_result(result: Path) -> Size:
    return of_labels(open_datasets(result, CUBE)[0], is_stored=True)


def of_table(path: Path, settings: TableSettings | None = None) -> Size:
    size = estimate_ion_table(path, settings)
    n_samples, n_ions, n_proteins = (max(count, 1) for count in size[:3])
    description = f"{'' if size.is_exact else 'about '}{counted(n_samples, 'sample')} and {counted(n_ions, 'ion')}"
    return Size(description, n_samples, n_ions, n_proteins, scratch_bytes=max(size.spill_bytes, 1))
