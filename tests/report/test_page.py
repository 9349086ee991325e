import base64
import hashlib
import io
import shutil
import zipfile
from pathlib import Path
from typing import get_args

import numpy as np
import polars as pl
import pytest
import xarray as xr

import iontrace as it
from iontrace import settings
from iontrace.pipeline import report
from iontrace.presets import PRESETS, resolve
from iontrace.report import methods, profiles
from iontrace.report.quality import TOPICS
from iontrace.report.result import Result
from iontrace.store.output import REPORT_OPENING


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr(report, "render_page", lambda *_: REPORT_OPENING)


def test_a_report_of_runs_has_every_plot_and_needs_nothing_else(run_result, page):
    found = page(run_result)
    assert list(found.plots) == [*TOPICS, "volcano"]
    assert not {tag for tag, _ in found.tags} & {"script", "iframe", "object", "form", "base"}
    links = [attrs[name] for _, attrs in found.tags for name in ("src", "href") if name in attrs]
    assert all(link.startswith(("data:", "#")) for link in links)
    (policy,) = [attrs["content"] for _, attrs in found.tags if attrs.get("http-equiv") == "Content-Security-Policy"]
    digest = base64.b64encode(hashlib.sha256(found.text["style"].rstrip().encode() + b"\n").digest()).decode()
    assert policy.startswith(f"default-src 'none'; img-src data:; style-src 'sha256-{digest}';")

    origins = pl.read_csv(run_result / "evidence.tsv", separator="\t")["origin"]
    assert f"Of {origins.len():,} values, {(origins == 'transferred').sum():,} (" in found.text["identifications"]
    calls = pl.read_csv(run_result / "comparison.tsv", separator="\t").drop_nulls("p_value")
    folds = calls.filter("significant")["log2_fold_change"]
    assert f"{(folds < 0).sum()} down and {(folds > 0).sum()} up, of {calls.height} tested" in found.labels("volcano")
    assert "runs were pooled" in found.text["warnings"]
    for words in ("cohort-wide FDR of 0.01", "at an FDR of 0.05", "shifting their", "Benjamini-Hochberg"):
        assert words in found.text["methods"]
    drift = xr.open_zarr(run_result / "store.zarr", group="normalization", consolidated=False)["log2_drift"].values
    assert ("along the gradient" in found.text["methods"]) == (drift != drift[:, :1]).any()


def test_names_stay_text(quantified, simulated, page):
    names = ["<script>alert(1)</script>", "$x$", r"$\bad{$", "../x", "_hidden", "\"'><img src=x>&amp;\x01"]
    result = quantified(simulated(6), names, ["_</svg>", "$y^2$"] * 3, prefix=r"$\q$<b>")
    found = page(result)
    assert not {tag for tag, _ in found.tags} & {"script", "svg"}
    assert sum(tag == "img" for tag, _ in found.tags) == len(found.plots) == 7
    shown = [name.replace("\x01", "\ufffd") for name in names]
    assert all(name in found.text["methods"] for name in shown)
    assert set(shown) <= set(found.labels("missing"))
    assert {"_</svg>", "$y^2$"} <= set(found.labels("pca"))
    assert any(label.startswith(r"$\q$<b>") for label in found.labels("volcano"))
    assert not any(plot.findall(".//{*}script") for plot in found.plots.values())
    it.plot_protein(result, r"$\q$<b>000").savefig(io.BytesIO(), format="svg")


def test_a_large_cohort_gets_distributions_and_its_bad_samples_are_named(quantified, simulated, page, monkeypatch):
    monkeypatch.setattr(profiles, "MOST_SAMPLES", 100)
    log2 = simulated(400)
    log2[7] -= 4
    log2[8, 30:] = np.nan
    log2[9, :10] -= 2  # of the other condition
    found = page(result := quantified(log2, conditions=["a", "b"] * 200))
    assert "100 of the 400 samples, drawn by lot" in found.text["pca"]
    everything = " ".join(found.text.values()) + " ".join(label for name in found.plots for label in found.labels(name))
    assert {at for at in range(400) if f"s{at:04}" in everything} == {7, 8, 9}
    for row in ("s0007samplenormalisation factor", "s0008sampleions with a value3060", "s0009sampledeviation"):
        assert row in found.text["outliers"]
    assert (result / "report.html").stat().st_size < 400_000


