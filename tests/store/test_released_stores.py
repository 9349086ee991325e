"""Stores that released versions wrote. The fixtures are simulated, and are never rewritten.

`vN.zip` is a result of `iontrace run` on two tiny runs, in format N. Each `v2-*.zip` holds a `result` of three samples,
the `new` files of a fourth, and the tables that are `expected` after `add`, as the same release wrote them.
`v3-searched.zip` is a result of two timsTOF runs that were searched against a FASTA.
"""

import zipfile
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import xarray as xr
from polars.testing import assert_frame_equal

import iontrace as it
from iontrace.store.layout import COHORT, FORMAT_VERSION, STUDY
from iontrace.store.maps import load_map
from iontrace.store.records import load_record
from tests.made_up import read_tsv

KINDS = ["learned", "fractions", "weighted", "loess"]


def unpacked(name, folder):
    with zipfile.ZipFile(Path(__file__).parent / f"fixtures/{name}.zip") as archive:
        archive.extractall(folder)
    return folder


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_store_of_every_format_version_opens_whole(version, tmp_path, cli):
    old = unpacked(f"v{version}", tmp_path / "old")
    assert f"store format {version}" in cli("info", old)
    proteins, evidence = read_tsv(old / "proteins.tsv"), read_tsv(old / "evidence.tsv")
    stored = it.open_proteins(old, with_ions=True).intensity.sel(protein=proteins["protein"].to_list())
    np.testing.assert_array_equal(stored.T, proteins.drop("protein").cast(pl.Float32))
    np.testing.assert_array_equal(it.open_cube(old).intensity, it.read_ions(old / "ions.tsv").intensity)
    areas = it.open_evidence(old).compute().area.values
    np.testing.assert_array_equal(areas[~np.isnan(areas)], evidence["area"].cast(pl.Float32))
    sizes = [load_map(path).sizes["peak"] for path in (old / "store.zarr/maps").iterdir()]
    assert len(sizes) == 2
    assert min(sizes) > 100
    xr.testing.assert_allclose(it.lfq(old, out=tmp_path / "new").intensity, it.open_proteins(old).intensity)

    if version == 1:
        with pytest.raises(it.InputError, match="Run the `iontrace run` that made it again"):
            it.add(old, refit=True)
    else:  # which reads its records and PSMs
        complete = it.open_cube(old).intensity.compute().dropna("ion")
        it.add(old, refit=True)
        # A refit may transfer further values, but must keep these.
        xr.testing.assert_allclose(it.open_cube(old).intensity.sel(ion=complete.ion), complete, rtol=0.2)


def test_a_searched_result_keeps_its_hits_and_its_score(tmp_path):
    old = unpacked("v3-searched", tmp_path / "old")
    assert load_record(old / "store.zarr" / COHORT).intake.search.model.selected_q.q_values.size > 100
    it.export(old, tmp_path / "psms.tsv", table="psms")
    assert read_tsv(tmp_path / "psms.tsv").height > 150
    complete = it.open_cube(old).intensity.compute().dropna("ion")
    it.add(old, refit=True)
    xr.testing.assert_allclose(it.open_cube(old).intensity.sel(ion=complete.ion), complete, rtol=0.2)


def test_the_fixtures_hold_the_fits_that_they_are_named_for(tmp_path):
    stores = {kind: unpacked(f"v2-{kind}", tmp_path / kind) / "result/store.zarr" for kind in KINDS}
    assert load_record(stores["learned"] / COHORT).learned.transfer.peaks.weights.any()
    assert len(load_record(stores["fractions"] / COHORT).learned.fractions) == 2
    assert load_record(stores["weighted"] / STUDY).noise is not None
    assert "curve_log2_shift" in it.open_cube(stores["loess"])


@pytest.mark.parametrize("kind", KINDS)
def test_a_released_result_takes_further_runs_as_its_own_release_did(kind, tmp_path):
    folder = unpacked(f"v2-{kind}", tmp_path)
    result, new = folder / "result", folder / "new"
    it.add(result, new / "*.mzML.gz", ids=new / "psms.tsv", design=new / "design.tsv")
    for name in ("ions.tsv", "proteins.tsv"):
        found, expected = read_tsv(result / name), read_tsv(folder / "expected" / name)
        assert found.columns == expected.columns
        assert found["B2"].count() > found.height / 2
        assert_frame_equal(found, expected, rel_tol=1e-4)

    # The earlier runs' files are gone, so this measures the maps that the release stored.
    before = it.open_evidence(result).area.compute()
    it.add(result, refit=True)
    ratios = it.open_evidence(result).area / before
    np.testing.assert_allclose(ratios.median("ion"), np.ones(before.sizes["run"]), rtol=0.02)
