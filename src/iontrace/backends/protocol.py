"""What a backend must do. Each primitive covers a whole batch, and writes into none of its inputs.

Bulk data (traces, XICs, the peak index) is of type ``Bulk`` and lives where the backend computes.
Everything with one entry per trace, group or target is a NumPy array on the host.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from iontrace.backends.effects import Noise

Bulk: TypeAlias = Any
Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]
Result = TypeVar("Result")

#: Variances below this are rounding noise. They count as 0, so that all backends break the tie alike.
ZERO_VARIANCE = 1e-12


class Traces(NamedTuple):
    """Log2 traces, and the sums over each one's values."""

    values: Bulk  # float64 (trace, position); NaN is missing
    n_values: Ints
    log2_sum: Floats
    linear_sum: Floats


class Effects(NamedTuple):
    sample: Bulk  # float64 (protein, sample); NaN without a value
    error: Bulk  # float32 (protein, sample): the standard error
    ion: Floats
    weight: Floats  # per ion: the inverse of its factor of variance


class Xics(NamedTuple):
    """Ion current in m/z windows: 0 where a scan has no peak, NaN past the end of a target's scans."""

    intensity: Bulk  # float32 (target, isotope, point)
    moment: Bulk | None  # the same, with each peak weighted by its distance in Th from the window's centre
    first_scan: Ints
    n_scans: Ints


class PeakRule(NamedTuple):
    """How a chromatographic peak is told from its surroundings."""

    smoothing: Floats  # symmetric weights over scans, odd in number
    max_points: int  # a border is at most this far from the apex
    valley: float  # a dip below this share of the lower summit separates two peaks
    cutoff: float  # a peak ends at this share of its height
    excess: float  # an isotope counts up to this multiple of what the strongest one implies


class Peaks(NamedTuple):
    """One peak per target. Without one, the scans are -1 and the rest is NaN."""

    apex_scan: Ints
    first_scan: Ints
    last_scan: Ints
    apex_seconds: Floats
    width_seconds: Floats  # time spent above half height
    area: Floats
    mz_error: Floats  # of the strongest isotope, in Th
    isotope_areas: Floats  # (target, isotope)

    @classmethod
    def none(cls, n_targets: int, n_isotopes: int) -> "Peaks":
        scans = np.full((3, n_targets), -1, np.int64)
        measures = np.full((4, n_targets), np.nan)
        return cls._make([*scans, *measures, np.full((n_targets, n_isotopes), np.nan)])

    def take(self, which: Any) -> "Peaks":
        return Peaks._make(take_rows(field, which) for field in self)


class Searches(NamedTuple):
    """Where to look for one peak per target."""

    mz: Floats  # (target, isotope)
    relative_width: float  # a window reaches this share of its m/z to each side
    mobility: Floats | None  # (target, 2): the lowest and the highest
    first_scan: Ints
    n_scans: Ints
    envelope: Floats  # (target, isotope)
    expected_seconds: Floats
    reach_seconds: float


class ScanTimes(NamedTuple):
    rt_seconds: Floats
    scan_seconds: Floats  # the time that each scan stands for
    cycle_seconds: float  # the usual time from one scan to the next

    def nearest_scan(self, seconds: Floats) -> Ints:
        return np.searchsorted((self.rt_seconds[1:] + self.rt_seconds[:-1]) / 2, seconds)


class Sought(NamedTuple):
    """As ``Searches``, with a time for each target in place of its scans."""

    mz: Floats
    relative_width: float
    mobility: Floats | None
    envelope: Floats
    seconds: Floats
    reach_seconds: float

    def take(self, which: Ints) -> "Sought":
        return Sought._make(take_rows(field, which) if isinstance(field, np.ndarray) else field for field in self)


class Surroundings(NamedTuple):
    """Where a target's candidates may lie, and what describes them."""

    window_seconds: Floats  # per target, to each side of its time
    places: Floats  # where searches start, as shares of that
    pair_mz: Floats  # (target, 2): the strongest isotope, and the second
    pair_scans: int  # the two are compared over this many scans to each side of an apex


class Candidates(NamedTuple):
    """In order of target, and then of time."""

    target: Ints
    peaks: Peaks
    n_scans: Floats  # of the peak, those that have the strongest isotope
    n_pairs: Floats  # those that have both
    coelution: Floats  # the correlation of the two
    second_error: Floats  # the second one's error of m/z in the peak, in Th


