import logging

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import iontrace as it
from iontrace.quant import blocks
from iontrace.schema import IonStatus
from tests.literal_directlfq import directlfq
from tests.made_up import ion_table


def proteins_of(values, protein, backend="numba", housekeeping=None, **options):
    cube = it.normalize(it.make_cube(values, protein=protein), housekeeping=housekeeping, backend=backend)
    return it.quantify(cube, backend=backend, **options)


@given(
    n_samples=st.sampled_from([1, 2, 3, 12, 55]),
    sizes=st.lists(st.sampled_from([1, 2, 5, 10, 11, 25]), min_size=1, max_size=5),
    missing=st.sampled_from([0, 0.3, 0.8]),
    min_ions=st.integers(1, 3),
    seed=st.integers(0, 1000),
)
@pytest.mark.slow("emulated")
def test_proteins_follow_the_stated_rules(backend, n_samples, sizes, missing, min_ions, seed):
    values, protein = ion_table(n_samples, sizes, missing, seed)
    values = values[values.any(axis=1)] if values.any() else values
    found = proteins_of(values, protein, backend.name, min_ions=min_ions)
    np.testing.assert_allclose(found.intensity, directlfq(values, protein, min_ions), rtol=1e-6)


def test_the_limits_of_100_ions_and_1000_complete_ions_apply(backend):
    values, protein = ion_table(4, [130, 101, 100, *[20] * 70], missing=0.1)
    assert (values > 0).all(axis=0).sum() > 1000
    found = proteins_of(values, protein, backend.name, with_ions=True)
    np.testing.assert_allclose(found.intensity, directlfq(values, protein), rtol=1e-6)
    assert (found.ion_status == IonStatus.OVER_LIMIT).sum() == 31


def test_housekeeping_proteins_keep_a_change_in_all_the_others(backend):
    values, protein = ion_table(60, [6] * 12)
    values[30:, 12:] *= 8
    found = proteins_of(values, protein, backend.name, housekeeping=["P000", "P001"]).intensity.values
    np.testing.assert_allclose(found, directlfq(values, protein, housekeeping=["P000", "P001"]), rtol=1e-6)
    assert np.nanmedian(np.log2(found[30:, 2:] / found[:30, 2:])) == pytest.approx(3, abs=0.3)


def test_a_member_names_its_housekeeping_group_and_unknown_names_are_reported(caplog):
    cube = it.make_cube([[1, 1, 1], [2, 8, 8]], protein=["A;B", "C", "C"])
    assert it.normalize(cube, housekeeping=["B", "Z"]).log2_shift.values.tolist() == pytest.approx([0, -1])
    assert "'Z'" in caplog.text
    with pytest.raises(it.InputError, match=r"No housekeeping protein \('Z'\)"):
        it.normalize(cube, housekeeping=["Z"])


@pytest.mark.parametrize("n_samples", [5, 70])
def test_samples_that_overlap_nothing_are_kept_unshifted_and_flagged(n_samples, caplog):
    values, protein = ion_table(n_samples, [5, 5, 2], missing=0)
    values[:2, :10], values[1:, 10:] = 0, 0
    cube = it.normalize(it.make_cube(values, protein=protein))
    assert cube.unaligned.values.tolist() == [True, True] + [False] * (n_samples - 2)
    assert (cube.log2_shift[:2] == 0).all()
    assert it.quantify(cube).sizes["sample"] == n_samples
    assert "2 samples without an ion in common" in caplog.text


def test_very_different_loads_are_warned_of_and_normalisation_can_be_off(caplog):
    cube = it.make_cube(np.outer([1, 25, 100], [10, 20, 30]), protein="PPP", sample=["1ng", "25ng", "100ng"])
    with caplog.at_level(logging.WARNING):
        it.normalize(cube)
    assert "'1ng'" in caplog.text
    kept = it.quantify(it.normalize(cube, method="none")).intensity.values[:, 0]
    np.testing.assert_allclose(kept, [60, 1500, 6000], rtol=1e-6)


def test_every_ion_has_a_status_and_used_ones_lie_on_their_protein():
    values = np.outer([1, 2, 4, 8], [10, 100, 1000, 5, 7]) * [[1, 1, 1, 0, 0]] + [[0, 0, 0, 0, 3]] * np.eye(4, 1)
    cube = it.make_cube(values, protein="PPPPP")
    found = it.quantify(cube, with_ions=True)
    assert found.ion_status.values.tolist() == [0, 0, 0, IonStatus.NO_VALUE, IonStatus.SINGLE_VALUE]
    aligned = cube.intensity.values * 2**found.ion_log2_shift.values
    np.testing.assert_allclose(aligned[:, :3], np.tile(found.intensity, 3), rtol=1e-6)
    xr.testing.assert_identical(found.intensity, it.quantify(cube).intensity)


