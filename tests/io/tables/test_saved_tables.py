"""Tables as people save them give the cells of the clean table, or a message."""

import csv
import gzip
import io
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import polars as pl
import pytest

import iontrace as it
from iontrace.io.ions.layout import find_layout
from iontrace.io.ions.rows import RowReader
from iontrace.io.tables import text, workbook
from iontrace.io.tables.table import Table
from iontrace.settings import TableSettings

HEADER = ["protein", "ion", "Réplica 1", "b"]
ROWS = [["P1;P2", "x", 1234567.5, 12.25], ["P3", "y", 1500, None], ["P3", "z", 0.125, 7.5]]


def saved(separator="\t", number=str, header=HEADER, row=lambda at, cells: cells, **options):
    cells = [row(at, [*own[:2], *("" if v is None else number(v) for v in own[2:])]) for at, own in enumerate(ROWS)]
    stream = io.StringIO()
    csv.writer(stream, delimiter=separator, lineterminator="\n", **options).writerows([header, *cells])
    return stream.getvalue()


def as_xlsx(*sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def with_commas(value):
    return str(value).replace(".", ",")


def table_of(tmp_path, content):
    (tmp_path / "table").write_bytes(content if isinstance(content, bytes) else content.encode())
    return Table(tmp_path / "table")


def by_kernel(table, size):
    def cells(rows):
        values = [[None if np.isnan(value) else value for value in row] for row in rows.intensity.tolist()]
        return [[*names, *row] for *names, row in zip(rows.ions.column(0), rows.ions.column(1), values, strict=True)]

    return [row for rows in RowReader(table, find_layout(table, TableSettings())).map(cells, size, 1) for row in rows]


def generally(table, size):
    numbers = dict.fromkeys(table.columns[2:], pl.Float32)
    frames = table.map(lambda piece: table.read_piece(piece, numbers), len, table.pieces(size))
    return [list(row) for frame in frames for row in frame.rows()]


WAYS = {
    "UTF-16LE without a mark": (saved().encode("utf-16-le"), ""),
    "UTF-16BE without a mark": (saved().encode("utf-16-be"), ""),
    "UTF-32": (saved().encode("utf-32"), ""),
    "decomposed accents": (saved().replace("é", "e\u0301"), ""),
    "Windows-1252": (saved().encode("cp1252"), "Windows-1252"),
    "decimal commas": (saved(";", with_commas), "decimal comma"),
    "quoted decimal commas": (saved(",", with_commas), "decimal comma"),
    "grouping commas": (saved(number="{:,}".format), "decimal point and thousands"),
    "grouping spaces": (saved(number=lambda v: with_commas(f"{v:_}").replace("_", "\xa0")), "decimal comma"),
    "plain spaces": (saved(number=lambda v: f"{v:_}".replace("_", " ")), "decimal point"),
    "Excel's hint": ("sep=;\r\n" + saved(";"), ""),
    "a title": ("Plate 2, second try\n\n" + saved(","), "line 3 for the header"),
    "a padded title": ("Plate 2, second try;;;\n;;;\n" + saved(";", with_commas), "line 3 for the header"),
    "comments": ("# made\ton\ta\tMonday\t!\n# by: me\n" + saved(), "line 3 for the header"),
    "keys and values": ("Date:\t3 May\nUser\tme\n" + saved(), "line 3 for the header"),
    "empty rows": (saved(",").replace("\nP3", "\n,,\n \n,,,,,,\nP3"), ""),
    "empty columns": (saved().replace("\n", "\t\t\r\n"), ""),
    "a margin": (saved(header=["", *HEADER], row=lambda at, cells: ["", *cells]), ""),
    "a tab after each row": (saved(row=lambda at, cells: [*cells, ""]), "empty field"),
    "a tab after the header": (saved(header=[*HEADER, ""]), ""),
    "an index": (saved(",", header=["", *HEADER], row=lambda at, cells: [at, *cells]), "row names"),
    "R's row numbers": (saved(row=lambda at, cells: [at + 1, *cells]), "row names"),
    "R's quoted ones": (saved(row=lambda at, cells: [9 - at, *cells], quoting=csv.QUOTE_ALL), "row names"),
    "spaces before quotes": (saved(",", quoting=csv.QUOTE_ALL).replace(",", ", "), ""),
    "Filtered": (saved().replace("\t\n", "\tFiltered\n"), ""),
    "#N/A": (saved().replace("\t\n", "\t#N/A\n"), ""),
    "xlsx": (as_xlsx([["Read me"]], [["Plate 2"], [], HEADER, *ROWS]), "sheet 'Sheet2'"),
}


@pytest.mark.parametrize("read", [by_kernel, generally])
@pytest.mark.parametrize("way", WAYS)
def test_a_way_of_saving_changes_no_cell(way, read, tmp_path):
    content, notice = WAYS[way]
    table = table_of(tmp_path, content)
    assert (table.columns, read(table, 16)) == (HEADER, ROWS)
    assert notice in "".join(table.notes) if notice else not table.notes


@pytest.mark.parametrize("read", [by_kernel, generally])
@pytest.mark.parametrize(
    ("cell", "other", "expected"),
    [
        ("1,250", "0,5", 1.25),
        ("1,250", "1,234,567", 1250),
        ("1,250", "1.234,5", 1.25),
        ("1.250", "7", 1.25),
        ("1.234.567", "0,5", 1234567),
        ("1,250", "7", None),
        ("1,250", "0.5", None),
        ("1.250", "0,5", None),
        ("1.250", "1.234.567", None),
    ],
)
def test_the_whole_table_settles_a_number_in_any_order_and_piece_size(cell, other, expected, read, tmp_path):
    for place, size in (0, 300), (61, 300), (0, 1 << 20):
        cells = ["5"] * 60 + [other]
        cells.insert(place, cell)
        table = table_of(tmp_path, "protein;ion;a\n\n" + "".join(f"P;x;{each}\n" for each in cells))
        if expected:
            assert read(table, size)[place][2] == expected
            continue
        with pytest.raises(it.InputError, match=f"data row {place + 1}, column 'a', is '{cell}'.*1.250 or 1250"):
            read(table, size)


@pytest.mark.parametrize("read", [by_kernel, generally])
@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (saved(row=lambda at, cells: [*cells[:2], "", *cells[2:]]), "line 2 has 5 fields, but the header has 4"),
        (saved(row=lambda at, cells: [at + 1, *cells[:3], ""]), "line 2 has 5 fields"),
        ("protein,ion,a\n" + "P,x,1,\n" * 300 + "P,x,,1\n", "data row 301, column 'number 4', is '1'.*shifted"),
        ("protein,ion,a,\n" + "P,x,1,\n" * 300 + "P,x,,1\n", "data row 301, column 'number 4', is '1'"),
        ("protein,ion,a,b\n" + "P,x,1\n" * 3 + "P,x,1,2\n", "line 2 has 3 fields"),
        (saved(header=["protein", "ion", "b", "b"]), "more than one column is named 'b'"),
        (as_xlsx([HEADER, ["P", "x", "=1+1", 2]]), "cell C2 was never calculated"),
        (as_xlsx([HEADER, *ROWS])[:-40], "damaged"),
        (as_xlsx([["Read me"]]), "no sheet holds a table"),
        (b"\xd0\xcf\x11\xe0 old", "xls workbook"),
        (bytes(range(1, 9)), "no table"),
        ("\n \n", "no header"),
    ],
    ids=range(12),
)
def test_what_could_be_misread_is_refused(content, cause, read, tmp_path):
    with pytest.raises(it.InputError, match=cause):
        read(table_of(tmp_path, content), 1000)


