"""The tuned CPU path. Kernels release the GIL and run on one thread; Dask supplies the parallelism."""

import numpy as np

from iontrace.backends.numba import exponential, groups, index, logarithm, peaks, shifts


class NumbaBackend:
    name = "numba"
    #: A batch of float64 traces stays in a core's share of the last-level cache.
    batch_cells = 1 << 19
    xp = np

    to_host = staticmethod(np.asarray)
    log2_traces = staticmethod(logarithm.log2_traces)
    exp2 = staticmethod(exponential.exp2)
    link_traces = staticmethod(shifts.link_traces)
    shift_to_reference = staticmethod(shifts.shift_to_reference)
    group_medians = staticmethod(groups.group_medians)
    index_peaks = staticmethod(index.index_peaks)
    extract_xics = staticmethod(peaks.extract_xics)
    measure_peaks = staticmethod(peaks.measure_peaks)
    find_peaks = staticmethod(peaks.find_peaks)

    def bind_thread(self, number: int) -> None:
        """There is no device."""
