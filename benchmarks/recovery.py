"""Jobs that are disturbed and run again. Any value that differs from an undisturbed job's stops the benchmark."""

from collections.abc import Iterator

from benchmarks import faults
from benchmarks.harness import Bench, Finding, Outcome
from benchmarks.table_files import write_wide

_SAME = "every stored value and text file identical"


def run(bench: Bench) -> Iterator[Outcome]:
    n_kills, data = 2 if bench.quick else 20, bench.cohort(peptides=500, replicates=3)
    write_wide(table := bench.work / "faults.tsv", 600, 4000)
    jobs = {
        "`run` on 6 runs": (faults.job_of("run", data / "runs", ids=data / "psms.tsv"), "survey"),
        "`lfq` on 600 samples × 4,000 ions": (faults.job_of("lfq", table, memory="20MB"), "cube"),
    }
    for work, (job, step) in jobs.items():
        with bench.scratch() as folder:
            n_compared = faults.kill_at_random(job, folder, n_kills)
            yield Finding(f"{work}, killed at {n_kills} random moments", f"{_SAME} in {n_compared} results")
            with faults.loopback_cluster(folder) as (scheduler, workers):
                faults.kill_a_worker(job, folder / "out", scheduler, workers[0], step)
            faults.assert_same_result(folder / "out", folder / "undisturbed")
            yield Finding(f"{work}, with one of two Dask workers killed", _SAME)
            if faults.can_mount():
                n_full = faults.fill_the_disk(job, folder, folder / "undisturbed", n_kills)
                yield Finding(f"{work}, on a disk that was full {n_full} times", _SAME)
            else:
                yield Finding(f"{work}, on a full disk", "not run: a small disk needs a mount namespace")
