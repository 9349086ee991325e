"""Cubes and other datasets that users have changed, against the same values in files."""

import shutil
import tracemalloc
import zipfile
from pathlib import Path

import dask.array as da
import numpy as np
import polars as pl
import pytest
import xarray as xr
from distributed import Client

import iontrace as it
from iontrace.settings import SimulationSettings
from iontrace.simulate.cohort import simulate_cohort
from iontrace.store.layout import finished_store
from tests import manual
from tests.made_up import read_tsv

GOOD = ["B2", "A1", "B1"]
FIXTURES = Path(__file__).parent.parent / "store/fixtures"


def run(cohort, out):
    return it.run(cohort / "runs", ids=cohort / "psms.tsv", design=cohort / "design.tsv", out=out)


@pytest.fixture(scope="module")
def result(small_cohort, tmp_path_factory):
    """Tests must not change the folder."""
    out = tmp_path_factory.mktemp("datasets") / "result"
    run(small_cohort, out)
    return out


def drawn(figure):
    return [np.asarray(line.get_ydata(), float) for axes in figure.axes for line in axes.lines]


def assert_same_lines(figure, expected):
    assert drawn(expected)
    for found, line in zip(drawn(figure), drawn(expected), strict=True):
        np.testing.assert_allclose(found, line, rtol=1e-4)


