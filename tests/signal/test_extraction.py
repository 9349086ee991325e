"""XICs of a library or evidence, in one map or lazily in many, against a search of every peak."""

import os
import shutil
from pathlib import Path

import cloudpickle
import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from distributed import Client
from zarr.storage import ZipStore

import iontrace as it
from benchmarks.faults import loopback_cluster
from iontrace.backends.protocol import is_on_device
from iontrace.pipeline import open_maps as opening
from iontrace.schema import RUNS
from iontrace.store import map_archive
from iontrace.store.datasets import write_dataset
from iontrace.store.results import open_datasets
from tests import manual
from tests.made_up import STEP, map_of
from tests.store.test_released_stores import KINDS, unpacked

NAN = np.nan


@pytest.fixture(scope="module")
def study(small_cohort, tmp_path_factory):
    """A folder with `data` and its `result`."""
    folder = tmp_path_factory.mktemp("study")
    data = shutil.copytree(small_cohort, folder / "data")
    it.run(data / "runs", ids=data / "psms.tsv", design=data / "design.tsv", out=folder / "result", workers=1)
    return folder


@pytest.fixture(scope="module")
def evidence(study):
    return it.open_evidence(study / "result").isel(ion=slice(None, None, 10))


@pytest.fixture(scope="module")
def expected(study, evidence):
    return it.extract_xics(it.open_maps(study / "result"), evidence, backend="numpy").compute(scheduler="synchronous")


def searched(lcms, mz, charge, centre, n_points, ppm=10, window_seconds=120):
    """One target's three isotopes and their times, from a look at every peak."""
    xic, times = np.full((3, n_points), NAN), np.full(n_points, NAN)
    scan_of_peak = np.repeat(np.arange(lcms.sizes["scan"]), lcms.n_peaks.values)
    scans = np.flatnonzero(np.abs(lcms.rt_seconds.values - centre) <= window_seconds / 2)
    times[: scans.size] = lcms.rt_seconds.values[scans]
    for isotope in range(3):
        wanted = mz + isotope * STEP / charge
        is_near = np.abs(lcms.mz.values.astype(float) - wanted) <= wanted * ppm * 1e-6
        current = np.bincount(scan_of_peak, lcms.intensity.values * is_near, lcms.sizes["scan"])
        xic[isotope, : scans.size] = current[scans]
    return xic, times


def steady(rt_seconds, run="", mz=500):
    """A map with one peak in each scan, whose intensity is the scan's time plus 1."""
    return map_of([[(mz, seconds + 1)] for seconds in rt_seconds], rt_seconds).assign_attrs(run=run)


def library_of(seconds, **columns):
    columns = {"mz": [500.0] * len(seconds), "reference_rt_seconds": seconds, **columns}
    return xr.Dataset({name: ("ion", values) for name, values in columns.items()}, {"ion": list("xyz")[: len(seconds)]})


def traces(maps, targets, **options):
    options = {"window_seconds": 2, "n_isotopes": 1} | options
    return it.extract_xics(maps, targets, **options).isel(isotope=0)


def refuse_to_compute(*_, **__):
    raise AssertionError("something was computed")


def test_a_results_xics_are_those_of_a_search_of_every_peak(study, evidence, expected):
    assert expected.dims == ("run", "target", "isotope", "point")
    assert expected.run.values.tolist() == ["A1", "A2", "B1", "B2"]
    assert expected.target.values.tolist() == expected.ion.values.tolist() == evidence.ion.values.tolist()
    (runs,) = open_datasets(study / "result", RUNS)
    cells = evidence.compute()
    assert 0 < cells.apex_rt_seconds.isnull().mean() < 0.5
    for run in expected.run.values:
        lcms = it.read_map(study / f"data/runs/{run}.mzML")
        fit = {name: runs[name].sel(run=run).dropna("knot").values for name in runs if "knot" in runs[name].dims}
        # The warp, inverted by brute force.
        grid = np.arange(-1000, 10_000, 0.01)
        consensus = grid + np.interp(grid, fit["warp_rt_seconds"], fit["warp_offset_seconds"])
        for ion in cells.ion.values:
            cell, found = cells.sel(run=run, ion=ion), expected.sel(run=run, target=ion)
            warped = np.interp(cell.reference_rt_seconds.item(), consensus, grid)
            centre = np.nan_to_num(cell.apex_rt_seconds.item(), nan=warped)
            np.testing.assert_allclose(found.centre_rt_seconds, centre, atol=0.01)
            error_ppm = np.interp(np.nan_to_num(centre), fit["drift_rt_seconds"], fit["drift_ppm"])
            error_ppm += np.interp(cell.mz.item(), fit["bias_mz"], fit["bias_ppm"])
            mz = cell.mz.item() * (1 + 1e-6 * error_ppm)
            xic, times = searched(lcms, mz, cell.charge.item(), centre, found.sizes["point"])
            np.testing.assert_allclose(found, xic, rtol=1e-6)
            np.testing.assert_allclose(found.rt_seconds, times, rtol=1e-6)
    has_signal = expected.fillna(0).sum(["isotope", "point"]).values > 0
    assert has_signal[cells.area.notnull().values].all()


