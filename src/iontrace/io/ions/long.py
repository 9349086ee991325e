"""A long ion table, turned from rows in any order into strips of samples.

Names are numbered as they come. Pairs of ion and intensity are put aside in blocks, each sorted by the number of
the sample, so that a strip takes one read from each block.
"""

from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from iontrace.io.design.design import refuse_key_names
from iontrace.io.ions.foreign_rows import ForeignRows
from iontrace.io.ions.layout import Layout
from iontrace.io.ions.rows import RowReader, Rows
from iontrace.io.ions.strips import EQUAL, EQUAL_WITHIN, PARTLY_MISSING, UNEQUAL, Budget, Contents, Strip, sort_keys
from iontrace.io.scratch import Scratch
from iontrace.io.tables.table import Table
from iontrace.jit import frozen, kernel

Codes = NDArray[np.uint32]

#: What a row takes in the scratch file.
ROW_BYTES = 8
#: What a row takes in memory before it is sorted.
_HELD_BYTES = 12
_UNSEEN = -1


class _Coded(NamedTuple):
    sample: Codes
    ion: Codes
    #: The bits of the intensity.
    intensity: Codes
    is_last: bool


class _Block(NamedTuple):
    offset: int
    #: The samples that have rows in this block, ascending.
    samples: Codes
    #: Where the rows of each start, and where those of the last one end.
    starts: Codes


class _Numbering:
    """Numbers for names, from 0 up, which threads may ask for at once."""

    def __init__(self) -> None:
        self._categories = pl.Categories.random()
        self._dtype = pl.Categorical(self._categories)
        # Polars forgets the categories as soon as no series has them.
        self._keeper = pl.Series(dtype=self._dtype)

    def number(self, names: pl.Series) -> Codes:
        return names.cast(self._dtype).to_physical().to_numpy()

    def names(self) -> pl.Series:
        """In order of number. Threads that meet the same new name may leave a number unused, which is null."""
        return self._categories.to_series().replace("", None)


def read_long(
    table: Table, layout: Layout, reader: RowReader | ForeignRows, scratch: Scratch, budget: Budget
) -> Contents:
    sample_numbers = _Numbering()
    ion_numbers = _Numbering()

    def encode(rows: Rows) -> _Coded:
        assert rows.samples
        return _Coded(
            sample=sample_numbers.number(rows.samples.frame.to_series()).take(rows.samples.codes),
            ion=ion_numbers.number(_join_keys(rows.ions.frame)).take(rows.ions.codes),
            intensity=rows.intensity.reshape(-1).view(np.uint32),
            is_last=rows.progress == 1,
        )

    blocks: list[_Block] = []
    held: list[_Coded] = []
    n_held = 0
    for coded in reader.map(encode, budget.piece_bytes, budget.workers):
        held.append(coded)
        n_held += coded.sample.size
        if n_held and (coded.is_last or n_held * _HELD_BYTES >= budget.block_bytes):
            blocks.append(_put_aside(held, scratch))
            held = []
            n_held = 0

    names = sample_numbers.names()
    used = names.is_not_null().arg_true().to_numpy()
    written = names.drop_nulls()
    names = pl.Series(layout.sample_names(written.to_list()), dtype=pl.String)
    samples = names.sort().to_list()
    sample_places = np.argsort(names.arg_sort().to_numpy())
    refuse_key_names(table.path, samples)
    ions, ion_places = sort_keys(_split_keys(ion_numbers.names()))
    sums = layout.repeats == "sum"

    def read_strip(start: int, stop: int) -> Strip:
        intensity = np.full((stop - start, ions.height), _UNSEEN, np.float64 if sums else np.float32)
        agreement = np.zeros(intensity.shape, np.uint8)  # takes no memory until it is written to
        wanted = used[start:stop]
        n_merged = n_without_protein = 0
        for block in blocks:
            first = block.samples.searchsorted(wanted[0])
            end = block.samples.searchsorted(wanted[-1], "right")
            if first < end:
                starts = block.starts[first : end + 1].astype(np.int64)
                offset = block.offset + ROW_BYTES * int(starts[0])
                n_words = 2 * int(starts[-1] - starts[0])
                pairs = scratch.read(offset, n_words, np.uint32)
                rows = wanted.searchsorted(block.samples[first:end])
                values = pairs.view(np.float32)
                starts = starts - starts[0]
                n_repeats, n_unassigned = _combine(pairs, values, rows, starts, ion_places, sums, intensity, agreement)
                n_merged += n_repeats
                n_without_protein += n_unassigned
        return Strip(
            samples=sample_places[start:stop],
            intensity=intensity.astype(np.float32, copy=False),
            n_merged=n_merged,
            n_without_protein=n_without_protein,
            agreement=agreement if n_merged else None,
        )

    return Contents(
        samples=samples,
        ions=ions,
        n_rows=scratch.size // ROW_BYTES,
        n_without_protein=0,
        n_merged=0,
        read_strip=read_strip,
        written_samples=written.gather(names.arg_sort()).to_list(),
    )


