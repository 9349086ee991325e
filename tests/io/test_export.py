import numpy as np
import polars as pl
import pytest
import xarray as xr

from iontrace.io import export

ODD_NAMES = ["tab\there", 'say "x"', "two\nlines", "é,;", " ", "NA"]


@pytest.mark.parametrize("n_samples", [1, 8, 140])
@pytest.mark.parametrize("text_cells", [300, 1 << 19])
def test_wide_files_have_the_bytes_that_polars_writes_column_by_column(n_samples, text_cells, tmp_path, monkeypatch):
    monkeypatch.setattr(export, "_TEXT_CELLS", text_cells)
    monkeypatch.setattr(export, "_BLOCK_CELLS", 3 * text_cells)
    rng = np.random.default_rng(0)
    samples, names = ([*ODD_NAMES, *map(str, range(size))][:size] for size in (n_samples, 30))
    values = (10 ** rng.uniform(-30, 30, (n_samples, 30))).astype(np.float32)
    values[rng.random(values.shape) < 0.3] = np.nan
    values[:, 6:14] = np.nan
    frame = pl.DataFrame({"protein": names, "ion": names} | dict(zip(samples, values, strict=True))).fill_nan(None)

    cube = xr.Dataset({"intensity": (("sample", "ion"), values)}, {"sample": samples, "ion": names})
    export.write_ions(cube.assign_coords(protein=("ion", names)), tmp_path / "ions")
    assert (tmp_path / "ions").read_bytes().decode() == frame.write_csv(separator="\t")
    export.write_proteins(cube.rename(ion="protein"), tmp_path / "proteins")
    with_values = frame.drop("ion").filter(~np.isnan(values).all(axis=0))
    assert (tmp_path / "proteins").read_bytes().decode() == with_values.write_csv(separator="\t")
