"""Runs with FAIMS, ion mobility or profile scans, written with known areas."""

import numpy as np
import polars as pl
import pytest

import iontrace as it
from iontrace.identity.peptides import PROTON_MASS, masses_and_envelopes
from iontrace.io.spectra.writer import Precursor, Spectrum, write_mzml
from iontrace.schema import Origin
from iontrace.simulate import molecules
from tests.made_up import STEP, read_tsv

N = 60
PEPTIDES = molecules.proforma(molecules.random_peptides(N, np.random.default_rng(0)))
MASS, ENVELOPE = masses_and_envelopes(PEPTIDES)
APEX = np.linspace(40, 360, N)


def write_run(folder, name, species, identified):
    """A species is (voltage, mobility, area of each peptide). ``identified`` are pairs of species and peptide."""
    voltages = list(dict.fromkeys(volts for volts, _, _ in species))
    spectra, psms, waiting = [], [], sorted(identified, key=lambda pair: pair[1])
    for cycle, seconds in enumerate(np.arange(0, 400, 1.0)):
        volts, peaks = voltages[cycle % len(voltages)], []
        for _, mobility, area in (each for each in species if each[0] == volts):
            current = (area * np.exp(-0.5 * ((seconds - APEX) / 4) ** 2) / (4 * np.sqrt(2 * np.pi)))[:, None] * ENVELOPE
            mz = (MASS[:, None] + np.arange(4) * STEP) / 2 + PROTON_MASS
            peaks.append(np.array([mz, current, mz * 0 + (mobility or 0)])[:, current > 1])
        mz, intensity, mobility = np.hstack(peaks)
        spectra.append(
            Spectrum(len(spectra) + 1, seconds, mz, intensity, None, volts, mobility if species[0][1] else None)
        )
        # Fragment scans follow the MS1 scan of another voltage too, so only their own voltage tells.
        while waiting and APEX[waiting[0][1]] < seconds:
            kind, peptide = waiting.pop(0)
            precursor = Precursor(MASS[peptide] / 2 + PROTON_MASS, 2, 2.0)
            spectra.append(
                Spectrum(len(spectra) + 1, seconds + 0.5, np.ones(1), np.ones(1), precursor, *species[kind][:2])
            )
            psms.append((name, PEPTIDES[peptide], 2, f"P{peptide // 3}", len(spectra)))
    write_mzml(folder / f"{name}.mzML", spectra, description="made up")
    pl.DataFrame(psms, schema=["run", "peptide", "charge", "protein", "scan"], orient="row").write_csv(
        folder / f"{name}.csv"
    )


def some(kind, step=1):
    return [(kind, peptide) for peptide in range(0, N, step)]


@pytest.mark.parametrize("method", ["learned", "demixq", "frames"])
def test_voltage_is_part_of_an_ions_identity_and_optional(method, tmp_path, cli):
    write_run(tmp_path, "a", [(-45, None, 8e6), (-65, None, 1e6)], some(0) + some(1))
    write_run(tmp_path, "b", [(-45, None, 1e6), (-65, None, 8e6)], some(1, 2))
    write_run(tmp_path, "c", [(None, None, 3e6)], some(0))
    options = "--transfer", method, "--transfer-fdr", 0.05
    printed = cli("run", tmp_path, "--ids", tmp_path, "--out", out := tmp_path / "out", *options)
    assert "FAIMS at -65, -45 V" in printed
    assert "No FAIMS in 'c'" in printed
    evidence = it.open_evidence(out).compute()
    for suffix, areas in {"@-45V": [8e6, 1e6, np.nan], "@-65V": [1e6, 8e6, np.nan], "": [np.nan, np.nan, 3e6]}.items():
        cells = evidence.sel(ion=[f"{peptide}/2{suffix}" for peptide in PEPTIDES])
        np.testing.assert_allclose(cells.area.quantile(0.5, "ion", skipna=False), areas, rtol=0.05)
        assert (np.isnan(areas) == (cells.origin == Origin.OTHER_VOLTAGE).T).all()
    assert set(read_tsv(out / "evidence.tsv")["faims_volts"]) == {-45, -65, None}
    assert len(it.plot_xics(out, f"{PEPTIDES[0]}/2@-45V").axes[0].lines) == 4
    ions = evidence.sel(ion=[f"{PEPTIDES[0]}/2@-45V", f"{PEPTIDES[0]}/2"])
    is_traced = it.extract_xics(it.open_maps(out), ions).notnull().any(["isotope", "point"])
    assert is_traced.sel(run="a").values.tolist() == [True, False]


@pytest.mark.parametrize("method", ["learned", "frames"])
@pytest.mark.slow("numpy", "emulated-learned")
def test_mobility_keeps_a_larger_isobar_out_although_it_drifts(backend, method, tmp_path):
    write_run(tmp_path, "a", [(None, 0.9, 1e6), (None, 1.1, 9e6)], some(0))
    write_run(tmp_path, "b", [(None, 0.95, 2e6), (None, 1.15, 9e6)], some(0, 3))
    it.run(tmp_path, ids=tmp_path, out=tmp_path / "out", transfer=method, transfer_fdr=0.05, backend=backend.name)
    evidence = it.open_evidence(tmp_path / "out").compute()
    assert (evidence.origin == Origin.TRANSFERRED).sum() == 40
    np.testing.assert_allclose(evidence.area.T, [[1e6, 2e6]] * N, rtol=0.03)