def test_every_backend_gives_the_same_lazy_xics(backend, study, evidence, expected):
    xics = it.extract_xics(it.open_maps(study / "result"), evidence, backend=backend.name)
    assert xics.chunks[0] == (1, 1, 1, 1)
    assert xics.attrs["backend"] == backend.name
    xr.testing.assert_allclose(xics.compute(scheduler="threads"), expected)


def test_a_graph_for_cuda_is_built_without_a_device_and_runs_on_the_emulator(emulated, study, evidence, expected):
    emulated.n_devices = 0
    shipped = cloudpickle.dumps(it.extract_xics(it.open_maps(study / "result"), evidence, backend="cuda"))
    with pytest.raises(it.InputError, match="no usable CUDA device"):
        cloudpickle.loads(shipped).compute()
    emulated.n_devices = 1
    # A process's first use of a device launches the kernels to check them too.
    cloudpickle.loads(shipped).compute()
    emulated.launches.clear()
    xr.testing.assert_allclose(cloudpickle.loads(shipped).compute(), expected)
    assert emulated.launches["extract_xics", 0] == 4


def test_maps_on_the_device_give_lazy_xics_on_the_device(cuda):
    maps = {"slow": steady([0, 2, 4]), "fast": steady([0, 1, 2, 3])}
    moved = {
        run: lcms.copy(data={name: cuda.xp.asarray(variable.values) for name, variable in lcms.items()})
        for run, lcms in maps.items()
    }
    xics = it.extract_xics(moved, library_of([2.0]), n_isotopes=1).data
    assert is_on_device(xics)
    np.testing.assert_array_equal(cuda.to_host(xics.compute())[:, 0, 0], [[1, 3, 5, NAN], [1, 2, 3, 4]])


def test_worker_processes_give_the_same_xics(study, evidence, expected):
    xics = it.extract_xics(it.open_maps(study / "result"), evidence, backend="numpy")
    xr.testing.assert_identical(xics.compute(scheduler="processes", num_workers=1), expected)


def test_a_real_cluster_gives_the_same_xics(study, evidence, expected, tmp_path, monkeypatch):
    # Paths are relative to a folder that the workers are not in.
    monkeypatch.chdir(study)
    stored, files = it.open_maps("result"), it.open_maps("data/runs")
    (runs,) = open_datasets("result", RUNS)
    with loopback_cluster(tmp_path) as (scheduler_file, _), Client(scheduler_file=str(scheduler_file)) as client:
        persisted = {run: lcms.persist() for run, lcms in stored.items()}
        for xics in (
            it.extract_xics(stored, evidence, backend="numpy"),
            it.extract_xics(files, evidence, runs=runs, backend="numpy"),
            it.extract_xics(persisted, evidence.persist(), backend="numpy"),
        ):
            xr.testing.assert_identical(xics.compute(), expected)
        counts = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert len(counts) == 2
    assert all(counts.values())


def test_1000_stored_maps_are_built_without_their_peaks_and_one_run_is_one_task(tmp_path, monkeypatch):
    store = unpacked("v3", tmp_path) / "store.zarr"
    first_map = next(iter(it.open_maps(store).values())).compute()
    library = it.open_evidence(store).drop_dims("run")
    (runs,) = open_datasets(store, RUNS)
    names = [f"run{number:04}" for number in range(1000)]
    for name in names:
        os.link(store / "maps" / runs.map_file.values[0], store / "maps" / name)
    many = runs.isel(run=[0] * 1000).assign_coords(run=names, map_file=("run", names))
    write_dataset(store / "runs", RUNS, many)

    reads = []
    get = ZipStore._get
    monkeypatch.setattr(
        ZipStore,
        "_get",
        lambda self, key, *more, **named: reads.append((self.path.name, key)) or get(self, key, *more, **named),
    )
    read_variable = map_archive._read_variable
    monkeypatch.setattr(
        map_archive,
        "_read_variable",
        lambda archive, stream, name: (
            reads.append((Path(stream.name).name, f"{name}/c/0")) or read_variable(archive, stream, name)
        ),
    )
    with dask.config.set(scheduler=refuse_to_compute):
        xics = it.extract_xics(it.open_maps(store), library, backend="numpy")
        assert "run0999" in repr(xics)
    assert xics.chunks[0] == (1,) * 1000
    assert {file for file, _ in reads} == set(names)
    assert {key.partition("/")[0] for _, key in reads} == {"rt_seconds", "faims_volts"}

    reads.clear()
    tasks = []
    with Callback(pretask=lambda key, *_: tasks.append(key)), dask.config.set({"optimization.fuse.active": False}):
        one_run = xics.sel(run="run0617").compute(scheduler="synchronous")
    assert [key[1] for key in tasks if key[0].startswith("extract-xics")] == [617]
    # Three more steps for each of the intensities and the two time coordinates only index that task's result.
    assert len(tasks) <= 1 + 3 * 3
    assert [file for file, key in reads if key == "mz/c/0"] == ["run0617"]
    assert {file for file, _ in reads} == {"run0617"}
    alone = it.extract_xics(first_map, library, n_points=xics.sizes["point"], backend="numpy")
    assert alone.max() > 0
    xr.testing.assert_identical(one_run.drop_vars("run"), alone)


