"""The chromatograms of many maps as Dask arrays, with one task that reads and traces each run.

The graph holds paths, names and NumPy arrays, but no open file, backend or device, so any scheduler can run it.
"""

import uuid
from collections.abc import Mapping
from dataclasses import dataclass
from operator import getitem
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask._task_spec import DataNode, Task, TaskRef
from dask.highlevelgraph import HighLevelGraph

from iontrace.backends.choice import choose_backend
from iontrace.errors import InputError
from iontrace.schema import MAP
from iontrace.signal.lazy_maps import LazyMaps, MapSource
from iontrace.signal.run_xics import XicSettings, most_points, trace_run
from iontrace.signal.xic_targets import Apexes, RunScales, XicTargets, place_in_run


class LazyXics(NamedTuple):
    #: (run, target, isotope, point)
    intensity: da.Array
    #: (run, target, point)
    rt_seconds: da.Array
    #: (run, target)
    centre_rt_seconds: da.Array


@dataclass(frozen=True)
class _GivenMap:
    """A map that the caller has opened. It is its own source, and holds whatever a source is asked for."""

    lcms: xr.Dataset

    def open(self) -> xr.Dataset:
        return self.lcms

    def load(self) -> xr.Dataset:
        return self.lcms

    def scan_times(self) -> xr.Dataset:
        return self.lcms

    def fit(self) -> xr.Dataset:
        return self.lcms


def map_sources(maps: Mapping[str, xr.Dataset]) -> dict[str, MapSource]:
    """Where each run's map comes from. Those of ``open_maps`` are not opened."""
    if not maps:
        raise InputError("There are no maps. Check the selection that made them.")
    if isinstance(maps, LazyMaps):
        return {run: maps.source(run) for run in maps}
    sources: dict[str, MapSource] = {}
    for run, lcms in maps.items():
        try:
            MAP.validate(lcms)
        except InputError as fault:
            raise InputError(f"Run {run!r}: {fault}") from None
        sources[run] = _GivenMap(lcms)
    return sources


def lazy_xics(
    sources: Mapping[str, MapSource],
    scales: Mapping[str, RunScales],
    targets: XicTargets,
    apexes: Apexes | None,
    settings: XicSettings,
    backend_name: str,
    meta: Any,
) -> LazyXics:
    """``meta`` is an array of the kind that the intensities are to be: NumPy or CuPy."""
    apex_rows = {run: apexes.row(run, scales[run]) if apexes else None for run in sources}
    n_points = settings.n_points or max(
        most_points(source.scan_times(), targets, settings.window_seconds, run) for run, source in sources.items()
    )
    settings = settings._replace(n_points=n_points)

    token = uuid.uuid4().hex
    task_name = f"extract-xics-{token}"
    targets_key = f"xic-targets-{token}"
    tasks: dict[Any, Any] = {targets_key: DataNode(targets_key, targets)}
    inputs: list[Any] = []
    apex_seconds = apexes.seconds if apexes else None
    if isinstance(apex_seconds, da.Array):
        apex_seconds = apex_seconds.rechunk((1, -1), method="tasks")
        inputs.append(apex_seconds)

    for at, (run, source) in enumerate(sources.items()):
        row = apex_rows[run]
        if row is None or apex_seconds is None:
            run_apexes = None
        elif isinstance(apex_seconds, da.Array):
            run_apexes = TaskRef((apex_seconds.name, row, 0))
        else:
            run_apexes = apex_seconds[row]
        source_without_lazy, lazy_variables = _take_lazy_variables(source)
        inputs += lazy_variables.values()
        variable_refs: dict[str, Any] = {name: TaskRef((values.name, 0)) for name, values in lazy_variables.items()}
        tasks[task_name, at] = Task(
            (task_name, at),
            _RunTracer(run, source_without_lazy, scales[run], settings, backend_name),
            TaskRef(targets_key),
            run_apexes,
            **variable_refs,
        )
    graph = HighLevelGraph.from_collections(task_name, tasks, inputs)

    def output(position: int, label: str, block_shape: tuple[int, ...], dtype: str, like: Any) -> da.Array:
        name = f"xic-{label}-{token}"
        layer: dict[Any, Task] = {}
        for at in range(len(sources)):
            key = (name, at, *[0] * len(block_shape))
            layer[key] = Task(key, getitem, TaskRef((task_name, at)), position)
        with_layer = HighLevelGraph({**graph.layers, name: layer}, {**graph.dependencies, name: {task_name}})
        chunks = ((1,) * len(sources), *((size,) for size in block_shape))
        return da.Array(with_layer, name, chunks, meta=da.utils.meta_from_array(like, len(chunks), dtype))

    n_targets = targets.mz.size
    on_host = np.empty(0)
    return LazyXics(
        intensity=output(0, "intensity", (n_targets, settings.n_isotopes, n_points), "float32", meta),
        rt_seconds=output(1, "times", (n_targets, n_points), "float32", on_host),
        centre_rt_seconds=output(2, "centres", (n_targets,), "float64", on_host),
    )


def _take_lazy_variables(source: MapSource) -> tuple[MapSource, dict[str, da.Array]]:
    """A given map's Dask arrays become inputs of its task, since a task should start no computation of its own."""
    if not isinstance(source, _GivenMap):
        return source, {}
    variables = source.lcms.variables
    lazy = {v.name: variables[v.name].data for v in MAP if v.name in variables and variables[v.name].chunks}
    on_dask = [name for name, variable in variables.items() if variable.chunks]
    whole = {name: values.rechunk(-1, method="tasks") for name, values in lazy.items()}
    return _GivenMap(source.lcms.drop_vars(on_dask)), whole


@dataclass(frozen=True, eq=False)
class _RunTracer:
    """One run's task."""

    run: str
    source: MapSource
    scales: RunScales
    settings: XicSettings
    backend_name: str

    def __call__(self, targets: XicTargets, apex_seconds: Any, **map_variables: Any) -> tuple[Any, Any, Any]:
        """The run's block of each array of ``LazyXics``."""
        backend = choose_backend(self.backend_name, "runs").backend
        lcms = self.source.load().assign({name: (MAP[name].dims, values) for name, values in map_variables.items()})
        placed = place_in_run(targets, self.scales, apex_seconds)
        xics = trace_run(lcms, placed, self.settings, backend, self.run)
        return xics.intensity[None], xics.rt_seconds[None], placed.centres[None]
