"""Values are compressed only where that pays, and zarr reads them either way."""

import numpy as np
import pytest
import zarr

import iontrace as it
from iontrace.schema import CUBE
from iontrace.store import codec, shards
from iontrace.store.files import bytes_under
from iontrace.store.tiles import ALL, Matrix, Tiling, borrow_memory

SHAPE = 60, 4000


def stored(folder, missing_share):
    rng = np.random.default_rng(0)
    values = np.where(rng.random(SHAPE) < missing_share, np.nan, rng.lognormal(15, 2, SHAPE)).astype(np.float32)
    matrix = Matrix.create(folder, CUBE["intensity"], SHAPE, Tiling((30, 100), (30, 4000)))
    matrix[ALL, ALL] = values
    return matrix, values


@pytest.mark.parametrize(("missing_share", "least", "most"), [(0.0, 1, 1.02), (0.95, 0, 0.4)])
def test_a_dense_cube_is_stored_as_it_is_and_a_sparse_one_compressed(tmp_path, missing_share, least, most):
    matrix, values = stored(tmp_path, missing_share)
    assert least < bytes_under(matrix.path) / values.nbytes < most
    np.testing.assert_array_equal(zarr.open_array(matrix.path)[...], values)
    for order in "CF":
        np.testing.assert_array_equal(matrix.read((slice(7, 55), slice(130, 3333)), order), values[7:55, 130:3333])


@pytest.mark.parametrize("place", [0, 2, 5, 5000, 250_000])
def test_a_changed_byte_of_an_uncompressed_tile_is_noticed(tmp_path, place):
    matrix, _ = stored(tmp_path, 0.0)
    data = bytearray(matrix.shards()[0].read_bytes())
    data[place] ^= 1
    matrix.shards()[0].write_bytes(data)
    with pytest.raises(it.InputError, match="a checksum is wrong"):
        matrix[ALL, ALL]
    with pytest.raises(it.InputError, match="a checksum is wrong"):
        matrix.read_frames((ALL, ALL), borrow_memory)


@pytest.mark.parametrize("order", ["C", "F"])
def test_any_region_is_read_from_stacks_of_plain_tiles_among_compressed_ones(tmp_path, order, monkeypatch):
    monkeypatch.setattr(codec, "_UNTRIED_CHUNKS", 1)
    monkeypatch.setattr(shards, "_READ_BYTES", 4000)
    rng = np.random.default_rng(0)
    values = rng.integers(1, 2**30, (70, 300), np.int32).view(np.float32)
    values[:, 100:150] = np.nan
    matrix = Matrix.create(tmp_path, CUBE["intensity"], values.shape, Tiling((16, 16), (32, 160)))
    matrix[ALL, ALL] = values
    assert {1, 3} <= {len(stack) for *_, stack in matrix.stacks((ALL, ALL))}
    for _ in range(100):
        region = tuple(slice(*np.sort(rng.choice(size + 1, 2, replace=False))) for size in values.shape)
        np.testing.assert_array_equal(matrix.read(region, order), values[region])
        np.testing.assert_array_equal(
            matrix.from_frames(matrix.read_frames(region, borrow_memory), region), values[region]
        )
    np.testing.assert_array_equal(matrix.rows(rows := np.array([69, 0, 17, 3])), values[rows])
