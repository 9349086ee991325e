"""Time alignment without identifications, in the style of ChromAlign.

1. Bin each run coarsely in time and m/z, and correlate every time of one with every time of the other.
2. Find the best rising path through those correlations by dynamic programming. It may start and end anywhere, so
   the runs need only overlap, and they may differ in length.
3. Pair the features that lie near the path, and fit the warp to their apexes.
4. Accept it only if it pairs many more features than it would by chance.
5. Mix in as much of the path as brings the paired features closest, weighted by the root of their area.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from iontrace.backends import get_backend
from iontrace.backends.protocol import Flags, Floats, Ints
from iontrace.errors import InputError
from iontrace.identity.alignment import ANCHORS_FOR_LINE, Warp, fit_warp
from iontrace.schema import MAP
from iontrace.signal.calibration import MAX_OFFSET_PPM, UNCALIBRATED, Calibration, calibrate
from iontrace.signal.curves import MAX_KNOTS, Curve
from iontrace.signal.features import Features, average_envelope, detect_features
from iontrace.signal.matching import Places, match, near_pairs
from iontrace.signal.peaks import Targets
from iontrace.signal.xics import IndexedRun, index_voltages

#: The grid is bounded, so the whole matrix of correlations is cheap and the path needs no band.
MAX_TIMES = 800
#: Half the mean spacing of peptide masses.
_BIN_TH = 1.0005 / 2
_MAX_MZ = 2000.0
#: In standard deviations of the correlations: a step gains what it has above the first, and a bend costs the second.
_PAR = 0.5
_BEND = 0.5
_LEAST_WINDOW_SECONDS = 30.0
_WINDOW_SPREADS = 5.0
_ROUNDS = 3
#: A landmark has this share of all the area at its m/z within this time.
_CLEAR_SHARE = 0.7
_CLEAR_SECONDS = 300.0
_PATH_SHARES = (0.25, 0.5, 0.75)
TIMES_CHANCE = 3


class Outline(NamedTuple):
    """What alignment needs of a run."""

    seconds: Floats
    #: (time, m/z bin); each row has a mean of 0 and a length of 1, or is empty.
    spectra: NDArray[np.float32]
    #: With calibrated m/z.
    features: Places
    area: Floats
    #: For each feature, its voltage's place among the run's.
    voltage: Ints
    tolerance_ppm: float


class SignalAlignment(NamedTuple):
    #: To the reference's own time.
    warp: Warp
    #: The paired features: their places in the run's outline, and in the reference's.
    in_run: Ints
    in_reference: Ints


def align_maps(lcms: xr.Dataset, reference: xr.Dataset) -> xr.DataArray:
    """Align a map to another by their signal alone, without any identification.

    Parameters
    ----------
    lcms
        The map whose times are wanted, as ``read_map`` or ``open_maps`` gives it.
    reference
        The map whose time scale they are wanted on.

    Returns
    -------
    xarray.DataArray
        Each scan's time on the reference's scale, in seconds. Its attributes give the number of features that were
        paired, and the spread of their apexes around the warp.

    Examples
    --------
    >>> import iontrace as it
    >>> maps = it.open_maps("data/runs")
    >>> seconds = it.align_maps(maps["A2"], maps["A1"])
    >>> seconds.dims, seconds.attrs["n_features"] > 50
    (('scan',), True)
    """
    MAP.validate(lcms)
    MAP.validate(reference)

    def outline(of_map: xr.Dataset) -> Outline:
        return outline_run(index_voltages(of_map.compute(), get_backend("numba")), UNCALIBRATED)

    found = align_by_signal(outline(lcms), outline(reference))
    if found is None:
        raise InputError(
            f"The maps {lcms.attrs.get('run', '')!r} and {reference.attrs.get('run', '')!r} have too few features "
            "in common to be aligned by signal. Check that they are of like samples, at high resolution."
        )
    attrs = {"units": "s", "n_features": found.in_run.size, "spread_seconds": found.warp.spread_seconds}
    return xr.DataArray(
        found.warp.to_reference(lcms["rt_seconds"].values), dims="scan", name="reference_rt_seconds", attrs=attrs
    )


def outline_run(voltages: list[IndexedRun], calibration: Calibration) -> Outline:
    parts = []
    for number, run in enumerate(voltages):
        features = detect_features(run, calibration)
        clear = _is_landmark(run, features, calibration.tolerance_ppm)
        targets = features.targets.take(clear)
        mz = targets.mz / (1 + 1e-6 * calibration.error_ppm(targets))
        parts.append((mz, targets.charge, targets.seconds, features.peaks.area[clear], np.full(mz.size, number)))
    mz, charge, seconds, area, voltage = map(np.concatenate, zip(*parts, strict=True))
    bin_seconds, spectra = _binned(voltages)
    return Outline(
        seconds=bin_seconds,
        spectra=spectra,
        features=Places(mz, charge, seconds),
        area=area,
        voltage=voltage,
        tolerance_ppm=calibration.tolerance_ppm,
    )


def align_by_signal(run: Outline, reference: Outline) -> SignalAlignment | None:
    """None if the runs have too little in common."""
    rows, columns = _best_path(run.spectra @ reference.spectra.T)
    offset = Curve(run.seconds[rows], reference.seconds[columns] - run.seconds[rows])
    window = max(_LEAST_WINDOW_SECONDS, 3 * float(np.diff(reference.seconds).max(initial=0)))
    ppm = max(run.tolerance_ppm, reference.tolerance_ppm)
    fixed = reference.features
    moved = run.features._replace(seconds=run.features.seconds + offset(run.features.seconds))
    moved = moved._replace(mz=moved.mz / (1 + 1e-6 * _mass_offset_ppm(moved, fixed, ppm, window)))
    for _ in range(_ROUNDS):
        # The window stays wide, or the spread would be of the pairs that it let in.
        in_run, in_reference = match(moved, fixed, ppm, window)
        if in_run.size < ANCHORS_FOR_LINE:
            return None
        warp = fit_warp(run.features.seconds[in_run], fixed.seconds[in_reference])
        moved = moved._replace(seconds=warp.to_reference(run.features.seconds))
        window = max(_LEAST_WINDOW_SECONDS, _WINDOW_SPREADS * warp.spread_seconds)

    # With its times rotated through the gradient, the run shows how many features pair by chance.
    near = max(2 * warp.spread_seconds, 1.0)
    start = fixed.seconds.min()
    span = max(np.ptp(fixed.seconds), 1.0)
    rotated = (start + (moved.seconds - start + share * span) % span for share in (1 / 3, 1 / 2, 2 / 3))
    chance = np.mean([match(moved._replace(seconds=seconds), fixed, ppm, near)[0].size for seconds in rotated])
    if match(moved, fixed, ppm, near)[0].size < TIMES_CHANCE * chance + ANCHORS_FOR_LINE:
        return None
    blend = _blend(warp, offset, run.features.seconds[in_run], fixed.seconds[in_reference], np.sqrt(run.area[in_run]))
    return SignalAlignment(warp._replace(kind="signal", offset=blend), in_run, in_reference)


def _blend(warp: Warp, path: Curve, seconds: Floats, reference_seconds: Floats, weights: Floats) -> Curve:
    """The smooth warp suits the many weak features. Where a few strong ones lead the path, it suits those better."""
    if warp.offset.x.size == MAX_KNOTS:
        return warp.offset
    knots = np.linspace(seconds.min(), seconds.max(), MAX_KNOTS)
    blends = [warp.offset] + [
        Curve(knots, (1 - share) * warp.offset(knots) + share * path(knots)) for share in _PATH_SHARES
    ]
    return min(blends, key=lambda blend: weights @ np.abs(seconds + blend(seconds) - reference_seconds))


def calibrate_by_signal(
    voltages: list[IndexedRun], run: Outline, reference: Outline, pairs: SignalAlignment, ppm: float | None
) -> Calibration:
    """The paired features stand in for PSMs, at the reference's calibrated m/z."""
    voltage = np.bincount(run.voltage[pairs.in_run]).argmax()
    in_run, in_reference = (side[run.voltage[pairs.in_run] == voltage] for side in (pairs.in_run, pairs.in_reference))
    mz = reference.features.mz[in_reference]
    charge = reference.features.charge[in_reference]
    return calibrate(
        voltages[voltage], Targets(mz, charge, average_envelope(mz, charge), run.features.seconds[in_run]), ppm
    )


