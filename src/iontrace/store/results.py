"""Opening a finished result."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import xarray as xr

from iontrace.errors import InputError
from iontrace.paths import PathLike
from iontrace.schema import (
    ALIGNED_RUNS,
    CUBE,
    EVIDENCE,
    FEATURES,
    ION_FIT,
    LIBRARY,
    NORMALIZATION,
    PROTEINS,
    RUNS,
    Schema,
)
from iontrace.store.datasets import read_dataset
from iontrace.store.layout import finished_store

#: In the record of a result of runs whose cube was then changed in Python, so that it no longer follows from them.
CHANGED_CUBE = "has_changed_cube"


def open_cube(path: PathLike) -> xr.Dataset:
    """Open a result's raw ion intensities lazily, with the normalisation that was fitted to them.

    Parameters
    ----------
    path
        A result folder.

    Returns
    -------
    xarray.Dataset
        ``intensity`` for each sample and ion, on Dask, with ``log2_shift`` and any drift or curve.
        ``normalized`` applies those.

    Examples
    --------
    >>> import iontrace as it
    >>> it.open_cube("result").intensity.dims
    ('sample', 'ion')
    """
    cube, normalization = open_datasets(path, CUBE, NORMALIZATION)
    return cube.assign(normalization.data_vars).assign_attrs(normalization.attrs)


def open_proteins(path: PathLike, *, with_ions: bool = False) -> xr.Dataset:
    """Open a result's proteins lazily.

    Parameters
    ----------
    path
        A result folder.
    with_ions
        Add each ion's shift, and whether it was used.

    Returns
    -------
    xarray.Dataset
        ``intensity`` and ``n_ions`` for each sample and protein, on Dask, as ``quantify`` returns them.

    Examples
    --------
    >>> import iontrace as it
    >>> it.open_proteins("result").condition.values.tolist()
    ['A', 'A', 'B', 'B']
    """
    proteins, ion_fit = open_datasets(path, PROTEINS, ION_FIT)
    return proteins.merge(ion_fit) if with_ions else proteins


def open_evidence(path: PathLike) -> xr.Dataset:
    """Open what ``run`` measured for each run and ion, lazily.

    Parameters
    ----------
    path
        The folder of a result of ``run``.

    Returns
    -------
    xarray.Dataset
        ``area``, ``origin`` and each peak's other measures, on Dask, with the library's variables. Each run has its
        ``sample``, and the design's ``condition``, ``replicate``, ``batch`` and ``fraction``. Fractions share their
        sample. A labelled run has the name of its mixture, and an empty condition unless its channels share one.

    Examples
    --------
    >>> import iontrace as it
    >>> evidence = it.open_evidence("result")
    >>> evidence.area.sel(run=evidence.condition == "B").sample.values.tolist()
    ['B1', 'B2']
    """
    evidence, library = open_datasets(path, EVIDENCE, LIBRARY)
    store, record = finished_store(path)
    evidence = evidence.merge(library, compat="override", join="exact")
    evidence = evidence.assign_coords(samples_of_runs(store, record).coords)
    evidence = evidence.assign_attrs(labels=record["settings"].get("labels") or "")
    evidence.encoding["source"] = str(store.absolute())  # as xarray's own readers do; `plot_xics` finds the maps by it
    return evidence


def open_features(path: PathLike) -> xr.Dataset:
    """Open the unidentified features of a result lazily.

    Parameters
    ----------
    path
        The folder of a result of ``run`` with ``transfer="demixq"``.

    Returns
    -------
    xarray.Dataset
        ``area`` and ``q_value`` for each run and feature, on Dask, with each feature's m/z, charge and time.

    Examples
    --------
    >>> import iontrace as it
    >>> proteins = it.run("data/runs", ids="data/psms.tsv", transfer="demixq", out="demixq")
    >>> it.open_features("demixq").area.dims
    ('run', 'feature')
    """
    return open_datasets(path, FEATURES)[0]


def samples_of_runs(store: Path, record: dict[str, Any]) -> xr.Dataset:
    """The ``sample`` of each run but the library runs, and whatever else the design says of it.

    A labelled run holds several samples. It gets the name of their mixture, and any other label only if they share it.
    """
    runs = open_variables(store, RUNS, ["run_sample", "fraction"])
    run_samples = runs["run_sample"].values
    names = run_samples[run_samples != ""].tolist()
    cube = open_variables(store, CUBE, ["sample", "condition", "replicate", "batch", "mixture"])
    is_labelled = record["settings"].get("labels") and "mixture" in cube.coords
    samples = cube["mixture" if is_labelled else "sample"].values.tolist()
    if not record.get(CHANGED_CUBE):
        # A later design may have renamed the samples. They are still in the order of their first runs.
        current = dict(zip(dict.fromkeys(names), dict.fromkeys(samples), strict=True))
        names = [current[name] for name in names]
    labels = {"sample": names}
    for role in ("condition", "replicate", "batch"):
        if role in cube.coords:
            shared: dict[str, str] = {}
            for sample, label in zip(samples, cube[role].values, strict=True):
                shared[sample] = label if shared.get(sample, label) == label else ""
            labels[role] = [shared.get(name, "") for name in names]
    if any(fractions := runs["fraction"].values[run_samples != ""].tolist()):
        labels["fraction"] = fractions
    return ALIGNED_RUNS.build(None, **labels)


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
