"""Bruker's folders, against Bruker's SDK, ProteoWizard and a brute-force reading; and whatever is done to them."""

import gzip
import json
import shutil
import sqlite3
import tempfile
import tracemalloc
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zstandard
from hypothesis import given, settings
from hypothesis import strategies as st

import iontrace as it
from benchmarks.timstof import raw_frame, xic_ratios
from iontrace.io.spectra import read_scans
from iontrace.io.spectra.bruker.calibration import MzCalibration, mobility_calibrations, mz_calibrations
from iontrace.io.spectra.bruker.frames import HEADER, RawPeaks, read_frame_table
from iontrace.io.spectra.bruker.tables import open_tables
from iontrace.io.spectra.fragments import with_spectra
from iontrace.simulate.tdf_writer import N_SCANS, PackedFrame, pack_frame, scan_of, tof_index_of, writing_tdf
from iontrace.simulate.timstof import COUNTS_PER_INTENSITY, counted_ions, joined, lone_counts


@pytest.fixture
def bruker(public_data):
    return public_data / "vendor/bruker"


def execute(run, statement):
    with closing(sqlite3.connect(run / "analysis.tdf")) as connection, connection:
        connection.executescript(statement)


@pytest.fixture(scope="module")
def tiny_run(tmp_path_factory):
    """Three cycles. In each, one precursor is fragmented in two frames, beside peaks of other scans."""
    rng = np.random.default_rng(0)
    with writing_tdf(folder := tmp_path_factory.mktemp("tiny") / "tiny.d") as writer:
        for cycle in range(3):
            ions = counted_ions(np.array([500.0, 800.0]), np.array([600.0, 400.0]), np.array([1e5, 1e6]), rng)
            parent = writer.add_frame(pack_frame(joined([ions, lone_counts(20, rng)])), cycle, is_ms1=True)
            writer.rows["Precursors"].append(
                (cycle + 1, 800.5, 800.4, 800.0 if cycle else None, cycle or None, 400, 1, parent)
            )
            tof_index = tof_index_of(np.array([300.0, 300.0, 700.0, 900.0])).round().astype(int) + np.array(
                [0, 1, 0, 0]
            )
            peaks = RawPeaks(np.array([390, 409, 400, 410]), tof_index, np.array([10, 30, 7, 1000]))
            for turn in (1, 2):
                frame = writer.add_frame(pack_frame(peaks), cycle + turn / 4, is_ms1=False)
                writer.rows["PasefFrameMsMsInfo"].append((frame, 390, 410, 800.4, 3.0, 40.0, cycle + 1))
    return folder


@pytest.fixture
def copy(tiny_run, tmp_path):
    return shutil.copytree(tiny_run, tmp_path / "copy.d")


@pytest.mark.parametrize("name", ["ddaPASEF", "dia", "diaPASEF", "hela_1min", "mrm", "opentims_test", "snippet"])
def test_the_calibration_is_that_of_brukers_sdk(name, bruker, tmp_path):
    path = bruker / f"{name}.d/analysis.tdf"
    if not path.exists():
        (path := tmp_path / "analysis.tdf").write_bytes(
            gzip.decompress((bruker / f"calibration-only/{name}.tdf.gz").read_bytes())
        )
    reference = json.loads((bruker / "sdk_reference.json").read_text())[f"{name}.d"]
    with open_tables(path) as tables:
        frames = read_frame_table(tables)
        row = frames["Id"].tolist().index(reference["frame"])
        of_mz, of_mobility = mz_calibrations(tables, frames)[row], mobility_calibrations(tables, frames)[row]
    ppm = 5 if name == "opentims_test" else 0.01
    np.testing.assert_allclose(of_mz.mz(np.array(reference["tof"])), reference["mz"], rtol=ppm * 1e-6)
    np.testing.assert_allclose(of_mobility.mobility(np.array(reference["scan"])), reference["im"], rtol=0, atol=1e-6)


def test_a_cubic_term_is_solved_for():
    calibration = MzCalibration(1, timebase=0.2, start=25_000, linear=2500, square=0.002, cubic=1e-3, mz_offset=0.05)
    root = np.sqrt(calibration.mz(index := np.linspace(0, 4e5, 9)) + 0.05)
    np.testing.assert_allclose(2500 * root + 0.002 * root**2 + 1e-3 * root**3, 25_000 + 0.2 * index, rtol=1e-13)


def test_a_real_frame_has_the_peaks_of_its_mzml(bruker):
    converted = read_scans(bruker / "diaPASEF.mzML.gz")
    theirs = np.array([converted.mz[0], converted.mobility[0], converted.intensity[0]])
    ours, theirs = (
        peaks[:, np.lexsort((peaks[0], peaks[1].round(5)))] for peaks in (raw_frame(bruker / "diaPASEF.d"), theirs)
    )
    np.testing.assert_allclose(ours[0], theirs[0], rtol=1e-8)
    np.testing.assert_allclose(ours[1], theirs[1], atol=1e-6)
    # ProteoWizard rounds the scaled intensities.
    np.testing.assert_allclose(ours[2], theirs[2], rtol=0, atol=1)


