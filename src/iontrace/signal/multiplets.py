"""Measuring the channels of labelled ions together.

1. The channel with the largest clean peak near the identified one is the reference. Its peak is integrated.
2. From the lightest channel up, take off what the higher isotopes of the lighter ones add.
3. Find how far each channel elutes from the reference, as deuterium makes it. A weak one gets the run's usual shift.
4. A channel's area is the reference's, times their ratio in the scans and isotopes that both show. Integrating it
   alone would lose its flanks below the detection limit, and so overstate every large ratio.
5. A reference of a few scattered centroids is no pattern. If it gives no ratio, the peaks of both are summed
   within the same borders.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import erfcx, ndtr

from iontrace.backends.protocol import Flags, Floats, Ints, Peaks
from iontrace.signal.calibration import Calibration
from iontrace.signal.curves import robust_spread
from iontrace.signal.peaks import EXCESS, Targets, envelope_cosine, has_wrong_monoisotope, measure_peaks
from iontrace.signal.xics import ISOTOPE_SPACING, IndexedRun

#: Channels elute within this of each other, as in SuperQuant, and within this many peak widths.
MULTIPLET_SECONDS = 12.0
_MULTIPLET_WIDTHS = 1.5
#: Isotopes of an envelope that may reach another channel, and those that a channel is measured by.
N_SPILLING = 14
_N_MEASURED = 3
#: Between the centroids of a peptide's higher isotope peaks.
_MEAN_SPACING = 1.00287
#: An isotope of this share, this near, may or may not be resolved from a channel's. The window then takes in both.
_LEAST_SPILL = 1e-3
_UNRESOLVED_PPM = 30.0
#: How well spill is known. What is left of a channel must be more than this share of it.
_SPILL_ERROR = 0.25
_CLEAN_COSINE = 0.9
_FAIR_COSINE = 0.8
_LEAST_COELUTION = 0.8
_LEAST_CELLS = 2
_PEAK_FOOT = 0.1
#: A shift is measured from this many scans on, and the usual one from this many multiplets on.
_SHIFT_SCANS = 5
_SHIFT_MULTIPLETS = 10
_SHIFT_TRIALS = 13
#: Noise, as a share of the detection limit; and the share of cells that are empty however strong, as a neighbour
#: has drawn their centroid out of the window.
_NOISE = 1 / 3
_LOST = 0.1
#: A ratio rests on the cells that should be this many times the limit, or else this share of the highest.
_CLEAR = 1.3
_NEAR_TOP = 0.6
#: A reference is a pattern for the others if this many scans show each of its isotopes of this share.
_PATTERN_SCANS = 3
_MAIN_SHARE = 0.1
_BATCH_CELLS = 1 << 20


class Multiplets(NamedTuple):
    mz: Floats  # (multiplet, channel), where this run shows them
    envelope: Floats  # (multiplet, channel, isotope)
    charge: Ints
    #: The channel that was identified or transferred, and when.
    anchor: Ints
    seconds: Floats
    mobility: Floats
    #: Its signal looked like the isotopes of a lighter ion. It counts if that is another of its channels.
    is_doubted: Flags

    def take(self, which: Any) -> "Multiplets":
        return Multiplets._make(field[which] for field in self)


class _Traces(NamedTuple):
    """Of a batch. Dimensions are (multiplet, channel, isotope, point), or some of them."""

    first_scan: Ints
    seconds: Floats
    raw: Floats
    error_th: Floats
    spill: Floats
    #: Each isotope's share of its ion; 0 where a heavier channel lies on it.
    shares: Floats
    #: The ion current of each channel in each scan; and the reference's, within its peak.
    current: Floats
    in_peak: Flags
    shape: Floats


def measure_multiplets(
    run: IndexedRun, multiplets: Multiplets, calibration: Calibration
) -> tuple[dict[str, Floats], Floats, Ints]:
    """The evidence's variables for each (multiplet, channel); then each reference's m/z and apex scan."""
    rows = np.arange(multiplets.charge.size)
    anchor = multiplets.anchor
    reach = min(MULTIPLET_SECONDS, _MULTIPLET_WIDTHS * max(calibration.width_seconds, 2 * run.cycle_seconds))
    peaks, reference = _choose_references(run, multiplets, calibration, reach)

    def each_batch(which: Ints, work: Callable[[Ints, _Traces], None]) -> None:
        which = which[peaks.apex_scan[which, reference[which]] >= 0]
        lengths = (peaks.last_scan - peaks.first_scan)[which, reference[which]]
        size = (
            multiplets.mz.shape[1]
            * _N_MEASURED
            * (np.median(lengths) * 2 + 2 * reach / run.cycle_seconds if which.size else 1)
        )
        for batch in np.array_split(
            which[np.argsort(lengths, kind="stable")], int(which.size * size // _BATCH_CELLS) + 1
        ):
            if batch.size:
                of_reference = peaks.take((batch, reference[batch]))
                work(
                    batch,
                    _trace(
                        run, multiplets.take(batch), reference[batch], of_reference, calibration.tolerance_ppm, reach
                    ),
                )

    def find_shifts(batch: Ints, traces: _Traces) -> None:
        shifts[batch] = _own_shifts(run, traces, reach)

    def measure(batch: Ints, traces: _Traces) -> None:
        usual = slopes[reference[batch]] * masses_apart(batch)
        is_likely = np.abs(shifts[batch] - usual) <= leeway[reference[batch]]
        shift = np.where(is_likely, shifts[batch], usual) * (np.arange(usual.shape[1]) != reference[batch, None])
        of_reference = peaks.take((batch, reference[batch]))
        for name, column in _compare(
            run, traces, multiplets.take(batch), reference[batch], of_reference, shift, floors
        ).items():
            values[name][batch] = column

    def masses_apart(which: Ints) -> Floats:
        return (multiplets.mz[which] - multiplets.mz[which, reference[which], None]) * multiplets.charge[which, None]

    shifts = np.full(multiplets.mz.shape, np.nan)
    floors = _lowest_peaks(run)
    names = ("area", "apex_rt_seconds", "start_rt_seconds", "end_rt_seconds", "mass_error_ppm", "envelope_cosine")
    values = {name: np.full(multiplets.mz.shape, np.nan) for name in names}
    each_batch(rows, find_shifts)
    slopes, leeway = _usual_shifts(shifts, masses_apart(rows), reference, run.cycle_seconds)
    each_batch(rows, measure)

    # A reference that the identified channel does not go with was another peptide's peak.
    misled = np.flatnonzero(np.isnan(values["area"][rows, anchor]))
    for column in values.values():
        column[misled] = np.nan
    again = misled[(reference != anchor)[misled] & ~multiplets.is_doubted[misled]]
    reference[again] = anchor[again]
    each_batch(again, find_shifts)
    each_batch(again, measure)
    return values, multiplets.mz[rows, reference], peaks.apex_scan[rows, reference]


def _lowest_peaks(run: IndexedRun) -> Floats:
    """Of each scan. One without a peak gets the usual."""
    intensity = run.backend.to_host(run.intensity)
    lowest = np.minimum.reduceat(np.r_[np.where(intensity > 0, intensity, np.inf), np.inf], run.offsets[:-1])
    has_peak = (np.diff(run.offsets) > 0) & np.isfinite(lowest)
    return np.where(has_peak, lowest, np.median(lowest[has_peak]) if has_peak.any() else 1).astype(np.float64)


def _choose_references(
    run: IndexedRun, multiplets: Multiplets, calibration: Calibration, reach: float
) -> tuple[Peaks, Ints]:
    """Each channel's own peak, and the channel that is the reference."""
    shape = multiplets.mz.shape
    rows = np.arange(multiplets.charge.size)
    anchor = multiplets.anchor
    each = rows.repeat(shape[1])
    envelope = multiplets.envelope[:, :, :4].reshape(-1, 4)
    targets = Targets(
        multiplets.mz.ravel(), multiplets.charge[each], envelope, multiplets.seconds[each], multiplets.mobility[each]
    )
    options: dict[str, Any] = {"ppm": calibration.tolerance_ppm, "rule": calibration.rule(run)}
    near = calibration.psm_reach_seconds(run)
    of_anchor = measure_peaks(run, targets.take(rows * shape[1] + anchor), reach_seconds=near, **options)
    apex = np.where(of_anchor.apex_scan >= 0, of_anchor.apex_seconds, multiplets.seconds)
    peaks = measure_peaks(run, targets._replace(seconds=np.repeat(apex, shape[1])), reach_seconds=reach, **options)
    cosine = np.where(has_wrong_monoisotope(peaks, targets), 0, envelope_cosine(peaks, targets)).reshape(shape)
    cosine[rows, anchor] = 1
    peaks = Peaks._make(field.reshape(*shape, *field.shape[1:]) for field in peaks)
    for field, anchors in zip(peaks, of_anchor, strict=True):
        field[rows, anchor] = anchors

    is_fit = (cosine >= _FAIR_COSINE) & (np.abs(peaks.apex_seconds - apex[:, None]) <= reach)
    is_fit[rows, anchor] = of_anchor.apex_scan >= 0
    below = (multiplets.mz[rows, anchor, None] - multiplets.mz) * multiplets.charge[:, None]
    is_fit &= ~multiplets.is_doubted[:, None] | ((below > 0) & (below < N_SPILLING))
    peaks.apex_scan[~is_fit] = -1
    # A peak that is only fair is still the better pattern if the clean ones are far weaker.
    return peaks, np.where(is_fit, peaks.area / np.where(cosine >= _CLEAN_COSINE, 1, EXCESS), 0).argmax(axis=1)


