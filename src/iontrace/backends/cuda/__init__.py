"""The GPU path: ``kernels/*.cu`` through CuPy. The backend holds no state, so it travels to workers as a name."""

from typing import Any

from iontrace.backends.cuda import effects, feeders, linking, peaks, traces, transfers, xics
from iontrace.backends.cuda.device import load_cupy
from iontrace.backends.in_two_steps import extract_and_measure, take_logarithms_and_shift
from iontrace.backends.protocol import Bulk, Floats


class CudaBackend:
    name = "cuda"

    @property
    def xp(self) -> Any:
        return load_cupy()

    @property
    def batch_cells(self) -> int:
        return feeders.batch_cells()

    bind_thread = staticmethod(feeders.bind_thread)
    feed = staticmethod(feeders.feed)
    to_device = staticmethod(transfers.to_device)
    to_host = staticmethod(transfers.to_host)
    fetch = staticmethod(transfers.fetch)
    log2_traces = staticmethod(traces.log2_traces)
    exp2 = staticmethod(traces.exp2)
    link_traces = staticmethod(linking.link_traces)
    shift_to_reference = staticmethod(traces.shift_to_reference)
    group_medians = staticmethod(traces.group_medians)
    count_in_groups = staticmethod(traces.count_in_groups)
    fit_effects = staticmethod(effects.fit_effects)
    index_peaks = staticmethod(xics.index_peaks)
    extract_xics = staticmethod(xics.extract_xics)
    measure_peaks = staticmethod(peaks.measure_peaks)
    find_peaks = extract_and_measure
    follow_peaks = staticmethod(peaks.follow_peaks)
    find_candidates = staticmethod(peaks.find_candidates)

    def shift_intensities(self, intensity: Bulk, reference: Floats) -> Floats:
        found = traces.shift_by_ratios(intensity, reference)
        return take_logarithms_and_shift(self, intensity, reference) if found is None else found