class Backend(Protocol):
    name: str

    @property
    def batch_cells(self) -> int:
        """Cells of traces, or of XICs, to work on at a time."""

    @property
    def xp(self) -> Any:
        """The array module for ``Bulk`` data."""

    def bind_thread(self, device: int) -> None:
        """Make the calling thread one of a job's, on this device."""

    def feed(self, work: Callable[[], Result]) -> Result:
        """Do some work in one turn at the device. Every use of ``xp`` in a job belongs in one.

        If memory runs out, it is done once more with the device to itself, so ``work`` must be repeatable.
        """

    def to_device(self, array: Any) -> Bulk:
        """Put an array where the backend computes."""

    def to_host(self, array: Bulk) -> NDArray[Any]:
        """Fetch bulk data as a NumPy array."""

    def fetch(self, *arrays: Any) -> list[NDArray[Any]]:
        """``to_host`` of several arrays, in one transfer."""

    def log2_traces(self, intensity: Bulk, shift: Floats, coarse: bool = False) -> Traces:
        """Take ``log2(intensity[trace, position]) + shift[position]``. The array may be on the host,
        and may be a transposed view.

        Whatever is not a positive, normal float32 is missing. With ``coarse``, the values will only be passed to the
        three primitives below, whose results may then be off by 1e-6, though traces are linked in the same order.
        """

    def exp2(self, values: Bulk) -> Bulk:
        """Return ``2 ** values``, for float64 values within ±1000. NaN stays."""

    def link_traces(self, traces: Bulk, rows: Ints, offsets: Ints) -> Floats:
        """Shift traces onto each other within groups, most similar pair first, as directLFQ does.

        Group ``g`` is ``traces[rows[offsets[g]:offsets[g + 1]]]``. Returns a shift per entry of ``rows``,
        NaN for a trace outside its group's connected set.
        """

    def shift_to_reference(self, traces: Bulk, rows: Ints, references: Bulk, groups: Ints) -> Floats:
        """Return the median of ``references[groups[i]] - traces[rows[i]]``, or NaN without overlap."""

    def shift_intensities(self, intensity: Bulk, reference: Floats) -> Floats:
        """What ``shift_to_reference`` gives for the coarse ``log2_traces`` of each row, against one log2 trace."""

    def group_medians(self, traces: Bulk, rows: Ints, offsets: Ints, shifts: Floats) -> tuple[Bulk, Bulk]:
        """Return each group's median of ``traces[rows[i]] + shifts[i]`` per position, and its value count."""

    def count_in_groups(self, traces: Bulk, rows: Ints, offsets: Ints) -> Bulk:
        """Just the counts of ``group_medians``, of traces that are not coarse."""

    def fit_effects(
        self, log2: Bulk, offsets: Ints, sample_shifts: Floats, noise: Noise, given: tuple[Floats, Floats] | None = None
    ) -> Effects:
        """Fit the model of ``effects`` to ion × sample values. Ion effects and weights that are ``given`` stay.

        The tuned backends centre each ion and work in float32, so their results may be off by 1e-4.
        """

    def index_peaks(self, mz: Bulk, intensity: Bulk, offsets: Ints, mobility: Bulk | None = None) -> Any:
        """Prepare a run for ``extract_xics``. Scan ``s`` is ``offsets[s]:offsets[s + 1]``, sorted by m/z."""

    def extract_xics(
        self,
        index: Any,
        mz: Floats,
        half_width: Floats,
        first_scan: Ints,
        n_scans: Ints,
        with_moment: bool,
        mobility: Floats | None = None,
    ) -> Xics:
        """Sum each scan's peaks from ``mz - half_width`` to ``mz + half_width``, both (target, isotope).

        Both ends count. The point axis is as long as the longest target. ``mobility`` is each target's lowest and
        highest ion mobility, for an index that has them.
        """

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
        """Find and integrate one peak per target. ``scan_seconds`` is the time that each scan stands for.

        1. In each scan, fit the envelope to the isotopes by least squares, each capped by ``rule.excess``.
        2. Bridge single empty scans of that trace, and smooth it.
        3. Start at its highest point, weighted by nearness to the expected time and within reach of it.
        4. Move to higher ground until a valley, the cutoff or ``rule.max_points`` bounds both sides.
        5. Integrate the unsmoothed fit between those borders.
        """

    def find_peaks(
        self, index: Any, searches: Searches, rt_seconds: Floats, scan_seconds: Floats, rule: PeakRule
    ) -> Peaks:
        """What ``measure_peaks`` gives for the XICs of any number of searches. The XICs need never be held."""

    def follow_peaks(self, index: Any, sought: Sought, times: ScanTimes, rule: PeakRule) -> Peaks:
        """``find_peaks`` near each target's time, in a window that widens and moves until it holds the whole peak."""

    def find_candidates(
        self, index: Any, sought: Sought, around: Surroundings, times: ScanTimes, rule: PeakRule
    ) -> Candidates:
        """The distinct peaks that ``follow_peaks`` finds in each target's window, from each of the places."""


def take_rows(values: Any, which: Any) -> Any:
    """``values[which]``. For short rows, ``take`` is several times as fast."""
    is_numbered = isinstance(which, np.ndarray) and which.dtype.kind == "i"
    return values.take(which, axis=0) if is_numbered else values[which]


def is_on_device(array: Any) -> bool:
    """True for a CuPy array, and for a Dask array of them."""
    return hasattr(getattr(array, "_meta", array), "__cuda_array_interface__")


def to_device_of(given: Any, result: Any, backend: Backend) -> Any:
    """Put a result where the user's array is: on the device or on the host."""
    return backend.to_device(result) if is_on_device(given) else backend.to_host(result)
