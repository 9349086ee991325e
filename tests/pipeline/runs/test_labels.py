from contextlib import chdir

import numpy as np
import polars as pl
import pytest
import xarray as xr
from pyteomics.mass import Composition, calculate_mass, nist_mass

import iontrace as it
from benchmarks.channels import false_share, ratio_errors
from iontrace.identity.channels import INDISTINCT, MISLABELLED, read_channels
from iontrace.identity.peptides import respell
from iontrace.io.spectra.writer import Spectrum, write_mzml
from iontrace.labels import parse_labels
from tests import manual

TRIPLEX, MIX = "dimethyl-triplex", (10, 4, 1)
SHIFTS = (28.0313, 32.056407, 36.07567)


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    """The manual's example."""
    with chdir(data := tmp_path_factory.mktemp("labelled")):
        manual.run("labels.md")
    return data


def inputs(data):
    return {"ids": data / "psms.tsv", "design": data / "design.tsv", "labels": TRIPLEX}


def median_errors(dataset):
    return [np.median(own) for own in ratio_errors(dataset["intensity"].values, MIX)]


@pytest.mark.parametrize(
    ("labels", "peptide", "unlabelled", "channel", "last"),
    [
        (TRIPLEX, "[+32.0564]-PEK[+32.0564]", "PEK", 1, "[Dimethyl:2H(6)13C(2)]-PEK[Dimethyl:2H(6)13C(2)]"),
        (TRIPLEX, "A[Dimethyl]M[Oxidation]R", "AM[Oxidation]R", 0, "[Dimethyl:2H(6)13C(2)]-AM[Oxidation]R"),
        (TRIPLEX, "[Acetyl]-AK[GG]K[Dimethyl]", "[Acetyl]-AK[GG]K", 0, "[Acetyl]-AK[GG]K[Dimethyl:2H(6)13C(2)]"),
        (TRIPLEX, "Q[Gln->pyro-Glu]AK[Dimethyl]", "Q[Ammonia-loss]AK", 0, "Q[Ammonia-loss]AK[Dimethyl:2H(6)13C(2)]"),
        (TRIPLEX, "[Acetyl]-PEPR", "[Acetyl]-PEPR", INDISTINCT, None),
        (TRIPLEX, "[Dimethyl]-PEK[Dimethyl:2H(4)]", "PEK", MISLABELLED, None),
        (TRIPLEX, "[Dimethyl]-PEK", "PEK", MISLABELLED, None),
        (TRIPLEX, "[+28.0313][+8.0444]-PEK[+28.0313][+8.0444]", "PEK", 2, None),
        (TRIPLEX, "[+34.0631]-PEPR", "[+34.0631]-PEPR", MISLABELLED, None),
        ("dimethyl-duplex-8", "[+32.0564]-PEPR", "[Dimethyl:2H(4)]-PEPR", MISLABELLED, None),
        ("silac", "AK[+4.0251]", "AK[Label:2H(4)]", MISLABELLED, None),
        ("silac", "AKR", "AKR", 0, "AK[Label:13C(6)15N(2)]R[Label:13C(6)15N(4)]"),
        ("silac", "AK[+50.0248]A", "AK[Acetyl]A", 1, "AK[Acetyl][Label:13C(6)15N(2)]A"),
        ("silac", "AK[+8.0142]R", "AKR", MISLABELLED, None),
        ("silac-k8", "PEPR", "PEPR", INDISTINCT, None),
        ("a / b=c+4.0085, L+3.0188", "L[+3.0188]K-[+4.0085]", "LK", 1, "L[+3.0188]K-[+4.0085]"),
    ],
)
def test_a_peptide_is_read_as_one_channel_of_its_multiplet(labels, peptide, unlabelled, channel, last):
    row = read_channels(respell(pl.Series([peptide])), parse_labels(labels)).row(0, named=True)
    assert (row["unlabelled"], row["channel"]) == (unlabelled, channel)
    assert last in (None, row["spelled"][-1])


@pytest.mark.parametrize(
    "labels", ["dimethyl", "a/a=K+8.01", "a/b", "a/b=K8", "a/b=K+8.01,K+6.02", "a/=K+8.01", "a/b=K+3"]
)
def test_labels_that_make_no_sense_are_refused(labels, small_cohort, tmp_path, refused):
    given = small_cohort / "runs", "--ids", small_cohort / "psms.tsv", "--out", tmp_path / "out"
    assert "--labels" in refused("run", *given, "--labels", labels)
    assert not (tmp_path / "out").exists()


