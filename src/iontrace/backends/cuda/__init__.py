"""The GPU path: ``kernels/*.cu`` through CuPy. The backend holds no state, so it travels to workers as a name."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from iontrace.backends.cuda.device import count_devices, load_cupy
from iontrace.backends.cuda.launcher import launch
from iontrace.backends.cuda.program import REGISTER_GROUP, SHARED_GROUP, WARP
from iontrace.backends.in_two_steps import extract_and_measure, take_logarithms_and_shift
from iontrace.backends.protocol import ZERO_VARIANCE, Bulk, Floats, Ints, PeakRule, Peaks, Traces, Xics, is_on_device

#: Up to this length a trace fits a warp's share of shared memory. A longer one gets a whole block.
_WARP_LENGTH = 256
#: What a cell of a batch costs at most: the input, its traces, merged traces, medians and temporaries.
_BYTES_PER_CELL = 64
#: A batch takes this share of what is free, as other threads may be using the device too.
_MEMORY_SHARE = 0.25
_MAX_BATCH_CELLS = 1 << 26


class PeakIndex(NamedTuple):
    mz: Bulk
    intensity: Bulk
    offsets: Bulk
    #: Empty for a run without it.
    mobility: Bulk


class CudaBackend:
    name = "cuda"

    @property
    def xp(self) -> Any:
        return load_cupy()

    @property
    def batch_cells(self) -> int:
        count_devices()
        free, _ = self.xp.cuda.runtime.memGetInfo()
        free += self.xp.get_default_memory_pool().free_bytes()
        return int(np.clip(free * _MEMORY_SHARE / _BYTES_PER_CELL, 1, _MAX_BATCH_CELLS))

    def bind_thread(self, number: int) -> None:
        self.xp.cuda.Device(number % count_devices()).use()

    def to_host(self, array: Bulk) -> NDArray[Any]:
        return self.xp.asnumpy(array)

    def log2_traces(self, intensity: Bulk, shift: Floats, coarse: bool = False) -> Traces:
        n_traces, length = intensity.shape
        traces = self.xp.empty((n_traces, length), np.float64)
        sums = self.xp.empty((3, n_traces), np.float64)
        rest = *self._put(np.float64, shift), n_traces, length, traces
        if abs(intensity.strides[0]) < abs(intensity.strides[1]):
            n_tiles = -(-n_traces // WARP) * -(-length // WARP)
            launch("log2_columns", n_tiles, *self._put(np.float32, intensity.T), *rest)
        else:
            launch("log2_rows", traces.size, *self._put(np.float32, intensity), *rest)
        launch(f"sum_traces_by_{_team(length)}", n_traces, traces, n_traces, length, sums)
        count, log2_sum, linear_sum = self.to_host(sums)
        return Traces(traces, count.astype(np.int64), log2_sum, linear_sum)

    def exp2(self, values: Bulk) -> Bulk:
        return self.xp.exp2(values)

    def link_traces(self, traces: Bulk, rows: Ints, offsets: Ints) -> Floats:
        xp = self.xp
        length = traces.shape[1]
        n_groups = offsets.size - 1
        squares = np.r_[0, np.cumsum(np.diff(offsets) ** 2)]
        variances = xp.empty(int(squares[-1]), np.float64)
        shifts = xp.empty(rows.size, np.float64)
        pairs = *self._put(np.float64, traces), *self._put(np.int64, rows, offsets, squares), n_groups, length
        launch(f"variances_by_{_team(length)}", variances.size, *pairs, ZERO_VARIANCE, variances)
        scratch = xp.empty((rows.size, length), np.float64), xp.empty(2 * rows.size, np.int32)
        launch(f"link_by_{_team(length)}", n_groups, *pairs, ZERO_VARIANCE, variances, *scratch, shifts)
        return self.to_host(shifts)

    def shift_to_reference(self, traces: Bulk, rows: Ints, references: Bulk, groups: Ints) -> Floats:
        length = traces.shape[1]
        shifts = self.xp.empty(rows.size, np.float64)
        traces, references = self._put(np.float64, traces, references)
        own_rows, own_groups = self._put(np.int64, rows, groups)
        launch(
            f"shift_by_{_team(length)}", rows.size, traces, own_rows, references, own_groups, rows.size, length, shifts
        )
        return self.to_host(shifts)

    def group_medians(self, traces: Bulk, rows: Ints, offsets: Ints, shifts: Floats) -> tuple[Bulk, Bulk]:
        length = traces.shape[1]
        sizes = np.diff(offsets)
        outputs = self.xp.empty((sizes.size, length), np.float64), self.xp.empty((sizes.size, length), np.int32)
        inputs = *self._put(np.float64, traces), *self._put(np.int64, rows, offsets), *self._put(np.float64, shifts)
        kinds = np.searchsorted([REGISTER_GROUP, SHARED_GROUP], sizes)
        items = {
            "medians_in_registers": length,
            "medians_in_shared": -(-length // WARP),
            "medians_by_selection": length,
        }
        for kind, (name, items_each) in enumerate(items.items()):
            if (groups := np.flatnonzero(kinds == kind)).size:
                launch(
                    name, groups.size * items_each, *inputs, *self._put(np.int64, groups), groups.size, length, *outputs
                )
        return outputs

    def index_peaks(self, mz: Bulk, intensity: Bulk, offsets: Ints, mobility: Bulk | None = None) -> PeakIndex:
        mz, intensity, mobility = self._put(np.float32, mz, intensity, np.empty(0) if mobility is None else mobility)
        return PeakIndex(mz, intensity, self._put(np.int64, offsets)[0], mobility)

    def extract_xics(
        self,
        index: PeakIndex,
        mz: Floats,
        half_width: Floats,
        first_scan: Ints,
        n_scans: Ints,
        with_moment: bool,
        mobility: Floats | None = None,
    ) -> Xics:
        shape = (*mz.shape, int(n_scans.max(initial=0)))
        intensity = self.xp.empty(shape, np.float32)
        moment = self.xp.empty(shape if with_moment else 0, np.float32)
        mobility = np.empty(0) if mobility is None or not index.mobility.size else mobility
        windows = *self._put(np.float64, mz, half_width, mobility), *self._put(np.int64, first_scan, n_scans)
        flags = int(with_moment), int(mobility.size > 0)
        launch("extract_xics", intensity.size, *index, *windows, *shape, *flags, intensity, moment)
        return Xics(intensity, moment if with_moment else None, first_scan, n_scans)

    def measure_peaks(
        self,
        xics: Xics,
        rt_seconds: Floats,
        scan_seconds: Floats,
        envelope: Floats,
        expected_seconds: Floats,
        reach_seconds: Floats,
        rule: PeakRule,
    ) -> Peaks:
        xp = self.xp
        n_targets, n_isotopes, n_points = xics.intensity.shape
        scans = xp.full((3, n_targets), -1, np.int64)
        measures = xp.full((4, n_targets), np.nan, np.float64)
        isotope_areas = xp.full((n_targets, n_isotopes), np.nan, np.float64)
        launch(
            "measure_peaks",
            n_targets,
            *self._put(np.float32, xics.intensity, xics.moment),
            *self._put(np.int64, xics.first_scan, xics.n_scans),
            *self._put(np.float64, rt_seconds, scan_seconds, envelope),
            *self._put(np.int64, envelope.argmax(axis=1)),
            *self._put(np.float64, expected_seconds, reach_seconds, rule.smoothing),
            *(n_targets, n_isotopes, n_points, rule.smoothing.size),
            *(rule.max_points, rule.valley, rule.cutoff, rule.excess),
            xp.empty((n_targets, 2, n_points), np.float64),
            *(scans, measures, isotope_areas),
        )
        return Peaks._make([*self.to_host(scans), *self.to_host(measures), self.to_host(isotope_areas)])

    find_peaks = extract_and_measure
    shift_intensities = take_logarithms_and_shift

    def _put(self, dtype: DTypeLike, *arrays: Any) -> list[Bulk]:
        """Contiguous arrays on the device. One that already is stays as it is."""
        return [
            self.xp.ascontiguousarray(array, dtype)
            if is_on_device(array)
            else self.xp.asarray(np.ascontiguousarray(array, dtype))
            for array in arrays
        ]


def _team(length: int) -> str:
    """Chosen by length alone, so that a trace's sums do not depend on what else is in its batch."""
    return "warp" if length <= _WARP_LENGTH else "block"
