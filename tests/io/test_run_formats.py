import inspect
import subprocess
import sys
from importlib import import_module

import pytest

from iontrace.io.files import RUN_SUFFIXES, expand, run_name
from iontrace.io.run_formats import RUN_FORMATS
from iontrace.io.spectra.formats import SpectraReader, reader_of

TOY_FORMAT = """
import iontrace.io.run_formats as table
table.RUN_FORMATS += (table.RunFormat("toy", (".toy",), b"TOY RUN", "__main__"),)

import sys
import numpy as np
import iontrace as it
from iontrace.io.spectra.acquisition import Acquisition
from iontrace.io.spectra.scans import Scans

def read_scans(path):
    scans = Scans.of(path)
    for number, (seconds, mz, intensity) in enumerate(np.loadtxt(path, skiprows=1), start=1):
        scans.add_ms1(number, seconds, np.array([mz]), np.array([intensity]), False, Acquisition(), np.nan, np.nan)
    return scans

xics = it.extract_xics(it.open_maps(sys.argv[1]), {"mz": 500}, n_isotopes=1, backend="numpy")
print(xics.run.item(), xics.values.ravel().tolist())
"""


@pytest.mark.parametrize("run_format", RUN_FORMATS, ids=lambda run_format: run_format.name)
def test_a_format_is_found_by_its_suffix_and_read_by_its_signature(run_format, tmp_path):
    run = tmp_path / f"a.1{run_format.suffixes[0].upper()}"
    if run_format.parts:
        run.mkdir()
    else:
        run.write_bytes(run_format.signature)
    assert expand(tmp_path, RUN_SUFFIXES, "runs") == [run]
    assert run_name(f"{run}.gz") == "a.1"
    reader = reader_of(run.rename(tmp_path / "misnamed.mzML"))
    assert reader is import_module(run_format.reader)
    for function in ("read_scans", "with_spectra"):
        expected = list(inspect.signature(getattr(SpectraReader, function)).parameters)[1:]
        expected += ["threads"] if function == "read_scans" and run_format.is_threaded else []
        assert list(inspect.signature(getattr(reader, function)).parameters) == expected


def test_an_mzxml_file_that_names_its_mzml_source_is_read_as_mzxml(tmp_path):
    (tmp_path / "a").write_bytes(b'<mzXML><parentFile fileName="a.mzML"/>')
    assert reader_of(tmp_path / "a").__name__.endswith("mzxml_reader")


def test_one_entry_and_a_reader_add_a_format(tmp_path):
    (tmp_path / "first.toy").write_text("TOY RUN\n0 500 10\n1 500 30\n2 500 20\n")
    done = subprocess.run([sys.executable, "-c", TOY_FORMAT, tmp_path], capture_output=True, text=True, check=False)
    assert done.stdout == "first [10.0, 30.0, 20.0]\n", done.stderr
