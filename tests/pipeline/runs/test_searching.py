"""The search: against simulated truths, Comet's counts and entrapment proteins, and as a stage of a job."""

import shutil
import sys

import numpy as np
import polars as pl
import pytest
import xarray as xr

import iontrace as it
from benchmarks.searching import entrapment, identified_ions
from iontrace.identity.search import matching
from iontrace.io.fasta import read_fasta
from iontrace.io.spectra.fragments import with_spectra
from iontrace.io.spectra.writer import Precursor, Spectrum, write_mzml
from iontrace.resources import Resources
from iontrace.settings import SimulationSettings
from iontrace.simulate.cohort import simulate_cohort
from tests.made_up import read_tsv

pytestmark = pytest.mark.usefixtures("sage")
ION = ["run", "peptide", "charge"]


def targets(psms):
    table = pl.DataFrame({name: psms[name].values.tolist() for name in (*ION, "is_decoy", "proteins")})
    return table.filter(~pl.col("is_decoy")).unique(ION)


def assert_true(psms, cohort, least_share):
    truth = read_tsv(cohort / "truth_ions.tsv").filter(pl.col("run").is_in(set(psms.run.values)))
    found = targets(psms)
    assert found.join(truth.filter("recorded"), on=ION).height > 0.97 * found.height
    assert truth.filter("identified").join(found, on=ION).height > least_share * truth["identified"].sum()


def job(cohort, out, runs="runs"):
    return "run", cohort / runs, "--fasta", cohort / "proteins.fasta", "--out", out


@pytest.fixture(scope="module")
def searched(small_cohort, tmp_path_factory, sage):
    it.run(
        small_cohort / "runs", fasta=small_cohort / "proteins.fasta", out=(out := tmp_path_factory.mktemp("searched"))
    )
    return out


def test_the_steps_in_python_give_the_evidence_of_a_job(small_cohort, searched):
    psms = it.search(small_cohort / "runs", fasta=small_cohort / "proteins.fasta", workers=1)
    assert_true(psms, small_cohort, 0.85)
    maps = it.open_maps(small_cohort / "runs")
    peaks = it.measure_ions(maps, psms, library := it.build_library(psms, fasta=small_cohort / "proteins.fasta"))
    evidence = it.match_between_runs(maps, peaks, it.align_runs(peaks, maps), library)
    np.testing.assert_array_equal(evidence.area, it.open_evidence(searched).area)


def test_exported_psms_give_the_same_result_as_identifications(small_cohort, searched, tmp_path, cli):
    assert "with decoys" in cli("export", searched, "--table", "psms", "--out", tmp_path / "psms.tsv")
    cli("export", searched, "--table", "psms", "--out", tmp_path / "psms.parquet")
    assert (
        read_tsv(tmp_path / "psms.tsv")["decoy"].to_list()
        == pl.read_parquet(tmp_path / "psms.parquet")["decoy"].to_list()
    )
    assert read_tsv(tmp_path / "psms.tsv")["decoy"].any()
    cli(*job(small_cohort, tmp_path / "again"), "--ids", tmp_path / "psms.tsv")
    xr.testing.assert_allclose(it.open_cube(tmp_path / "again").intensity, it.open_cube(searched).intensity)


def test_a_run_is_searched_once_and_the_index_is_built_once(small_cohort, searched, tmp_path, cli, monkeypatch):
    built = []
    build = matching.SageIndex
    monkeypatch.setattr(matching, "SageIndex", lambda database: built.append(1) or build(database))
    given = job(small_cohort, shutil.copytree(searched, tmp_path / "out"))
    assert "reused: search" in cli(*given, "--max-q", 0.05)
    assert not built
    assert "missed_cleavages changed from 2 to 1" in cli(*given, "--missed-cleavages", 1)
    assert built == [1]


@pytest.mark.slow
def test_a_job_with_worker_processes_has_one_index(small_cohort, searched, tmp_path, monkeypatch):
    built = []
    build = matching.SageIndex
    monkeypatch.setattr(matching, "SageIndex", lambda database: built.append(1) or build(database))
    for_input = Resources.for_input
    monkeypatch.setattr(Resources, "could_use_processes", True)
    monkeypatch.setattr(Resources, "for_input", lambda self, n_bytes: for_input(self, 1 << 50))
    it.run(small_cohort / "runs", fasta=small_cohort / "proteins.fasta", out=tmp_path, workers=3, memory="8GB")
    assert built == [1]
    xr.testing.assert_equal(it.open_cube(tmp_path).intensity, it.open_cube(searched).intensity)


@pytest.mark.slow
def test_a_cluster_gives_the_same(small_cohort, searched, tmp_path):
    from distributed import Client

    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None, host="127.0.0.1") as client:
        it.run(small_cohort / "runs", fasta=small_cohort / "proteins.fasta", out=tmp_path, scheduler=client)
    xr.testing.assert_equal(it.open_cube(tmp_path).intensity, it.open_cube(searched).intensity)


