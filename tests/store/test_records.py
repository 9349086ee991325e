from pathlib import Path

import google_crc32c
import numpy as np
import polars as pl
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import iontrace as it
from iontrace.identity.alignment import NO_WARP
from iontrace.schema import CUBE, PROTEINS
from iontrace.store.frames import read_part, write_parts
from iontrace.store.records import load_record, save_record
from iontrace.store.tags import STORED_CLASSES, class_of, tag_of
from iontrace.store.tiles import ALL, Matrix, Tiling

FRAME = pl.DataFrame({"a": [1.5, None, np.nan], "b": [["x"], [], ["é", "z"]]})


def test_a_record_comes_back_with_its_types(tmp_path):
    cube = it.make_cube([[1, 0], [3, 4]], protein=["P", "Q"])
    plain = {1: (np.float32(0.1), None), "b": [Path("x"), np.arange(6).reshape(2, 3).T, np.nan, NO_WARP]}
    save_record(tmp_path / "r", (plain, FRAME, cube))
    found = load_record(tmp_path / "r")
    assert repr(found[0]) == repr(plain)
    assert_frame_equal(found[1], FRAME)
    xr.testing.assert_identical(found[2], cube)


@pytest.mark.parametrize("name", ["subprocess:Popen", "iontrace.store.records:Path", "iontrace.__main__:main"])
def test_a_record_can_name_nothing_but_our_own_tuples(name, tmp_path):
    data = f'{{"named":["{name}",{{}}]}}\n'.encode()
    (tmp_path / "r").write_bytes(data + google_crc32c.value(data).to_bytes(4, "little"))
    with pytest.raises(it.InputError, match="none of iontrace's records"):
        load_record(tmp_path / "r")


def test_every_tag_leads_to_its_class_and_back():
    assert len({stored.tag for stored in STORED_CLASSES}) == len(STORED_CLASSES)
    for stored in STORED_CLASSES:
        assert tag_of(class_of(stored.tag)) == stored.tag


def test_a_record_names_no_module(tmp_path):
    save_record(tmp_path / "r", NO_WARP)
    assert b"iontrace" not in (tmp_path / "r").read_bytes()


def test_each_table_of_a_batch_is_read_alone(tmp_path):
    write_parts(tmp_path / "t", [("x", FRAME), ("y", FRAME[:0]), ("z", FRAME[1:])])
    for name, expected in (("z", FRAME[1:]), ("y", FRAME[:0])):
        assert_frame_equal(read_part(tmp_path / "t", name), expected)


@given(st.data())
def test_our_shards_are_zarrs_and_zarrs_are_ours(tmp_path_factory, data):
    shape, tile, grid = (tuple(data.draw(st.integers(1, most)) for _ in "xy") for most in (13, 4, 3))
    variable = data.draw(st.sampled_from([CUBE["intensity"], PROTEINS["n_ions"]]))
    tiling = Tiling(tile, (tile[0] * grid[0], tile[1] * grid[1]))
    values = np.arange(np.prod(shape)).reshape(shape).astype(variable.dtype)
    matrix = Matrix.create(tmp_path_factory.mktemp("m"), variable, shape, tiling)
    matrix[ALL, ALL] = np.asfortranarray(values)
    array = zarr.open_array(matrix.path).with_config({"write_empty_chunks": True})
    np.testing.assert_array_equal(array[...], values)

    array[...] = values = values[::-1]
    region = tuple(slice(*sorted(data.draw(st.integers(0, size)) for _ in "ab")) for size in shape)
    np.testing.assert_array_equal(matrix.read(region, data.draw(st.sampled_from("CF"))), values[region])
    rows = np.array(data.draw(st.lists(st.integers(0, shape[0] - 1), min_size=1)))
    np.testing.assert_array_equal(matrix.rows(rows), values[rows])