def test_the_centroids_of_a_real_frame_keep_the_current_of_its_strong_ions(bruker):
    errors = np.abs(xic_ratios(bruker / "diaPASEF.d", 30, 0.04) - 1)
    assert np.median(errors) < 0.005
    assert np.quantile(errors, 0.85) < 0.02
    assert errors.max() < 0.05
    assert it.read_map(bruker / "diaPASEF.d").sizes["peak"] < raw_frame(bruker / "diaPASEF.d").shape[1] / 6


def test_ions_keep_their_mz_mobility_and_current_and_lone_counts_go(tmp_path):
    rng = np.random.default_rng(1)
    mz = np.repeat(np.linspace(400, 1200, 50), 2)
    mobility = np.tile([0.9, 1.05], 50)
    ions = counted_ions(mz, scan_of(mobility), np.geomspace(1e5, 1e7, mz.size), rng)
    with writing_tdf(tmp_path / "a.d") as writer:
        writer.add_frame(pack_frame(joined([ions, lone_counts(2000, rng)])), 1.0, is_ms1=True)
    lcms = it.read_map(tmp_path / "a.d")
    is_of_ion = (abs(lcms.mz.values / mz[:, None] - 1) < 2e-5) & (
        abs(lcms.mobility.values / mobility[:, None] - 1) < 0.04
    )
    weights = is_of_ion * lcms.intensity.values.astype(float)
    assert (np.diff(lcms.mz) >= 0).all()
    assert weights.sum() == pytest.approx(ions.intensity.sum(), rel=1e-3)
    np.testing.assert_allclose(weights.sum(1), np.geomspace(1e5, 1e7, mz.size) * COUNTS_PER_INTENSITY, rtol=0.3)
    np.testing.assert_allclose(weights @ lcms.mz.values / weights.sum(1), mz, rtol=4e-6)
    np.testing.assert_allclose(weights @ lcms.mobility.values / weights.sum(1), mobility, rtol=3e-3)
    # A lone count stays if it has the m/z of a strong ion.
    assert 1750 < lcms.attrs["dropped_lone_counts"] < 2050


def test_a_precursors_spectrum_is_the_sum_of_its_scans_and_frames(tiny_run):
    spectra = with_spectra(tiny_run, list, with_ms1=True)
    assert [(scan.level, scan.scan_number) for scan in spectra] == [(1, 1), (2, 1), (1, 4), (2, 2), (1, 7), (2, 3)]
    first, _, last = spectra[1::2]
    np.testing.assert_allclose(last.mz, [300, 700], rtol=1e-5)
    np.testing.assert_allclose(last.intensity, [80, 14])
    assert (last.precursor_mz, last.charge, last.target_mz, last.below_th, last.rt_seconds) == (800, 2, 800.4, 1.5, 2)
    assert scan_of(np.array(last.mobility)) == pytest.approx(400)
    assert (first.precursor_mz, np.isnan(first.charge)) == (800.5, True)


def test_real_fragment_frames_are_read_or_refused_as_dia(bruker, tmp_path, refused):
    (spectrum,) = with_spectra(bruker / "ddaPASEF.d", list, with_ms1=False)
    assert (spectrum.precursor_mz, spectrum.charge) == (pytest.approx(1221.9937), 1)
    # The sample is a calibrant, and much of it stays whole.
    assert spectrum.mz[spectrum.intensity.argmax()] == pytest.approx(1221.99, abs=0.02)
    assert "DIA-NN" in refused("split-chimeras", bruker / "diaPASEF.d", "--out", tmp_path)


def test_threads_change_nothing(timstof_cohort):
    xr.testing.assert_identical(*(it.read_map(timstof_cohort / "runs/A1.d", workers=n) for n in (1, 3)))


def test_the_folder_is_never_written_to(copy, tmp_path):
    execute(copy, "PRAGMA journal_mode = WAL")

    def state():
        return {path.name: path.stat().st_mtime_ns for path in (copy, *copy.iterdir())}

    before = state()
    it.read_map(copy)
    with_spectra(copy, list, with_ms1=True)
    assert state() == before


def test_a_path_may_have_the_signs_of_an_address(tiny_run, tmp_path):
    assert it.read_map(shutil.copytree(tiny_run, tmp_path / "50% a?b#é.D")).attrs["run"] == "50% a?b#é"


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("UPDATE GlobalMetadata SET Value = '1' WHERE Key = 'TimsCompressionType'", "TimsCompressionType 1"),
        ("UPDATE MzCalibration SET ModelType = 3", "MzCalibration has ModelType 3"),
        ("UPDATE TimsCalibration SET ModelType = 1", "TimsCalibration has ModelType 1"),
        ("UPDATE MzCalibration SET C1 = -1", "impossible m/z"),
        ("UPDATE Frames SET MzCalibration = 2", "MzCalibration lacks the row 2"),
        ("UPDATE Frames SET NumPeaks = NumPeaks + 1", "does not have the peaks"),
        ("UPDATE Frames SET NumPeaks = 1e12", "impossible NumPeaks"),
        ("UPDATE Frames SET Time = NULL", "lacks a value of Time"),
        ("UPDATE Frames SET Polarity = '-'", "no positive MS1 scan"),
        ("DROP TABLE Precursors", "Precursors is missing"),
        ("ALTER TABLE Frames RENAME TO Old; CREATE VIEW Frames AS SELECT * FROM Old", "Frames is missing"),
    ],
)
def test_what_is_unknown_or_impossible_is_refused_by_name(statement, cause, copy, refused):
    execute(copy, statement)
    assert cause in refused("info", copy)


