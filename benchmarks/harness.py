"""What benchmarks share: their outcomes, simulated input, and timing beside peers and a baseline."""

import json
import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

from benchmarks.builds import CURRENT, Build
from benchmarks.environments import peer_program
from benchmarks.processes import Measured, interleave, measure, plain_environment
from iontrace.backends.cuda.device import NoDevice, list_devices
from iontrace.errors import counted, sized
from iontrace.settings import SimulationSettings
from iontrace.simulate.cohort import MARKER, simulate_cohort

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


@dataclass
class Bench:
    work: Path
    quick: bool
    baseline: Build | None = None
    #: How often processes that are compared with each other are run.
    rounds: int = 1
    #: Our times beside the baseline's, until they are reported.
    ratios: list[Result] = field(default_factory=list)
    _is_warm: bool = field(default=False, init=False)

    def __post_init__(self) -> None:
        self.work.mkdir(parents=True, exist_ok=True)

    @property
    def builds(self) -> list[Build]:
        return [CURRENT, self.baseline] if self.baseline else [CURRENT]

    def simulated_run(self) -> Path:
        peptides = 2000 if self.quick else 30_000
        folder = self.work / f"run-{peptides}"
        if not (folder / MARKER).exists():
            simulate_cohort(folder, SimulationSettings(peptides=peptides, conditions=1, replicates=1))
        return folder / "runs" / "A1.mzML"

    def cohort(self, **settings: Any) -> Path:
        folder = self.work / "-".join(["cohort", *map(str, settings.values())])
        if not (folder / MARKER).exists():
            simulate_cohort(folder, SimulationSettings(**settings))
        return folder

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """For data that is too large to keep."""
        with TemporaryDirectory(dir=self.work) as folder:
            yield Path(folder)

    def warm_up(self) -> None:
        """Have each build compile its kernels and its bytecode."""
        if self._is_warm:
            return
        data = self.cohort(peptides=500, replicates=1)
        with self.scratch() as folder:
            for build in self.builds:
                build.run("run", data / "runs", "--ids", data / "psms.tsv", out=folder / "out")
        self._is_warm = True

    def time_job(
        self,
        work: str,
        job: Callable[[Build], Measured],
        *,
        rounds: int = 1,
        others: Mapping[str, Callable[[], Measured]] | None = None,
    ) -> dict[str, Measured]:
        """Run a job with each build, in turn with any others. The times are by name, and ours is ``iontrace``."""
        self.warm_up()
        jobs = {build.name: partial(job, build) for build in self.builds}
        measured = interleave({**jobs, **(others or {})}, rounds)
        if self.baseline:
            self.note_ratio(work, measured[CURRENT.name], measured[self.baseline.name])
        return measured

    def note_ratio(self, work: str, ours: Measured, baseline: Measured) -> None:
        assert self.baseline
        costs = (
            f"CPU time {ours.cpu_seconds:.1f} s against {baseline.cpu_seconds:.1f} s, "
            f"peaks of {sized(ours.peak_bytes)} against {sized(baseline.peak_bytes)}"
        )
        self.ratios.append(Result(work, self.baseline.name, baseline.seconds, ours.seconds, costs))

    def take_ratios(self) -> list[Result]:
        taken, self.ratios = self.ratios, []
        return taken

    def time_command(
        self, work: str, *arguments: object, out: Path, rounds: int = 1, allowed: tuple[int, ...] = (0,)
    ) -> Measured:
        """Our time for a command of iontrace, which a baseline runs too."""
        measured = self.time_job(work, lambda build: build.run(*arguments, out=out, allowed=allowed), rounds=rounds)
        return measured[CURRENT.name]

    def time_call(self, work: str, repeats: int, call: Callable[[], Value]) -> tuple[float, Value]:
        """Our least time for a call, and its value. A baseline makes it too, so it may name nothing of `benchmarks`."""
        if not self.baseline:
            return best_of(repeats, call)
        ours, theirs = [], []
        with self.baseline.timer(call) as seconds_in_baseline:
            # The first turn loads or compiles the kernels.
            for _ in range(1 + repeats):
                seconds, value = best_of(1, call)
                ours.append(seconds)
                theirs.append(seconds_in_baseline())
        self.ratios.append(Result(work, self.baseline.name, min(theirs[1:]), min(ours[1:]), "the call alone"))
        return min(ours[1:]), value

    def peer_job(self, peer: str, script: str, *arguments: object) -> Callable[[], Measured]:
        """A script of ``peers/``, ready to be run as a whole process."""
        command = peer_program(self.work, peer), Path(__file__).parent / "peers" / script, *arguments
        return partial(measure, *command, environment=plain_environment(is_isolated=True))

    def call_peer(self, peer: str, script: str, *arguments: object) -> dict[str, Any]:
        return figures_of(self.peer_job(peer, script, *arguments)())


def figures_of(peer: Measured) -> dict[str, Any]:
    """A script of ``peers/`` prints its figures as a line of JSON."""
    return json.loads([line for line in peer.printed.splitlines() if line.startswith("{")][-1])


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


def fill_file_cache(folder: Path) -> None:
    """Read every file, so that the first job to be timed does not wait for the disk on behalf of the others."""
    buffer = bytearray(1 << 22)
    for path in folder.rglob("*"):
        if path.is_file():
            with path.open("rb", buffering=0) as stream:
                while stream.readinto(buffer):
                    pass