def test_added_runs_are_searched_as_the_others_were_and_a_refit_equals_one_job(small_cohort, searched, tmp_path, cli):
    data = shutil.copytree(small_cohort, tmp_path / "data")
    cli(*job(data, out := tmp_path / "out", "runs/A*"))
    before = it.open_cube(out).intensity.compute()
    (data / "proteins.fasta").unlink()
    assert "\nsearch " in cli("add", out, data / "runs", "--dry-run")
    assert "searched by Sage" in cli("add", out, data / "runs")
    xr.testing.assert_equal(it.open_cube(out).intensity.sel(sample=["A1", "A2"]), before)
    assert it.open_cube(out).intensity.sel(sample="B2").notnull().mean() > 0.8
    shutil.rmtree(data)
    assert cli("add", out, "--refit").count("ions identified at a q-value") == 1
    xr.testing.assert_equal(it.open_cube(out).intensity, it.open_cube(searched).intensity)
    cli("report", out)
    assert "searched with Sage" in (out / "report.html").read_text()


def test_a_fastas_own_decoys_serve_and_stray_ones_do_not(small_cohort, tmp_path):
    proteins = read_fasta(small_cohort / "proteins.fasta").rows()
    decoys = [(f"DECOY_{name}", sequence[::-1]) for name, sequence in proteins]
    for entries, prefix in ((proteins + decoys, "DECOY_"), (proteins + decoys[:3], "rev_")):
        (tmp_path / "db.fasta").write_text("".join(f">{name}\n{sequence}\n" for name, sequence in entries))
        psms = it.search(small_cohort / "runs/A1*", fasta=tmp_path / "db.fasta", max_q=1)
        assert psms.is_decoy.sum() > 0
        np.testing.assert_array_equal(psms.is_decoy, psms.proteins.str.startswith(prefix))
    assert any("3 decoys" in line for line in psms.attrs["left_out"])


@pytest.mark.parametrize("labels", ["silac", "dimethyl-triplex"])
@pytest.mark.slow("dimethyl")
def test_labels_add_their_modifications(labels, tmp_path):
    simulate_cohort(tmp_path, SimulationSettings(peptides=200, conditions=1, replicates=1, labels=labels))
    it.run(tmp_path / "runs", fasta=tmp_path / "proteins.fasta", labels=labels, out=tmp_path / "out")
    it.run(tmp_path / "runs", ids=tmp_path / "psms.tsv", labels=labels, out=tmp_path / "given")
    ours, given = (it.open_evidence(tmp_path / name).origin == it.Origin.IDENTIFIED for name in ("out", "given"))
    assert (ours & given).sum() > 0.8 * given.sum()


def test_modifications_and_the_enzyme_are_settings(tmp_path):
    simulate_cohort(tmp_path, SimulationSettings(peptides=400, conditions=1, replicates=1, isomers=True))

    def peptides(**settings):
        return " ".join(targets(it.search(tmp_path / "runs", fasta=tmp_path / "proteins.fasta", **settings))["peptide"])

    plain = peptides(fixed_mods="none", variable_mods="none", enzyme="lys-c", missed_cleavages=0)
    assert "[" not in plain
    # Only the last peptide of a protein can end in arginine.
    assert plain.count("K ") > 4 * plain.count("R ")
    modified = peptides(variable_mods=["Phospho@ST", "Oxidation@M", "Acetyl@Protein N-term"])
    assert modified.count("[Phospho]") > 10
    assert "C[Carbamidomethyl]" in modified


def rewritten(source, target, change):
    def spectra(scans):
        for scan in scans:
            precursor = Precursor(scan.precursor_mz, int(scan.charge), 2.0) if scan.level == 2 else None
            spectrum = Spectrum(scan.scan_number, scan.rt_seconds, scan.mz, scan.intensity, precursor)
            yield from change(spectrum) if precursor else [spectrum]

    target.parent.mkdir(exist_ok=True)
    with_spectra(source, lambda scans: write_mzml(target, spectra(scans), description="test"), with_ms1=True)
    return target


def test_an_ion_traps_spectra_are_told_by_their_peaks_and_unknown_charges_are_tried(small_cohort, tmp_path):
    rng = np.random.default_rng(0)

    def blurred(scan):
        mz = scan.mz + rng.normal(0, 0.12, scan.mz.size)
        yield scan._replace(
            mz=np.sort(mz), intensity=scan.intensity[mz.argsort()], precursor=scan.precursor._replace(charge=0)
        )

    psms = it.search(
        rewritten(small_cohort / "runs/A1.mzML", tmp_path / "A1.mzML", blurred), fasta=small_cohort / "proteins.fasta"
    )
    assert any("0.5 Da for fragments" in line for line in psms.attrs["read"])
    assert_true(psms, small_cohort, 0.75)
    assert (psms.charge == 3).sum() > 10