def _trace(run: IndexedRun, multiplets: Multiplets, reference: Ints, peaks: Peaks, ppm: float, reach: float) -> _Traces:
    mz = multiplets.mz
    envelope = multiplets.envelope
    charge = multiplets.charge[:, None, None]
    rows = np.arange(len(mz))
    isotopes = np.arange(_N_MEASURED)
    places = mz[:, :, None] + isotopes * ISOTOPE_SPACING / charge

    # (multiplet, channel, isotope, other channel): which of the other's isotopes lies there, and how far off.
    steps = np.rint((mz[:, :, None] - mz[:, None, :]) * charge / _MEAN_SPACING).astype(np.int64)[:, :, None, :]
    theirs = steps + isotopes[:, None]
    off = mz[:, None, None, :] + theirs * _MEAN_SPACING / charge[..., None] - places[..., None]
    meets = (theirs >= 0) & (theirs < N_SPILLING) & (np.abs(off) <= 1e-6 * _UNRESOLVED_PPM * places[..., None])
    spilled = envelope[rows[:, None, None, None], np.arange(mz.shape[1]), theirs.clip(0, N_SPILLING - 1)]
    spilled *= meets & (steps > 0) & (spilled >= _LEAST_SPILL)
    shares = envelope[:, :, :_N_MEASURED] * ~(meets & (steps < 0)).any(axis=3)
    low, high = (extreme(off * (spilled > 0), axis=3, initial=0) for extreme in (np.min, np.max))

    first, count = run.scans_between(run.rt_seconds[peaks.first_scan] - reach, run.rt_seconds[peaks.last_scan] + reach)
    centres = places + (low + high) / 2
    widths = ppm + 1e6 * (high - low) / 2 / places
    xics = run.extract(
        centres.reshape(len(mz), -1),
        widths.reshape(len(mz), -1),
        first,
        count,
        mobility=multiplets.mobility,
        with_moment=True,
    )
    # One empty point is added, for interpolation to lean on.
    raw, moment = (
        np.pad(np.nan_to_num(run.backend.to_host(array)), ((0, 0), (0, 0), (0, 1)))
        .astype(np.float64)
        .reshape(*places.shape, -1)
        for array in xics[:2]
    )
    spill = np.zeros(raw.shape)
    current = np.zeros((*mz.shape, raw.shape[3]))
    for channel in np.argsort(mz, axis=1).T:
        spill[rows, channel] = spilled[rows, channel] @ current
        current[rows, channel] = _fit(np.maximum(raw[rows, channel] - spill[rows, channel], 0), shares[rows, channel])
    scans = first[:, None] + np.arange(raw.shape[3])
    in_peak = (peaks.first_scan[:, None] <= scans) & (scans <= peaks.last_scan[:, None])
    seconds = np.where(scans < (first + count)[:, None], run.rt_seconds.take(scans, mode="clip"), -np.inf)
    error = moment + raw * (centres - places)[..., None]
    return _Traces(first, seconds, raw, error, spill, shares, current, in_peak, current[rows, reference] * in_peak)


