"""Every primitive of a backend against the NumPy definition, on made-up data.

The cases are chosen so that each CUDA kernel runs, and each of its ways of finding a median.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from iontrace.backends import get_backend
from iontrace.backends.coarse import LEAST_LENGTH
from iontrace.backends.cuda.feeders import on_device
from iontrace.backends.effects import Noise
from iontrace.backends.protocol import Backend, PeakRule, ScanTimes, Sought, Surroundings

Case = Callable[[Backend], tuple[Any, ...]]
#: The full check has this many times the quick one's traces and targets.
FULL_SCALE = 40
#: How far a result may be from the definition: in float64, and where some of the work is in float32.
_EXACT, _SINGLE, _ITERATED = 1e-9, 1e-5, 1e-3
_RULE = PeakRule(np.array([0.2, 0.7, 1, 0.7, 0.2]), max_points=45, valley=0.7, cutoff=0.02, excess=2.0)


class Outcome(NamedTuple):
    case: str
    #: Empty if the results agree.
    fault: str
    #: From data on the host to results on the host, compilation aside. NaN in the quick check.
    seconds: float
    numpy_seconds: float


def check_backend(backend: Backend, *, quick: bool) -> list[Outcome]:
    outcomes = []
    for name, case, tolerance in _cases(1 if quick else FULL_SCALE):
        numpy_seconds, expected = _timed(case, get_backend("numpy"))
        try:
            _, found = _timed(case, backend)
            seconds, found = (np.nan, found) if quick else _timed(case, backend)
            fault = _difference(found, expected, tolerance)
        except Exception as error:  # whatever the compiler or the driver raises is the finding
            seconds = np.nan
            fault = fault_text(error)
        outcomes.append(Outcome(name, fault, seconds, np.nan if quick else numpy_seconds))
        if np.isnan(seconds) and fault:
            break  # a failed compilation or a lost device would only repeat itself
    return outcomes


def check_device(number: int, *, quick: bool) -> list[Outcome]:
    return on_device(number, lambda: check_backend(get_backend("cuda"), quick=quick))


def fault_text(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"


def _timed(case: Case, backend: Backend) -> tuple[float, list[Any]]:
    started = time.perf_counter()
    results = backend.feed(lambda: backend.fetch(*case(backend)))
    return time.perf_counter() - started, results


def _difference(found: list[Any], expected: list[Any], tolerance: float) -> str:
    for ours, defined in zip(found, expected, strict=True):
        if ours.shape != defined.shape:
            return f"shape {ours.shape}, not {defined.shape}"
        if wrong := np.count_nonzero(~np.isclose(ours, defined, rtol=tolerance, atol=tolerance, equal_nan=True)):
            return f"{wrong:,} of {ours.size:,} values differ"
    return ""


def _cases(scale: int) -> Iterator[tuple[str, Case, float]]:
    rng = np.random.default_rng(0)

    def intensities(n_traces: int, length: int) -> Any:
        raw = rng.lognormal(14, 1, length) * rng.lognormal(0, 0.5, (n_traces, length))
        return np.where(rng.random(raw.shape) < 0.3, np.nan, raw).astype(np.float32)

    groups = np.r_[0, np.cumsum([10, 1, 0, 13] * scale)]
    for length in (20, 200, 2500):
        raw = intensities(24 * scale, length)
        raw[1], raw[2] = np.nan, raw[3]
        traces = np.log2(raw, dtype=np.float64)
        shift = rng.normal(0, 1, length)
        yield f"logarithms, length {length:,}", partial(_logarithms, raw, raw.T.copy(), shift), _EXACT
        yield f"linking, length {length:,}", partial(_link, traces, groups), _EXACT
        yield f"shifting, length {length:,}", partial(_shift, traces), _EXACT
        yield f"weighted fit, length {length:,}", partial(_effects, traces, groups), _ITERATED
    offsets = np.r_[0, np.cumsum([0, 3, 16, 17, 100, 300] * scale)]
    rows = rng.integers(0, 24, offsets[-1])
    yield "medians in groups", partial(_medians, traces[:, : 40 * scale].copy(), rows, offsets), _EXACT

    raw = intensities(24, LEAST_LENGTH)
    shift = rng.normal(0, 1, LEAST_LENGTH)
    yield "long traces in float32", partial(_long_traces, raw[:8], shift, np.array([0, 5, 8])), _SINGLE
    yield "their medians in large groups", partial(_coarse_medians, raw, rows[:146], np.array([0, 17, 146])), _SINGLE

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
    mobilities = rng.random(run[0].size).astype(np.float32), np.sort(rng.random((n_targets, 2)))
    envelope = rng.dirichlet(np.ones(3), n_targets)
    yield "XIC extraction", lambda backend: _extract(run, windows, backend)[:2], _SINGLE
    yield "XICs within ion mobility", lambda backend: _extract(run, windows, backend, mobilities)[:2], _SINGLE
    yield "XICs and peaks", partial(_peaks, run, windows, envelope), _EXACT
    yield "candidates for transfer", partial(_candidates, run, windows[0], envelope), _SINGLE


def _logarithms(raw: Any, transposed: Any, shift: Any, backend: Backend) -> tuple[Any, ...]:
    return *backend.log2_traces(raw, shift), *backend.log2_traces(transposed.T, shift)


def _link(traces: Any, offsets: Any, backend: Backend) -> tuple[Any, ...]:
    return (backend.link_traces(backend.to_device(traces), np.arange(len(traces)), offsets),)


def _shift(traces: Any, backend: Backend) -> tuple[Any, ...]:
    rows = np.arange(len(traces))
    traces = backend.to_device(traces)
    return (backend.shift_to_reference(traces, rows, traces, rows // 4 * 4 + 3),)


def _medians(traces: Any, rows: Any, offsets: Any, backend: Backend) -> tuple[Any, ...]:
    return backend.group_medians(backend.to_device(traces), rows, offsets, np.cos(np.arange(rows.size)))


def _long_traces(raw: Any, shift: Any, offsets: Any, backend: Backend) -> tuple[Any, ...]:
    rows = np.arange(len(raw))
    turned = backend.log2_traces(raw.T.copy().T, shift, coarse=True)
    traces = backend.log2_traces(raw, shift, coarse=True).values
    shifts = backend.link_traces(traces, rows, offsets)
    medians, _ = backend.group_medians(traces, rows, offsets, shifts)
    moved = backend.shift_to_reference(traces, rows, medians, np.zeros_like(rows))
    return shifts, medians, moved, turned.linear_sum, backend.shift_intensities(raw, 20 + shift)


def _coarse_medians(raw: Any, rows: Any, offsets: Any, backend: Backend) -> tuple[Any, ...]:
    traces = backend.log2_traces(raw, np.zeros(raw.shape[1]), coarse=True).values
    return backend.group_medians(traces, rows, offsets, np.cos(np.arange(rows.size)))


def _effects(traces: Any, offsets: Any, backend: Backend) -> tuple[Any, ...]:
    rows = np.flatnonzero(~np.isnan(traces).all(axis=1))
    offsets = np.searchsorted(rows, offsets)
    log2 = backend.to_device(traces[rows])
    noise = Noise(first_log2=18, step_log2=1, precision=np.linspace(1, 4, 5), half_log2=19, slope=0.5)
    effects = backend.fit_effects(log2, offsets, np.zeros(traces.shape[1]), noise)
    return *effects, backend.count_in_groups(log2, np.arange(rows.size), offsets)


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
    middle = xics.first_scan + xics.n_scans / 2
    reach = np.full(len(envelope), 10.0)
    return backend.measure_peaks(xics, seconds, np.ones(seconds.size), envelope, middle, reach, _RULE)


def _candidates(run: tuple[Any, ...], mz: Any, envelope: Any, backend: Backend) -> tuple[Any, ...]:
    n_scans = run[2].size - 1
    times = ScanTimes(np.arange(float(n_scans)), np.ones(n_scans), 1.0)
    sought = Sought(mz, 1e-5, None, envelope, np.linspace(0, n_scans, len(mz)), reach_seconds=8.0)
    around = Surroundings(np.full(len(mz), 30.0), np.array([-0.7, 0, 0.7]), mz[:, :2], pair_scans=10)
    target, peaks, *shapes = backend.find_candidates(backend.index_peaks(*run), sought, around, times, _RULE)
    return target, *peaks, *shapes
