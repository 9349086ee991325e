"""The fragment spectra of ddaPASEF. A precursor is fragmented in a range of scans, in one frame or several."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from iontrace.io.spectra.acquisition import Acquisition
from iontrace.io.spectra.bruker.frames import Frames
from iontrace.io.spectra.bruker.tables import DDA_PASEF, Columns, Floats, Ints, Tables, damaged
from iontrace.io.spectra.scans import Recorded

ANALYSER = "TOFMS"
#: Beam-type collision-induced dissociation.
_ACTIVATION = 1000422
#: Raw peaks are of one fragment if their flight times follow each other within this, which is about 20 ppm.
_SAME_FRAGMENT_NS = 0.65
#: Precursors whose spectra are summed together. The frames at a batch's edge are unpacked twice.
_BATCH_PRECURSORS = 256


class Precursors(NamedTuple):
    """Those that were fragmented, in order of number."""

    #: ``Precursors.Id``
    number: Ints
    #: Of the MS1 frame that it was picked from, as Sage and FragPipe report it.
    rt_seconds: Floats
    #: Monoisotopic where the instrument could tell, and then with a charge. An unknown charge is NaN.
    mz: Floats
    charge: Floats
    mobility: Floats
    target_mz: Floats
    width_th: Floats
    #: The ``precursor``, ``frame`` row, ``begin`` and ``end`` scan of each isolation, in order of the first two.
    isolations: Columns


def read_precursors(tables: Tables, frames: Frames) -> Precursors | None:
    """None for a run without ddaPASEF frames."""
    if DDA_PASEF not in frames.table["MsMsType"]:
        return None
    listed = tables.columns(
        "Precursors", integers="Id Parent", floats="LargestPeakMz ScanNumber", optional="MonoisotopicMz Charge"
    )
    isolations = tables.columns(
        "PasefFrameMsMsInfo", integers="Frame Precursor ScanNumBegin ScanNumEnd", floats="IsolationMz IsolationWidth"
    )
    order = np.argsort(isolations["Precursor"], kind="stable")
    isolations = {name: values[order] for name, values in isolations.items()}
    numbers, first, precursor = np.unique(isolations["Precursor"], return_index=True, return_inverse=True)
    rows = tables.rows_of(listed["Id"], numbers, "Precursors")
    listed = {name: values[rows] for name, values in listed.items()}
    parent = tables.rows_of(frames.table["Id"], listed["Parent"], "Frames")

    frame = tables.rows_of(frames.table["Id"], isolations["Frame"], "Frames")
    n_scans = frames.table["NumScans"][frame]
    begin, end = isolations["ScanNumBegin"].clip(0, n_scans), isolations["ScanNumEnd"].clip(0, n_scans)
    if (begin > end).any() or (np.bincount(frame, end - begin)[frame] > 2 * n_scans).any():
        raise damaged(tables.path, "the table PasefFrameMsMsInfo has impossible ranges of scans")

    mobility = np.empty(numbers.size)
    calibration_numbers = frames.table["TimsCalibration"][parent]
    for calibration_number in np.unique(calibration_numbers):
        uses_it = calibration_numbers == calibration_number
        calibration = frames.mobility_calibrations[parent[uses_it][0]]
        scan = listed["ScanNumber"][uses_it].clip(0, frames.table["NumScans"][parent[uses_it]])
        mobility[uses_it] = calibration.mobility(scan)
    return Precursors(
        number=numbers,
        rt_seconds=frames.table["Time"][parent],
        mz=np.where(listed["MonoisotopicMz"] > 0, listed["MonoisotopicMz"], listed["LargestPeakMz"]),
        charge=np.where(listed["Charge"] > 0, listed["Charge"], np.nan),
        mobility=mobility,
        target_mz=isolations["IsolationMz"][first],
        width_th=isolations["IsolationWidth"][first],
        isolations={"precursor": precursor, "frame": frame, "begin": begin, "end": end},
    )


def fragment_spectra(frames: Frames, precursors: Precursors) -> Iterator[Recorded]:
    """One for each precursor, summed over its scans and frames."""
    acquisition = Acquisition(analyser=ANALYSER)
    for start in range(0, precursors.number.size, _BATCH_PRECURSORS):
        stop = min(start + _BATCH_PRECURSORS, precursors.number.size)
        precursor, mz, intensity = _summed_peaks(frames, precursors.isolations, start, stop)
        bounds = np.searchsorted(precursor, np.arange(start, stop + 1))
        for at, first, last in zip(range(start, stop), bounds, bounds[1:], strict=False):
            yield Recorded(
                level=2,
                scan_number=int(precursors.number[at]),
                rt_seconds=precursors.rt_seconds[at],
                faims_volts=np.nan,
                mobility=precursors.mobility[at],
                mz=mz[first:last],
                intensity=intensity[first:last],
                is_profile=False,
                precursor_mz=precursors.mz[at],
                charge=precursors.charge[at],
                target_mz=precursors.target_mz[at],
                below_th=precursors.width_th[at] / 2,
                above_th=precursors.width_th[at] / 2,
                activation=_ACTIVATION,
                acquisition=acquisition,
            )


def _summed_peaks(frames: Frames, isolations: Columns, start: int, stop: int) -> tuple[Ints, Floats, Floats]:
    """The precursor, m/z and intensity of each centroid of some precursors, in order of the first two."""
    span = slice(*np.searchsorted(isolations["precursor"], [start, stop]))
    batch = {name: values[span] for name, values in isolations.items()}
    parts = []
    for row in np.unique(batch["frame"]):
        frame = frames.read(row)
        raw = frame.raw_peaks()
        if not 0 <= raw.tof_index.min(initial=0) <= raw.tof_index.max(initial=0) <= frames.n_tof_indices:
            raise frames.beyond_digitiser(frame)
        is_here = batch["frame"] == row
        first_peak = frame.offsets[batch["begin"][is_here]]
        n_peaks = frame.offsets[batch["end"][is_here]] - first_peak
        peaks = np.arange(n_peaks.sum()) + np.repeat(first_peak - (np.cumsum(n_peaks) - n_peaks), n_peaks)
        tof_index = raw.tof_index[peaks]
        parts.append(
            (
                np.repeat(batch["precursor"][is_here], n_peaks),
                tof_index * frame.mz_calibration.timebase,
                frame.mz_calibration.mz(tof_index),
                raw.intensity[peaks] * frame.intensity_factor,
            )
        )
    precursor, nanoseconds, mz, intensity = map(np.concatenate, zip(*parts, strict=True))
    order = np.flatnonzero(intensity)
    order = order[np.lexsort((nanoseconds[order], precursor[order]))]
    precursor, nanoseconds, mz, intensity = (values[order] for values in (precursor, nanoseconds, mz, intensity))
    is_first = (np.diff(precursor, prepend=-1) > 0) | (np.diff(nanoseconds, prepend=0) > _SAME_FRAGMENT_NS)
    centroid = np.cumsum(is_first) - 1
    current = np.bincount(centroid, intensity).astype(np.float64)
    return precursor[is_first], np.bincount(centroid, intensity * mz) / current, current
