"""Every primitive of a backend against the NumPy definition, on made-up data.

The cases are chosen so that each CUDA kernel runs, and each of its ways of finding a median.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from iontrace.backends import get_backend
from iontrace.backends.cuda.device import count_devices, load_cupy
from iontrace.backends.protocol import Backend, PeakRule

Case = Callable[[Backend], tuple[Any, ...]]
#: The full check has this many times the quick one's traces and targets.
FULL_SCALE = 40


class Outcome(NamedTuple):
    case: str
    #: Empty if the results agree.
    fault: str
    #: From data on the host to results on the host, compilation aside. NaN in the quick check.
    seconds: float
    numpy_seconds: float


def check_backend(backend: Backend, *, quick: bool) -> list[Outcome]:
    outcomes = []
    for name, case in _cases(1 if quick else FULL_SCALE):
        numpy_seconds, expected = _timed(case, get_backend("numpy"))
        try:
            _, found = _timed(case, backend)
            seconds, found = (np.nan, found) if quick else _timed(case, backend)
            fault = _difference(found, expected)
        except Exception as error:  # whatever the compiler or the driver raises is the finding
            seconds = np.nan
            fault = f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"
        outcomes.append(Outcome(name, fault, seconds, np.nan if quick else numpy_seconds))
        if np.isnan(seconds) and fault:
            break  # a failed compilation or a lost device would only repeat itself
    return outcomes


def check_device(number: int, *, quick: bool) -> list[Outcome]:
    with load_cupy().cuda.Device(number):
        return check_backend(get_backend("cuda"), quick=quick)


def check_devices(*, quick: bool) -> list[Outcome]:
    return [outcome for number in range(count_devices()) for outcome in check_device(number, quick=quick)]


def _timed(case: Case, backend: Backend) -> tuple[float, list[Any]]:
    started = time.perf_counter()
    results = [backend.to_host(result) for result in case(backend)]
    return time.perf_counter() - started, results


def _difference(found: list[Any], expected: list[Any]) -> str:
    for ours, defined in zip(found, expected, strict=True):
        if ours.shape != defined.shape:
            return f"shape {ours.shape}, not {defined.shape}"
        # XICs are float32 sums, whose order is free.
        tolerance = 1e-5 if defined.dtype == np.float32 else 1e-9
        if wrong := np.count_nonzero(~np.isclose(ours, defined, rtol=tolerance, atol=tolerance, equal_nan=True)):
            return f"{wrong:,} of {ours.size:,} values differ"
    return ""


def _cases(scale: int) -> Iterator[tuple[str, Case]]:
    rng = np.random.default_rng(0)
    for length in (20, 200, 2500):
        raw = rng.lognormal(14, 1, length) * rng.lognormal(0, 0.5, (24 * scale, length))
        raw = np.where(rng.random(raw.shape) < 0.3, np.nan, raw).astype(np.float32)
        raw[1], raw[2] = np.nan, raw[3]
        traces = np.log2(raw, dtype=np.float64)
        yield f"logarithms, length {length:,}", partial(_logarithms, raw, raw.T.copy(), rng.normal(0, 1, length))
        yield f"linking, length {length:,}", partial(_link, traces, np.r_[0, np.cumsum([10, 1, 0, 13] * scale)])
        yield f"shifting, length {length:,}", partial(_shift, traces)
    offsets = np.r_[0, np.cumsum([0, 3, 16, 17, 100, 300] * scale)]
    yield (
        "medians in groups",
        partial(_medians, traces[:, : 40 * scale].copy(), rng.integers(0, 24, offsets[-1]), offsets),
    )

    n_scans = 150
    n_lines = 200
    n_targets = 50 * scale
    lines = np.sort(rng.uniform(400, 1200, n_lines))
    mz = np.sort(lines * (1 + rng.normal(0, 4e-6, (n_scans, n_lines))), axis=1).astype(np.float32)
    elution = 1e6 * np.exp(-0.5 * ((np.arange(n_scans)[:, None] - rng.uniform(0, n_scans, n_lines)) / 15) ** 2)
    run = (
        mz.ravel(),
        (elution * rng.lognormal(0, 0.3, mz.shape)).astype(np.float32).ravel(),
        np.arange(n_scans + 1) * n_lines,
    )
    windows = rng.choice(lines, (n_targets, 3)), rng.integers(0, 50, n_targets), rng.integers(0, 101, n_targets)
    yield "XIC extraction", lambda backend: _extract(run, windows, backend)[:2]
    mobilities = rng.random(run[0].size).astype(np.float32), np.sort(rng.random((n_targets, 2)))
    yield "XICs within ion mobility", lambda backend: _extract(run, windows, backend, mobilities)[:2]
    yield "XICs and peaks", partial(_peaks, run, windows, rng.dirichlet(np.ones(3), n_targets))


def _logarithms(raw: Any, transposed: Any, shift: Any, backend: Backend) -> tuple[Any, ...]:
    return *backend.log2_traces(raw, shift), *backend.log2_traces(transposed.T, shift)


def _link(traces: Any, offsets: Any, backend: Backend) -> tuple[Any, ...]:
    return (backend.link_traces(backend.xp.asarray(traces), np.arange(len(traces)), offsets),)


def _shift(traces: Any, backend: Backend) -> tuple[Any, ...]:
    rows = np.arange(len(traces))
    traces = backend.xp.asarray(traces)
    return (backend.shift_to_reference(traces, rows, traces, rows // 4 * 4 + 3),)


def _medians(traces: Any, rows: Any, offsets: Any, backend: Backend) -> tuple[Any, ...]:
    return backend.group_medians(backend.xp.asarray(traces), rows, offsets, np.cos(np.arange(rows.size)))


def _extract(
    run: tuple[Any, ...], windows: tuple[Any, ...], backend: Backend, mobilities: tuple[Any, Any] = (None, None)
) -> Any:
    mz, intensity, offsets = run
    centre, first, count = windows
    index = backend.index_peaks(mz, intensity, offsets, mobilities[0])
    return backend.extract_xics(index, centre, centre * 1e-5, first, count, True, mobilities[1])


def _peaks(run: tuple[Any, ...], windows: tuple[Any, ...], envelope: Any, backend: Backend) -> tuple[Any, ...]:
    xics = _extract(run, windows, backend)
    seconds = np.arange(run[2].size - 1.0)
    rule = PeakRule(np.array([0.2, 0.7, 1, 0.7, 0.2]), max_points=45, valley=0.7, cutoff=0.02, excess=2.0)
    middle = xics.first_scan + xics.n_scans / 2
    reach = np.full(len(envelope), 10.0)
    return backend.measure_peaks(xics, seconds, np.ones(seconds.size), envelope, middle, reach, rule)