def test_the_manual_runs(result, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(result, "result")
    names = manual.execute("cubes.md")
    assert names["adata"].obs["condition"].to_dict() == {"A1": "young", "A2": "young", "B2": "old"}
    assert names["joined"].protein.values.tolist() == ["P1", "P2"]
    assert names["transferred"].sum() == (read_tsv("result/evidence.tsv")["origin"] == "transferred").sum()


@pytest.mark.parametrize("form", ["lazy", "in memory", "shuffled"])
def test_a_selection_gives_the_proteins_of_the_same_table(result, form, tmp_path):
    read_tsv(result / "ions.tsv").select("protein", "ion", *GOOD).write_csv(tmp_path / "ions.csv")
    expected = it.lfq(tmp_path / "ions.csv", out=tmp_path / "table")
    cube = it.open_cube(result).sel(sample=GOOD)
    if form != "lazy":
        cube = cube.compute().fillna(0)
    if form == "shuffled":
        cube = cube.isel(ion=np.random.default_rng(0).permutation(cube.sizes["ion"])).chunk(sample=2, ion=70)
    found = it.lfq(cube, out=tmp_path / "cube", normalize="directlfq")
    np.testing.assert_array_equal(found.intensity, expected.intensity)
    assert found.condition.values.tolist() == ["B", "A", "B"]


def test_a_cube_keeps_its_method_and_a_normalised_one_its_values(result, tmp_path, caplog):
    cube = it.open_cube(result)
    assert it.lfq(cube, out=tmp_path / "same").identical(it.open_proteins(result))
    assert not caplog.messages
    applied = it.lfq(it.normalized(cube), out=tmp_path / "applied")
    assert not it.open_cube(tmp_path / "applied").log2_shift.any()
    np.testing.assert_allclose(applied.intensity, it.open_proteins(result).intensity, rtol=1e-4)
    it.lfq(cube.assign(log2_shift=cube.log2_shift + np.arange(4), age=("sample", range(4))), out=tmp_path / "edited")
    assert "factors changed up to 8.00-fold" in caplog.text
    assert "no place for the cube's 'age'" in caplog.text


def test_work_is_reused_only_for_the_same_values_and_ions(result, tmp_path):
    cube = it.open_cube(result).compute()
    values = cube.intensity.values

    def check(cube):
        # Dask takes arrays of one name to be the same.
        lazy = cube.assign(intensity=(("sample", "ion"), da.from_array(values, name="same")))
        found = it.lfq(lazy, out=tmp_path)
        xr.testing.assert_allclose(found.intensity, it.quantify(it.normalize(cube, method="rt")).intensity)
        return finished_store(tmp_path)[1]["work"]

    check(cube)
    assert check(cube) == ["reused: everything"]
    values[0, :50] *= 4
    check(cube)
    check(cube.assign_coords(protein=cube.protein.where(cube.protein != cube.protein[0], cube.protein[-1]).variable))
    check(cube.assign(reference_rt_seconds=("ion", cube.reference_rt_seconds.values[::-1])))


def test_a_lazy_cube_goes_back_into_its_result_which_keeps_what_was_measured(result, small_cohort, tmp_path):
    out = shutil.copytree(result, tmp_path / "result")
    expected = it.lfq(it.open_cube(result).sel(sample=GOOD), out=tmp_path / "elsewhere")
    assert it.lfq(it.open_cube(out).sel(sample=GOOD), out=out).identical(expected)
    it.lfq(out, out=out)
    evidence = it.open_evidence(out)
    np.testing.assert_array_equal(evidence.area, it.open_evidence(result).area)
    assert evidence.condition.values.tolist() == ["A", "", "B", "B"]
    assert "changed in Python" in it.write_report(out).read_text(encoding="utf-8")
    with pytest.raises(it.InputError, match="the cube was changed in Python"):
        it.add(out, refit=True)
    with pytest.raises(it.InputError, match="its evidence would be lost"):
        it.lfq(it.make_cube([[100, 200]], protein=["P", "P"]), out=out)
    assert run(small_cohort, out).identical(it.open_proteins(result))
    assert it.add(out, refit=True).sizes["sample"] == 4


def test_a_stored_cube_takes_further_samples(result, tmp_path):
    it.lfq(it.open_cube(result).sel(sample=GOOD), out=tmp_path)
    added = it.add(tmp_path, read_tsv(result / "ions.tsv").select("protein", "ion", "A2"))
    assert added.sample.values.tolist() == [*GOOD, "A2"]
    assert it.lfq(it.open_cube(tmp_path).sel(sample=GOOD), out=tmp_path).sample.values.tolist() == GOOD


def test_a_lazy_cube_is_computed_once_and_never_whole(tmp_path):
    calls = []

    def make(block):
        calls.append(block.size)
        return np.random.default_rng(len(calls)).uniform(100, 200, block.shape).astype(np.float32)

    # Chunks of all samples, which is the opposite of how a result is stored.
    values = da.empty((2000, 6000), chunks=(-1, 100)).map_blocks(make, meta=np.empty((0, 0), np.float32))
    cube = it.make_cube(values, protein=[f"P{at // 100:02}" for at in range(6000)])
    peaks = []

    def stop(*_, **__):
        peaks.append(tracemalloc.get_traced_memory()[1])
        raise InterruptedError

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("iontrace.pipeline.lfq.quantify_cube", stop)
        tracemalloc.start()
        try:
            with pytest.raises(it.InputError, match="cannot write here"):
                it.lfq(cube, out=tmp_path, workers=1)
        finally:
            tracemalloc.stop()
    assert sum(calls) == values.size
    assert peaks[0] < values.nbytes / 2


def test_a_cube_and_a_frame_reach_a_cluster(result, small_cohort, tmp_path):
    options = {"processes": False, "n_workers": 1, "dashboard_address": None, "host": "127.0.0.1", "protocol": "tcp"}
    with Client(set_as_default=False, **options) as client:
        assert it.lfq(it.open_cube(result), out=tmp_path / "cube", scheduler=client).equals(it.open_proteins(result))
        psms = read_tsv(small_cohort / "psms.tsv")
        design = read_tsv(small_cohort / "design.tsv")
        found = it.run(small_cohort / "runs", ids=psms, design=design, out=tmp_path / "run", scheduler=client)
    assert found.equals(it.open_proteins(result))


def test_a_cube_on_the_device_is_stored_and_exported(result, cuda, tmp_path):
    cube = it.open_cube(result).compute()
    cube["intensity"] = (("sample", "ion"), cuda.xp.asarray(cube.intensity.values))
    assert it.lfq(cube, out=tmp_path / "out", backend="numba").equals(it.open_proteins(result))
    it.export(cube, tmp_path / "ions.tsv")
    assert (tmp_path / "ions.tsv").read_bytes() == (result / "ions.tsv").read_bytes()


def test_logarithms_below_zero_are_refused_and_leave_nothing(result, tmp_path):
    cube = it.open_cube(result)
    with pytest.raises(it.InputError, match="not logarithms"):
        it.lfq(cube.assign(intensity=np.log2(cube.intensity) - 20), out=tmp_path / "out")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("is_lazy", [True, False])
def test_a_dataset_is_exported_as_its_result_is(result, is_lazy, tmp_path):
    cube = it.open_cube(result)
    cases = [
        (it.open_proteins(result).transpose(), {"long": True}, {}),
        (it.open_proteins(result), {"format": "directlfq"}, {"table": "proteins"}),
        (cube, {"normalized": True}, {"table": "ions"}),
        (it.normalized(cube), {}, {"table": "ions", "normalized": True}),
        (cube, {"format": "msstats", "design": pl.DataFrame({"sample": cube.sample.values, "condition": "x"})}, {}),
        (cube, {"table": "peptides"}, {}),
        (it.sum_peptides(cube), {}, {"table": "peptides"}),
        (it.open_evidence(result), {}, {"table": "evidence"}),
    ]
    for at, (dataset, options, of_result) in enumerate(cases):
        found = it.export(dataset.chunk(3000) if is_lazy else dataset.compute(), tmp_path / f"{at}.tsv", **options)
        expected = it.export(result, tmp_path / f"{at}-stored.tsv", **options, **of_result)
        assert list(found.files.values()) == list(expected.files.values())
        assert (tmp_path / f"{at}.tsv").read_bytes() == (tmp_path / f"{at}-stored.tsv").read_bytes()


def test_what_a_dataset_lacks_is_named(result, tmp_path):
    cube = it.open_cube(result)
    refusals = {
        r"Export iontrace\.quantify": lambda: it.export(cube, tmp_path / "a.tsv", table="proteins"),
        "no normalisation to apply": lambda: it.export(cube[["intensity"]], tmp_path / "a.tsv", normalized=True),
        "needs their fit": lambda: it.export(cube, tmp_path / "a.tsv", format="directlfq"),
        "no Dataset": lambda: it.export(cube.intensity, tmp_path / "a.tsv"),
        "not a Dataset": lambda: it.lfq(cube.intensity, out=tmp_path),
        "options for reading a table": lambda: it.lfq(cube, out=tmp_path, max_q=0.5),
        "Name a file": lambda: it.write_report(cube),
        "needs the runs": lambda: it.plot_quality(cube, "scores"),
        "needs the ions": lambda: it.plot_quality(it.open_proteins(result), "normalization"),
        "without their ions": lambda: it.plot_protein(it.open_proteins(result), "P"),
        "Pass evidence": lambda: it.plot_xics(cube, "AK/2"),
    }
    for cause, call in refusals.items():
        with pytest.raises(it.InputError, match=cause):
            call()
    assert not list(tmp_path.iterdir())


def test_a_dataset_is_plotted_as_its_result_is(result):
    cube = it.open_cube(result)
    for name, datasets in {
        "normalization": [cube],
        "outliers": [cube, cube.compute()],
        "cv": [it.open_proteins(result), it.normalized(cube)],
    }.items():
        expected = it.plot_quality(result, name)
        for dataset in datasets:
            figure = it.plot_quality(dataset, name)
            assert figure.get_label() == expected.get_label()
            assert_same_lines(figure, expected)
    assert_same_lines(it.plot_protein(cube, cube.protein.values[9]), it.plot_protein(result, cube.protein.values[9]))
    evidence = it.open_evidence(result).sel(run=["B1"]).compute()
    assert_same_lines(it.plot_xics(evidence, cube.ion.values[9]), it.plot_xics(result, cube.ion.values[9], runs=["B1"]))


def test_the_evidence_of_the_steps_is_plotted_with_its_maps(result, small_cohort):
    maps = it.open_maps(small_cohort / "runs")
    psms = it.read_psms(small_cohort / "psms.tsv")
    library = it.build_library(psms)
    peaks = it.measure_ions(maps, psms, library)
    runs = it.align_runs(peaks, maps)
    evidence = it.match_between_runs(maps, peaks, runs, library)
    ion = evidence.ion.values[9]
    assert_same_lines(it.plot_xics(evidence, ion, maps=maps, alignment=runs), it.plot_xics(result, ion))
    with pytest.raises(it.InputError, match="Evidence holds no spectra"):
        it.plot_xics(evidence, ion)


@pytest.mark.parametrize(("opened", "n_plots"), [(it.open_cube, 7), (it.open_proteins, 5)])
def test_a_report_of_a_dataset_has_the_plots_that_need_no_runs(result, opened, n_plots, tmp_path):
    page = it.write_report(opened(result), tmp_path / "qc.html").read_text(encoding="utf-8")
    assert page.count("<img") == n_plots
    assert f"<b>{read_tsv(result / 'proteins.tsv').height}</b> proteins" in page


def test_evidence_follows_a_design_that_renames_the_samples(result, tmp_path):
    out = shutil.copytree(result, tmp_path / "result")
    design = pl.DataFrame({"run": ["A1", "A2", "B1", "B2"], "sample": ["z", "A1", "x", "y"], "condition": list("pqrs")})
    it.lfq(out, out=out, design=design)

    def labels():
        evidence = it.open_evidence(out)
        return evidence.sample.values.tolist(), "".join(evidence.condition.values)

    assert labels() == (["z", "A1", "x", "y"], "pqrs")
    design = pl.DataFrame({"run": ["y", "x", "z"], "sample": ["k", "l", "m"], "condition": list("tuv")})
    it.lfq(it.assign_design(it.open_cube(out).sel(sample=["y", "x", "z"]), design), out=out)
    assert labels() == (["m", "A1", "l", "k"], "vut")
    it.lfq(out, out=out, design=pl.DataFrame({"run": list("klm"), "sample": list("efg"), "condition": "w"}))
    assert labels() == (["g", "A1", "f", "e"], "www")


@pytest.mark.parametrize(("name", "n_runs"), [("v1", 1), ("v2", 1), ("v2-fractions", 2)])
def test_the_evidence_of_an_old_store_has_its_samples(name, n_runs, tmp_path):
    with zipfile.ZipFile(FIXTURES / f"{name}.zip") as archive:
        archive.extractall(tmp_path)
    store = next(tmp_path.rglob("store.zarr"))
    evidence = it.open_evidence(store)
    cube = it.open_cube(store)
    assert sorted(evidence.sample.values) == sorted(cube.sample.values.tolist() * n_runs)
    assert all(run.startswith(sample) for run, sample in zip(evidence.run.values, evidence.sample.values, strict=True))
    assert ("condition" in evidence.coords) == ("condition" in cube.coords)


def test_a_labelled_run_has_its_mixture_and_only_a_condition_that_its_channels_share(tmp_path):
    simulate_cohort(tmp_path / "data", SimulationSettings(peptides=100, conditions=2, replicates=1, labels="silac"))
    design = {"run": ["A1", "A1", "B1", "B1"], "channel": ["light", "heavy"] * 2, "condition": list("xxxy")}
    inputs = {"ids": tmp_path / "data/psms.tsv", "design": pl.DataFrame(design), "labels": "silac", "transfer": "off"}
    it.run(tmp_path / "data/runs", out=tmp_path / "result", **inputs)
    evidence = it.open_evidence(tmp_path / "result")
    assert evidence.sample.values.tolist() == ["A1", "B1"]
    assert evidence.condition.values.tolist() == ["x", ""]
