"""Every normaliser and estimator gives the same on a stored cube, in small tiles, as in memory or behind Dask."""

import numpy as np
import pytest
import xarray as xr

import iontrace as it
from benchmarks.accuracy import iprg
from benchmarks.harness import Bench
from tests.made_up import ion_table, read_tsv, write_rows, write_table

VALUES, PROTEIN = ion_table(40, [3, 14, 900, 7, 1, 30, 2] + [5] * 20, missing=0.15)
CASES = [
    ("weighted", "loess", {}),
    ("maxlfq", "quantile", {}),
    ("ican", "median", {}),
    ("ionstar", "total", {}),
    ("farms", "upper-quartile", {"fill_ions": "lowest"}),
    ("sum", "quantile", {"normalize_within": "batch", "fill_ions": 50.0}),
    ("top3", "max", {"center_batches": True}),
    ("ibaq", "directlfq", {"normalize_within": "condition"}),
    ("median-polish", "none", {}),
]


@pytest.mark.slow("ican-", "ionstar-", "median-polish-")
@pytest.mark.parametrize(("method", "normalize", "options"), CASES)
def test_stored_lazy_and_in_memory_agree_and_samples_can_be_added(method, normalize, options, tmp_path, monkeypatch):
    monkeypatch.setattr("iontrace.quant.estimators._MOST_IONS", 120)
    monkeypatch.setattr("iontrace.quant.blocks.LAZY_BLOCK_CELLS", 10_000)
    rows = ([f"s{at}", "ab"[at % 2], "xy"[at // 2 % 2]] for at in range(41))
    design = write_rows(tmp_path / "design.tsv", ["sample", "condition", "batch"], *rows)
    (fasta := tmp_path / "f.fasta").write_text("".join(f">P{at:03}\n{'AAAAAAK' * (at + 1)}\n" for at in range(20)))
    out, table = tmp_path / "out", write_table(tmp_path / "t.tsv", VALUES, PROTEIN)
    given = {"method": method, "fasta": fasta, **options}
    it.lfq(table, out=out, design=design, normalize=normalize, memory="1MB", peptides=True, **given)
    stored, within = it.open_proteins(out, with_ions=True).compute(), given.pop("normalize_within", None)
    for cube in (it.open_cube(out), it.open_cube(out).compute()):
        cube = it.normalize(cube, method=normalize, within=within)
        xr.testing.assert_equal(it.quantify(cube, with_ions=True, **given).compute(), stored)
    peptides = it.sum_peptides(cube).intensity.dropna("peptide", how="all")
    np.testing.assert_array_equal(read_tsv(out / "peptides.tsv")[:, 2:].to_numpy().astype(np.float32).T, peptides)
    if method in ("ican", "ionstar", "farms"):
        assert read_tsv(out / "rejected.tsv")["ion"].to_list() == stored.ion[stored.ion_status > 1].values.tolist()

    # A copy of a sample must come out as that sample did.
    copy = write_table(tmp_path / "copy.tsv", np.r_[VALUES, VALUES[:1]], PROTEIN, samples=[40])
    if "center_batches" in options:
        with pytest.raises(it.InputError, match="Pass --refit"):
            it.add(out, copy, design=design)
    else:
        after = it.add(out, copy, design=design).compute()
        xr.testing.assert_equal(after.intensity[:40], stored.intensity)
        apart = np.abs(np.log2(after.intensity.values[40] / after.intensity.values[0]))
        assert np.nanmedian(apart) < (0.1 if method == "maxlfq" else 0.01)
    assert it.add(out, copy, design=design, refit=True).sizes["sample"] == 41


@pytest.mark.slow
def test_the_demixq_preset_finds_the_spiked_proteins_even_from_one_identified_run(tmp_path):
    for row in iprg(Bench(tmp_path, quick=True), seed=0, peptides=1200):
        assert (row["spiked called"], row["others called"]) == (6, 0)


@pytest.mark.parametrize("preset", ["ican", "ionstar"])
def test_a_preset_is_its_settings_and_one_that_is_given_wins(preset, small_cohort, tmp_path, cli):
    inputs = small_cohort / "runs", "--ids", small_cohort / "psms.tsv", "--design", small_cohort / "design.tsv"
    cli("run", *inputs, "--out", tmp_path, "--preset", preset, "--normalize", "median")
    assert "reused: everything" in cli(
        "run", *inputs, "--out", tmp_path, "--transfer", "frames", "--method", preset, "--normalize", "median"
    )
