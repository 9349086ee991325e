"""Opening a finished result."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import xarray as xr

from iontrace.errors import InputError
from iontrace.schema import CUBE, EVIDENCE, FEATURES, ION_FIT, LIBRARY, NORMALIZATION, PROTEINS, RUNS, Schema
from iontrace.settings import PathLike
from iontrace.store.datasets import read_dataset
from iontrace.store.layout import finished_store


def open_cube(path: PathLike) -> xr.Dataset:
    """Open a result's raw ion intensities lazily, with the normalisation that was applied to them."""
    cube, normalization = open_datasets(path, CUBE, NORMALIZATION)
    return cube.assign(normalization.data_vars).assign_attrs(normalization.attrs)


def open_proteins(path: PathLike, *, with_ions: bool = False) -> xr.Dataset:
    """Open a result's proteins lazily, as ``quantify`` returns them."""
    proteins, ion_fit = open_datasets(path, PROTEINS, ION_FIT)
    return proteins.merge(ion_fit) if with_ions else proteins


def open_evidence(path: PathLike) -> xr.Dataset:
    """Open what ``run`` measured for each run and ion, lazily, with the library's variables."""
    evidence, library = open_datasets(path, EVIDENCE, LIBRARY)
    return evidence.merge(library, compat="override", join="exact")


def open_features(path: PathLike) -> xr.Dataset:
    """Open the unidentified features of a result of ``transfer="demixq"``, lazily."""
    return open_datasets(path, FEATURES)[0]


def library_run_names(store: Path, record: dict[str, Any]) -> list[str]:
    """The runs that only gave identifications. A design may have rows for them, but they are no samples."""
    if RUNS.name not in record["datasets"]:
        return []
    runs = open_variables(store, RUNS, ["run", "run_sample"])
    return runs["run"].values[runs["run_sample"].values == ""].tolist()


def open_variables(store: Path, schema: Schema, names: Collection[str]) -> xr.Dataset:
    """Only some variables of a dataset. Those that are not tiled are loaded, which for all can be much."""
    some = Schema(schema.name, *(schema[name] for name in names))
    return read_dataset(store / schema.name, some, store / schema.name)


def open_datasets(path: PathLike, *schemas: Schema) -> list[xr.Dataset]:
    store, record = finished_store(path)
    for schema in schemas:
        if schema.name not in record["datasets"]:
            command = "iontrace run --transfer demixq" if schema is FEATURES else "iontrace run"
            raise InputError(f"{Path(path)}: the result has no {schema.name}. Only `{command}` measures that.")
    return [read_dataset(store / s.name, s, store / s.name) for s in schemas]