@pytest.mark.parametrize(("width", "n_windows"), [(25.0, 1000), (2.0, 30)])
def test_dia_is_refused_and_can_be_skipped(width, n_windows, small_cohort, tmp_path, cli, capsys, refused):
    turns = iter(range(10**6))

    def scheduled(scan):
        yield scan._replace(precursor=Precursor(400 + width * (next(turns) % n_windows), 2, width))

    dia = rewritten(small_cohort / "runs/A1.mzML", tmp_path / "A0.mzML", scheduled)
    options = "--fasta", small_cohort / "proteins.fasta", "--out", tmp_path / "out"
    assert "Search it with DIA-NN, and give that report to `iontrace lfq`" in refused("run", dia, *options)
    assert "a DIA run" in cli("run", dia, small_cohort / "runs/B*", *options, "--skip-bad-runs")
    assert it.open_cube(tmp_path / "out").sample.values.tolist() == ["B1", "B2"]


def test_a_blank_can_be_added(small_cohort, searched, tmp_path, cli):
    scans = (Spectrum(number, 2.0 * number, np.array([371.1]), np.array([1e4])) for number in range(1, 200))
    write_mzml(tmp_path / "blank.mzML", scans, description="test")
    cli("add", out := shutil.copytree(searched, tmp_path / "out"), tmp_path / "blank.mzML")
    assert it.open_proteins(out).intensity.sel(sample="blank").isnull().all()


def test_a_narrow_tolerance_in_daltons_is_that_of_high_resolution(public_data):
    hek293 = public_data / "runs/hek293"
    in_ppm, in_daltons = (
        identified_ions(hek293 / "hek293_2.mzML.gz", hek293 / "proteins.fasta", fragment_da=tolerance).height
        for tolerance in (None, 0.02)
    )
    assert in_daltons > 0.9 * in_ppm


def test_repeated_names_and_a_very_small_search_get_warnings(small_cohort, tmp_path):
    proteins = read_fasta(small_cohort / "proteins.fasta")["sequence"][:4]
    (tmp_path / "db.fasta").write_text("".join(f">Mutant {at}\n{sequence}\n" for at, sequence in enumerate(proteins)))
    warnings = " ".join(it.search(small_cohort / "runs/A1*", fasta=tmp_path / "db.fasta").attrs["warnings"])
    assert "count as one protein: 'Mutant'" in warnings
    assert "one decoy decides" in warnings


def test_an_index_over_the_budget_is_announced(small_cohort, tmp_path, cli, monkeypatch):
    monkeypatch.setattr("iontrace.pipeline.runs.searching.index_bytes", lambda database: 5 * 10**9)
    assert "over the budget of 2.0 GB" in cli(*job(small_cohort, tmp_path, "runs/A1*"), "--memory", "2GB")


@pytest.mark.parametrize(
    ("fasta", "flags", "cause"),
    [
        (">a\nACGTACGTTGCA\n", (), "sequences of nucleotides"),
        (">rev_a\nPEPTIDEK\n", (), "no target protein"),
        (">a\nMKé-1é\n", (), "identifies no peptide"),
        (">a\nWWHWWHWWHWWHK\n", (), "identifies no peptide"),
        (">a\nPEPTIDEK\n", ("--variable-mods", "Rust@M"), "variable_mods (--variable-mods) has 'Rust@M'"),
        (">a\nPEPTIDEK\n", ("--labels", "silac", "--fixed-mods", "Acetyl@K"), "both modify the site K"),
        (">a\nPEPTIDEK\n", ("--ids", "psms.tsv", "--enzyme", "lys-c"), "--enzyme is for a search"),
    ],
)
def test_a_search_that_cannot_work_gets_one_error(fasta, flags, cause, small_cohort, tmp_path, refused):
    (tmp_path / "db.fasta").write_text(fasta, encoding="utf-8")
    given = small_cohort / "runs/A1.mzML", "--fasta", tmp_path / "db.fasta", "--out", tmp_path / "out"
    assert cause in refused("run", *given, *flags)


def test_runs_without_fragment_scans_and_a_missing_extra_get_one_error(small_cohort, tmp_path, refused, monkeypatch):
    rewritten(small_cohort / "runs/A1.mzML", tmp_path / "runs/A1.mzML", lambda scan: [])
    shutil.copy(small_cohort / "proteins.fasta", tmp_path)
    assert "no fragment scan" in refused(*job(tmp_path, tmp_path / "out"))
    monkeypatch.setitem(sys.modules, "sagepy_connector", None)
    assert 'pip install ".[search]"' in refused(*job(small_cohort, tmp_path / "other"))


def test_real_runs_give_more_ions_than_comet_finds(public_data, tmp_path):
    hek293, thermo = public_data / "runs/hek293", public_data / "vendor/thermo"
    assert identified_ions(hek293, hek293 / "proteins.fasta").height >= 540
    it.run(thermo / "SmallCalibratible_Yeast.raw", fasta=thermo / "yeast.fasta", out=tmp_path)
    assert it.open_cube(tmp_path).intensity.count() >= 40


@pytest.mark.slow
def test_entrapment_proteins_confirm_the_fdr_overall_and_among_the_ions_of_split_spectra(public_data, tmp_path):
    hek293 = public_data / "runs/hek293"
    found = entrapment(hek293, hek293 / "proteins.fasta", range(10), tmp_path)
    assert 0 < 2 * found.n_trapped / found.n_ions <= 0.015
    assert 2 * found.n_new_trapped / found.n_new <= 0.03