def _join_keys(names: pl.DataFrame) -> pl.Series:
    """One text for a protein and ion. The protein's length comes first, since names may hold any character."""
    protein = pl.nth(0).fill_null("")
    return names.select(pl.concat_str(protein.str.len_chars(), pl.lit(":"), protein, pl.nth(1))).to_series()


def _split_keys(keys: pl.Series) -> pl.DataFrame:
    parts = keys.str.splitn(":", 2).struct.unnest()
    length = pl.nth(0).cast(pl.Int64)
    joined = pl.nth(1)
    return parts.select(protein=pl.when(length > 0).then(joined.str.slice(0, length)), ion=joined.str.slice(length))


def _put_aside(pieces: list[_Coded], scratch: Scratch) -> _Block:
    counts = np.zeros(max(int(piece.sample.max(initial=0)) for piece in pieces) + 1, np.int64)
    for piece in pieces:
        counts += np.bincount(piece.sample, minlength=counts.size)
    present = np.flatnonzero(counts)
    ends = np.cumsum(counts)
    pairs = np.empty((ends[-1], 2), np.uint32)
    places = ends - counts
    for piece in pieces:
        _sort_into(piece.sample, piece.ion, frozen(piece.intensity, np.uint32), places, pairs)
    block = _Block(
        offset=scratch.size, samples=present.astype(np.uint32), starts=np.r_[0, ends[present]].astype(np.uint32)
    )
    scratch.append(pairs)
    return block


@kernel
def _sort_into(sample: Codes, ion: Codes, intensity: Codes, places: NDArray[np.int64], pairs: Codes) -> None:
    for row in range(sample.size):
        place = places[sample[row]]
        pairs[place, 0], pairs[place, 1] = ion[row], intensity[row]
        places[sample[row]] = place + 1


@kernel
def _combine(
    codes: Codes,
    values: NDArray[np.float32],
    rows: NDArray[np.int64],
    starts: NDArray[np.int64],
    ion_places: NDArray[np.int64],
    sums: bool,
    intensity: NDArray[Any],
    agreement: NDArray[np.uint8],
) -> tuple[int, int]:
    """``codes`` and ``values`` are views of the same pairs. Counts the repeats, and the rows without a protein.

    Sums are taken in double precision, so that the order of rows does not show.
    """
    n_merged = n_without_protein = 0
    for sample in range(rows.size):
        known = intensity[rows[sample]]
        for pair in range(starts[sample], starts[sample + 1]):
            # The scratch file is checked only when all of it has been read, so a code may be anything.
            ion = ion_places[codes[2 * pair]] if codes[2 * pair] < ion_places.size else -1
            if ion < 0:
                n_without_protein += 1
                continue
            value = values[2 * pair + 1] if values[2 * pair + 1] > 0 else np.float32(0)
            if known[ion] != _UNSEEN:
                n_merged += 1
                level = EQUAL
                if not sums and abs(value - known[ion]) > EQUAL_WITHIN * value:
                    level = UNEQUAL if min(value, known[ion]) > 0 else PARTLY_MISSING
                agreement[rows[sample], ion] = max(agreement[rows[sample], ion], level)
            known[ion] = max(known[ion], 0) + value if sums else max(known[ion], value)
    return n_merged, n_without_protein
