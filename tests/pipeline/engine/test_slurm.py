import os
import re
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

import iontrace as it
from benchmarks.faults import assert_same_result
from tests import manual, slurm_job
from tests.conftest import unavailable

WITH_SLURM = manual.DOCS.parent / ".ci/with-slurm"
#: The script's exit code where Slurm or the rights to start it are absent.
CANNOT_START = 77
GPU_OPTIONS = [r'queue="gpu",', r'job_extra_directives=\["--gres=gpu:1"\],', r'backend="cuda",']


def recipe_without_gpus() -> str:
    (recipe,) = [example for example in manual.examples("scale.md", "python") if "SLURMCluster" in example]
    for option in GPU_OPTIONS:
        recipe, n_found = re.subn(option, "", recipe)
        assert n_found == 1, option
    return recipe


@pytest.mark.slow
def test_the_manuals_recipe_gives_the_local_result_though_a_workers_job_is_cancelled(
    cohort: Path, tmp_path: Path, monkeypatch: pytest.MonkeyPatch
) -> None:
    if sys.platform != "linux" or not find_spec("dask_jobqueue"):
        unavailable("the Slurm recipe needs Linux and dask-jobqueue")
    monkeypatch.chdir(tmp_path)
    Path("recipe.py").write_text(recipe_without_gpus(), encoding="utf-8")
    Path("runs.txt").write_text("\n".join(map(str, sorted((cohort / "runs").iterdir()))), encoding="utf-8")
    Path("ids").mkdir()
    shutil.copy(cohort / "psms.tsv", "ids")
    it.run("@runs.txt", ids="ids", out="local")
    halfway = slurm_job.steps_with_receipts(Path("local")) // 2

    job = subprocess.run(
        [WITH_SLURM, sys.executable, "-P", slurm_job.__file__, str(halfway)],
        # The cluster's only network, named as a site names its own in Dask's configuration.
        env=os.environ | {"DASK_JOBQUEUE__SLURM__INTERFACE": "lo"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    if job.returncode == CANNOT_START:
        unavailable(job.stderr.strip())
    assert job.returncode == 0, job.stderr + "".join(log.read_text() for log in Path().glob("recipe.log"))
    assert_same_result(tmp_path / "result", tmp_path / "local")