def _fit(intensity: Floats, shares: Floats) -> Floats:
    """Scan by scan, as for an unlabelled ion: least squares, with each isotope capped by what the strongest implies."""
    rows = np.arange(len(shares))
    strongest = shares.argmax(axis=1)
    ceiling = EXCESS * intensity[rows, strongest] / shares[rows, strongest, None]
    capped = np.minimum(intensity, shares[:, :, None] * ceiling[:, None])
    return (shares[:, :, None] * capped).sum(axis=1) / (shares * shares).sum(axis=1, keepdims=True)


def _around(run: IndexedRun, traces: _Traces, shift: Floats | float) -> tuple[Ints, Floats]:
    """For each point, the one at or before its time less the shift, and how far on to the next that time lies.

    Times outside the traces lead to the last point, which is empty.
    """
    scan = np.interp(
        traces.seconds - np.reshape(shift, (-1, 1)), run.rt_seconds, np.arange(run.rt_seconds.size), -1, -1
    )
    point = scan - traces.first_scan[:, None]
    last = traces.seconds.shape[1] - 1
    point = np.where((scan >= 0) & (point >= 0) & (point < last), point, last)
    return point.astype(np.int64), point % 1


def _between(values: Floats, before: Ints, part: Floats) -> tuple[Floats, Flags]:
    """Values along the last axis, interpolated; and whether all that went into one were there."""
    earlier, later = (
        np.take_along_axis(values, at.clip(0, values.shape[-1] - 1), axis=-1) for at in (before, before + 1)
    )
    return earlier + part * (later - earlier), (earlier > 0) & ((later > 0) | (part == 0))


