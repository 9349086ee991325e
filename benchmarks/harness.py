"""Timing, simulated input, and peers. A peer is a black box in an environment of its own."""

import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile
from typing import Any, NamedTuple, TypeVar

import psutil

from iontrace.backends.cuda.device import NoDevice, list_devices
from iontrace.errors import counted, sized
from iontrace.settings import SimulationSettings
from iontrace.simulate.cohort import MARKER, simulate_cohort

PEERS = {
    "pyopenms": ["pyopenms==3.6.0"],
    # Under pandas 3, directlfq 0.3.3 can skip its sample normalisation without a word.
    "directlfq": ["directlfq==0.3.3", "pandas<3", "pyyaml", "pyarrow"],
    "directlfq-rs": ["directlfq-rs==1.0.0"],
}
Value = TypeVar("Value")


@dataclass
class Result:
    """Our time beside a peer's, or a floor's."""

    work: str
    peer: str
    peer_seconds: float
    our_seconds: float
    agreement: str

    @property
    def outcome(self) -> str:
        ratio = self.peer_seconds / self.our_seconds
        speed = f"{ratio:,.2f} times as fast" if ratio >= 1 else f"{1 / ratio:,.2f} times as long"
        return f"iontrace {self.our_seconds:.3f} s, {self.peer} {self.peer_seconds:.3f} s: {speed}; {self.agreement}"


@dataclass
class Finding:
    work: str
    outcome: str
    figures: dict[str, float] = field(default_factory=dict)


@dataclass
class Scaling:
    """Time and peak memory as a cohort grows."""

    work: str
    #: What is counted, in the singular.
    unit: str
    sizes: list[int]
    seconds: list[float]
    peak_bytes: list[int]

    @property
    def outcome(self) -> str:
        return "; ".join(
            f"{counted(size, self.unit)}: {1e3 * seconds / size:,.3g} ms each, {sized(peak)}"
            for size, seconds, peak in zip(self.sizes, self.seconds, self.peak_bytes, strict=True)
        )


Outcome = Result | Finding | Scaling


class Measured(NamedTuple):
    seconds: float
    peak_bytes: int
    printed: str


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

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """For data that is too large to keep."""
        with TemporaryDirectory(dir=self.work) as folder:
            yield Path(folder)

    def call_peer(self, peer: str, script: str, *arguments: object) -> dict[str, Any]:
        """Run a script of ``peers/``, which prints its figures as a line of JSON."""
        printed = self.measure_peer(peer, script, *arguments).printed
        return json.loads([line for line in printed.splitlines() if line.startswith("{")][-1])

    def measure_peer(self, peer: str, script: str, *arguments: object) -> Measured:
        home = self.work / f"peer-{peer}"
        python, ready = home / "bin" / "python", home / "ready"
        if not ready.exists():
            subprocess.run([sys.executable, "-m", "venv", home], check=True)
            subprocess.run([python, "-m", "pip", "install", "--quiet", *PEERS[peer]], check=True)
            ready.touch()
        return measure(python, Path(__file__).parent / "peers" / script, *arguments)


def measure_iontrace(*arguments: object, allowed: tuple[int, ...] = (0,)) -> Measured:
    return measure(sys.executable, "-m", "iontrace", *arguments, allowed=allowed)


def measure(*command: object, allowed: tuple[int, ...] = (0,)) -> Measured:
    """A whole process. Its memory is the sum of the peak resident sizes of it and of all that it starts."""
    peaks: dict[int, int] = {}
    with TemporaryFile("w+") as printed, TemporaryFile("w+") as errors:
        started = time.perf_counter()
        process = psutil.Popen(list(map(str, command)), stdout=printed, stderr=errors)
        while process.poll() is None:
            with suppress(psutil.Error, OSError):
                for own in (process, *process.children(recursive=True)):
                    peaks[own.pid] = max(peaks.get(own.pid, 0), _peak_bytes(own))
            with suppress(psutil.TimeoutExpired):
                process.wait(0.1)
        seconds = time.perf_counter() - started
        printed.seek(0), errors.seek(0)
        if process.returncode not in allowed:
            raise RuntimeError(f"{' '.join(map(str, command))} failed:\n{errors.read()}")
        return Measured(seconds, sum(peaks.values()), printed.read())


def _peak_bytes(process: psutil.Process) -> int:
    """Linux keeps the peak, so none between two looks is missed."""
    status = Path(f"/proc/{process.pid}/status")
    peak = re.search(r"VmHWM:\s*(\d+) kB", status.read_text()) if status.exists() else None
    return 1024 * int(peak[1]) if peak else process.memory_info().rss


def available_backends() -> list[str]:
    """The default first."""
    try:
        list_devices()
    except NoDevice:
        return ["numba", "numpy"]
    return ["cuda", "numba", "numpy"]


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
