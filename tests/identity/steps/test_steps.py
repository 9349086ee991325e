"""The public steps, against ``run`` on the same files, and on datasets that a user has changed."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import iontrace as it
from iontrace.schema import EVIDENCE, FEATURES, LIBRARY
from iontrace.settings import SimulationSettings
from iontrace.simulate.cohort import simulate_cohort


def by_steps(runs, ids, *, design=None, transfer="learned", align="auto", labels=None, fasta=None, library_runs=()):
    maps = it.open_maps(runs)
    psms = it.read_psms(ids, runs=maps, labels=labels)
    library = it.build_library(psms, fasta=fasta)
    peaks = it.measure_ions(maps, psms, library)
    aligned = it.align_runs(peaks, maps, design=design, method=align, library_runs=library_runs)
    evidence = it.match_between_runs(maps, peaks, aligned, library, method=transfer)
    cube = it.evidence_to_cube(evidence, design=design if labels else None)
    return evidence, cube, it.quantify(it.normalize(cube, method="rt"))


def assert_as_in_result(steps, result):
    evidence, cube, proteins = steps
    stored = it.open_evidence(result)
    names = [variable.name for variable in (*EVIDENCE, *LIBRARY) if variable.name in stored.variables]
    assert len(names) > 15
    assert (evidence.origin == it.Origin.IDENTIFIED).any()
    for name in names:
        np.testing.assert_array_equal(evidence[name], stored[name], err_msg=name, strict=True)
    for mine, theirs, axis in ((cube, it.open_cube(result), "ion"), (proteins, it.open_proteins(result), "protein")):
        for name in ("sample", axis, "intensity"):
            np.testing.assert_array_equal(mine[name], theirs[name], err_msg=name)


def simulated(folder, **settings):
    simulate_cohort(folder, SimulationSettings(**{"peptides": 400, "replicates": 2, "seed": 5} | settings))
    return {"ids": folder / "psms.tsv", "design": folder / "design.tsv"}


@pytest.mark.parametrize(
    "options",
    [{"transfer": "learned"}, {"transfer": "demixq"}, {"transfer": "frames"}, {"transfer": "off"}, {"align": "signal"}],
    ids=lambda options: "".join(options.values()),
)
def test_the_steps_give_the_numbers_of_run(cohort, tmp_path, options):
    options |= {"ids": cohort / "psms.tsv", "design": cohort / "design.tsv"}
    it.run(cohort / "runs", out=tmp_path, **options)
    steps = by_steps(cohort / "runs", **options)
    assert_as_in_result(steps, tmp_path)

    evidence = steps[0]
    assert (evidence.origin == it.Origin.TRANSFERRED).any() == (options.get("transfer") != "off")
    assert evidence.condition.values.tolist() == ["A", "A", "B", "B"]
    if options.get("transfer") == "demixq":
        stored = it.open_features(tmp_path)
        for name in (variable.name for variable in FEATURES if variable.name != "run"):
            np.testing.assert_array_equal(evidence[f"feature_{name}"], stored[name], err_msg=name)


@pytest.mark.parametrize(("fractions", "labels"), [(3, None), (1, "silac"), (2, "silac")])
def test_they_do_so_with_fractions_and_labels(tmp_path, fractions, labels):
    options = simulated(tmp_path / "data", fractions=fractions, labels=labels) | {"labels": labels}
    it.run(tmp_path / "data/runs", out=tmp_path / "result", **options)
    assert_as_in_result(by_steps(tmp_path / "data/runs", **options), tmp_path / "result")

    from_store = it.evidence_to_cube(it.open_evidence(tmp_path / "result"), design=options["design"])
    np.testing.assert_array_equal(from_store.intensity, it.open_cube(tmp_path / "result").intensity)


def test_they_do_so_with_a_library_run(tmp_path):
    options = simulated(tmp_path / "data", library_runs=1, load=0.2)
    runs = tmp_path / "data/runs"
    it.run(f"{runs}/[AB]*.mzML", library_runs=runs / "library1.mzML", out=tmp_path / "result", **options)
    assert_as_in_result(by_steps(runs, library_runs="library1", **options), tmp_path / "result")


def test_they_do_so_on_real_runs(public_data, tmp_path):
    folder = public_data / "runs/hek293"
    options = {"ids": f"{folder}/*.pep.xml", "fasta": folder / "proteins.fasta"}
    it.run(f"{folder}/*.mzML.gz", out=tmp_path, **options)
    assert_as_in_result(by_steps(f"{folder}/*.mzML.gz", **options), tmp_path)


class Made:
    def __init__(self, folder):
        self.maps = it.open_maps(folder / "runs")
        self.psms = it.read_psms(folder / "psms.tsv")
        self.library = it.build_library(self.psms)
        self.peaks = it.measure_ions(self.maps, self.psms, self.library)
        self.runs = it.align_runs(self.peaks, self.maps, design=folder / "design.tsv")
        self.evidence = it.match_between_runs(self.maps, self.peaks, self.runs, self.library, fdr=0.05)


@pytest.fixture(scope="module")
def made(small_cohort):
    return Made(small_cohort)


def test_psms_may_be_a_frame_and_their_order_changes_no_peak(made, small_cohort):
    table = pl.read_csv(small_cohort / "psms.tsv", separator="\t").sample(fraction=1, shuffle=True, seed=1)
    for frame in (table, pd.DataFrame(table.to_dict(as_series=False))):
        psms = it.read_psms(frame)
        peaks = it.measure_ions(made.maps, psms, it.build_library(psms))
        xr.testing.assert_equal(peaks, made.peaks)


def test_each_dataset_can_be_saved_and_used_again(made, tmp_path):
    def saved(name):
        getattr(made, name).to_zarr(tmp_path / name, zarr_format=2)
        return xr.open_zarr(tmp_path / name)

    xr.testing.assert_equal(it.build_library(saved("psms")), made.library)
    evidence = it.match_between_runs(made.maps, saved("peaks"), saved("runs"), saved("library"), fdr=0.05)
    np.testing.assert_array_equal(evidence.area, made.evidence.area)


def test_psms_that_a_user_removed_identify_nothing(made):
    psms = made.psms.isel(psm=made.psms.run.values != "B2")
    peaks = it.measure_ions(made.maps, psms, made.library)
    evidence = it.match_between_runs(made.maps, peaks, it.align_runs(peaks, made.maps), made.library, fdr=0.05)
    origins = evidence.origin.sel(run="B2")
    assert not (origins == it.Origin.IDENTIFIED).any()
    assert (origins == it.Origin.TRANSFERRED).sum() > 100


def test_a_fresh_library_is_traced_around_its_psms_whatever_the_warps(made):
    ions = made.library.isel(ion=slice(20))
    of_psms = pl.DataFrame({name: made.psms[name].values.tolist() for name in ("peptide", "charge", "rt_seconds")})
    first = of_psms.filter(peptide=ions.peptide.values[0], charge=ions.charge.values[0])["rt_seconds"].median()
    xics = it.extract_xics(made.maps, ions, runs=made.runs, window_seconds=60)
    np.testing.assert_allclose(xics.centre_rt_seconds.isel(target=0), first)


def test_selecting_with_where_is_selecting_with_isel(made):
    is_heavy = made.library.mz > 500
    expected = it.measure_ions(made.maps, made.psms, made.library.isel(ion=is_heavy.values))
    xr.testing.assert_equal(it.measure_ions(made.maps, made.psms, made.library.where(is_heavy, drop=True)), expected)
    with pytest.raises(it.InputError, match="drop=True"):
        it.build_library(made.psms.where(made.psms.charge == 2))
    with pytest.raises(it.InputError, match="Nothing is left"):
        it.build_library(made.psms.isel(psm=slice(0)))


def test_a_masked_peak_is_one_that_was_not_identified_and_a_masked_centroid_is_no_signal(made):
    is_masked = made.peaks.area < made.peaks.area.quantile(0.1).item()
    masked, removed = made.peaks.assign(area=made.peaks.area.where(~is_masked)), made.peaks.isel(peak=~is_masked.values)
    both = [it.match_between_runs(made.maps, peaks, made.runs, made.library, fdr=0.05) for peaks in (masked, removed)]
    xr.testing.assert_equal(*both)

    lcms, psms = made.maps["A1"], made.psms.isel(psm=made.psms.run.values == "A1")
    is_kept = lcms.intensity > lcms.intensity.quantile(0.05).item()
    maps = [{"A1": lcms.assign(intensity=lcms.intensity.where(is_kept, fill))} for fill in (np.nan, 0)]
    xr.testing.assert_equal(*(it.measure_ions(each, psms, made.library) for each in maps))


def test_broken_multiplets_are_refused_and_late_fractions_are_warned_of(tmp_path, caplog):
    options = simulated(tmp_path, peptides=200, conditions=1, fractions=2, labels="silac")
    maps, psms = it.open_maps(tmp_path / "runs"), it.read_psms(options["ids"], labels="silac")
    library = it.build_library(psms)
    for broken in (library.drop_isel(ion=[1, 40]), library.isel(ion=library.channel.values == "light")):
        with pytest.raises(it.InputError, match="whole multiplets"):
            it.measure_ions(maps, psms, broken)
    peaks = it.measure_ions(maps, psms, library)
    evidence = it.match_between_runs(maps, peaks, it.align_runs(peaks, maps), library, method="off")
    it.evidence_to_cube(evidence, design=options["design"])
    assert "give the design to align_runs too" in caplog.text


def test_a_selection_of_the_evidence_makes_a_cube(made):
    cube = it.evidence_to_cube(made.evidence.sel(run=["B2", "A1"]).isel(ion=slice(50)))
    assert cube.condition.values.tolist() == ["B", "A"]
    np.testing.assert_array_equal(cube.intensity, made.evidence.area.values[[3, 0], :50])


def test_datasets_that_do_not_belong_together_are_refused(made):
    maps, psms, library, peaks, runs = made.maps, made.psms, made.library, made.peaks, made.runs
    cases = {
        "another library": lambda: it.match_between_runs(maps, peaks, runs, library.isel(ion=slice(1, None))),
        "no map of .*B2": lambda: it.align_runs(peaks, {name: maps[name] for name in ("A1", "A2", "B1")}),
        "match no run": lambda: it.measure_ions({"other": maps["A1"]}, psms, library),
        "open_maps": lambda: it.measure_ions(maps["A1"], psms, library),
        "iontrace.build_library": lambda: it.measure_ions(maps, psms, psms),
        "iontrace.align_runs": lambda: it.match_between_runs(maps, peaks, peaks, library),
        "was not measured": lambda: it.align_runs(peaks, maps, library_runs="pool"),
    }
    for message, call in cases.items():
        with pytest.raises(it.InputError, match=message):
            call()
