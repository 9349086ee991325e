"""Values are compressed only where that pays, and zarr reads them either way."""

import numpy as np
import pytest
import zarr

import iontrace as it
from iontrace.schema import CUBE
from iontrace.store.files import bytes_under
from iontrace.store.tiles import ALL, Matrix, Tiling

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
