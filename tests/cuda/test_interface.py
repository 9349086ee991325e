from functools import partial

import cloudpickle
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import iontrace as it
from benchmarks import backends
from benchmarks.harness import Bench
from iontrace.backends.protocol import is_on_device
from iontrace.quant import blocks
from tests.cuda.emulator.stand_in import cupy
from tests.made_up import ion_table, map_of

SIZES = [3, 14, 7, 1, 30, 2]


def proteins_of(array, protein, **options):
    cube = it.normalize(it.make_cube(array, protein=protein), housekeeping=protein[:30], **options)
    return cube, it.quantify(cube, with_ions=True, **options)


def on_host(dataset, backend):
    assert all(is_on_device(variable.data) for variable in dataset.data_vars.values())
    return dataset.copy(data={name: backend.to_host(variable.data) for name, variable in dataset.items()})


@pytest.mark.parametrize("lazy", [False, True])
def test_a_cube_on_the_device_gives_results_on_the_device(cuda, lazy, monkeypatch):
    values, protein = ion_table(64, SIZES)
    monkeypatch.setattr(blocks, "LAZY_BLOCK_CELLS", 1000)
    array = cuda.xp.asarray(values)
    results = proteins_of(da.from_array(array, (20, 25), asarray=False, name=False) if lazy else array, protein)
    for found, expected in zip(results, proteins_of(values, protein, backend="numpy"), strict=True):
        assert all(is_on_device(v.data) and blocks.is_lazy(v.data) == lazy for v in found.data_vars.values())
        xr.testing.assert_allclose(on_host(found.compute(), cuda), expected)
    assert results[1].attrs["backend"] == "cuda"
    np.testing.assert_array_equal(cuda.to_host(array), values)


@pytest.mark.parametrize("options", [{"method": "weighted", "min_ions": 2}, {"method": "farms", "fill_ions": "lowest"}])
def test_other_estimators_take_a_cube_on_the_device_and_leave_their_results_there(cuda, options):
    values, protein = ion_table(12, SIZES)
    cubes = [
        it.normalize(it.make_cube(own, protein=protein), method="quantile") for own in (cuda.xp.asarray(values), values)
    ]
    for work in (partial(it.quantify, **options), it.sum_peptides):
        xr.testing.assert_allclose(on_host(work(cubes[0]), cuda), work(cubes[1]))


def test_only_vectors_cross_to_the_host(emulated):
    values, protein = ion_table(300, [10] * 30)
    proteins_of(cupy.asarray(values), protein, backend="cuda")
    assert 0 < emulated.traffic["bytes_to_host"] < 80 * sum(values.shape) < values.nbytes / 7


def test_a_cube_on_the_host_gives_results_on_the_host(cuda):
    values, protein = ion_table(5, SIZES)
    for array in (values, da.from_array(values, (2, 20))):
        found = proteins_of(array, protein, backend="cuda")[1].compute()
        assert isinstance(found.intensity.data, np.ndarray)
        xr.testing.assert_allclose(found, proteins_of(values, protein, backend="numpy")[1])


def test_a_cpu_backend_does_not_copy_device_data_unasked(cuda):
    with pytest.raises(it.InputError, match="on a GPU, and the numba backend would have to copy"):
        it.quantify(it.make_cube(cuda.xp.asarray(np.ones((2, 2))), protein="PP"), backend="numba")


def test_xics_of_a_map_on_the_device_stay_there(cuda):
    lcms = map_of([[(500, 1), (600, 2)], [], [(500, 4)]], [0, 10, 20])
    moved = lcms.copy(data={name: cuda.xp.asarray(variable.values) for name, variable in lcms.items()})
    xics = it.extract_xics(moved, {"mz": cuda.xp.asarray(np.array([500.0, 600]))}, n_isotopes=1)
    assert is_on_device(xics.data)
    assert cuda.to_host(xics.data).tolist() == [[[1, 0, 4]], [[2, 0, 0]]]


def test_more_than_65535_samples(cuda):
    values, protein = ion_table(66_000, [2, 1])
    # Both keep traces of this length in float32.
    xr.testing.assert_allclose(
        *(proteins_of(values, protein, backend=name)[1] for name in ("cuda", "numba")), atol=1e-6
    )