def test_the_mixing_ratio_is_measured_and_outlives_normalisation(mixed):
    proteins = it.open_proteins(mixed / "result")
    assert proteins["sample"].values[:4].tolist() == ["A1_light", "A1_medium", "A1_heavy", "A2_light"]
    for dataset in (it.open_cube(mixed / "result"), proteins):
        np.testing.assert_allclose(median_errors(dataset), 1, atol=0.05)
    assert max(false_share(mixed / "data", mixed / "result", origin) for origin in ("identified", "transferred")) < 0.03
    evidence = it.open_evidence(mixed / "result")
    heavy = evidence.isel(ion=(evidence["channel"] == "heavy") & (evidence["n_runs_identified"] == 0))
    assert (heavy["origin"] == 1).sum() > 300


def test_channels_share_a_factor_in_every_way_of_normalising_unless_asked(mixed, tmp_path, refused):
    cube, result = it.open_cube(mixed / "result"), mixed / "result"
    shifts = cube["log2_shift"].values.reshape(-1, 3)
    assert np.ptp(shifts, axis=1).max() == 0 < np.ptp(shifts)
    for own in (cube, cube.compute()):
        np.testing.assert_allclose(it.normalize(own, method="rt")["log2_shift"], cube["log2_shift"], atol=1e-6)
    shuffled = it.normalize(cube.compute().isel(sample=[4, 0, 11, 2, 7, 3, 1, 9, 10]))
    assert (shuffled["log2_shift"].to_series().groupby(shuffled["mixture"].values).nunique() == 1).all()

    pl.read_csv(mixed / "data/design.tsv", separator="\t")["sample", "condition"].write_csv(tmp_path / "plain.csv")
    again = it.lfq(result, out=tmp_path / "again", design=tmp_path / "plain.csv", method="weighted")
    from_table = it.lfq(result / "ions.tsv", out=tmp_path / "table", design=mixed / "data/design.tsv")
    np.testing.assert_allclose([median_errors(again), median_errors(from_table)], 1, atol=0.06)
    for evened in (
        it.lfq(result, out=tmp_path / "even", normalize_channels=True),
        it.quantify(it.normalize(cube, channels=True)),
    ):
        np.testing.assert_allclose(median_errors(evened), [2.5, 10], rtol=0.06)
    for option in (("--normalize", "quantile"), ("--normalize-within", "condition")):
        assert "--normalize-channels" in refused("lfq", result, "--out", tmp_path / "no", *option)


@pytest.mark.slow
def test_tiles_and_workers_change_nothing_and_added_runs_keep_the_ratio(mixed, tmp_path):
    data = mixed / "data"
    first = it.run(data / "runs/*1.mzML", **inputs(data), out=tmp_path, memory="2MB", workers=1).compute()
    added = it.add(tmp_path, data / "runs", ids=data / "psms.tsv", design=data / "design.tsv")
    xr.testing.assert_equal(added["intensity"][:6], first["intensity"])
    np.testing.assert_allclose(median_errors(added.isel(sample=slice(6, None))), 1, atol=0.06)
    xr.testing.assert_equal(it.add(tmp_path, refit=True, memory="2MB"), it.open_proteins(mixed / "result"))


@pytest.mark.parametrize("transfer", ["off", "frames", "demixq"])
@pytest.mark.slow("demixq", "frames")
def test_every_way_of_transfer_measures_whole_multiplets(mixed, tmp_path, transfer):
    it.run(mixed / "data/runs/A*", **inputs(mixed / "data"), out=tmp_path, transfer=transfer, min_channels=3)
    cube = it.open_cube(tmp_path)
    assert set(cube["intensity"].notnull().values.reshape(2, 3, -1).sum(axis=1).ravel()) == {0, 3}
    np.testing.assert_allclose(median_errors(cube), 1, atol=0.05)


def test_the_fractions_of_a_mixture_are_summed_channel_by_channel(tmp_path, cli):
    data = tmp_path / "data"
    options = "--peptides", 300, "--replicates", 1, "--fractions", 2, "--labels", TRIPLEX, "--mix", *MIX
    cli("simulate", "--out", data, *options)
    proteins = it.run(data / "runs", **inputs(data), out=tmp_path / "result")
    assert proteins["mixture"].values.tolist() == ["A1_F1"] * 3 + ["B1_F1"] * 3
    np.testing.assert_allclose(median_errors(it.open_cube(tmp_path / "result")), 1, atol=0.06)


def test_a_design_or_a_search_that_does_not_fit_the_labels_is_refused(mixed, small_cohort, tmp_path, refused):
    data, design = mixed / "data", pl.read_csv(mixed / "data/design.tsv", separator="\t")

    def refusal(frame, *options):
        frame.write_csv(tmp_path / "design.csv")
        given = data / "runs", "--ids", data / "psms.tsv", "--design", tmp_path / "design.csv"
        return refused("run", *given, "--out", tmp_path / "out", *options)

    assert "Give --labels" in refusal(design)
    assert "'channel'" in refusal(design.drop("channel"), "--labels", TRIPLEX)
    assert "no channel 'medium'" in refusal(design, "--labels", "silac")
    assert "no row for 'B2_heavy'" in refusal(design[:-1], "--labels", TRIPLEX)
    bare = small_cohort / "runs", "--ids", small_cohort / "psms.tsv", "--out", tmp_path / "bare"
    assert "Search with the labels as modifications" in refused("run", *bare, "--labels", TRIPLEX)