def test_the_order_of_ions_does_not_matter_and_inputs_are_untouched():
    values, protein = ion_table(8, [3, 14, 7])
    cube = it.make_cube(values, protein=protein)
    before, order = cube.copy(deep=True), np.random.default_rng(0).permutation(24)
    expected = it.quantify(it.normalize(cube))
    shuffled = it.make_cube(values[:, order], protein=np.array(protein)[order], ion=cube.ion[order])
    xr.testing.assert_identical(it.quantify(it.normalize(shuffled)), expected)
    xr.testing.assert_allclose(it.quantify(it.normalize(cube.isel(ion=order))), expected)
    xr.testing.assert_identical(cube, before)


@pytest.mark.parametrize(("chunks", "cells"), [((7, 11), 300), ((64, 5), 1000), (-1, 10**6)])
def test_a_lazy_cube_stays_lazy_and_gives_the_same_bits(chunks, cells, monkeypatch):
    values, protein = ion_table(64, [3, 14, 7, 1, 30, 2])
    expected = proteins_of(values, protein, with_ions=True)
    monkeypatch.setattr(blocks, "LAZY_BLOCK_CELLS", cells)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed too early")):
        lazy = proteins_of(da.from_array(values, chunks), protein, with_ions=True)
    assert isinstance(lazy.intensity.data, da.Array)
    xr.testing.assert_identical(lazy.compute(), expected)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: it.make_cube([[1, 2]], protein=["a"]), "2 columns, but there are 1 protein"),
        (lambda: it.make_cube([[1, -2]], protein="ab"), "negative"),
        (lambda: it.make_cube([1, 2], protein="ab"), "shape"),
        (lambda: it.make_cube([[1, 2]], protein="aa", ion="xx"), "more than one ion named 'x'"),
        (lambda: it.make_cube([[1], [2]], protein="a", sample="ss"), "sample is named 's'"),
        (lambda: it.quantify(xr.Dataset()), "lacks"),
        (lambda: it.quantify(it.make_cube([[1]], protein="a").transpose()), "dimensions"),
        (lambda: it.quantify(it.make_cube([[1]], protein="a"), backend="fast"), "backend is 'fast'"),
        (lambda: it.quantify(it.make_cube([[1]], protein="a"), min_ions=0), "min_ions.* is 0"),
        (lambda: it.make_cube([[1, 2], [3]], protein="ab"), "no matrix of numbers"),
        (lambda: it.make_cube([[1, 2]], protein=["a", None]), "protein names are missing"),
        (lambda: it.quantify(it.make_cube([[1]], protein="a").isel(sample=[])), "no sample"),
        (
            lambda: it.quantify((c := it.normalize(it.make_cube([[1]], protein="a"))).where(c.intensity > 0)),
            "Mask only",
        ),
    ],
)
def test_misuse_is_named(call, cause):
    with pytest.raises(it.InputError, match=cause):
        call()


def test_a_labelled_array_gives_its_labels_and_its_orientation():
    array = xr.DataArray([[1, 2], [3, 4]], {"ion": ["x", "y"], "sample": ["a", "b"]})
    expected = it.make_cube([[1, 3], [2, 4]], protein="PP", ion="xy", sample="ab")
    for labelled in (array, array.T, array.T.to_pandas()):
        xr.testing.assert_identical(it.make_cube(labelled, protein="PP"), expected)


def test_a_rechunked_cube_is_read_anew_for_each_pass_and_not_held(monkeypatch):
    values, protein = ion_table(64, [3, 14, 7, 1, 30, 2])
    monkeypatch.setattr(blocks, "LAZY_BLOCK_CELLS", 1000)
    reads = []
    source = da.from_array(values, (16, 57)).map_blocks(lambda block: reads.append(1) or block, meta=values[:0])
    # The columns are out of order, so that they are shuffled too.
    lazy = proteins_of(source.rechunk((8, 20))[:, ::-1], protein[::-1])
    xr.testing.assert_identical(lazy.compute(), proteins_of(values[:, ::-1], protein[::-1]))
    assert len(reads) == 4 * 4
