"""Thermo's files, against what Thermo's own library made of them."""

import gzip
import shutil
import sys

import numpy as np
import opentfraw
import pytest
import xarray as xr

import iontrace as it
from iontrace.io.spectra.fragments import with_spectra


@pytest.fixture
def thermo(public_data):
    return public_data / "vendor/thermo"


def test_a_raw_file_gives_the_map_of_its_mzml(thermo):
    raw, converted = (it.read_map(thermo / name) for name in ("really_small.raw", "really_small.mzML.gz"))
    times = ["rt_seconds", "ms2_rt_seconds"]
    xr.testing.assert_identical(raw.drop_vars(times), converted.drop_vars(times))
    xr.testing.assert_allclose(raw[times], converted[times], rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", ["really_small", "sliced-raw"])
def test_a_raw_file_gives_the_fragment_spectra_of_its_mzml(name, thermo):
    raw, converted = (with_spectra(thermo / f"{name}.{end}", list, with_ms1=False) for end in ("raw", "mzML.gz"))
    assert len(raw) > 30
    for ours, theirs in zip(raw, converted, strict=True):
        assert (ours.scan_number, ours.charge, ours.activation) == (
            theirs.scan_number,
            theirs.charge,
            theirs.activation,
        )
        np.testing.assert_allclose(ours.mz, theirs.mz, rtol=1e-7)
        np.testing.assert_allclose(ours.intensity, theirs.intensity, rtol=1e-6)
        assert ours.precursor_mz == pytest.approx(theirs.precursor_mz, abs=1e-3)
        if name == "really_small":
            window = theirs.target_mz, theirs.below_th, theirs.above_th
            assert (ours.target_mz, ours.below_th, ours.above_th) == pytest.approx(window, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "n_ms1", "n_ms2"),
    [
        ("ScanDescriptionTestData.raw", 15, 39),
        ("SmallCalibratible_Yeast.raw", 24, 118),
        ("sliced-raw.raw", 10, 90),
        ("small.RAW", 7, 34),
        ("small2.RAW", 46, 49),
    ],
)
def test_every_other_file_is_read(name, n_ms1, n_ms2, thermo):
    lcms = it.read_map(thermo / name)
    assert (lcms.sizes["scan"], lcms.sizes["ms2_scan"]) == (n_ms1, n_ms2)
    assert lcms.n_peaks.min() > 0
    assert lcms.faims_volts.isnull().all()


def test_the_peaks_that_thermo_hides_are_left_out(thermo, refused):
    path = thermo / "Angiotensin_325-CID.raw"
    n_stored = sum(scan["mz"].size for scan in opentfraw.RawFile(str(path)).iter_scans())
    assert sum(scan.mz.size for scan in with_spectra(path, list, with_ms1=False)) == n_stored - 44
    assert "no MS1 scans (10 fragment scans)" in refused("info", path)


def with_table_changed(monkeypatch, change):
    """No file with FAIMS, and none that opentfraw misreads, is at hand."""
    open_file = opentfraw.RawFile

    class Changed:
        def __init__(self, path):
            self._raw = open_file(path)

        def __getattr__(self, name):
            return getattr(self._raw, name)

        def scan_table(self):
            table = self._raw.scan_table()
            return table | change(table)

    monkeypatch.setattr(opentfraw, "RawFile", Changed)


def test_faims_voltages_count_where_faims_is_on(thermo, monkeypatch):
    with_table_changed(
        monkeypatch,
        lambda table: {
            "faims_cv": [-45.0, -65.0] * 50 + [-45.0],
            "extra": [{"opentfraw.faims_voltage_on": "true"}] * 101,
        },
    )
    lcms = it.read_map(thermo / "really_small.raw")
    np.testing.assert_array_equal(lcms.faims_volts, np.where(lcms.scan_number % 2, -45, -65))
    np.testing.assert_array_equal(lcms.ms2_faims_volts, np.where(lcms.ms2_scan_number % 2, -45, -65))


def test_fragment_scans_that_are_misread_as_full_scans_are_noticed(thermo, monkeypatch, refused):
    with_table_changed(monkeypatch, lambda table: {"ms_level": [1] * 101})
    assert "misreads this file" in refused("info", thermo / "really_small.raw")


def test_a_misread_precursor_is_taken_from_the_filter_string(thermo, monkeypatch):
    expected = [scan.target_mz for scan in with_spectra(thermo / "really_small.raw", list, with_ms1=False)]
    with_table_changed(monkeypatch, lambda table: dict.fromkeys(("precursor_mz", "isolation_target_mz"), [0.5] * 101))
    found = [scan.precursor_mz for scan in with_spectra(thermo / "really_small.raw", list, with_ms1=False)]
    assert found == pytest.approx(expected, abs=0.011)


@pytest.mark.parametrize("share", [1e-5, 1e-3, 0.1, 0.5, 0.9, 0.999])
def test_a_truncated_file_gets_one_error(share, thermo, tmp_path, refused):
    data = (thermo / "really_small.raw").read_bytes()
    (path := tmp_path / "cut.raw").write_bytes(data[: max(int(share * len(data)), 20)])
    assert f"{path}: the Thermo file is truncated" in refused("info", path)


def test_a_file_is_told_by_its_contents(thermo, tmp_path, refused):
    assert it.read_map(shutil.copy(thermo / "really_small.raw", tmp_path / "misnamed.mzML")).sizes["scan"] == 67
    (tmp_path / "packed.raw.gz").write_bytes(gzip.compress((thermo / "really_small.raw").read_bytes()))
    assert "Unpack it first" in refused("info", tmp_path / "packed.raw.gz")


@pytest.mark.parametrize(
    ("name", "contents", "cause"),
    [
        ("a.raw", b"", "the file is empty"),
        ("a.raw", b"some notes", "named like a Thermo .raw run, but does not begin as one does"),
        ("a.d", b"some notes", "such a run is a folder"),
        ("a.d.zip", b"PK\x03\x04", "a zip archive"),
        ("analysis.tdf", b"SQLite format 3", "Name the .d folder"),
    ],
)
def test_empty_and_misnamed_files_get_one_error(name, contents, cause, tmp_path, refused):
    (tmp_path / name).write_bytes(contents)
    assert cause in refused("info", tmp_path / name)


def test_a_missing_extra_is_named_once(thermo, tmp_path, monkeypatch, refused):
    monkeypatch.setitem(sys.modules, "opentfraw", None)
    message = refused("run", thermo / "*.raw", "--transfer", "demixq", "--out", tmp_path / "out")
    assert 'pip install ".[thermo]"' in message
    assert not (tmp_path / "out").exists()


def test_a_folder_stands_for_its_converted_runs_or_else_for_the_instruments_files(thermo, tmp_path, caplog):
    for name in ("really_small.raw", "small2.RAW"):
        (tmp_path / name).symlink_to(thermo / name)
    assert list(it.open_maps(tmp_path)) == ["really_small", "small2"]
    (tmp_path / "really_small.mzML.gz").symlink_to(thermo / "really_small.mzML.gz")
    with caplog.at_level("INFO", "iontrace"):
        assert list(it.open_maps(tmp_path)) == ["really_small"]
    assert "'small2'" in caplog.text
