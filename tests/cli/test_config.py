import numpy as np
import pytest

import iontrace as it
from iontrace.store.layout import finished_store


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = 2 ** np.random.default_rng(0).normal(20, 1, (24, 5))
    rows = ("\t".join([f"P{at // 8}", f"i{at}", *map(str, own)]) for at, own in enumerate(values))
    (tmp_path / "ions.tsv").write_text("\n".join(["protein\tion\ta\tb\tc\td\te", *rows]))
    return "ions.tsv"


def test_the_command_line_overrides_the_commands_table_and_that_the_top(table, tmp_path, cli):
    text = (
        'out = "result"\nmethod = "sum"\nmin-ions = 4\n[lfq]\nsource = "ions.tsv"\nmethod = "top3"\npeptides = true\n'
    )
    (tmp_path / "job.toml").write_text(text + '[lfq.columns]\nion = "ion"\n[compare]\nalpha = 1\n')
    cli("lfq", "--config", "job.toml", "--min-ions", 2)
    record = finished_store(tmp_path / "result")[1]
    assert [record["settings"][name] for name in ("method", "min_ions", "peptides")] == ["top3", 2, True]
    assert record["table"]["columns"] == ["ion=ion"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("min_ion = 2", "'min_ion' is no setting of `lfq`. Did you mean 'min_ions'?"),
        ('transfer = "off"', "Put it under [run]"),
        ("[run]\nzzz = 1", "'zzz' is no setting of `run`"),
        ("[lqf]\nmin_ions = 1", "'lqf' is no setting"),
        ("min_ions = 2.5", "must be a whole number"),
        ("min_ions = true", "must be a whole number"),
        ('peptides = "no"', "must be true or false"),
        ('method = "best"', "must be one of 'directlfq'"),
        ("method = maxlfq", "not TOML"),
    ],
)
def test_a_wrong_setting_is_refused(table, tmp_path, refused, text, message):
    (tmp_path / "job.toml").write_text(text)
    assert message in refused("lfq", table, "--out", "result", "--config", "job.toml")


def test_the_flags_of_directlfq_are_our_options(table, tmp_path, cli, refused):
    (tmp_path / "list.txt").write_text("P0\nP2\n")
    limits = "--number_of_quadratic_samples", 3, "--maximum_number_of_quadratic_ions_to_use_per_protein", 4
    flags = "--min_nonan", 2, "--selected_proteins_file", "list.txt", "--num_cores", 1, *limits
    cli("lfq", "--input_file", table, *flags, "--deactivate_normalization", "False", "--out", "theirs")
    ours = {"min_ions": 2, "housekeeping": ["P0", "P2"]}
    assert it.open_proteins("theirs").equals(it.lfq(table, out="ours", **ours, linked_samples=3, linked_ions=4))
    for limit in ({"linked_samples": 3}, {"linked_ions": 4}):
        assert not it.open_proteins("theirs").equals(it.lfq(table, out="ours", **ours, **limit))
    for _ in range(2):
        cli("lfq", "--input_file", table, *flags, "--filename_suffix", ".v2")
    written = np.loadtxt("ions.tsv.v2.protein_intensities.tsv", np.float32, skiprows=1, usecols=range(1, 6))
    np.testing.assert_array_equal(written.T, it.open_proteins("theirs")["intensity"])
    assert (tmp_path / "ions.tsv.v2.ion_intensities.tsv").exists()
    (tmp_path / "ions.tsv.v2.protein_intensities.tsv").write_text("mine")
    assert "not be overwritten" in refused("lfq", "--input_file", table, "--filename_suffix", ".v2")
    cli("lfq", table, "--out", "raw", "--deactivate_normalization")
    assert not it.open_cube("raw")["log2_shift"].any()
    assert "Drop one" in refused("lfq", table, "--out", "no", "--min_nonan", 2, "--min-ions", 3)