def test_one_sample_without_a_design_says_what_is_absent(quantified, simulated, page):
    found = page(quantified(simulated(1), normalize="none", method="top3"))
    assert list(found.plots) == ["identifications"]
    assert "no conditions" in found.text["volcano"]
    assert "Samples were not normalised. Proteins were quantified as the mean of their three" in found.text["methods"]
    assert "compared" not in found.text["methods"]


@pytest.mark.parametrize("version", [1, 2])
def test_an_old_store_gets_a_report(version, tmp_path, page):
    with zipfile.ZipFile(Path(__file__).parent.parent / f"store/fixtures/v{version}.zip") as archive:
        archive.extractall(tmp_path)
    found = page(tmp_path)
    assert {"identifications", "alignment", "mass_error"} <= set(found.plots)
    assert "holds no scores" in found.text["scores"]


def test_the_calls_are_the_jobs_whatever_became_of_their_file(quantified, simulated):
    log2 = simulated(6)
    log2[::3, 20:22] = np.nan  # no test, for lack of one condition
    result = quantified(log2, conditions=["1", "2", "=3"] * 2, prefix="-")
    xr.testing.assert_equal(report._comparison(Result(result)), calls := it.compare(result))
    (result / "comparison.tsv").write_text("edited")
    xr.testing.assert_equal(report._comparison(Result(result)), calls)


def test_every_choice_has_its_words():
    assert {*methods.NORMALIZERS, "none"} == set(get_args(settings.Normalization))
    words = methods.ESTIMATORS, methods.TESTS, methods.CORRECTIONS, methods.IMPUTATIONS
    kinds = settings.Estimator, settings.Test, settings.Correction, settings.Imputation
    assert [set(own) for own in words] == [set(get_args(kind)) for kind in kinds]


def test_the_methods_follow_the_stored_settings(run_result):
    result = Result(run_result)
    result.settings |= PRESETS["ican"] | {"labels": "silac", "fraction_normalize": "median"}
    text = methods.methods_paragraph(result, vars(resolve(settings.CompareSettings, "ican")))
    for words in ("10 ppm by 150 s", "light, heavy", "fractions were", "Grubbs", "Student's", "p ≤ 0.05", "1.3-fold"):
        assert words in text
    assert "directLFQ" not in text


@pytest.mark.usefixtures("no_plots")
def test_a_report_does_not_outlive_its_result(quantified, simulated, cli, monkeypatch):
    result = quantified(simulated(3))
    assert str(result / "report.html") in cli("report", result)
    cli("report", result, "--out", result / "kept.html")
    it.lfq(result, out=result, method="sum")
    assert [path.name for path in result.glob("*.html")] == ["kept.html"]

    def replace_meanwhile(*_):
        it.lfq(result, out=result, method="top3")
        return REPORT_OPENING

    monkeypatch.setattr(report, "render_page", replace_meanwhile)
    with pytest.raises(it.InputError, match="replaced while"):
        it.write_report(result)
    assert not (result / "report.html").exists()


@pytest.mark.usefixtures("no_plots")
def test_a_file_of_the_users_is_never_replaced_or_removed(quantified, simulated, refused, tmp_path):
    result = quantified(simulated(3))
    (own := result / "report.html").write_text("<p>mine</p>")
    assert "will not be overwritten" in refused("report", result)
    it.lfq(result, out=result, method="sum")
    assert own.read_text() == "<p>mine</p>"

    assert "this is a folder" in refused("report", result, "--out", tmp_path)
    assert "belongs to the result" in refused("report", result, "--out", result / "peptides.tsv")
    assert "cannot write here" in refused("report", result, "--out", own / "below.html")
    assert "holds no iontrace result" in refused("report", tmp_path)
    shutil.copytree(result / "store.zarr", tmp_path / "moved.zarr")
    assert "Name a file" in refused("report", tmp_path / "moved.zarr")