def test_columns_that_are_not_read_may_be_repeated_nameless_or_left_out(tmp_path):
    content = "protein,ion,run,intensity,x,,x,y\nP,a,s,100\nP,b,s,200,1,2\nP,c,s,300,1,2,3,4\n"
    table = table_of(tmp_path, content)
    assert table.repeated == ["x"]
    assert by_kernel(table, 1000) == [["P", "a", 100], ["P", "b", 200], ["P", "c", 300]]
    assert table.read({}, ["y", "ion"]).rows() == [(None, "a"), (None, "b"), ("4", "c")]
    assert table.read({}, ["y"]).height == 3
    with pytest.raises(it.InputError, match=r"line 5 has 4 fields.*truncated"):
        by_kernel(table_of(tmp_path, content + "P,d,s,40"), 1000)


@pytest.mark.parametrize("read", [by_kernel, generally])
def test_one_apostrophe_is_taken_off_a_name_that_looks_like_a_formula(read, tmp_path):
    table = table_of(tmp_path, "protein,ion,'=1+1,'b\n''@P,'-x,1,2\n'P,5'-x,1,2\n")
    assert table.columns[2:] == ["=1+1", "'b"]
    assert [row[:2] for row in read(table, 1000)] == [["'@P", "-x"], ["'P", "5'-x"]]


