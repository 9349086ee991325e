"""Timing, simulated input, and peers. A peer is a black box in an environment of its own."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from iontrace.settings import SimulationSettings
from iontrace.simulate.cohort import MARKER, simulate_cohort

PEERS = {
    "pyopenms": ["pyopenms==3.6.0"],
    # Under pandas 3, directlfq 0.3.3 can skip its sample normalisation without a word.
    "directlfq": ["directlfq==0.3.3", "pandas<3", "pyyaml", "pyarrow"],
}
Value = TypeVar("Value")


@dataclass
class Result:
    work: str
    peer: str
    peer_seconds: float
    our_seconds: float
    agreement: str

    def __str__(self) -> str:
        return (
            f"{self.work}\n    iontrace {self.our_seconds:.3f} s, {self.peer} {self.peer_seconds:.3f} s: "
            f"{self.peer_seconds / self.our_seconds:,.1f} times as fast; {self.agreement}"
        )


@dataclass
class Bench:
    work: Path
    quick: bool

    def __post_init__(self) -> None:
        self.work.mkdir(parents=True, exist_ok=True)

    def simulated_run(self) -> Path:
        peptides = 2000 if self.quick else 30_000
        folder = self.work / f"run-{peptides}"
        if not (folder / MARKER).exists():
            simulate_cohort(folder, SimulationSettings(peptides=peptides, conditions=1, replicates=1))
        return folder / "runs" / "A1.mzML"

    def call_peer(self, peer: str, script: str, *arguments: object) -> dict[str, Any]:
        """Run a script of ``peers/``, which prints its figures as a line of JSON."""
        home = self.work / f"peer-{peer}"
        python, ready = home / "bin" / "python", home / "ready"
        if not ready.exists():
            subprocess.run([sys.executable, "-m", "venv", home], check=True)
            subprocess.run([python, "-m", "pip", "install", "--quiet", *PEERS[peer]], check=True)
            ready.touch()
        command = [python, Path(__file__).parent / "peers" / script, *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"{script} failed:\n{done.stderr}")
        return json.loads([line for line in done.stdout.splitlines() if line.startswith("{")][-1])


def best_of(repeats: int, work: Callable[[], Value]) -> tuple[float, Value]:
    """The least wall time. The first call also warms the file cache and loads compiled kernels."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        value = work()
        seconds.append(time.perf_counter() - started)
    return min(seconds), value


@contextmanager
def one_core() -> Iterator[None]:
    """Pin this thread, and the peers that it starts, to one core."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)