def _is_landmark(run: IndexedRun, features: Features, ppm: float) -> Flags:
    """The features that cannot be mistaken for others of their m/z, as bumps on a tail or a background ion can."""
    targets, peaks = features
    places = Places(targets.mz, targets.charge, targets.seconds)
    feature, neighbour = near_pairs(places, places, ppm, _CLEAR_SECONDS)
    total = np.bincount(feature, peaks.area[neighbour], minlength=targets.mz.size)
    # An apex at the end of a run is only where the peak was cut off.
    is_whole = (peaks.apex_scan > 0) & (peaks.apex_scan < run.rt_seconds.size - 1)
    # Singly charged ions are mostly polymers and the like, which do not move as peptides do.
    return is_whole & (peaks.area >= _CLEAR_SHARE * total) & (targets.charge > 1)


def _binned(voltages: list[IndexedRun]) -> tuple[Floats, NDArray[np.float32]]:
    start, end = min(run.rt_seconds[0] for run in voltages), max(run.rt_seconds[-1] for run in voltages)
    step = max((end - start) / MAX_TIMES, 1.25 * max(run.cycle_seconds for run in voltages))
    shape = (int((end - start) / step) + 1, int(_MAX_MZ / _BIN_TH) + 1)
    spectra = np.zeros(shape, np.float32)
    for run in voltages:
        times = ((run.rt_seconds - start) / step).astype(np.int64)
        bins = (np.minimum(run.mz, _MAX_MZ) / np.float32(_BIN_TH) + np.float32(0.5)).astype(np.int64)
        cells = np.repeat(times * shape[1], np.diff(run.offsets)) + np.minimum(bins, shape[1] - 1)
        current = np.bincount(cells, run.intensity, spectra.size).reshape(shape)
        spectra += current / np.maximum(np.bincount(times, minlength=shape[0]), 1)[:, None]
    # A time without a scan repeats the one before. Roots keep the few highest peaks from deciding.
    spectra = np.sqrt(spectra[np.maximum.accumulate(np.arange(shape[0]) * spectra.any(axis=1))])
    # Ions that are always there say nothing about time.
    spectra = np.maximum(spectra - 1.5 * np.median(spectra[:: 1 + shape[0] // 100], axis=0), 0)
    spectra -= spectra.mean(axis=1, keepdims=True)
    spectra /= np.maximum(np.linalg.norm(spectra, axis=1, keepdims=True), 1e-20)
    return start + step * (np.arange(shape[0]) + 0.5), spectra


def _best_path(correlation: NDArray[np.float32]) -> tuple[Ints, Ints]:
    """Each step takes the next row, and moves on by none to three columns."""
    gain = correlation - correlation.mean(axis=0) - correlation.mean(axis=1, keepdims=True) + correlation.mean()
    gain = np.maximum(gain / max(gain.std(), 1e-9), 0) - _PAR
    n_rows, n_columns = gain.shape
    total = np.zeros((n_rows + 1, n_columns + 3))
    moves = np.zeros(gain.shape, np.int64)
    for row in range(n_rows):
        options = np.array([total[row, 3 - move : 3 - move + n_columns] - _BEND * abs(move - 1) for move in range(4)])
        moves[row] = np.where(options.max(axis=0) > 0, options.argmax(axis=0), -1)
        total[row + 1, 3:] = np.maximum(options.max(axis=0), 0) + gain[row]
    row, column = divmod(int(total[1:, 3:].argmax()), n_columns)
    path = [(row, column)]
    while moves[row, column] >= 0:
        row, column = row - 1, column - moves[row, column]
        path.append((row, column))
    rows, columns = np.array(path[::-1]).T
    return rows, columns


def _mass_offset_ppm(run: Places, reference: Places, ppm: float, seconds: float) -> float:
    """The commonest difference in m/z between features that are near in time."""
    in_run, in_reference = near_pairs(run, reference, MAX_OFFSET_PPM, seconds)
    errors = np.sort((run.mz[in_run] / reference.mz[in_reference] - 1) * 1e6)
    ends = np.searchsorted(errors, errors + ppm, side="right")
    if not errors.size:
        return 0.0
    first = int((ends - np.arange(errors.size)).argmax())
    return float(np.median(errors[first : ends[first]]))
