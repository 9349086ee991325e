import os
import subprocess
import sys

import pytest

from tests.made_up import write_rows


def python(*arguments, **environment):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment, timeout=300)


@pytest.mark.parametrize("command", [[], ["run"]])
def test_help_loads_no_numerical_library(command):
    done = python("-X", "importtime", "-m", "iontrace", *command, "--help")
    loaded = {line.rpartition("|")[2].strip().partition(".")[0] for line in done.stderr.splitlines()}
    assert "usage: iontrace" in done.stdout
    assert "iontrace" in loaded
    assert not loaded & {"numpy", "numba", "scipy", "xarray", "dask", "zarr", "polars", "pandas", "pyteomics"}


@pytest.mark.slow
def test_only_the_first_run_compiles_and_it_says_so(tmp_path):
    table = write_rows(tmp_path / "t.tsv", ("protein", "ion", "a", "b"), ("P", "x", 100, 200))
    command = "-m", "iontrace", "lfq", table, "--out", tmp_path / "out", "--backend", "numpy"
    first, second = (python(*command, NUMBA_CACHE_DIR=str(tmp_path / "cache")) for _ in range(2))
    assert (first.returncode, first.stderr.count("Compiling")) == (0, 1)
    assert (second.returncode, second.stderr) == (0, "")


def test_a_usage_error_is_one_line():
    done = python("-m", "iontrace", "run", "a.mzML", "--ids", "x")
    assert done.returncode == 2
    assert done.stderr == "iontrace: error: the following arguments are required: --out. See `iontrace run --help`.\n"


@pytest.mark.parametrize(
    ("option", "value", "cause"),
    [
        ("--memory", "lots", "such as 2GB"),
        ("--workers", 0, "at least 1"),
        ("--housekeeping", "absent", "absent: cannot be read"),
    ],
)
def test_a_bad_setting_is_named(option, value, cause, tmp_path, refused):
    assert cause in refused("lfq", "t.tsv", "--out", tmp_path / "out", option, value)


@pytest.mark.slow
def test_the_demo_compares_with_the_truth_and_info_describes_it(tmp_path, cli):
    first = cli("demo", "--out", tmp_path)
    assert "Simulated  6 runs" in first
    assert first.partition("Truth")[2] == cli("demo", "--out", tmp_path).partition("Truth")[2] != ""
    described = cli("info", tmp_path / "result")
    assert "max_q=0.01" in described
    assert "B3" in described
    assert "MS1" in cli("info", tmp_path / "data/runs/A1.mzML")


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_output_that_is_redirected_in_a_narrow_encoding_spells_out_what_that_lacks(encoding, tmp_path):
    samples = ["a1", "a2", "b1", "b2"]
    table = write_rows(tmp_path / "table.tsv", ["protein", *samples], ["P", 10, 11, 40, 42], ["Q", 70, 72, 71, 69])
    conditions = ["control"] * 2 + ["\u0394sod1"] * 2
    design = write_rows(tmp_path / "design.tsv", ["sample", "condition"], *zip(samples, conditions, strict=True))
    command = [sys.executable, "-m", "iontrace", "compare", table, "--design", design, "--out", tmp_path / "calls.tsv"]
    printed = subprocess.run(command, env=os.environ | {"PYTHONIOENCODING": encoding}, capture_output=True, check=True)
    assert b"q <= 0.05" in printed.stdout
    assert rb"\u0394sod1 vs control" in printed.stdout
