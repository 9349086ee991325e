"""What crosses between the host and the device in a job, counted on the stand-in."""

import shutil

import numpy as np
import pytest
import xarray as xr

import iontrace as it
from iontrace.backends import get_backend
from iontrace.backends.cuda import feeders, transfers
from iontrace.pipeline.engine import plan
from iontrace.pipeline.engine.job import start_job
from iontrace.resources import Resources
from tests.made_up import ion_table

MOST_UPLOADS, MOST_DOWNLOADS = 40, 15
N_SAMPLES = 4100


def test_a_run_takes_few_transfers_and_its_map_goes_up_once_for_each_visit(emulated, small_cohort, tmp_path):
    """The job's own transfers, as for its proteins, are counted with those of its runs."""
    it.run(small_cohort / "runs", ids=small_cohort / "psms.tsv", out=tmp_path, backend="cuda")
    maps = it.open_maps(tmp_path)
    assert 0 < emulated.traffic["uploads"] <= MOST_UPLOADS * len(maps)
    assert 0 < emulated.traffic["downloads"] <= MOST_DOWNLOADS * len(maps)
    map_bytes = sum(lcms["mz"].nbytes + lcms["intensity"].nbytes for lcms in maps.values())
    assert 2 < emulated.traffic["bytes_to_device"] / map_bytes < 3
    assert emulated.traffic["bytes_to_host"] < map_bytes / 4
    assert not emulated.traffic["bytes_from_pageable"]


@pytest.fixture(scope="module")
def stored_cube(tmp_path_factory):
    values, protein = ion_table(N_SAMPLES, [8] * 8)
    out = tmp_path_factory.mktemp("cube")
    it.lfq(it.make_cube(values, protein=protein), out=out, backend="numba", normalize="none")
    return out, values.size


@pytest.mark.parametrize(
    ("method", "fits", "bytes_up", "bytes_down"),
    [("directlfq", True, 4, 1), ("directlfq", False, 8, 1), ("weighted", True, 4, 1.5)],
)
def test_a_cell_goes_up_once_if_the_cube_fits_and_else_once_for_each_pass(
    emulated, stored_cube, method, fits, bytes_up, bytes_down, tmp_path, monkeypatch
):
    """Down come 8 bytes for each protein, and 4 more for the error of ``weighted``."""
    store, n_cells = stored_cube
    monkeypatch.setattr(plan, "_LEAST_TASK_CELLS", n_cells // 4)
    monkeypatch.setattr(feeders, "_BYTES_PER_CELL", 1)
    emulated.reported_bytes = n_cells * (100 if fits else 7)
    found, expected = (
        it.lfq(store, out=tmp_path / name, backend=name, method=method, normalize="directlfq", workers=3)
        for name in ("cuda", "numba")
    )
    xr.testing.assert_allclose(found, expected, rtol=1e-4)
    vector_bytes = 50 * N_SAMPLES
    edge_bytes = 0.15 * bytes_up * n_cells  # whole tiles go up
    assert 0 < emulated.traffic["bytes_to_device"] - bytes_up * n_cells < vector_bytes + edge_bytes
    assert 0 < emulated.traffic["bytes_to_host"] - bytes_down * n_cells < vector_bytes
    assert not emulated.traffic["bytes_from_pageable"]


def test_tiles_are_read_into_pinned_memory_that_is_reused_and_not_copied_again(emulated, monkeypatch):
    buffer = transfers.borrow_pinned(1000)
    assert transfers.borrow_pinned(1100) is buffer
    buffer[:] = 7
    monkeypatch.setattr(feeders.Feeder, "free_slot", None)
    assert get_backend("cuda").to_device(buffer[:1000]).get().tolist() == [7] * 1000
    assert [memory.size for memory in emulated.pinned.values()] == [buffer.size]


def test_arrays_of_any_type_and_size_travel_together_and_in_pieces(emulated, monkeypatch):
    monkeypatch.setattr(feeders, "STAGING_BYTES", 1000)
    rng = np.random.default_rng(0)
    arrays = [rng.random((7, 3)).T, np.empty((0, 2)), rng.random(901).astype(np.float32), rng.random(5) < 0.5]
    backend = get_backend("cuda")
    placed = backend.feed(lambda: transfers.upload(*((array, array.dtype) for array in arrays)))
    for found, expected in zip(backend.fetch(*placed), arrays, strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)
    assert (emulated.traffic["uploads"], emulated.traffic["downloads"]) == (5, 1)


def test_pinned_memory_counts_towards_the_budget(emulated, tmp_path):
    emulated.n_devices = 2
    left = {}
    for name in ("numba", "cuda"):
        with start_job(tmp_path / name, [], Resources.resolve(name, 2, "4GB"), "runs", progress=False) as job:
            left[name] = job.resources.working_bytes
        shutil.rmtree(tmp_path / name)
    assert left["numba"] - left["cuda"] == 2 * feeders.PINNED_BYTES
