"""Ion tables out of core: every layout, way of saving and amount of memory against a dictionary of cells."""

import csv
import gzip
import io
import pickle
import tempfile
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import iontrace as it
from benchmarks.table_files import write_long, write_wide
from iontrace.io.ions import rows as ion_rows
from iontrace.io.ions import size as ion_size
from iontrace.io.ions.table import estimate_ion_table, read_spill, spill_ion_table
from iontrace.io.scratch import Scratch

SAMPLES = sorted(["001", "NA", "é 2", "*", "^s.*$", *(f"s{number}" for number in range(18))])
ODD_NAMES = ["NA", "007", "a,b;c", "tab\there", 'say "x"', "two\nlines", "Žluť😀", "1:a", "x^"]
TINY, AMPLE = 20_000, 1 << 28


def made_up_rows():
    """Rows of a wide table, with repeats, rows without a protein, and ion names that proteins share."""
    rng = np.random.default_rng(0)
    keys = [(f"P{rng.integers(30)}" if number % 40 else "", f"i{rng.integers(25)}") for number in range(160)]
    keys += [(name, name) for name in ODD_NAMES] + [("ab", "c"), ("a", "bc")]
    values = rng.lognormal(14, 3, (len(keys), len(SAMPLES))).astype(np.float32)
    values[rng.random(values.shape) < 0.1] = 0
    values[rng.random(values.shape) < 0.2] = np.nan
    return [(*keys[at], *(None if v != v else float(v) for v in values[at])) for at in rng.permutation(len(keys))]


WIDE = [("protein", "ion", *SAMPLES), *made_up_rows()]
CELLS = [
    (value, "x", sample, row[1], row[0]) for row in WIDE[1:] for sample, value in zip(SAMPLES, row[2:], strict=True)
]
LONG = [("Intensity", "note", "RUN", "ion", "Protein")]
LONG += [CELLS[at] for at in np.random.default_rng(1).permutation(len(CELLS))]


def as_text(rows, delimiter="\t", lineterminator="\n", **options):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator=lineterminator, **options).writerows(rows)
    return text.getvalue()


def as_parquet(rows):
    frame = pl.DataFrame(rows[1:], schema=rows[0], orient="row", infer_schema_length=None)
    frame.write_parquet(buffer := io.BytesIO(), row_group_size=700)
    return buffer.getvalue()


def spilled(tmp_path, content, memory_bytes=TINY):
    (tmp_path / "ions").write_bytes(content if isinstance(content, bytes) else content.encode())
    folder = Path(tempfile.mkdtemp(dir=tmp_path))
    return spill_ion_table(tmp_path / "ions", folder, memory_bytes=memory_bytes, workers=2), folder


def expected():
    keys = sorted({(protein, ion) for *_, ion, protein in CELLS if protein})
    largest = {}
    for value, _, sample, ion, protein in CELLS:
        largest[sample, protein, ion] = max(value or 0, largest.get((sample, protein, ion), 0))
    return keys, np.array([[largest[sample, *key] or np.nan for key in keys] for sample in SAMPLES], np.float32)


