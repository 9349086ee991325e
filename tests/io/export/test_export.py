import io

import numpy as np
import polars as pl
import pytest

from iontrace.errors import InputError
from iontrace.io.export import grid, rows, text
from iontrace.io.export.formulas import defuse
from iontrace.io.export.parquet import write_parquet

ODD_NAMES = ["tab\there", 'say "x"', "two\nlines", "a\r=1", "é,;", " ", "NA"]


def grid_of(values, samples, **keys):
    return grid.Grid(pl.DataFrame({"sample": samples}), pl.DataFrame(keys), {"intensity": lambda *own: values[own]})


def wide_text(table, separator):
    text.write_wide(table, stream := io.BytesIO(), separator)
    return stream.getvalue().decode()


@pytest.mark.parametrize("n_samples", [1, 8, 140])
@pytest.mark.parametrize(("text_cells", "separator"), [(300, "\t"), (1 << 19, "\t"), (300, ",")])
def test_wide_files_have_the_bytes_that_polars_writes_column_by_column(n_samples, text_cells, separator, monkeypatch):
    monkeypatch.setattr(text, "_TEXT_CELLS", text_cells)
    monkeypatch.setattr(grid, "BLOCK_CELLS", 3 * text_cells)
    rng = np.random.default_rng(0)
    samples, names = ([*ODD_NAMES, *map(str, range(size))][:size] for size in (n_samples, 30))
    values = (10 ** rng.uniform(-30, 30, (n_samples, 30))).astype(np.float32)
    values[rng.random(values.shape) < 0.3] = np.nan
    values[:, 6:14] = np.nan
    frame = pl.DataFrame({"protein": names, "ion": names} | dict(zip(samples, values, strict=True))).fill_nan(None)

    table = grid_of(values, samples, protein=names, ion=names)
    assert wide_text(table, separator) == frame.write_csv(separator=separator)
    with_values = frame.filter(~np.isnan(values).all(axis=0))
    assert wide_text(table.where(table.count_values()[1]), separator) == with_values.write_csv(separator=separator)


@pytest.mark.parametrize("workers", [1, 3])
def test_a_long_file_has_one_header_and_its_samples_in_order(workers, monkeypatch):
    monkeypatch.setattr(text, "_TEXT_ROWS", 6)
    values = np.arange(21, dtype=np.float32).reshape(7, 3)
    values[[0, 1, 4]] = np.nan
    text.write_long(grid_of(values, list("abcdefg"), ion=list("xyz")), rows.long_rows, stream := io.BytesIO(), workers)
    lines = [f"{'xyz'[ion]}\t{'abcdefg'[sample]}\t{3.0 * sample + ion}" for sample in (2, 3, 5, 6) for ion in range(3)]
    assert stream.getvalue().decode().splitlines() == ["ion\tsample\tintensity", *lines]


def test_keys_that_lie_far_apart_are_gathered_without_reading_all_between(monkeypatch):
    monkeypatch.setattr(grid, "BLOCK_CELLS", 20)
    values, sizes, keys = np.arange(2000).reshape(2, -1), [], np.array([999, 3, 0, 9, 10, 500])

    def read(*region):
        sizes.append(values[region].size)
        return values[region]

    np.testing.assert_array_equal(grid.gather(read, slice(0, 2), keys), values[:, keys])
    assert max(sizes) <= 20


def test_a_table_without_values_still_has_its_columns(tmp_path):
    table = grid_of(np.full((2, 1), np.nan, np.float32), ["a", "b"], protein=["P"])
    write_parquet(rows.long_rows(table), tmp_path / "long")
    write_parquet(rows.wide_rows(table.where(np.array([False]))), tmp_path / "wide")
    assert pl.read_parquet(tmp_path / "long").to_dict(as_series=False) == {"protein": [], "sample": [], "intensity": []}
    assert pl.read_parquet(tmp_path / "wide").to_dict(as_series=False) == {"protein": [], "a": [], "b": []}


def test_an_error_while_parquet_is_written_stays_what_it_is(tmp_path):
    def frames():
        yield pl.DataFrame({"a": [1]})
        raise InputError("damaged")

    with pytest.raises(InputError, match=r"^damaged$"):
        write_parquet(frames(), tmp_path / "file")


def test_only_names_that_begin_like_a_formula_get_an_apostrophe():
    risky, plain = ["=1+1", "+a", "-1", "@x", "\tx", "\rx", "'=1", "''@x"], ["a=1", "'a", "'", "x\n=1", "", None]
    safe = defuse(pl.DataFrame({"name": risky + plain, "number": -1.5}))
    assert safe["name"].to_list() == [f"'{name}" for name in risky] + plain
    assert set(safe["number"]) == {-1.5}
