"""A ratio between samples that no ion links is flagged, and is never called."""

from typing import get_args

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.sparse.csgraph import connected_components

import iontrace as it
from iontrace.schema import NO_SAMPLE_GROUP
from iontrace.settings import Estimator
from tests.made_up import ion_table, read_tsv, write_rows
from tests.store.test_released_stores import unpacked

SAMPLES = ["a1", "a2", "a3", "b1", "b2", "b3"]
NOISE = np.array([1.0, 1.05, 0.96, 1.02, 0.97, 1.04])
STEADY = [("STEADY", f"S{k}K/2", *(1000 * k * np.roll(NOISE, k))) for k in range(1, 7)]
SPLIT = [
    ("SPLIT", "AAK/2", *(NOISE * [9e4, 9e4, 9e4, 0, 0, 0])),
    ("SPLIT", "CCK/2", *(NOISE * [0, 0, 0, 900, 900, 900])),
]
CHANGED = [("CHANGED", "DDK/2", *(NOISE * [9e4, 9e4, 9e4, 900, 900, 900]))]


def quantified(folder, *rows, **options):
    table = write_rows(folder / "ions.txt", ("protein", "ion", *SAMPLES), *STEADY, *rows)
    design = write_rows(folder / "design.txt", ("sample", "condition"), *((name, name[0]) for name in SAMPLES))
    return it.lfq(table, out=folder / "out", design=design, normalize="none", **options)


@given(arrays(bool, st.tuples(st.integers(1, 7), st.just(6)), elements=st.sampled_from([False, False, True])))
def test_groups_are_the_connected_parts_of_the_graph_of_shared_ions(has_value):
    cube = it.make_cube(100.0 * has_value, protein=["P"] * 4 + ["Q"] * 2)
    proteins = it.quantify(cube, method="sum")
    for name, ions in (("P", has_value[:, :4]), ("Q", has_value[:, 4:])):
        ions = ions[is_measured := ions.any(axis=1)]
        n_parts, part = connected_components(ions @ ions.T) if ions.size else (0, np.empty(0))
        group = proteins.sample_group.sel(protein=name).values[is_measured]
        np.testing.assert_array_equal(group[:, None] == group, part[:, None] == part)
        assert proteins.n_sample_groups.sel(protein=name) == n_parts


def test_a_cube_on_the_device_has_the_same_groups(cuda):
    values, protein = ion_table(12, [1, 5, 9, 30], missing=0.92)
    on_host = it.quantify(it.make_cube(values, protein=protein), method="sum", backend="numba")
    on_device = it.quantify(it.make_cube(cuda.xp.asarray(values), protein=protein), method="sum", backend="cuda")
    assert on_host.sample_group.max() > 1
    np.testing.assert_array_equal(cuda.to_host(on_device.sample_group.data), on_host.sample_group)


@pytest.mark.parametrize("method", get_args(Estimator))
def test_conditions_that_share_no_ion_are_flagged_and_not_called(method, tmp_path):
    fasta = tmp_path / "db.fasta"
    fasta.write_text("".join(f">{name}\nAAAAAAAAKCCCCCCCCK\n" for name in ("STEADY", "SPLIT", "CHANGED")))
    proteins = quantified(tmp_path, *SPLIT, *CHANGED, method=method, fasta=fasta)
    assert proteins.n_sample_groups.sel(protein=["SPLIT", "CHANGED"]).values.tolist() == [2, 1]
    assert proteins.intensity.sel(protein="SPLIT").notnull().all()
    rows = {row["protein"]: row for row in read_tsv(tmp_path / "out/comparison.tsv").iter_rows(named=True)}
    assert (rows["SPLIT"]["significant"], rows["SPLIT"]["p_value"]) == (False, None)
    assert "no shared ion" in rows["SPLIT"]["note"]
    assert (rows["CHANGED"]["significant"], rows["CHANGED"]["note"]) == (True, None)