def test_labelled_channels_are_measured_at_each_voltage(tmp_path):
    write_run(tmp_path, "a", [(-45, None, 8e6), (-65, None, 1e6)], some(0) + some(1))
    it.run(tmp_path, ids=tmp_path, out=tmp_path / "out", labels="light/heavy=c+30.1234", method="sum")
    cube = it.open_cube(tmp_path / "out")
    for suffix, area in {"@-45V": 8e6, "@-65V": 1e6}.items():
        light, heavy = cube.intensity.sel(ion=[f"{peptide}/2{suffix}" for peptide in PEPTIDES])
        np.testing.assert_allclose(light, area, rtol=0.05)
        assert heavy.isnull().all()


def test_a_psm_without_a_mobility_takes_the_strongest_signal_and_a_stated_one_leads(tmp_path):
    write_run(tmp_path, "a", [(None, 0.9, 1e6), (None, 1.1, 9e6)], some(0))
    psms = read_tsv(tmp_path / "a.csv", ",").drop("scan").with_columns(rt_seconds=APEX + 0.2)
    psms.with_columns(mobility=pl.Series([0.91, None] * 30)).write_csv(tmp_path / "a.csv")
    it.run(tmp_path, ids=tmp_path, out=tmp_path / "out")
    cells = it.open_evidence(tmp_path / "out").sel(ion=[f"{peptide}/2" for peptide in PEPTIDES])
    np.testing.assert_allclose(cells.area[0], [1e6, 9e6] * 30, rtol=0.03)
    np.testing.assert_allclose(cells.reference_mobility, [0.9, 1.1] * 30, rtol=0.005)


def test_spectra_of_one_time_and_different_mobilities_are_one_scan(tmp_path):
    steps = [(10, 0.8, 600), (10, 0.9, 500), (11, 0.8, 700)]
    spectra = [Spectrum(n + 1, t, np.array([mz]), np.ones(1), mobility=k) for n, (t, k, mz) in enumerate(steps)]
    write_mzml(tmp_path / "a.mzML", spectra, description="made up")
    lcms = it.read_map(tmp_path / "a.mzML")
    assert (lcms.n_peaks.values.tolist(), lcms.mz.values.tolist()) == ([2, 1], [500, 600, 700])
    np.testing.assert_allclose(lcms.mobility, [0.9, 0.8, 0.8])


def test_a_real_timstof_frame_is_traced_within_its_mobility_window(public_data):
    from pyteomics import mzml

    from iontrace.io.files import opened
    from iontrace.io.spectra.general import read_mzml, vocabulary

    path = public_data / "runs/unusual/timstof_mobility.mzML.gz"
    with opened(path) as stream:
        frame = next(s for s in mzml.MzML(stream, use_index=False, cv=vocabulary()) if s["ms level"] == 1)
    mz, intensity, mobility = (
        frame[f"{name} array"] for name in ("m/z", "intensity", "mean inverse reduced ion mobility")
    )
    top, lcms = intensity.argmax(), it.read_map(path)
    near, beside = np.abs(mz / mz[top] - 1) <= 2e-5, np.abs(mobility / mobility[top] - 1) <= 0.01
    xics = it.extract_xics(lcms, {"mz": mz[top], "mobility": mobility[top]}, ppm=20, n_isotopes=1, mobility_window=0.01)
    assert xics[0, 0, 0] == pytest.approx(intensity[near & beside].sum())
    assert intensity[near & beside].sum() < 0.9 * intensity[near].sum()
    np.testing.assert_allclose(lcms.ms2_mobility, read_mzml(path).ms2_mobility)


def test_a_real_faims_run_is_traced_one_voltage_at_a_time(public_data):
    lcms = it.read_map(public_data / "runs/unusual/faims_three_voltages.mzML.gz")
    assert lcms.ms2_faims_volts.values[:3].tolist() == [-55, -55, -45]
    with pytest.raises(it.InputError, match="alternate between FAIMS voltages"):
        it.extract_xics(lcms, {"mz": 500, "charge": 2})
    assert it.extract_xics(lcms.isel(scan=lcms.faims_volts == -65), {"mz": 500, "charge": 2}).sizes["point"] == 3


def test_profile_scans_are_centroided_on_reading_and_give_the_same_areas(tmp_path, cli):
    write_run(tmp_path, "a", [(None, None, 1e6)], some(0))
    lcms, offsets = it.read_map(tmp_path / "a.mzML"), np.arange(-5, 6) * 0.002 + 0.0007
    spectra = []
    for number, seconds, first, size in zip(
        *(lcms[name].values for name in ("scan_number", "rt_seconds", "first_peak", "n_peaks")), strict=True
    ):
        mz, intensity = (lcms[name].values[first : first + size, None].astype(float) for name in ("mz", "intensity"))
        spectra.append(
            Spectrum(
                number, seconds, (mz + offsets).ravel(), (intensity * np.exp(-0.5 * (offsets / 0.003) ** 2)).ravel()
            )
        )
    write_mzml(path := tmp_path / "a.mzML", spectra, description="made up")
    path.write_text(path.read_text().replace("MS:1000127", "MS:1000128"))
    assert "centroided 400 profile scans" in cli("run", path, "--ids", tmp_path, "--out", tmp_path / "out")
    np.testing.assert_allclose(it.open_evidence(tmp_path / "out").area, 1e6, rtol=0.03)