def test_evidence_is_not_read_until_the_xics_are(study, evidence, expected):
    maps = it.open_maps(study / "result")
    with dask.config.set(scheduler=refuse_to_compute):
        of_mapping = it.extract_xics(maps, evidence, backend="numpy")
        of_dict = it.extract_xics({run: maps[run] for run in ("B2", "A1")}, evidence, backend="numpy")
    assert isinstance(of_mapping.rt_seconds.data, da.Array)
    xr.testing.assert_identical(of_dict.compute(), expected.sel(run=["B2", "A1"], point=slice(of_dict.sizes["point"])))


def test_run_files_are_not_read_beforehand_if_the_number_of_points_is_given(study, evidence, monkeypatch):
    read = []
    monkeypatch.setattr(opening, "read_map", lambda path: read.append(path.stem) or it.read_map(path))
    xics = it.extract_xics(it.open_maps(study / "data/runs"), evidence, n_points=500)
    assert read == []
    assert xics.sel(run="B1").compute().max() > 0
    assert read == ["B1"]
    with pytest.raises(it.InputError, match=r"run 'A1' has \d+ scans, but n_points is 5"):
        it.extract_xics(it.open_maps(study / "data/runs/A1.mzML"), evidence, n_points=5).compute()


@pytest.mark.parametrize("fixture", ["v1", f"v2-{KINDS[1]}"])
def test_a_released_result_shows_signal_wherever_it_has_an_area(fixture, tmp_path):
    unpacked(fixture, tmp_path)
    result = tmp_path / "result" if "-" in fixture else tmp_path
    evidence = it.open_evidence(result)
    heights = it.extract_xics(it.open_maps(result), evidence, window_seconds=10).fillna(0).max(["isotope", "point"])
    has_area = evidence.area.notnull().values
    assert has_area.any()
    assert (heights.sel(run=evidence.run).values[has_area] > 0).all()


def test_a_window_is_centred_on_the_apex_or_else_on_the_consensus_time_in_the_run():
    seconds = np.arange(100.0)
    early = steady(seconds, "early").assign(warp_rt_seconds=("knot", [0, NAN]), warp_offset_seconds=("knot", [7, NAN]))
    maps = {"early": early, "plain": steady(seconds, "plain")}
    library = library_of([20, 50, NAN])
    apex = xr.DataArray([[22, NAN, NAN], [NAN, 41, 80]], {"run": ["plain", "early"]}, ("run", "ion"))
    evidence = library.assign(apex_rt_seconds=apex)
    for targets, centres in [
        (library, [[13, 43, NAN], [20, 50, NAN]]),
        (library.to_dataframe().reset_index(), [[13, 43, NAN], [20, 50, NAN]]),
        (evidence, [[13, 41, 80], [22, 50, NAN]]),
        (evidence.transpose().chunk(ion=2), [[13, 41, 80], [22, 50, NAN]]),
        (evidence.drop_vars("reference_rt_seconds"), [[NAN, 41, 80], [22, NAN, NAN]]),
        (evidence.sel(run="plain"), [[13, 43, NAN], [22, 50, NAN]]),
        (evidence.sel(ion="y"), [[41], [50]]),
        (evidence.assign(rt_seconds=60), [[60] * 3] * 2),
    ]:
        xics = traces(maps, targets).compute()
        np.testing.assert_array_equal(xics.centre_rt_seconds, centres)
        np.testing.assert_array_equal(xics.rt_seconds, np.add.outer(centres, [-1, 0, 1]))
        np.testing.assert_array_equal(xics, xics.rt_seconds + 1)
        for run, lcms in maps.items():
            np.testing.assert_array_equal(traces(lcms, targets), xics.sel(run=run))


def test_only_a_library_without_any_time_is_traced_over_the_whole_run_and_it_is_said(caplog):
    lcms = steady(np.arange(10.0))
    for maps in (lcms, {"a": lcms}):
        caplog.clear()
        assert traces(maps, library_of([5, NAN])).count() == 3
        assert not caplog.text
        assert traces(maps, library_of([NAN, NAN])).count() == 20
        assert "traced over the whole run" in caplog.text