@pytest.mark.parametrize(
    "options", [{}, {"test": "anova"}, {"test": "welch"}, {"impute": "lowest"}, {"exclude": "a1"}, {"preset": "ican"}]
)
def test_no_way_of_comparing_calls_them(options, tmp_path):
    proteins = quantified(tmp_path, *SPLIT, *CHANGED)
    in_memory = it.quantify(it.open_cube(tmp_path / "out").compute())
    for source in (tmp_path / "out", proteins, in_memory):
        calls = it.compare(source, **options).isel(contrast=0)
        assert calls.protein[calls.unlinked].values.tolist() == ["SPLIT"]
        assert calls.protein[calls.significant].values.tolist() == ["CHANGED"]
        assert "1 test where no ion links the two conditions: 'SPLIT'" in calls.attrs["left_out"]


def test_comparing_the_results_own_table_says_that_the_folder_knows_more(tmp_path):
    conditions = quantified(tmp_path, *SPLIT, *CHANGED).condition
    design = pl.DataFrame({"sample": conditions.sample.values.tolist(), "condition": conditions.values.tolist()})
    (warning,) = it.compare(tmp_path / "out/proteins.tsv", design=design).attrs["warnings"]
    assert "in 1 protein, some samples share no ion" in warning


def test_a_chain_of_samples_links_and_a_stray_value_is_left_out(tmp_path):
    chain = [("CHAIN", "EEK/2", 800, 800, 800, 0, 0, 0), ("CHAIN", "FFK/2", 0, 0, 50, 200, 200, 200)]
    stray = [("STRAY", "GGK/2", 800, 820, 790, 800, 810, 0), ("STRAY", "HHK/2", 0, 0, 0, 0, 0, 1e8)]
    quantified(tmp_path, *chain, *stray, method="maxlfq")
    calls = it.compare(tmp_path / "out").isel(contrast=0)
    assert not calls.unlinked.any()
    np.testing.assert_allclose(calls.log2_fold_change.sel(protein=["CHAIN", "STRAY"]), [2, 0], atol=0.02)
    assert calls.n_numerator.sel(protein="STRAY") == 2
    assert "1 protein value that no ion links to the others of the condition" in calls.attrs["left_out"]


def test_only_the_contrasts_across_groups_go_untested(tmp_path):
    rows = [("P", "AAK/2", 100, 110, 400, 420, 0, 0), ("P", "CCK/2", 0, 0, 0, 0, 7, 8)]
    proteins = quantified(tmp_path, *rows).assign_coords(condition=("sample", list("xxyyzz")))
    calls = it.compare(proteins).sel(protein="P")
    assert dict(zip(calls.contrast.values, calls.unlinked.values, strict=True)) == {
        "y vs x": False,
        "z vs x": True,
        "z vs y": True,
    }
    assert calls.significant.values.tolist() == [True, False, False]


def test_an_added_sample_joins_the_group_of_its_ions_and_links_none(tmp_path):
    quantified(tmp_path, *SPLIT)
    rows = [(*row[:2], 1000, 1000) for row in STEADY] + [("SPLIT", "AAK/2", 0, 9e4), ("SPLIT", "CCK/2", 900, 900)]
    proteins = it.add(tmp_path / "out", write_rows(tmp_path / "more.txt", ("protein", "ion", "one", "both"), *rows))
    assert proteins.sample_group.sel(protein="SPLIT").values.tolist() == [0, 0, 0, 1, 1, 1, 1, NO_SAMPLE_GROUP]
    assert it.add(tmp_path / "out", refit=True).n_sample_groups.max() == 1


def test_a_result_from_before_groups_were_recorded_says_so_until_it_is_refitted(tmp_path):
    folder = unpacked("v2-loess", tmp_path)
    it.add(folder / "result", folder / "new/*.gz", ids=folder / "new/psms.tsv", design=folder / "new/design.tsv")
    assert "no shared ion" in " ".join(it.compare(folder / "result").attrs["warnings"])
    it.add(folder / "result", refit=True)
    assert not it.compare(folder / "result").attrs["warnings"]