@pytest.mark.parametrize("name", ["analysis.tdf", "analysis.tdf_bin"])
def test_a_file_that_is_cut_off_empty_or_absent_gets_one_error(name, copy, refused):
    data = (copy / name).read_bytes()
    for size in (len(data) // 2, 10, 0):
        (copy / name).write_bytes(data[:size])
        assert f"{copy / name}: the run is damaged" in refused("info", copy)
    (copy / name).unlink()
    assert f"the folder lacks {name}." in refused("info", copy)


@pytest.mark.parametrize(
    ("folder", "mark", "cause"),
    [
        ("a.d", "analysis.baf", "BAF format"),
        ("a.d", "analysis.tsf", "without ion mobility"),
        ("a.d", "AcqData", "Agilent"),
        ("a.raw", "_HEADER.TXT", "Waters"),
    ],
)
def test_the_folders_of_other_instruments_are_refused_by_name(folder, mark, cause, tmp_path, refused):
    (tmp_path / folder).mkdir()
    (tmp_path / folder / mark).touch()
    assert cause in refused("info", tmp_path / folder)


def read_or_refuse(run):
    """Anything but a clean reading or an ``InputError`` fails, and so does much memory."""
    tracemalloc.start()
    try:
        with suppress(it.InputError):
            lcms = it.read_map(run)
            assert np.isfinite(lcms[["mz", "intensity", "mobility"]].to_dataarray()).all()
        with suppress(it.InputError):
            with_spectra(run, list, with_ms1=False)
        assert tracemalloc.get_traced_memory()[1] < 1 << 30
    finally:
        tracemalloc.stop()


@settings(max_examples=100)
@given(st.sampled_from(["analysis.tdf", "analysis.tdf_bin"]), st.integers(0, 2**32), st.integers(1, 40))
def test_changed_bytes_are_read_or_refused(tiny_run, name, seed, n_changes):
    rng = np.random.default_rng(seed)
    with tempfile.TemporaryDirectory() as folder:
        run = shutil.copytree(tiny_run, Path(folder, "a.d"))
        data = np.fromfile(run / name, np.uint8)
        data[rng.choice(np.flatnonzero(data), n_changes)] = rng.integers(0, 256, n_changes)
        data.tofile(run / name)
        read_or_refuse(run)


@pytest.mark.slow
@settings(max_examples=200)
@given(
    st.data(), st.sampled_from(["NULL", "0", "-1", "1", "7", "1e-300", "3e4", "1e7", "1e15", "1e300", "'x'", "x'00'"])
)
def test_changed_cells_are_read_or_refused(tiny_run, data, value):
    with tempfile.TemporaryDirectory() as folder:
        run = shutil.copytree(tiny_run, Path(folder, "a.d"))
        with closing(sqlite3.connect(run / "analysis.tdf")) as connection:
            cells = "SELECT m.name, c.name FROM sqlite_master m, pragma_table_info(m.name) c"
            table, column = data.draw(st.sampled_from(connection.execute(cells).fetchall()))
        rows = data.draw(st.sampled_from(["1", "rowid = 1", "rowid = 4"]))
        execute(run, f"UPDATE {table} SET {column} = {value} WHERE {rows}")
        read_or_refuse(run)


@settings(max_examples=100)
@given(st.lists(st.tuples(st.integers(0, N_SCANS + 39), st.integers(0, 2**32 - 1)), max_size=6), st.integers(0, 2**22))
def test_changed_values_of_a_frame_are_read_or_refused(changes, intensity):
    """A changed byte of a packed frame seldom gets as far as the kernels."""
    values = np.r_[N_SCANS, 20, np.zeros(N_SCANS - 2), [1000, intensity] * 20].astype("<u4")
    for place, value in changes:
        values[place] = value
    packed = zstandard.compress(values.view(np.uint8).reshape(-1, 4).T.tobytes())
    with tempfile.TemporaryDirectory() as folder:
        with writing_tdf(run := Path(folder, "a.d")) as writer:
            frame = PackedFrame(HEADER.pack(HEADER.size + len(packed), N_SCANS) + packed, 20)
            writer.add_frame(frame, 1.0, is_ms1=True)
            writer.rows["Precursors"].append((1, 800.5, 800.4, 800.0, 2, 400, 1, 1))
            writer.rows["PasefFrameMsMsInfo"].append(
                (writer.add_frame(frame, 1.1, is_ms1=False), 0, N_SCANS, 800, 3, 40, 1)
            )
        read_or_refuse(run)
