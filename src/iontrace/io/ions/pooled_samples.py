"""Samples of a long table that share a name: a column such as the condition or folder gives one sample two values.

Their ions may all differ, so that no repeated row shows them.
"""

import re
from collections.abc import Mapping

import polars as pl

from iontrace.errors import InputError, listing
from iontrace.io.ions import notes
from iontrace.io.ions.column_meanings import is_among, meaning_of
from iontrace.io.ions.layout import Layout
from iontrace.io.ions.roles import CHANNEL_MARK
from iontrace.io.tables.table import Table, loose_name

#: For each column: the distinct rows of ``sample``, ``fraction`` and its ``value``.
SampleValues = dict[str, pl.DataFrame]

#: The names of columns in which the fractions of a sample differ.
_OF_A_RUN = re.compile(r"file|run|injection|well|^rlabel$")
_NO_VALUE = ["NA", "N/A", "NaN", "nan", "null"]


class PooledSamples:
    """Threads may ask for the ``values`` of their pieces at once; one of them passes these on to ``check``."""

    def __init__(self, table: Table, layout: Layout) -> None:
        self._table = table
        self._seen: SampleValues = {}
        self._warned = set[str]()
        self._by_format: list[str] = []
        self._by_name: list[str] = []
        self._fraction: str | None = None
        self._has_channel = bool(layout.match and "channel" in layout.match.roles)
        match = layout.match
        used = layout.used
        # Where rows are summed, a user who names the column of samples has asked for them to be pooled.
        if layout.sample is None or (match and "sample" in match.given and layout.repeats == "sum"):
            return

        others = [name for name in table.plain_columns if name not in used and meaning_of(name) == "sample"]
        self._fraction = next(filter(_is_fraction, others), None)
        if match:
            self._by_format = [name for name in table.find_all(*match.format.one_per_sample) if name not in used]
            others = [name for name in others if not is_among(name, match.format.may_differ)]
        self._by_name = [name for name in others if name not in self._by_format and not _is_fraction(name)]

    @property
    def columns(self) -> list[str]:
        """The columns that ``values`` needs."""
        checked = [*self._by_format, *self._by_name]
        return [*checked, self._fraction] if checked and self._fraction else checked

    def values(self, frame: pl.DataFrame, sample: pl.Expr, columns: Mapping[str, pl.Expr]) -> SampleValues:
        """Each sample's distinct values in a piece. ``sample`` is null in the rows that do not count."""
        found = {}
        for name in [*self._by_format, *self._by_name]:
            fraction = pl.lit("")
            if self._fraction and (name in self._by_format or _is_of_a_run(name)):
                fraction = columns[self._fraction].fill_null("")
            rows = frame.select(sample=sample, fraction=fraction, value=columns[name]).drop_nulls()
            # Long paths are compared much faster by their hashes.
            hashes = pl.col("sample").hash(0) ^ pl.col("fraction").hash(1) ^ pl.col("value").hash(2)
            distinct = rows[rows.select(hashes.arg_unique()).to_series()]
            found[name] = distinct.filter(~pl.col("value").is_in(_NO_VALUE))
        return found

    def check(self, found: SampleValues) -> None:
        """Refuse a sample with two values. Where these may be its fractions, the table gets a note instead."""
        for name, values in found.items():
            if name in self._warned:
                continue
            seen = pl.concat([self._seen.get(name, values), values]).unique()
            self._seen[name] = seen
            clashes = seen.filter(pl.struct("sample", "fraction").is_duplicated()).sort(seen.columns)
            if clashes.height:
                self._report(name, clashes)

    def _report(self, column: str, clashes: pl.DataFrame) -> None:
        sample, fraction, _ = clashes.row(0)
        sample = sample.replace(CHANNEL_MARK, "_")
        may_be_channel = column in self._by_name and not self._has_channel
        may_be_fractions = column not in self._by_format and not self._fraction and _is_of_a_run(column)
        if may_be_fractions:
            self._warned.add(column)
            warning = notes.pooled_runs_of_sample(sample=sample, column=column, may_be_channel=may_be_channel)
            self._table.add_note(warning)
            return

        place = f"the sample {sample!r}"
        if fraction:
            place = f"fraction {fraction} of {place}"
        message = (
            f"{self._table.path}: {place} has rows that differ in {column!r}: {listing(clashes['value'].head(2))}. "
            f"They would be pooled. Pass {notes.option_to_split_sample(column, may_be_channel)}."
        )
        if column not in self._by_format:
            message += " To have them merged, remove the column."
        raise InputError(message)


def _is_fraction(column: str) -> bool:
    return "fraction" in loose_name(column)


def _is_of_a_run(column: str) -> bool:
    return bool(_OF_A_RUN.search(loose_name(column)))
