import gc
import os

import psutil
import pytest
import xarray as xr
from distributed import Client

import iontrace as it
from benchmarks.faults import assert_same_result, job_of, kill_a_worker, loopback_cluster
from iontrace.pipeline.engine import shared_task
from iontrace.simulate.mixtures import simulate_mixtures
from tests.made_up import ion_table, write_table


def listening():
    return [own.laddr for own in psutil.Process().net_connections() if own.status == psutil.CONN_LISTEN]


def test_a_real_scheduler_and_two_workers_give_the_local_values(small_cohort, tmp_path, cli, monkeypatch):
    """One test, since starting a cluster takes longer than all that is done with it."""
    table = write_table(tmp_path / "table.tsv", *ion_table(70, [3, 14, 40, 7] * 9))
    (tmp_path / "elsewhere").mkdir()
    simulate_mixtures(chimeric := tmp_path / "chimeric.mzML", 50, window_th=2)
    # Paths are relative to a folder that the workers are not in.
    monkeypatch.chdir(small_cohort)
    runs, ions = job_of("run", "runs", ids="psms.tsv", design="design.tsv"), job_of("lfq", table, memory="1MB")
    runs(tmp_path / "runs"), ions(tmp_path / "ions")
    ports = listening()
    with loopback_cluster(tmp_path / "elsewhere") as (file, workers):
        with Client(scheduler_file=str(file), set_as_default=False) as client:
            address = client.scheduler.address
            cli("lfq", table, "--out", os.path.relpath(tmp_path / "by-address"), "--scheduler", address)
            ions(tmp_path / "by-client", scheduler=client)
            assert listening() == ports
            for where, options in {"here": {}, "there": {"scheduler": client}}.items():
                it.split_chimeras(chimeric, out=os.path.relpath(tmp_path / where), **options)
            assert [own.read_bytes() for own in (tmp_path / "there").iterdir()] == [
                (tmp_path / "here/chimeric.mgf").read_bytes()
            ]
            counts = client.run(lambda dask_worker: dask_worker.state.executed_count)
            assert len(counts) == 2
            assert all(counts.values())
            with monkeypatch.context() as patch:
                patch.setattr(shared_task, "code_fingerprint", lambda: "another")
                with pytest.raises(it.InputError, match="another version"):
                    ions(tmp_path / "refused", scheduler=client)
        with Client(scheduler_file=str(file)):
            cube = it.read_ions(table)
            lazy = it.quantify(it.normalize(cube.chunk(sample=16).persist()), method="weighted")
            gc.collect()
            xr.testing.assert_identical(lazy.compute(), it.quantify(it.normalize(cube), method="weighted"))
        kill_a_worker(runs, tmp_path / "bereaved", file, workers[0], "survey")
    for found, expected in (("by-address", "ions"), ("by-client", "ions"), ("bereaved", "runs")):
        assert_same_result(tmp_path / found, tmp_path / expected)


def test_a_wrong_scheduler_gets_one_message(tmp_path, refused, monkeypatch):
    (table := tmp_path / "t.tsv").write_text("protein\tion\ta\nP\tx\t70\n")
    command = "lfq", table, "--out", tmp_path / "out", "--scheduler"
    assert "no scheduler file" in refused(*command, tmp_path / "absent.json")
    assert "Drop --workers" in refused(*command, "tcp://127.0.0.1:8786", "--workers", 2)
    assert not (tmp_path / "out").exists()


def test_a_worker_without_the_shared_folder_says_so(tmp_path):
    with pytest.raises(it.InputError, match="a worker does not see this folder"):
        shared_task.SharedTask(str(tmp_path / "store.zarr/staging/a.task"), b"", shared_task.code_fingerprint()).load()
