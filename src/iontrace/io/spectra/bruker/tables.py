"""The tables of ``analysis.tdf``, an SQLite file, and the checks that they can be trusted."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iontrace.errors import InputError

TABLES_FILE = "analysis.tdf"
FRAMES_FILE = "analysis.tdf_bin"
#: ``Frames.MsMsType``
MS1, DDA_PASEF, DIA_PASEF = 0, 8, 9
CONVERT = "Convert the run to mzML, for example with msconvert."
#: By a file that marks them, the other kinds of run that are folders.
_OTHER_KINDS = {
    "analysis.tsf": "a timsTOF run without ion mobility (TSF)",
    "analysis.baf": "a Bruker run in the older BAF format",
    "analysis.yep": "a Bruker ion trap's run",
    "acqdata": "an Agilent run",
    "_header.txt": "a Waters run",
    "_func001.dat": "a Waters run",
}

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Columns = dict[str, NDArray[Any]]


def damaged(path: Path, cause: object) -> InputError:
    return InputError(f"{path}: the run is damaged: {cause}. Copy the whole .d folder again.")


def require_files(folder: Path) -> None:
    try:
        names = {entry.name.lower() for entry in folder.iterdir()}
    except OSError as error:
        raise InputError(f"{folder}: cannot be read: {error.strerror}. Check its permissions.") from None
    if not names & {TABLES_FILE, FRAMES_FILE} and (others := sorted(names & _OTHER_KINDS.keys())):
        raise InputError(f"{folder}: this is {_OTHER_KINDS[others[0]]}, which iontrace does not read. {CONVERT}")
    if lacking := [name for name in (TABLES_FILE, FRAMES_FILE) if not (folder / name).is_file()]:
        raise InputError(f"{folder}: the folder lacks {' and '.join(lacking)}. Copy the whole .d folder again.")
    for name in (TABLES_FILE, FRAMES_FILE):
        if not (folder / name).stat().st_size:
            raise damaged(folder / name, "the file is empty")


class Tables:
    def __init__(self, path: Path, connection: sqlite3.Connection) -> None:
        self.path = path
        self._connection = connection
        # A view could compute without end, so only tables are read.
        self.names = {name for (name,) in connection.execute("SELECT name FROM sqlite_master WHERE type = 'table'")}
        self.metadata = dict(self._rows("GlobalMetadata", "Key, Value"))

    def number(self, key: str) -> float:
        """From the table of metadata."""
        try:
            value = float(self.metadata[key])
        except (KeyError, TypeError, ValueError):
            value = np.nan
        if not np.isfinite(value):
            raise damaged(self.path, f"GlobalMetadata has no number for {key}")
        return value

    def columns(self, table: str, *, integers: str = "", floats: str = "", optional: str = "") -> Columns:
        """Names are separated by spaces, and rows are in order of the first. Only ``optional`` floats may be NaN."""
        names = f"{integers} {floats} {optional}".split()
        # Polarity is the one column of text.
        selected = ", ".join("Polarity = '-'" if name == "IsNegative" else name for name in names)
        rows = self._rows(table, selected)
        try:
            values = np.array(rows, np.float64).reshape(-1, len(names))
        except ValueError:
            raise damaged(self.path, f"the table {table} has text in the place of a number") from None
        columns: Columns = dict(zip(names, values[np.argsort(values[:, 0], kind="stable")].T, strict=True))
        for name in names:
            is_absent = np.isnan(columns[name]) & (name in optional.split())
            if not (is_absent | (np.abs(columns[name]) < 2**53)).all():
                raise damaged(self.path, f"the table {table} lacks a value of {name}")
        return columns | {name: columns[name].astype(np.int64) for name in integers.split()}

    def rows_of(self, ids: Ints, wanted: Ints, table: str) -> Ints:
        """The places of the ``wanted`` among a table's ascending ``ids``."""
        if not (is_known := np.isin(wanted, ids)).all():
            raise damaged(self.path, f"the table {table} lacks the row {wanted[~is_known][0]}")
        return np.searchsorted(ids, wanted)

    def _rows(self, table: str, selected: str) -> list[Any]:
        if table not in self.names:
            raise damaged(self.path, f"the table {table} is missing")
        return self._connection.execute(f"SELECT {selected} FROM {table}").fetchall()


@contextmanager
def open_tables(path: Path) -> Iterator[Tables]:
    # As immutable, SQLite takes no lock and makes no journal beside the file.
    address = f"{path.absolute().as_uri()}?mode=ro&immutable=1"
    try:
        with closing(sqlite3.connect(address, uri=True)) as connection:
            yield Tables(path, connection)
    except (sqlite3.Error, UnicodeDecodeError) as error:
        raise damaged(path, error) from None