def test_the_public_steps_give_the_xics_of_the_result(study, evidence, expected):
    maps = it.open_maps(study / "data/runs")
    psms = it.read_psms(study / "data/psms.tsv")
    library = it.build_library(psms)
    assert it.extract_xics(maps, library, ppm=10).sel(run="A1").max() > 0
    peaks = it.measure_ions(maps, psms, library)
    runs = it.align_runs(peaks, maps, design=study / "data/design.tsv")
    matched = it.match_between_runs(maps, peaks, runs, library).sel(ion=evidence.ion.values)
    xr.testing.assert_allclose(it.extract_xics(maps, matched, runs=runs).compute(), expected)


def test_a_librarys_mz_and_mobility_are_moved_into_the_run_and_a_tables_are_not():
    shifted_mz = 500 * (1 + 30e-6)
    lcms = map_of([[(500, 1), (shifted_mz, 2), (shifted_mz, 4)]], [0]).assign(
        mobility=("peak", np.float32([1.0, 1.0, 1.2])),
        drift_rt_seconds=("knot", [0.0]),
        drift_ppm=("knot", [20.0]),
        bias_mz=("knot", [500.0]),
        bias_ppm=("knot", [10.0]),
        mobility_factor=1.2,
    )
    assert traces({"a": lcms}, library_of([0, 0], reference_mobility=[1, NAN])).values.ravel().tolist() == [4, 6]
    assert traces({"a": lcms}, {"mz": 500, "rt_seconds": 0, "mobility": 1}).values.ravel().tolist() == [1]


def test_each_ion_is_traced_at_its_own_faims_voltage(backend):
    both = steady(np.arange(6.0)).assign(faims_volts=("scan", np.float32([-45.1, -65] * 3)))
    maps = {"both": both, "one": both.isel(scan=both.faims_volts == -65), "without": steady([2.0])}
    library = library_of([2, 2, 2], faims_volts=[-45.1, -65, -80])
    nothing = [NAN] * 3
    np.testing.assert_array_equal(
        traces(maps, library, window_seconds=4, backend=backend.name),
        [[[1, 3, 5], [2, 4, NAN], nothing], [nothing, [2, 4, NAN], nothing], [[3, NAN, NAN]] * 3],
    )
    with pytest.raises(it.InputError, match="run 'both' alternate between FAIMS voltages"):
        traces(maps, library_of([2]))


def test_runs_with_different_scan_rates_keep_their_own_scans():
    maps = {"fast": steady(np.arange(0, 5, 0.5)), "slow": steady([0.0, 2.0, 4.0])}
    xics = traces(maps, {"mz": 500, "rt_seconds": 2}).isel(target=0)
    np.testing.assert_array_equal(xics.rt_seconds, [[1, 1.5, 2, 2.5, 3], [2, NAN, NAN, NAN, NAN]])
    assert traces(maps, {"mz": 500}).count("point").values.tolist() == [[10], [3]]
    assert traces(maps, library_of([2.0]).isel(ion=[])).compute().shape == (2, 0, 5)


@pytest.mark.parametrize(
    ("maps", "targets", "options", "message"),
    [
        ({}, library_of([1]), {}, "There are no maps"),
        ({"a": "a.mzML"}, library_of([1]), {}, "Run 'a': The map is a str"),
        (None, "result", {}, "The targets are a str"),
        (None, {"mz": "heavy"}, {}, "'mz' must be one finite number"),
        (None, {"mz": [500], "apex_rt_seconds": [1]}, {}, "not a time for each named run and ion"),
        (None, library_of([1], apex_rt_seconds=[1]).assign_coords(run="b"), {}, "no run 'a', only 'b'"),
        (None, library_of([1]), {"runs": ["a"]}, "`runs` holds no time warps"),
        (None, library_of([1]), {"runs": RUNS.build(run=["b"], warp_rt_seconds=[[0]])}, "`runs` has no run 'a'"),
        (None, library_of([1]), {"n_points": 2.5}, "must be a whole number"),
    ],
)
def test_bad_input_is_refused_before_anything_is_computed(maps, targets, options, message):
    lcms = steady([0.0, 1.0], "a")
    for given in [lcms, {"a": lcms}] if maps is None else [maps]:
        with pytest.raises(it.InputError, match=message):
            traces(given, targets, **options)


def test_the_examples_of_the_manual_run(study, monkeypatch):
    monkeypatch.chdir(study)
    names = manual.execute("chromatograms.md")
    assert names["xics"].dims == ("run", "target", "isotope", "point")
    assert names["one_ion"].dims == ("run", "isotope", "point")
    assert names["one_ion"].max() > 0
    assert names["heights"].dims == ("run", "target")
