"""The tuned CPU path. Kernels release the GIL and run on one thread; Dask supplies the parallelism."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from iontrace.backends import seeking
from iontrace.backends.coarse import LEAST_LENGTH
from iontrace.backends.in_two_steps import take_logarithms_and_shift
from iontrace.backends.numba import effects, exponential, groups, index, logarithm, pairs, peaks, shifts
from iontrace.backends.on_host import OnHost
from iontrace.backends.protocol import Candidates, Floats, PeakRule, ScanTimes, Sought, Surroundings


class NumbaBackend(OnHost):
    name = "numba"
    #: A batch of float64 traces stays in a core's share of the last-level cache.
    batch_cells = 1 << 19

    log2_traces = staticmethod(logarithm.log2_traces)
    exp2 = staticmethod(exponential.exp2)
    link_traces = staticmethod(shifts.link_traces)
    shift_to_reference = staticmethod(shifts.shift_to_reference)
    group_medians = staticmethod(groups.group_medians)
    count_in_groups = staticmethod(groups.count_in_groups)
    fit_effects = staticmethod(effects.fit_effects)
    index_peaks = staticmethod(index.index_peaks)
    extract_xics = staticmethod(peaks.extract_xics)
    measure_peaks = staticmethod(peaks.measure_peaks)
    find_peaks = staticmethod(peaks.find_peaks)
    follow_peaks = seeking.follow_peaks

    def find_candidates(
        self, index: Any, sought: Sought, around: Surroundings, times: ScanTimes, rule: PeakRule
    ) -> Candidates:
        return seeking.find_candidates(self, index, sought, around, times, rule, pairs.describe_pairs)

    def shift_intensities(self, intensity: NDArray[np.float32], reference: Floats) -> Floats:
        if intensity.shape[1] < LEAST_LENGTH:
            return take_logarithms_and_shift(self, intensity, reference)
        found = shifts.shift_by_ratios(intensity, reference)
        if (is_extreme := np.isinf(found)).any():
            found[is_extreme] = take_logarithms_and_shift(self, intensity[is_extreme], reference)
        return found
