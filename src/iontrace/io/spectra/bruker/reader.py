"""The reader of a timsTOF's ``.d`` folder. An MS1 scan of the map is a frame, and a fragment scan is a precursor."""

import heapq
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from iontrace.errors import InputError
from iontrace.io.spectra.acquisition import Acquisition, join_windows
from iontrace.io.spectra.bruker.calibration import APPROXIMATED_MODEL
from iontrace.io.spectra.bruker.centroids import Centroider, Centroids
from iontrace.io.spectra.bruker.frames import Frames, open_frames, read_frame_table
from iontrace.io.spectra.bruker.pasef import ANALYSER, fragment_spectra, read_precursors
from iontrace.io.spectra.bruker.tables import CONVERT, DIA_PASEF, MS1, TABLES_FILE, Tables, open_tables, require_files
from iontrace.io.spectra.formats import Ms1Size, Value, dia_refusal
from iontrace.io.spectra.scans import APPROXIMATE_MASSES, LONE_COUNTS, Recorded, Scans
from iontrace.threads import map_in_order

#: For an estimate. In a real frame of a whole digest, a centroid stands for this many raw peaks.
_RAW_PEAKS_PER_CENTROID = 6
#: More would wait for the one that stores the centroids.
_MOST_THREADS = 8


def read_scans(path: Path, threads: int = 1) -> Scans:
    with _opened(path) as (tables, frames):
        scans = _ms1_scans(tables, frames, min(threads, _MOST_THREADS))
        if (precursors := read_precursors(tables, frames)) is not None:
            no_voltage = np.full(precursors.number.size, np.nan)
            scans.extend_ms2(precursors.number, precursors.rt_seconds, no_voltage, precursors.mobility)
            scans.ms2_precursor_mz = precursors.mz
        else:
            is_fragments = frames.table["MsMsType"] != MS1
            unknown = np.full(is_fragments.sum(), np.nan)
            scans.extend_ms2(frames.table["Id"][is_fragments], frames.table["Time"][is_fragments], unknown, unknown)
    return scans


def with_spectra(path: Path, use: Callable[[Iterator[Recorded]], Value], *, with_ms1: bool) -> Value:
    return use(_spectra(path, with_ms1))


def estimate_ms1(path: Path) -> Ms1Size:
    require_files(path)
    with open_tables(path / TABLES_FILE) as tables:
        frames = read_frame_table(tables)
    n_raw_peaks = int(frames["NumPeaks"][frames["MsMsType"] == MS1].clip(0).sum())
    return Ms1Size(n_points=n_raw_peaks // _RAW_PEAKS_PER_CENTROID, has_mobility=True, is_compact=True)


@contextmanager
def _opened(folder: Path) -> Iterator[tuple[Tables, Frames]]:
    require_files(folder)
    with open_tables(folder / TABLES_FILE) as tables, open_frames(tables) as frames:
        yield tables, frames


def _ms1_scans(tables: Tables, frames: Frames, threads: int) -> Scans:
    """The centroids go straight into the arrays that a map keeps, since a second copy would double the memory."""
    n_raw_peaks = int(frames.table["NumPeaks"][frames.table["MsMsType"] == MS1].sum())
    columns = [np.empty(n_raw_peaks // _RAW_PEAKS_PER_CENTROID, np.float32) for _ in range(3)]
    scans = Scans(room=n_raw_peaks, map_columns=columns)
    spans = {}
    end = 0
    for row, acquisition, centroids in _ms1_frames(tables, frames, threads):
        start, end = end, end + centroids.mz.size
        for column, values in zip(columns, centroids[:3], strict=True):
            if column.size < end:
                column.resize(end + end // 8, refcheck=False)
            column[start:end] = values
        spans[row] = slice(start, end), acquisition
        scans.counts[LONE_COUNTS] += centroids.n_dropped_peaks
        scans.counts[APPROXIMATE_MASSES] += frames.mz_calibrations[row].model_type == APPROXIMATED_MODEL
    for column in columns:
        column.resize(end, refcheck=False)

    for row, (span, acquisition) in spans.items():
        mz, intensity, mobility = (column[span] for column in columns)
        number, seconds = int(frames.table["Id"][row]), float(frames.table["Time"][row])
        scans.add_ms1(number, seconds, mz, intensity, False, acquisition, np.nan, mobility)
    return scans


def _ms1_frames(tables: Tables, frames: Frames, threads: int = 1) -> Iterator[tuple[int, Acquisition, Centroids]]:
    windows = join_windows([(tables.number("MzAcqRangeLower"), tables.number("MzAcqRangeUpper"))])
    centroider = Centroider(frames)
    rows = np.flatnonzero(frames.table["MsMsType"] == MS1).tolist()
    for row, centroids in zip(rows, map_in_order(lambda row: centroider(frames.read(row)), rows, threads), strict=True):
        acquisition = Acquisition(is_negative=bool(frames.table["IsNegative"][row]), analyser=ANALYSER, windows=windows)
        yield row, acquisition, centroids


def _spectra(folder: Path, with_ms1: bool) -> Iterator[Recorded]:
    with _opened(folder) as (tables, frames):
        if DIA_PASEF in frames.table["MsMsType"]:
            raise dia_refusal(folder, "it has diaPASEF frames")
        if (precursors := read_precursors(tables, frames)) is None:
            if (frames.table["MsMsType"] != MS1).any():
                raise InputError(f"{folder}: its fragment frames are not those of ddaPASEF. {CONVERT}")
            return
        surveys = (_as_recorded(frames, *found) for found in _ms1_frames(tables, frames)) if with_ms1 else iter(())
        # A precursor has the time of its MS1 frame, and on a tie the frame comes first.
        yield from heapq.merge(surveys, fragment_spectra(frames, precursors), key=lambda scan: scan.rt_seconds)


def _as_recorded(frames: Frames, row: int, acquisition: Acquisition, centroids: Centroids) -> Recorded:
    of_precursor = dict.fromkeys(("precursor_mz", "charge", "target_mz", "below_th", "above_th"), np.nan)
    return Recorded(
        level=1,
        scan_number=int(frames.table["Id"][row]),
        rt_seconds=float(frames.table["Time"][row]),
        faims_volts=np.nan,
        mobility=np.nan,
        mz=centroids.mz,
        intensity=centroids.intensity,
        is_profile=False,
        activation=0,
        acquisition=acquisition,
        **of_precursor,
    )