def test_a_channel_without_psms_and_channels_that_are_evened_out_unasked_are_warned_of(mixed, tmp_path, cli):
    given = mixed / "data/runs/A1.mzML", "--ids", mixed / "data/psms.tsv", "--out", tmp_path / "silac"
    assert "No PSM is of the channel 'heavy'" in cli("run", *given, "--labels", "silac")
    assert "look like channels" in cli("lfq", mixed / "result/ions.tsv", "--out", tmp_path / "table")
    assert "look like channels" not in cli("info", mixed / "result")


def test_the_plot_of_a_multiplet_has_a_panel_for_each_channel(mixed):
    figure = it.plot_xics(mixed / "result", it.open_cube(mixed / "result")["ion"].values[0], runs="A2")
    assert [axes.get_title().split("\n")[0] for axes in figure.axes] == ["A2, light", "A2, medium", "A2, heavy"]


def envelope_of(atoms):
    shares = np.ones(1)
    for element, count in atoms.items():
        lightest = round(nist_mass[element][0][0])
        abundances = [nist_mass[element].get(lightest + step, (0, 0))[1] for step in range(5)]
        for _ in range(count):
            shares = np.convolve(shares, abundances)[:16]
    return shares


def test_overlapping_envelopes_that_elute_apart_are_unmixed(tmp_path):
    """Without noise, by the abundances in pyteomics. M+4 to M+6 of this light peptide outweigh its medium one."""
    peptide, seconds, lead = "LSEDYGVLWTDEGIAYNGLFIIDGR", np.arange(0.0, 120), (0, 2.3, 3.4)
    envelopes = [envelope_of(Composition(sequence=peptide) + {"C": natural}) for natural in (2, 2, 0)]
    base = calculate_mass(sequence=peptide)
    mz = np.concatenate([(base + shift + 1.00287 * np.arange(16)) / 3 + 1.007276 for shift in SHIFTS])
    for name, amounts in {"a": (100, 8, 3), "b": (100, 0, 3)}.items():
        current = 1e5 * np.array(amounts) * np.exp(-0.5 * ((seconds[:, None] - 60 + lead) / 5) ** 2)
        intensity = (current[:, :, None] * envelopes).reshape(seconds.size, -1)
        order = np.argsort(mz)
        spectra = [
            Spectrum(at + 1, own, mz[order][row > 100], row[row > 100])
            for at, (own, row) in enumerate(zip(seconds, intensity[:, order], strict=True))
        ]
        write_mzml(tmp_path / f"{name}.mzML", spectra, description="made up")
    rows = {"run": ["a", "b"], "peptide": [f"[+32.0564]-{peptide}", f"[+28.0313]-{peptide}"], "charge": 3}
    pl.DataFrame(rows | {"protein": "P", "rt_seconds": 58}).write_csv(tmp_path / "psms.csv")
    it.run(tmp_path, ids=tmp_path / "psms.csv", labels=TRIPLEX, out=tmp_path / "result")
    areas = it.open_cube(tmp_path / "result")["intensity"].values.ravel() / (1e5 * 5 * np.sqrt(2 * np.pi))
    np.testing.assert_allclose(areas, [100, 8, 3, 100, np.nan, 3], rtol=0.04)
    apexes = it.open_evidence(tmp_path / "result").sortby("mz")["apex_rt_seconds"].values[0]
    np.testing.assert_allclose(60 - apexes, lead, atol=0.4)


@pytest.mark.parametrize("label", ["", "[+8.0142]"])
def test_the_real_silac_pair_agrees_with_a_direct_sum_of_its_peaks(public_data, tmp_path, label):
    run = public_data / "runs/labelled/silac_lys8.mzML.gz"
    psm = {"run": "silac_lys8", "peptide": f"RDILSSNNQHGILPLSWNIPELVNM[Oxidation]GQWK{label}", "charge": 3}
    pl.DataFrame(psm | {"protein": "P", "rt_seconds": 98.814 * 60}).write_csv(tmp_path / "psms.csv")
    it.run(run, ids=tmp_path / "psms.csv", labels={"light": {}, "heavy": {"K": 8.0142}}, out=tmp_path / "result")
    lcms, sums = it.read_map(run), []
    for mass in (3374.71938, 3382.73358):
        places = (mass + 1.00335 * np.arange(3)) / 3 + 1.007276
        sums.append(
            lcms["intensity"].values[(np.abs(lcms["mz"].values[:, None] / places - 1) < 1e-5).any(axis=1)].sum()
        )
    light, heavy = it.open_cube(tmp_path / "result")["intensity"].values.ravel()
    assert heavy / light == pytest.approx(sums[1] / sums[0], rel=0.1)