def test_one_launch_covers_all_proteins_and_less_free_memory_means_more_batches(emulated):
    values, protein = ion_table(20, SIZES * 10)
    cube = it.make_cube(values, protein=protein)
    whole = it.quantify(cube, backend="cuda")
    assert emulated.launches["start_links", 0] == 1
    emulated.reported_bytes = 1 << 19
    xr.testing.assert_identical(it.quantify(cube, backend="cuda"), whole)
    assert emulated.launches["start_links", 0] > 5


def test_batches_halve_when_memory_runs_out(emulated):
    values, protein = ion_table(400, SIZES * 4)
    lcms, targets = (
        map_of([[(mz, 1) for mz in range(300, 900)]], [0]),
        {"mz": np.linspace(300, 900, 40_000)},
    )

    def work():
        return proteins_of(values, protein, backend="cuda")[1], it.extract_xics(
            lcms, targets, n_isotopes=1, backend="cuda"
        )

    expected, emulated.capacity_bytes = work(), 600_000
    for found, whole in zip(work(), expected, strict=True):
        xr.testing.assert_identical(found, whole)
    assert emulated.n_refusals >= 3
    emulated.capacity_bytes = 20_000
    with pytest.raises(it.InputError, match="ran out of memory on its smallest batch"):
        it.quantify(it.make_cube(values, protein=protein), backend="cuda")


def test_a_graph_is_built_without_a_device_and_runs_where_there_is_one(emulated):
    """As from a login node: nothing in the graph refers to a device or a loaded kernel."""
    values, protein = ion_table(5, SIZES)
    emulated.n_devices = 0
    shipped = cloudpickle.dumps(proteins_of(da.from_array(values, (2, 20)), protein, backend="cuda")[1])
    with pytest.raises(it.InputError, match="no usable CUDA device"):
        cloudpickle.loads(shipped).compute()
    emulated.n_devices = 1
    xr.testing.assert_allclose(cloudpickle.loads(shipped).compute(), proteins_of(values, protein, backend="numpy")[1])


@pytest.mark.parametrize("transfer", ["off", "frames"])
@pytest.mark.slow("emulated-off")
def test_a_cohort_gives_what_the_cpu_gives(cuda, transfer, small_cohort, tmp_path, cli):
    inputs = small_cohort / "runs/A*", "--ids", small_cohort / "psms.tsv"
    for name in ("cuda", "numba"):
        options = "--out", tmp_path / name, "--backend", name, "--transfer", transfer
        assert f"{name}: as asked" in cli("run", *inputs, *options)
    for opened in (it.open_evidence, it.open_proteins):
        xr.testing.assert_allclose(opened(tmp_path / "cuda"), opened(tmp_path / "numba"), atol=1e-4)


def test_each_worker_thread_keeps_to_one_gpu_and_all_are_used(emulated, small_cohort, tmp_path):
    emulated.n_devices = 2
    it.run(small_cohort / "runs", ids=small_cohort / "psms.tsv", out=tmp_path, backend="cuda", workers=2)
    assert emulated.launches["follow_peaks", 0] > 0 < emulated.launches["follow_peaks", 1]


@pytest.mark.gpu
@pytest.mark.parametrize("cuda", ["gpu"], indirect=True)
def test_the_backend_benchmark_runs_on_a_gpu(cuda, tmp_path, capsys):
    results = list(backends.run(Bench(tmp_path, quick=False)))
    with capsys.disabled():
        print("", *results, sep="\n")
    assert sum("cuda" in result.work for result in results) == 3


@pytest.mark.slow
def test_the_backend_benchmark_checks_cuda_against_the_cpu(emulated, small_cohort, tmp_path, monkeypatch):
    """Only that it works: the emulator's timings mean nothing."""
    monkeypatch.setattr(Bench, "simulated_run", lambda bench: small_cohort / "runs/A1.mzML")
    assert sum("cuda" in result.work for result in backends.compare(Bench(tmp_path, quick=True), repeats=1)) == 3