SAVED = {
    "plain": as_text,
    "commas and CRLF": lambda rows: as_text(rows, ",", "\r\n"),
    "all quoted": lambda rows: as_text(rows, ";", "\r\n", quoting=csv.QUOTE_ALL).rstrip(),
    "CR": lambda rows: as_text(rows, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\r"),
    "blank lines": lambda rows: "\n\n" + as_text(rows, lineterminator="\n\n") + "\t" * (len(rows[0]) - 1),
    "UTF-16": lambda rows: as_text(rows).encode("utf-16"),
    "gzip": lambda rows: gzip.compress(as_text(rows).encode("utf-8-sig")),
    "parquet": as_parquet,
}


@pytest.mark.parametrize("memory_bytes", [150_000, AMPLE])
@pytest.mark.parametrize("way", SAVED)
@pytest.mark.parametrize("rows", [WIDE, LONG], ids=["wide", "long"])
def test_every_form_of_a_table_gives_the_same_cells_and_counts(rows, way, memory_bytes, tmp_path):
    table, folder = spilled(tmp_path, SAVED[way](rows), memory_bytes)
    keys, values = expected()
    assert table.sample == SAMPLES
    assert list(zip(table.protein, table.ion, strict=True)) == keys
    np.testing.assert_array_equal(read_spill(folder, table.spill, slice(None)), values)
    each, n_assigned = 1 if rows is WIDE else len(SAMPLES), sum(bool(row[0]) for row in WIDE[1:])
    assert table.description.endswith(f"ion table of {len(rows) - 1:,} rows")
    assert f"left out {4 * each} rows without" in table.warnings[0]
    assert f"merged {(n_assigned - len(keys)) * each} rows" in table.warnings[1]
    assert len(list(folder.iterdir())) == 1


@pytest.mark.parametrize("rows", [WIDE, LONG], ids=["wide", "long"])
def test_the_general_path_and_reading_into_memory_agree(rows, tmp_path, monkeypatch):
    (tmp_path / "ions").write_bytes(as_text(rows).replace("\tx\t", '\t5"\t').encode())
    with monkeypatch.context() as patch:
        patch.setattr(ion_rows.RowReader, "_read_generally", None)
        np.testing.assert_array_equal(it.read_ions(tmp_path / "ions").intensity, expected()[1])
    monkeypatch.setattr(ion_rows.RowReader, "_read_fast", lambda *_: None)
    np.testing.assert_array_equal(it.read_ions(tmp_path / "ions").intensity, expected()[1])


def test_more_names_than_the_small_hash_table_holds(tmp_path, monkeypatch):
    monkeypatch.setattr(ion_rows, "_CACHED_SLOTS", 8)
    table, folder = spilled(tmp_path, as_text(LONG), AMPLE)
    np.testing.assert_array_equal(read_spill(folder, table.spill, slice(None)), expected()[1])


def test_any_range_of_samples_can_be_read_from_threads(tmp_path):
    table, folder = spilled(tmp_path, as_text(LONG), AMPLE)
    spill, values = pickle.loads(pickle.dumps(table.spill)), expected()[1]
    ranges = [slice(start, stop) for start in range(0, 24, 3) for stop in range(start, 26, 2)]
    with ThreadPoolExecutor(4) as pool:
        for samples, found in zip(ranges, pool.map(lambda each: read_spill(folder, spill, each), ranges), strict=True):
            np.testing.assert_array_equal(found, values[samples])


@pytest.mark.parametrize("harm", [lambda data: data[:-4], lambda data: data[:9] + bytes([data[9] ^ 1]) + data[10:]])
def test_a_damaged_scratch_file_is_refused(harm, tmp_path):
    table, folder = spilled(tmp_path, as_text(WIDE), AMPLE)
    (file,) = folder.iterdir()
    file.write_bytes(harm(file.read_bytes()))
    with pytest.raises(it.InputError, match="scratch file"):
        read_spill(folder, table.spill, slice(0, 1))

    def between_the_passes():
        with Scratch(file) as scratch:
            scratch.append(np.arange(1 << 16, dtype=np.uint32))
            file.write_bytes(harm(file.read_bytes()))
            scratch.read(0, 1 << 16, np.uint32)

    with pytest.raises(it.InputError, match="scratch file"):
        between_the_passes()


@pytest.mark.parametrize("memory_bytes", [TINY, AMPLE])
@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (b"P\tx\ts\t1x", "data row 301, column 'intensity', is '1x'"),
        (b"P\tx\ts\t-1", "data row 301, column 'intensity', is -1.0.*logarithms"),
        (b"P\tx\ts\t1e39", "data row 301, column 'intensity', is inf"),
        (b"P\t \ts\t1", "data row 301, column 'ion', is empty"),
        (b"P\tx\t\t1", "data row 301, column 'sample', is empty"),
        (b"P\tx\ts", "line 304 has 3 fields"),
        (b"P\tx\ts\t1\t", "line 304 has 5 fields"),
        (b'"P"x\tx\ts\t1', "line 304 is not delimited text"),
        (b'P\tx\ts\t"1', "line 354 is not delimited text"),
        (b"P\x81\tx\ts\t1", "line 304 is not UTF-8"),
        (b"P\tx\tion\t1", "a sample cannot be named 'ion'"),
    ],
)
def test_a_fault_in_a_later_piece_has_its_true_place(line, cause, memory_bytes, tmp_path):
    good = b"P\tx\ts\t100\n"
    with pytest.raises(it.InputError, match=f"ions: {cause}"):
        spilled(
            tmp_path, b"\nprotein\tion\tsample\tintensity\n\n" + good * 300 + line + b"\n" + good * 50, memory_bytes
        )


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("protein,ion,sample,intensity\n", "no row has"),
        ("protein,ion,sample,intensity\n,x,s,5\n", "no row has"),
        ("protein,ion,sample,intensity,Intensity\nP,x,s,1,2\n", "differ only in case"),
        (as_parquet([("protein", "ion", "s"), ("P", "x", 1.0), (None, None, 2.0)]), "row 2, column 'ion', is empty"),
        (as_parquet([("protein", "ion", "s"), ("P", "x", "1"), ("P", "y", "z")]), "row 2, column 's', is 'z'"),
        (as_parquet([("protein", "ion", "s"), ("P", "x", 1), ("P", "y", -1)]), "row 2, column 's'.*logarithms"),
        (as_parquet([LONG[0], *LONG[1:2000], (-1.0, *LONG[1][1:])]), "row 2,000, column 'Intensity'"),
        (as_parquet(LONG)[:-20], "truncated or damaged"),
        (gzip.compress(as_text(LONG).encode())[:-9], "gzip file is truncated"),
    ],
    ids=range(9),
)
def test_a_bad_file_is_refused(content, cause, tmp_path):
    with pytest.raises(it.InputError, match=cause):
        spilled(tmp_path, content)


@pytest.mark.parametrize("write", [write_wide, write_long])
def test_memory_stays_within_its_limit_and_the_size_is_foreseen(write, tmp_path, monkeypatch):
    spilled(tmp_path, as_text(WIDE if write is write_wide else LONG))  # loads the kernels
    path, memory_bytes = tmp_path / "simulated.tsv", 1_500_000
    write(path, 400, 1000)
    tracemalloc.start()
    table = spill_ion_table(path, tmp_path, memory_bytes=memory_bytes, workers=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < memory_bytes < 4 * len(table.sample) * len(table.ion)

    truth = len(table.sample), len(table.ion), len(set(table.protein))
    exact = estimate_ion_table(path)
    assert (*exact[:3], exact.is_exact) == (*truth, True)
    monkeypatch.setattr(ion_size, "_PIECE_BYTES", path.stat().st_size // 30)
    # With so small a sample, the 128 kB that newer Pythons read ahead would count, as they do not beside 24 MB.
    monkeypatch.setattr(gzip, "READ_BUFFER_SIZE", 1 << 13, raising=False)
    path.write_bytes(gzip.compress(path.read_bytes(), 1))
    guess = estimate_ion_table(path)
    assert not guess.is_exact
    # The start of the wide table has some 25 proteins, of very uneven size.
    np.testing.assert_array_less(abs(np.divide(guess[:4], exact[:4]) - 1), [0.2, 0.2, 0.5, 0.2])