def _own_shifts(run: IndexedRun, traces: _Traces, reach: float) -> Floats:
    """How much later than the reference each channel elutes; NaN where its signal cannot tell."""
    trials = np.linspace(-reach, reach, _SHIFT_TRIALS)
    scores = []
    for trial in trials:
        shape = _between(traces.shape, *_around(run, traces, trial))[0][:, None]
        scores.append(_cosine(traces.current * (shape > 0), shape))
    best = np.argmax(scores, axis=0)
    before, top, after = (
        np.take_along_axis(np.array(scores), (best + step).clip(0, trials.size - 1)[None], 0)[0] for step in (-1, 0, 1)
    )
    shift = trials[best] + (trials[1] - trials[0]) * _ratio(before - after, 2 * (before - 2 * top + after))
    n_scans = ((traces.current > 0) & traces.in_peak[:, None]).sum(axis=2)
    is_sure = (top >= _CLEAN_COSINE) & (n_scans >= _SHIFT_SCANS) & (best > 0) & (best < trials.size - 1)
    return np.where(is_sure, shift, np.nan)


def _usual_shifts(shifts: Floats, masses_apart: Floats, reference: Ints, cycle_seconds: float) -> tuple[Floats, Floats]:
    """For each (reference, channel): the shift per dalton between them, and how far one may differ from that."""
    n_channels = shifts.shape[1]
    slopes = np.zeros((n_channels, n_channels))
    leeway = np.full((n_channels, n_channels), np.inf)
    for one, other in zip(*np.triu_indices(n_channels, 1), strict=True):
        shift, apart = (
            np.r_[of_pairs[reference == one, other], of_pairs[reference == other, one]]
            for of_pairs in (shifts, masses_apart)
        )
        shift, apart = shift[~np.isnan(shift)], apart[~np.isnan(shift)]
        if shift.size >= _SHIFT_MULTIPLETS:
            slopes[one, other] = slopes[other, one] = slope = np.median(shift / apart)
            leeway[one, other] = leeway[other, one] = max(4 * robust_spread(shift - slope * apart), cycle_seconds)
    return slopes, leeway


