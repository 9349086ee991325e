"""The rows of an ion table, piece by piece, as checked names and float32 intensities.

Text goes through the kernels of ``fields``. Whatever they do not take goes to ``Table``, which reads it or says
what is wrong with it. Both round a decimal to the nearest float32, so the path changes no value.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import polars as pl
from numpy.typing import NDArray

from iontrace.io.ions.layout import Layout
from iontrace.io.ions.pooled_samples import PooledSamples, SampleValues
from iontrace.io.tables import fields
from iontrace.io.tables.table import Piece, Table
from iontrace.io.tables.text import Chunk

Result = TypeVar("Result")

NEEDS_ION = "Every row needs an ion name."
#: A hash table of this size stays in the processor's cache, so it is tried first.
_CACHED_SLOTS = 1 << 17


class Names(NamedTuple):
    """Row ``n`` has the names in row ``codes[n]`` of the frame, which spares a long table most work on text."""

    frame: pl.DataFrame
    codes: NDArray[np.uint32]

    def column(self, place: int) -> pl.Series:
        return self.frame.to_series(place).gather(self.codes)


class Rows(NamedTuple):
    #: Protein and ion.
    ions: Names
    #: None in a wide table.
    samples: Names | None
    #: By row and column; NaN where the cell is empty.
    intensity: NDArray[np.float32]
    progress: float


def refuse_intensities(table: Table, columns: Sequence[str], intensity: NDArray[np.float32]) -> None:
    """Raise for the first row with a negative or infinite value."""
    if np.fmin.reduce(intensity, axis=None, initial=0) < 0 or np.fmax.reduce(intensity, axis=None, initial=0) == np.inf:
        bad = (intensity < 0) | np.isinf(intensity)
        column = int(bad.argmax()) % len(columns)
        table.refuse(
            pl.Series(columns[column], intensity[:, column]),
            pl.Series(bad[:, column]),
            "It must be a finite raw intensity; logarithms are not taken.",
        )


class RowReader:
    def __init__(self, table: Table, layout: Layout) -> None:
        self._table = table
        self._layout = layout
        self._names = [layout.protein, layout.ion]
        if layout.sample:
            self._names.append(layout.sample)
        self._pooled = PooledSamples(table, layout)
        used = {*self._names, *layout.intensities}
        table.refuse_repeated(used)
        shape = table.text.shape if table.text else None
        number_places = [table.places[name] for name in layout.intensities]
        name_places = [table.places[name] for name in self._names]
        places = number_places + name_places
        self._roles = np.full(len(shape.names) if shape else max(places) + 1, fields.IGNORED, np.int8)
        self._roles[table.places_to_be_empty(used)] = fields.EMPTY
        self._roles[number_places] = fields.NUMBER
        self._roles[name_places] = range(len(name_places))
        self._n_needed = max(places) + 1 if shape and shape.is_ragged else self._roles.size
        # The kernel gives each field one role, and numbers in the order of the file.
        self._suits_kernel = len(used) == len(places) and number_places == sorted(number_places)

    def map(self, function: Callable[[Rows], Result], piece_bytes: int, workers: int) -> Iterator[Result]:
        """Apply a function to the rows of each piece, in the thread that read them."""

        def read(piece: Piece) -> tuple[int, SampleValues, Result]:
            rows = self._read(piece)
            return len(rows.intensity), self._values_of_samples(piece), function(rows)

        pieces = self._table.pieces(piece_bytes, len(self._names) + len(self._layout.intensities))
        for _, of_samples, result in self._table.map(read, lambda parts: parts[0], pieces, workers):
            self._pooled.check(of_samples)
            yield result

    def named_rows(self, piece: Piece, further: Sequence[str]) -> pl.DataFrame:
        """``protein``, ``ion`` and any ``sample``, and further columns, which are named by their places from 0 up."""
        frame = self._table.read_piece(piece, {}, [*self._names, *further])
        roles = dict(zip(("protein", "ion", "sample"), self._names, strict=False))
        roles |= {str(place): name for place, name in enumerate(further)}
        return pl.DataFrame({role: frame[name] for role, name in roles.items()})

    def _values_of_samples(self, piece: Piece) -> SampleValues:
        if not (self._layout.sample and self._pooled.columns):
            return {}
        frame = self._table.read_piece(piece, {}, [self._layout.sample, *self._pooled.columns])
        columns = {name: pl.nth(place) for place, name in enumerate(frame.columns)}
        return self._pooled.values(frame, columns[self._layout.sample], columns)

    def _read(self, piece: Piece) -> Rows:
        rows = self._read_fast(piece) if isinstance(piece, Chunk) else None
        if rows is None:
            rows = self._read_generally(piece)
        for names, place, expected in (rows.ions, 1, NEEDS_ION), (rows.samples, 0, "Every row needs a sample name."):
            if names and names.frame.to_series(place).has_nulls():
                self._table.refuse(names.column(place), names.column(place).is_null(), expected)
        refuse_intensities(self._table, self._layout.intensities, rows.intensity)
        return rows

    def _read_generally(self, piece: Piece) -> Rows:
        numbers = self._layout.intensities
        frame = self._table.read_piece(piece, dict.fromkeys(numbers, pl.Float32), self._names + numbers)
        codes = np.arange(frame.height, dtype=np.uint32)
        columns = frame.to_dict()
        ions = pl.DataFrame([columns[name] for name in self._names[:2]])
        samples = pl.DataFrame([columns[name] for name in self._names[2:]])
        intensity = np.stack([columns[name].to_numpy() for name in numbers], axis=1)
        return Rows(
            ions=Names(ions, codes),
            samples=Names(samples, codes) if samples.width else None,
            intensity=intensity,
            progress=piece.progress,
        )

    def _read_fast(self, chunk: Chunk) -> Rows | None:
        # A zero byte would be taken for the end of a joined field, and places have 32 bits.
        if b"\0" in chunk.text or len(chunk.text) >= 1 << 31 or self._table.text is None:
            return None
        if not self._suits_kernel or (chunk.is_cut and self._n_needed < self._roles.size):
            return None
        text = np.frombuffer(chunk.text, np.uint8)
        n_numbers = len(self._layout.intensities)
        # Every field takes a byte at least. Pages that stay untouched cost no memory.
        most_rows = min(text.size // self._n_needed, chunk.n_lines) + 1
        numbers = np.empty(most_rows * n_numbers, np.float32)
        spans = np.empty((len(self._names), most_rows, 2), np.uint32)
        unsure = np.empty((numbers.size, 3), np.uint32)
        separator = ord(self._table.text.separator)
        n_rows, n_unsure = fields.split_rows(text, separator, self._roles, self._n_needed, numbers, spans, unsure)
        if n_rows <= 0:
            return None
        if n_unsure:
            parsed, bad = self._table.as_numbers(_gather(text, unsure[:n_unsure]), pl.Float32, self._layout.intensities)
            if bad.any():
                return None
            numbers[unsure[:n_unsure, 2]] = parsed.to_numpy()
        ions = _names(self._table, text, spans[:2], n_rows, self._names[:2])
        if ions.frame.to_series(1).has_nulls():  # an error, unless the row is all empty
            return None
        samples = _names(self._table, text, spans[2:], n_rows, self._names[2:]) if self._layout.sample else None
        intensity = numbers[: n_rows * n_numbers].reshape(n_rows, n_numbers)
        return Rows(ions=ions, samples=samples, intensity=intensity, progress=chunk.progress)


def _names(table: Table, text: fields.Bytes, spans: fields.Places, n_rows: int, columns: list[str]) -> Names:
    codes = np.empty(n_rows, np.uint32)
    firsts = np.empty(n_rows, np.uint32)
    words = fields.overlapping_words(text)
    enough_slots = 1 << (2 * n_rows).bit_length()
    slots = np.zeros(min(enough_slots, _CACHED_SLOTS), np.int32)
    n_codes = fields.number_distinct(words, spans, n_rows, slots, codes, firsts)
    if n_codes < 0:
        slots = np.zeros(enough_slots, np.int32)
        n_codes = fields.number_distinct(words, spans, n_rows, slots, codes, firsts)
    texts = [table.as_names(_gather(text, of_column.take(firsts[:n_codes], axis=0))) for of_column in spans]
    return Names(pl.DataFrame(dict(zip(columns, texts, strict=True))), codes)


def _gather(text: fields.Bytes, spans: fields.Places) -> pl.Series:
    joined = np.empty(int((spans[:, 1] - spans[:, 0]).sum()) + len(spans), np.uint8)
    n_bytes = fields.join_fields(text, spans, joined)
    return pl.Series([joined[: n_bytes - 1].tobytes().decode()]).str.split("\0")[0]
