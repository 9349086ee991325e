"""How much faster a device is than Numba on this machine, from data on the host to results on the host.

Each kind of work is a made-up task of a job. As many threads do it at once as a device has feeders, on both sides.
"""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, Literal

import numpy as np

from iontrace.backends import get_backend
from iontrace.backends.batches import in_batches
from iontrace.backends.effects import Noise
from iontrace.backends.protocol import Backend, PeakRule, ScanTimes, Sought

Work = Literal["runs", "directlfq", "weighted"]
Task = Callable[[Backend], object]

#: A trial on this share of the work comes first. A device that takes longer than this for it is spared the rest.
_TRIAL_SHARE = 1 / 256
_HOPELESS_SECONDS = 0.05
_REPEATS = 2
_IONS_PER_PROTEIN = 8


def race(device: int, threads: int) -> dict[Work, float]:
    """For each kind of work, the number of cores that the device is worth."""
    ratios: dict[Work, float] = {}
    for work, make_task in TASKS.items():
        for share in (_TRIAL_SHARE, 1):
            task = make_task(share)
            seconds = _seconds(task, get_backend("cuda"), device, threads)
            ratios[work] = threads * _seconds(task, get_backend("numba"), device, threads) / seconds
            if seconds > _HOPELESS_SECONDS:
                break
    return ratios


def _seconds(task: Task, backend: Backend, device: int, threads: int) -> float:
    """The first round compiles, and is not counted."""
    rounds = []
    with ThreadPoolExecutor(threads, initializer=backend.bind_thread, initargs=(device,)) as pool:
        for _ in range(1 + _REPEATS):
            started = time.perf_counter()
            list(pool.map(task, [backend] * threads))
            rounds.append(time.perf_counter() - started)
    return min(rounds[1:])


def _run_task(share: float) -> Task:
    """A million peaks, of which each line elutes again and again; and 30,000 searches."""
    rng = np.random.default_rng(0)
    n_scans = 1000
    n_lines = max(int(1000 * share), 4)
    n_targets = int(30_000 * share)
    lines = np.sort(rng.uniform(400, 1200, n_lines))
    mz = np.sort(lines * (1 + rng.normal(0, 2e-6, (n_scans, n_lines))), axis=1).astype(np.float32)
    elution = 1e6 * np.sin(np.arange(n_scans)[:, None] / 15 + lines) ** 8
    intensity = (elution * rng.lognormal(0, 0.2, mz.shape)).astype(np.float32)
    sought = Sought(
        mz=rng.choice(lines, (n_targets, 4)),
        relative_width=1e-5,
        mobility=None,
        envelope=rng.dirichlet(np.ones(4), n_targets),
        seconds=rng.uniform(0, n_scans, n_targets),
        reach_seconds=3.0,
    )
    times = ScanTimes(np.arange(float(n_scans)), np.ones(n_scans), 1.0)
    rule = PeakRule(np.hanning(11)[1:-1], max_points=60, valley=0.8, cutoff=0.02, excess=2.0)

    def task(backend: Backend) -> object:
        index = backend.index_peaks(mz.ravel(), intensity.ravel(), np.arange(n_scans + 1) * n_lines)
        return backend.follow_peaks(index, sought, times, rule)

    return task


def _cube_task(profile: Callable[[Backend, Any, Any], Any], share: float) -> Task:
    """8,192 samples of 64 proteins. The samples are shifted, and then each batch of proteins gets its ``profile``."""
    rng = np.random.default_rng(0)
    n_proteins = max(int(64 * share**0.5), 1)
    shape = n_proteins * _IONS_PER_PROTEIN, int(8192 * share**0.5)
    intensity = np.where(rng.random(shape) < 0.3, np.nan, rng.lognormal(14, 0.3, shape)).astype(np.float32)

    def estimate(backend: Backend, proteins: slice) -> object:
        rows = backend.to_device(intensity[proteins.start * _IONS_PER_PROTEIN : proteins.stop * _IONS_PER_PROTEIN])
        backend.shift_intensities(rows, np.full(shape[1], 20.0))
        offsets = np.arange(0, len(rows) + 1, _IONS_PER_PROTEIN)
        return backend.to_host(backend.exp2(profile(backend, rows, offsets)).astype(np.float32))

    cells = np.full(n_proteins, _IONS_PER_PROTEIN * shape[1])
    return lambda backend: list(in_batches(backend, cells, partial(estimate, backend)))


def _directlfq(backend: Backend, intensity: Any, offsets: Any) -> Any:
    traces = backend.log2_traces(intensity, np.zeros(intensity.shape[1]), coarse=True).values
    rows = np.arange(len(intensity))
    return backend.group_medians(traces, rows, offsets, backend.link_traces(traces, rows, offsets))[0]


def _weighted(backend: Backend, intensity: Any, offsets: Any) -> Any:
    shifts = np.zeros(intensity.shape[1])
    noise = Noise(first_log2=18, step_log2=1, precision=np.linspace(4, 9, 5), half_log2=19, slope=0.5)
    return backend.fit_effects(backend.log2_traces(intensity, shifts).values, offsets, shifts, noise).sample


TASKS: dict[Work, Callable[[float], Task]] = {
    "runs": _run_task,
    "directlfq": partial(_cube_task, _directlfq),
    "weighted": partial(_cube_task, _weighted),
}
