"""Default threads and memory follow a container's or Slurm's limits, and libraries keep to --workers."""

import json
import os
import subprocess
import sys

import polars as pl
import pytest
import zarr
from threadpoolctl import threadpool_info, threadpool_limits

import iontrace as it
from iontrace import allocation
from iontrace.pipeline.cube import proteins
from iontrace.resources import BASE_BYTES, PROCESS_BYTES, Resources, available_cores

IONS = pl.DataFrame({"protein": "P", "ion": ["x", "y"], "a": [100.0, 200], "b": [110.0, 190]})


@pytest.fixture
def node(tmp_path, monkeypatch):
    """A node of 64 cores. The function writes the files of its control groups."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.setattr(allocation, "_MEMBERSHIPS", tmp_path / "cgroup")
    monkeypatch.setattr(allocation, "_GROUPS", tmp_path / "groups")
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)

    def write(memberships, files):
        (tmp_path / "cgroup").write_text(memberships)
        for name, text in files.items():
            (file := tmp_path / "groups" / name).parent.mkdir(parents=True, exist_ok=True)
            file.write_text(text)

    return write


@pytest.mark.parametrize(
    ("memberships", "files", "cores"),
    [
        ("0::/\n", {"cpu.max": "max 100000\n"}, 64),
        ("0::/\n", {"cpu.max": "250000 100000\n"}, 3),
        ("0::/pod/job\n", {"pod/cpu.max": "800000 100000\n", "pod/job/cpu.max": "max 100000\n"}, 8),
        (
            "4:cpu,cpuacct:/docker/a\n",
            {"cpu,cpuacct/cpu.cfs_quota_us": "50000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
            1,
        ),
        ("4:cpu:/\n", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_cores_follow_the_quota_of_a_control_group(node, memberships, files, cores):
    node(memberships, files)
    assert available_cores() == cores


@pytest.mark.parametrize(
    ("variables", "workers", "mebibytes"),
    [
        ({"SLURM_CPUS_PER_TASK": "4", "SLURM_CPUS_ON_NODE": "16", "SLURM_MEM_PER_CPU": "500"}, 4, 2000),
        ({"SLURM_CPUS_ON_NODE": "16", "SLURM_MEM_PER_NODE": "2500"}, 16, 2500),
    ],
)
def test_defaults_follow_slurms_allocation(node, monkeypatch, variables, workers, mebibytes):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    resources = Resources.resolve("numba", None, None)
    assert resources.workers == workers
    assert 0.6 < resources.memory_bytes / (mebibytes << 20) < 0.8


@pytest.mark.parametrize(
    ("workers", "memory", "input_gb", "processes"),
    [(64, "64GB", 200, 64), (64, "8GB", 200, 10), (64, "64GB", 4, 40), (64, "64GB", 1, 0), (2, "64GB", 200, 0)],
)
def test_only_a_large_job_on_many_cores_gets_processes_and_they_fit_the_budget(workers, memory, input_gb, processes):
    resources = Resources.resolve("numba", workers, memory).for_input(input_gb * 10**9)
    assert (resources.in_processes, resources.workers) == (processes > 0, processes or workers)
    assert BASE_BYTES + processes * PROCESS_BYTES + resources.working_bytes == resources.memory_bytes


def settings_of_libraries():
    blas = {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}
    return blas, zarr.config.get("async.concurrency"), dict(os.environ)


def test_a_job_bounds_the_libraries_and_leaves_the_program_its_settings(tmp_path, monkeypatch):
    it.lfq(IONS, out=tmp_path / "first")
    during = []
    estimate = proteins._estimate_shards
    monkeypatch.setattr(
        proteins, "_estimate_shards", lambda *given: during.append(settings_of_libraries()) or estimate(*given)
    )
    with threadpool_limits(2, user_api="blas"):
        before = settings_of_libraries()
        it.lfq(IONS, out=tmp_path / "second", workers=3)
        assert settings_of_libraries() == before
    assert during[0][:2] == ({1}, 3)


def test_the_command_line_bounds_every_pool_by_its_workers(tmp_path):
    IONS.write_csv(tmp_path / "ions.tsv", separator="\t")
    script = """
import json, sys
from iontrace.cli.main import main
assert main() == 0
import polars, threadpoolctl, zarr
from numcodecs import blosc
pools = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
of_blosc = 1 if blosc.use_threads is False else blosc.get_nthreads()
json.dump([polars.thread_pool_size(), zarr.config.get("threading.max_workers"), max(pools), of_blosc], sys.stderr)
"""
    command = [sys.executable, "-c", script, "lfq", tmp_path / "ions.tsv", "--out", tmp_path / "out", "--workers", "3"]
    wishes = {"OPENBLAS_NUM_THREADS": "2", "POLARS_MAX_THREADS": "7"}
    done = subprocess.run(command, capture_output=True, text=True, check=True, env=os.environ | wishes)
    assert json.loads(done.stderr.splitlines()[-1]) == [3, 3, 1, 1]
