import numpy as np
import polars as pl
import pytest
from pyteomics import mass, mzml

import iontrace as it
from iontrace.io.spectra.general import vocabulary
from iontrace.settings import SimulationSettings
from iontrace.simulate.cohort import simulate_cohort
from tests.made_up import read_tsv


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulated")
    return folder, simulate_cohort(folder, SimulationSettings(peptides=5000, conditions=1, replicates=3, seed=5))


@pytest.mark.slow
def test_scans_are_as_crowded_and_as_intense_as_real_ones(simulated, public_data):
    folder, cohort = simulated
    real = [it.read_map(path) for path in public_data.glob("runs/hek293/*.mzML.gz")]
    assert cohort.peaks_per_scan == pytest.approx(np.mean([m.sizes["peak"] / m.sizes["scan"] for m in real]), rel=0.2)
    quantiles = [5, 25, 50, 75, 95]
    ours = np.percentile(np.log10(it.read_map(folder / "runs/A1.mzML").intensity), quantiles)
    np.testing.assert_allclose(
        ours, np.percentile(np.log10(np.concatenate([m.intensity for m in real])), quantiles), atol=0.4
    )


def test_most_features_are_unidentified_and_the_weak_ones_most_of_all(simulated):
    folder, cohort = simulated
    assert 1.7 < cohort.unidentified_ratio < 2.5
    truth = read_tsv(folder / "truth_ions.tsv").sort("area")
    weak, strong = truth[: truth.height // 4], truth[-truth.height // 4 :]
    assert weak["identified"].mean() < 0.2 < 0.7 < strong["identified"].mean()
    assert weak["detectable"].mean() < 0.8 < 0.99 < strong["detectable"].mean()


def test_wrong_identifications_come_at_about_the_stated_rate(simulated):
    folder, _ = simulated
    psms = read_tsv(folder / "psms.tsv").filter(pl.col("q_value") <= 0.01, ~pl.col("protein").str.starts_with("DECOY_"))
    absent = psms.join(read_tsv(folder / "truth_ions.tsv"), on=["run", "peptide", "charge"], how="anti")
    assert 0.005 < absent.height / psms.height < 0.015


def test_the_files_hold_what_the_truth_says(simulated):
    folder, _ = simulated
    truth = read_tsv(folder / "truth_ions.tsv").filter(pl.col("run") == "A1", ~pl.col("peptide").str.contains(r"\["))
    truth = truth.top_k(100, by="area").rename({"apex_rt_seconds": "rt_seconds"})
    exact = [
        mass.calculate_mass(sequence=peptide, charge=charge) for peptide, charge in truth["peptide", "charge"].rows()
    ]
    np.testing.assert_allclose(truth["mz"], exact, atol=1e-5)
    xics = it.extract_xics(it.read_map(folder / "runs/A1.mzML"), truth, ppm=12, n_isotopes=5, window_seconds=100)
    areas = np.nansum(xics.sum("isotope") * np.gradient(xics.rt_seconds, axis=1), axis=1)
    assert np.median(areas / truth["area"].to_numpy()) == pytest.approx(1, abs=0.03)
    after = (
        xics.where(xics.rt_seconds > truth["rt_seconds"].to_numpy()[:, None]).sum(["isotope", "point"])
    ) / xics.sum(["isotope", "point"])
    assert np.median(after) > 0.53, "peaks tail"


def test_psms_point_at_their_spectra_through_the_index(simulated):
    folder, _ = simulated
    psm = read_tsv(folder / "psms.tsv").row(500, named=True)
    with mzml.PreIndexedMzML(str(folder / "runs/A1.mzML"), cv=vocabulary()) as reader:
        spectrum = reader.get_by_id(f"scan={psm['scan']}")
    assert spectrum["scanList"]["scan"][0]["scan start time"] * 60 == pytest.approx(psm["rt_seconds"], abs=0.01)
    assert (
        spectrum["precursorList"]["precursor"][0]["selectedIonList"]["selectedIon"][0]["charge state"] == psm["charge"]
    )


def test_a_seed_fixes_the_files_and_a_used_folder_is_refused(tmp_path, cli, refused):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        cli(
            "simulate",
            "--out",
            tmp_path / name,
            "--peptides",
            20,
            "--conditions",
            1,
            "--replicates",
            1,
            "--seed",
            seed,
        )
    a, b, c = ((tmp_path / name / "runs/A1.mzML").read_bytes() for name in "abc")
    assert a == b != c
    assert "holds something else" in refused("simulate", "--out", tmp_path / "a")