def test_some_columns_of_any_text_are_what_csv_reads(tmp_path):
    rng = np.random.default_rng(0)
    cells = ["a", "b", "", '5"', '"q"', '"q"', '""', '"x,y"', '"two\nlines"', '"say ""so"""', 'a"b"', " c "]
    for _ in range(50):
        some = rng.choice(cells, 3)
        lines = [",".join(rng.choice(some, 4)) if rng.random() < 0.9 else "" for _ in range(4)]
        content = rng.choice(["\n", "\r\n"]).join(["w,x,y,z", "1,2,3,4", *lines, ""])
        rows = [[cell.strip() or None for cell in row] for row in csv.reader(io.StringIO(content, newline=""))]
        expected = [(row[3], row[1]) for row in rows[1:] if any(row)]
        assert table_of(tmp_path, content).read({}, ["z", "x"]).rows() == expected, content


def test_maxquant_rows_without_their_last_tabs_are_read(public_data):
    path = public_data / "formats/maxquant/evidence.txt"
    with path.open() as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    found = Table(path).read({"Intensity": pl.Float64}, ["Intensity", "Best MS/MS"]).rows()
    assert found == [(float(row["Intensity"]) if row["Intensity"] else None, row["Best MS/MS"] or None) for row in rows]


@pytest.mark.parametrize("start", [b"", b"protein,ion,a\n" + b"P,x,1\n" * 300], ids=["header", "row"])
@pytest.mark.parametrize("filler", [b"A", b'"'])
def test_an_endless_line_is_refused_in_bounded_memory(start, filler, tmp_path, monkeypatch):
    monkeypatch.setattr(text, "LONGEST_LINE", 1 << 20)
    content = gzip.compress(start + b"\n" * 20_000 * bool(start)) + gzip.compress(filler * (1 << 20)) * 1000
    tracemalloc.start()
    with pytest.raises(it.InputError, match="is longer than 1 MiB"):
        sum(1 for _ in table_of(tmp_path, content).pieces(1 << 18))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 << 20


def test_a_table_of_100000_samples_lies_within_the_limits(tmp_path):
    samples = [f"sample_{at}" for at in range(100_000)]
    table = table_of(tmp_path, ",".join(["protein", "ion", *samples]) + "\nP,x" + ",1234567.125" * len(samples))
    assert by_kernel(table, 1 << 16) == [["P", "x", *[1234567.125] * len(samples)]]


@pytest.mark.parametrize(
    ("part", "cause"), [(b" " * (1 << 25), "unpacks to more than"), (b'<!ENTITY a "b">', "entities")], ids=range(2)
)
def test_a_workbook_that_would_swell_is_refused(part, cause, tmp_path):
    with zipfile.ZipFile(stream := io.BytesIO(as_xlsx([HEADER, *ROWS])), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/more.xml", part)
    with pytest.raises(it.InputError, match=cause):
        table_of(tmp_path, stream.getvalue())


def test_a_sheet_of_far_flung_cells_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(workbook, "MOST_CELLS", 20_000)
    with pytest.raises(it.InputError, match="20,000 cells"):
        table_of(tmp_path, as_xlsx([{"XFD": 1}, HEADER, *ROWS]))