def _compare(
    run: IndexedRun,
    traces: _Traces,
    multiplets: Multiplets,
    reference: Ints,
    peaks: Peaks,
    shifts: Floats,
    floors: Floats,
) -> dict[str, Floats]:
    rows = np.arange(len(shifts))
    scans = traces.first_scan[:, None] + np.arange(traces.raw.shape[3])
    durations = run.scan_seconds.take(scans, mode="clip")
    area = (traces.shape * durations).sum(axis=1)
    # The reference's current as each of its isotopes tells it. A cell that something else has swollen tells nothing.
    told = _ratio(traces.raw - traces.spill, traces.shares[..., None])[rows, reference]
    is_core = traces.shape >= _PEAK_FOOT * traces.shape.max(axis=1, keepdims=True)
    told *= is_core[:, None] & (told > 0) & (told <= EXCESS * traces.shape[:, None])
    # The detection limit follows each scan's lowest peak, at the level that this m/z shows.
    floor = floors.take(scans, mode="clip")[:, None]
    limit = floor * np.where(traces.raw > 0, traces.raw / floor[:, None], np.inf).min(axis=(1, 2, 3))[:, None, None]

    is_shown = (traces.raw[rows, reference] > 0) | (traces.shares[rows, reference, :, None] < _MAIN_SHARE)
    is_patchy = (is_shown.all(axis=1) & is_core).sum(axis=1) < _PATTERN_SCANS
    summed = (np.maximum(traces.raw - traces.spill, 0) * (traces.shares[..., None] > 0)).sum(axis=2)
    summed = _ratio(summed, traces.shares.sum(axis=2, keepdims=True))
    plain_area = (summed[rows, reference] * traces.in_peak * durations).sum(axis=1)

    ratio, error, cosine = np.empty((3, *shifts.shape))
    for channel, shift in enumerate(shifts.T):
        before, part = _around(run, traces, shift)
        current, is_whole = _between(told, before[:, None], part[:, None])
        raw = traces.raw[:, channel]
        spill = traces.spill[:, channel]
        shares = traces.shares[:, channel]
        model = current * is_whole * shares[..., None]
        ratio[:, channel] = _channel_ratio(raw, spill, model, shares, limit)

        shape = _between(traces.shape, before, part)[0]
        of_channel = traces.current[:, channel]
        is_due = (ratio[:, channel, None, None] * model >= EXCESS * limit).any(axis=1)
        is_compared = (model > 0).any(axis=1) & (is_due | (of_channel > 0))
        ratio[_cosine(of_channel * is_compared, shape * is_compared) < _LEAST_COELUTION, channel] = np.nan
        within = _between(traces.in_peak.astype(np.float64), before, part)[0]
        inside = (within >= 0.5)[:, None]
        strongest = shares.argmax(axis=1)
        cells = ((raw > EXCESS * spill) & inside & (shares[..., None] > 0)).sum(axis=1)
        plain = _ratio((summed[:, channel] * within * durations).sum(axis=1), plain_area)
        is_plain = is_patchy & (cells.max(axis=1) > 1) & (cells.sum(axis=1) > _LEAST_CELLS) & (plain <= EXCESS)
        ratio[:, channel] = np.where(np.isnan(ratio[:, channel]) & is_plain, plain, ratio[:, channel])
        cosine[:, channel] = _cosine((np.maximum(raw - spill, 0) * inside).sum(axis=2), shares)
        off = _ratio((traces.error_th[:, channel] * inside).sum(axis=2), (raw * inside).sum(axis=2))
        error[:, channel] = 1e6 * off[rows, strongest] / multiplets.mz[:, channel]
    ratio[rows, reference] = 1
    values = {
        "area": area[:, None] * ratio,
        "apex_rt_seconds": peaks.apex_seconds[:, None] + shifts,
        "start_rt_seconds": run.rt_seconds[peaks.first_scan, None] + shifts,
        "end_rt_seconds": run.rt_seconds[peaks.last_scan, None] + shifts,
        "mass_error_ppm": error,
        "envelope_cosine": cosine,
    }
    return {name: np.where(values["area"] > 0, column, np.nan) for name, column in values.items()}


