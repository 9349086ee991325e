"""The definition of every primitive, in plain array code. The other backends are tested against it."""

import numpy as np

from iontrace.backends.in_two_steps import extract_and_measure, take_logarithms_and_shift
from iontrace.backends.numpy import effects, peaks, traces, xics
from iontrace.backends.on_host import OnHost
from iontrace.backends.seeking import find_candidates, follow_peaks


class NumpyBackend(OnHost):
    name = "numpy"
    batch_cells = 1 << 20

    log2_traces = staticmethod(traces.log2_traces)
    exp2 = staticmethod(np.exp2)
    link_traces = staticmethod(traces.link_traces)
    shift_to_reference = staticmethod(traces.shift_to_reference)
    group_medians = staticmethod(traces.group_medians)
    count_in_groups = staticmethod(traces.count_in_groups)
    fit_effects = staticmethod(effects.fit_effects)
    index_peaks = staticmethod(xics.index_peaks)
    extract_xics = staticmethod(xics.extract_xics)
    measure_peaks = staticmethod(peaks.measure_peaks)
    find_peaks = extract_and_measure
    follow_peaks = follow_peaks
    find_candidates = find_candidates
    shift_intensities = take_logarithms_and_shift
