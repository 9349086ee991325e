"""The primitives that are defined as two others in a row. The tuned CPU path fuses them."""

from typing import Any

import numpy as np

from iontrace.backends.batches import in_batches
from iontrace.backends.protocol import Backend, Bulk, Floats, PeakRule, Peaks, Searches


def extract_and_measure(
    backend: Backend, index: Any, searches: Searches, rt_seconds: Floats, scan_seconds: Floats, rule: PeakRule
) -> Peaks:
    def measure(batch: slice) -> Peaks:
        mz = searches.mz[batch]
        mobility = None if searches.mobility is None else searches.mobility[batch]
        scans = searches.first_scan[batch], searches.n_scans[batch]
        xics = backend.extract_xics(index, mz, mz * searches.relative_width, *scans, True, mobility)
        expected = searches.expected_seconds[batch]
        reach = np.full(expected.size, searches.reach_seconds)
        return backend.measure_peaks(xics, rt_seconds, scan_seconds, searches.envelope[batch], expected, reach, rule)

    n_targets, n_isotopes = searches.mz.shape
    cells = np.full(n_targets, n_isotopes * searches.n_scans.max(initial=0))
    parts = (peaks for _, peaks in in_batches(backend, cells, measure))
    return Peaks(*map(np.concatenate, zip(*parts, strict=True)))


def take_logarithms_and_shift(backend: Backend, intensity: Bulk, reference: Floats) -> Floats:
    rows = np.arange(intensity.shape[0])
    traces = backend.log2_traces(intensity, np.zeros(intensity.shape[1]), coarse=True).values
    return backend.shift_to_reference(traces, rows, reference[None], np.zeros_like(rows))
