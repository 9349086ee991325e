"""Every path from text to float32 gives the nearest value, as exact arithmetic finds it."""

from decimal import Decimal
from fractions import Fraction

import numpy as np
import polars as pl
import pytest

import iontrace as it
from iontrace.io.ions.rows import RowReader


def nearest_float32(text):
    exact, guess = Fraction(text), np.float32(float(text))
    around = (np.nextafter(guess, np.float32(0)), guess, np.nextafter(guess, np.float32(np.inf)))
    return min(around, key=lambda value: (abs(Fraction(float(value)) - exact), value.view(np.uint32) % 2))


@pytest.fixture(scope="module")
def cases():
    rng = np.random.default_rng(0)
    anywhere = rng.integers(0x00800001, 0x7F000000, 20_000).astype(np.uint32).view(np.float32)
    singles = np.r_[anywhere, rng.lognormal(16, 4, 20_000).astype(np.float32)]
    # The first is the shortest form of a float32 that comes out wrong if it is rounded by way of a float64.
    texts = ["7.038531e-26", "16777217", "16777219.0", "8388608.5", "5.", ".5", "+5", "1E+003", "0" * 25 + "7"]
    for low in rng.choice(singles, 700):
        middle = (float(low) + float(np.nextafter(low, np.float32(np.inf)))) / 2
        for value in (middle, float(np.nextafter(middle, 0)), float(low) * rng.uniform(1, 1.1)):
            texts += [repr(value), f"{value:.{rng.integers(6, 20)}e}", f"{value:.{rng.integers(7, 18)}G}"]
        texts += [f"{Decimal(middle):f}", f"{Decimal(middle):.25e}"]
    return [*texts, *map(str, singles)], np.r_[[nearest_float32(text) for text in texts], singles]


@pytest.mark.parametrize("way", ["kernel", "padded", "polars", "polars with NA", "parquet"])
def test_text_becomes_the_nearest_float32(way, cases, tmp_path, monkeypatch):
    texts, expected = cases
    if way == "padded":
        texts = [f" {text} " for text in texts]
    texts = [*texts, "NA" if way != "polars" else "0"]
    frame = pl.DataFrame({"protein": "P", "ion": [f"{at:06}" for at in range(len(texts))], "s": texts})
    if way == "parquet":
        frame.write_parquet(tmp_path / "ions")
    else:
        frame.write_csv(tmp_path / "ions", quote_style="always" if way == "padded" else "never")
        unused = {"_read_fast": lambda *_: None} if way.startswith("polars") else {"_read_generally": None}
        monkeypatch.setattr(RowReader, *unused.popitem())
    np.testing.assert_array_equal(it.read_ions(tmp_path / "ions").intensity[0], np.r_[expected, np.nan])


def test_the_kernel_takes_no_field_that_the_general_path_refuses_or_reads_otherwise(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    parts = ["1", "25", "0", ".", "e", "-", "+", " ", '"', "NA", "n", "\r", "null", "\t", "\n"]

    def outcome():
        try:
            return it.read_ions(tmp_path / "ions").intensity.values.tobytes()
        except it.InputError as error:
            return str(error)

    for _ in range(60):
        field = "".join(rng.choice(parts, rng.integers(1, 4)))
        (tmp_path / "ions").write_bytes(f"protein\tion\ta\tb\nP\tx\t99\t{field}\nP\ty\t{field}\t1\n".encode())
        with monkeypatch.context() as patch:
            patch.setattr(RowReader, "_read_fast", lambda *_: None)
            general = outcome()
        assert outcome() == general, repr(field)
