"""A large local job runs in worker processes. Here the thresholds are lowered, so that a small one does."""

import os
import signal
import subprocess
import sys
import time

import psutil
import pytest
import xarray as xr

import iontrace as it
from iontrace.pipeline.engine.executor import progress_bars
from iontrace.pipeline.engine.processes import process_executor

#: Without the guard that Python's own worker processes would need.
SCRIPT = """
import sys
import iontrace as it
from iontrace import resources

resources._LEAST_PROCESSES = 2
resources._LEAST_INPUT_FOR_PROCESSES = resources._LEAST_INPUT_PER_PROCESS = 1
print("started", flush=True)
it.run(sys.argv[1] + "/runs", ids=sys.argv[1] + "/psms.tsv", out=sys.argv[2], workers=2)
"""


def start(cohort, folder):
    (folder / "script.py").write_text(SCRIPT)
    return psutil.Popen(
        [sys.executable, folder / "script.py", cohort, folder / "out"], stdout=subprocess.PIPE, text=True
    )


def wait_for_maps(job, folder):
    while not list((folder / "out/store.zarr/maps").glob("*.zip")):
        assert job.poll() is None
        time.sleep(0.01)
    return job.children(recursive=True)


def test_processes_give_the_result_of_threads_and_open_no_port(small_cohort, tmp_path):
    it.run(small_cohort / "runs", ids=small_cohort / "psms.tsv", out=tmp_path / "threads")
    job = start(small_cohort, tmp_path)
    workers = wait_for_maps(job, tmp_path)
    assert len(workers) >= 2
    assert not [port for process in (job, *workers) for port in process.net_connections("inet")]
    assert (job.communicate()[0], job.returncode) == ("started\n", 0)
    for read in (it.open_evidence, it.open_proteins):
        xr.testing.assert_identical(read(tmp_path / "out").load(), read(tmp_path / "threads").load())


@pytest.mark.slow
def test_workers_end_with_a_killed_job_and_it_resumes(small_cohort, tmp_path):
    job = start(small_cohort, tmp_path)
    workers = wait_for_maps(job, tmp_path)
    job.kill()
    job.communicate()
    _, left = psutil.wait_procs(workers, timeout=20)
    assert not [process for process in left if process.status() != psutil.STATUS_ZOMBIE]
    again = start(small_cohort, tmp_path)
    again.communicate()
    assert again.returncode == 0


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="it has no SIGKILL")
def test_an_error_or_the_death_of_a_worker_is_one_clear_error(tmp_path):
    with process_executor(2, progress_bars(False), tmp_path) as executor:
        with pytest.raises(it.InputError, match=r"absent\.mzML"):
            executor.map("Reading runs", it.read_map, ["absent.mzML"] * 2)
        with pytest.raises(it.InputError, match="A worker died in the stage 'Reading runs'"):
            executor.map("Reading runs", signal.raise_signal, [signal.SIGKILL] * 2)
