"""Submit `recipe.py` to Slurm and cancel one of its workers: ``python slurm_job.py STEPS``, under `.ci/with-slurm`.

The worker's job is cancelled once STEPS steps of `result` have a finished task.
"""

import shlex
import subprocess
import sys
import time
from pathlib import Path


def steps_with_receipts(result: Path) -> int:
    return len({receipt.parent for receipt in result.glob("store.zarr/steps/*/*.receipt")})


def log_of_a_worker() -> Path:
    """Slurm names a job's log by its number, and a worker says there when it has joined the scheduler."""
    return next(log for log in sorted(Path().glob("slurm-*.out")) if "Registered to" in log.read_text())


def main(n_steps: int) -> int:
    script = shlex.join([sys.executable, "recipe.py"])
    submit = ["sbatch", "--wait", "--quiet", "--mem=2G", "--output=recipe.log", "--wrap", script]
    recipe = subprocess.Popen(submit)
    while steps_with_receipts(Path("result")) < n_steps:
        if recipe.poll() is not None:
            sys.exit("The recipe ended before it was halfway.")
        time.sleep(0.01)
    log = log_of_a_worker()
    subprocess.run(["scancel", log.stem.removeprefix("slurm-")], check=True)
    while "CANCELLED" not in log.read_text():
        time.sleep(0.01)
    if Path("result/proteins.tsv").exists():
        sys.exit("The recipe was over before the worker's job was cancelled.")
    return recipe.wait()


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1])))