def _channel_ratio(raw: Floats, spill: Floats, model: Floats, shares: Floats, limit: Floats) -> Floats:
    """The factor from the model to a channel's own signal, or NaN. Cells go by multiplet, isotope and point."""

    def sums(cells: Flags, axis: int | tuple[int, int]) -> list[Floats]:
        return [(values * (cells & (raw > 0))).sum(axis=axis) for values in (raw - spill, spill, model, np.ones(1))]

    # Each of the two strongest isotopes bounds the ratio, even by its absence. One far above that holds something else.
    signal, spilled, due, _ = sums(model > 0, 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        bounds = np.where(due > 0, (signal + _SPILL_ERROR * spilled) / due, (limit / model).min(axis=2))
    bound = np.take_along_axis(bounds, np.argsort(-shares, axis=1, kind="stable")[:, :2], axis=1).min(axis=1)
    is_used = (model > 0) & (_ratio(signal, due) <= EXCESS * bound[:, None])[..., None]
    signal, spilled, due, n_cells = sums(is_used, (1, 2))
    rough = np.where((n_cells >= _LEAST_CELLS) & (signal > _SPILL_ERROR * spilled), _ratio(signal, due), np.nan)

    # Near the limit, only the cells that noise has raised are seen. So cells are chosen by what they should hold,
    # and an empty one among them counts for what it is expected to have fallen short.
    expected = rough[:, None, None] * model * is_used / limit
    is_used &= expected >= np.minimum(_CLEAR, _NEAR_TOP * expected.max(axis=(1, 2), keepdims=True))
    signal, _, due, _ = sums(is_used, (1, 2))
    row, isotope, point = np.nonzero((raw == 0) & is_used)
    below = ndtr((1 - expected[row, isotope, point]) / _NOISE)
    weight = below / (below + _LOST * (1 - below))
    spill = spill[row, isotope, point]
    model = model[row, isotope, point]
    limit = limit[row, 0, point]
    high = np.where(due > 0, _ratio(signal, due), np.nan)
    low = high / 4
    for _ in range(10):
        middle = (low + high) / 2
        noise = _NOISE * limit
        shortfall = noise * np.sqrt(2 / np.pi) / erfcx((spill + middle[row] * model - limit) / (noise * np.sqrt(2)))
        is_too_high = signal - middle * due < np.bincount(row, weight * shortfall, minlength=len(signal))
        low, high = np.where(is_too_high, low, middle), np.where(is_too_high, middle, high)
    return high


def _ratio(above: Floats, below: Floats) -> Floats:
    return np.divide(above, below, out=np.zeros(np.broadcast(above, below).shape), where=below != 0)


def _cosine(a: Floats, b: Floats) -> Floats:
    return _ratio((a * b).sum(axis=-1), np.sqrt((a * a).sum(axis=-1) * (b * b).sum(axis=-1)))
