"""The definition of every primitive, in plain array code. The other backends are tested against it."""

import numpy as np

from iontrace.backends.in_two_steps import extract_and_measure, take_logarithms_and_shift
from iontrace.backends.numpy import peaks, traces, xics


class NumpyBackend:
    name = "numpy"
    batch_cells = 1 << 20
    xp = np

    to_host = staticmethod(np.asarray)
    log2_traces = staticmethod(traces.log2_traces)
    exp2 = staticmethod(np.exp2)
    link_traces = staticmethod(traces.link_traces)
    shift_to_reference = staticmethod(traces.shift_to_reference)
    group_medians = staticmethod(traces.group_medians)
    index_peaks = staticmethod(xics.index_peaks)
    extract_xics = staticmethod(xics.extract_xics)
    measure_peaks = staticmethod(peaks.measure_peaks)
    find_peaks = extract_and_measure
    shift_intensities = take_logarithms_and_shift

    def bind_thread(self, number: int) -> None:
        """There is no device."""
