"""Which columns of a wide ion table are samples, and which hold text, charges or the means of groups."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iontrace.errors import InputError
from iontrace.io.files import run_name
from iontrace.io.ions import notes
from iontrace.io.ions.column_meanings import is_annotation, is_property, meaning_of, meaningfully_named
from iontrace.io.ions.roles import CHANNEL_MARK, IonFormat
from iontrace.io.tables.table import Piece, Table
from iontrace.notes import Note

_UNLIKELY_SAMPLES = {
    *("charge", "id", "index", "intensity", "length", "mass", "m/z", "mz", "q_value", "rt", "run", "sample", "score"),
    *("average", "mean", "median", "sum", "total"),
}
#: A number, or what was meant for one, such as ``12O0`` and ``<5``. It has at most two letters in a row.
_NUMBER_LIKE = re.compile(r"^[-+<>]?[.,]?[0-9](?:[A-Za-z]{0,2}[^A-Za-z])*[A-Za-z]{0,2}$")
_PROBABILITY = re.compile(r"0([.,]\d*)?|1([.,]0*)?|[\d.,]+e-\d+|[.,]\d+|0[.,]?0*e\+?0+|1[.,]?0*e\+?0+", re.IGNORECASE)
_FLAG = re.compile(r"-?[01]([.,]0*)?|\D+")
#: What the cells of a column must be like, if it is to mean what its name says.
_CELLS_OF = {
    "charge": re.compile(r"[-+]?\d\+?([.,]0*)?"),
    "q_value": _PROBABILITY,
    "probability": _PROBABILITY,
    "decoy": _FLAG,
    "target": _FLAG,
    "contaminant": _FLAG,
    "count": re.compile(r"\d{1,2}([.,]0*)?"),
}
#: A sample may have such a name and such values, but then so have the others.
_NEED_LARGE_NUMBERS = ("probability", "count", "target")
#: Columns that describe ions stand before or after the samples. So many at each end are looked at.
_OUTER_COLUMNS = 50
#: No sample's largest value is below this number, and so many times below the typical value of the table.
_SMALL_NUMBER = 100
_SMALL_FACTOR = 100
#: The meanings of columns that only a long table has, and how they number samples or channels.
_NAMING = ("sample", "channel")
_COUNT = re.compile(r"\d{1,2}")
_STATISTIC = re.compile(r"(.*[\W_])?(mean|avg|average|median|stdev)([\W_].*)?|cv|sd", re.IGNORECASE)
_GROUP = re.compile(r"group[\W_]?\w{1,2}", re.IGNORECASE)
_TOTAL = re.compile(r"total|sum", re.IGNORECASE)
#: Tools round the means and sums that they write.
_ROUNDING = 0.01


class FurtherColumns(NamedTuple):
    samples: list[str]
    #: Columns with text in their first rows.
    text: list[str]
    #: Columns of charges, q-values, flags and counts.
    evident: list[str]


def columns_like(table: Table, pattern: str) -> dict[str, str]:
    """The columns that fit a pattern, with what stands for its ``*`` in each."""
    before, _, after = (re.sub(r"[\W_]+", r"[\\W_]{1,2}", part) for part in pattern.partition("*"))
    after = after.removesuffix(r"[\W_]{1,2}") + r"[\W_]*" if after else ""
    # Spectronaut numbers its columns.
    like = re.compile(rf"{before}(?:\[\d+\] )?(.+?){after}", re.IGNORECASE)
    return {name: match[1] for name in table.columns if (match := like.fullmatch(name))}


def samples_like(table: Table, pattern: str, taken: set[str | None], form: IonFormat) -> dict[str, str]:
    """Each column that fits a format's pattern, with its sample. The ``taken`` ones have other roles."""
    found = {column: sample for column, sample in columns_like(table, pattern).items() if column not in taken}
    if form.samples_between:
        found = _between(table, found, form.samples_between, needs_bounds=pattern == "*")
    fitting = set(found.values())

    def is_sample(name: str) -> bool:
        other = re.fullmatch(form.not_samples, name, re.IGNORECASE)
        return other is None or bool(other.lastindex and other[1] not in fitting)

    found = {column: sample for column, sample in found.items() if is_sample(sample)}
    # MaxQuant gives labelled samples by channel, beside their sums over channels and over samples.
    if {"L", "H"} <= set(found.values()):
        split = {column: re.fullmatch(r"([LMH])\W(.+)", sample) for column, sample in found.items()}
        return {column: f"{parts[2]}{CHANNEL_MARK}{parts[1]}" for column, parts in split.items() if parts} or found
    return found


def sort_further_columns(table: Table, columns: Sequence[str]) -> FurtherColumns:
    """Tell samples from columns of text, q-values, flags and the like, where any further column may be a sample."""
    doubtful = {*meaningfully_named(columns), *table.without_plain_numbers(columns)}.difference(table.repeated)
    meanings = {name: meaning_of(name) for name in columns if name in doubtful}
    text = []
    evident = []
    numbering = []
    for name, cells in table.first_cells(list(meanings)).items():
        filled = list(filter(None, cells))
        cell_pattern = _CELLS_OF.get(meanings[name] or "")
        is_evident = cell_pattern is not None and all(map(cell_pattern.fullmatch, filled))
        # 'z' and 'q' may well be samples.
        if is_evident and (len(name) == 1 or meanings[name] in _NEED_LARGE_NUMBERS):
            is_evident = bool(filled) and _has_large_numbers(table, columns)
        if is_evident:
            evident.append(name)
        elif _holds_text(name, filled):
            text.append(name)
        elif meanings[name] in _NAMING and filled and all(map(_COUNT.fullmatch, filled)):
            numbering.append(name)
    naming = [name for name in text if meanings[name] in _NAMING]
    if numbering and _has_large_numbers(table, [name for name in columns if name not in numbering]):
        naming += numbering
    if naming:
        raise InputError(
            f"{table.path}: the column {naming[0]!r} seems to name each row's {meanings[naming[0]]}, but in a wide "
            "table the columns are the samples. If the table is long, pass --columns sample=… intensity=…; "
            "or else remove the column."
        )
    no_samples = {*text, *evident}
    return FurtherColumns(samples=[name for name in columns if name not in no_samples], text=text, evident=evident)


def refuse_numbers_in(table: Table, text_columns: Sequence[str], piece_bytes: int) -> None:
    """A sample whose first values are words, such as ``n.d.``, must not be lost as a column of text."""
    columns = [name for name in text_columns if not _is_text_by_name(name)]
    if not columns:
        return

    def count_rows(piece: Piece) -> int:
        frame = table.read_piece(piece, {}, columns)
        for cells in frame:
            table.refuse(
                cells,
                cells.str.contains(_NUMBER_LIKE.pattern),
                "The column's first rows are text. If it is a sample, empty those cells; or else remove it.",
            )
        return frame.height

    sum(table.map(count_rows, int, table.pieces(piece_bytes, len(columns))))


def summary_columns(table: Table, samples: Mapping[str, str], form: IonFormat) -> list[str]:
    """The columns that sum up the others. ``samples`` maps each column that a pattern took to its sample's name."""
    summaries = [column for column, name in samples.items() if _STATISTIC.fullmatch(name) and run_name(name) == name]
    suspects = [column for column, name in samples.items() if _GROUP.fullmatch(name) or _TOTAL.fullmatch(name)]
    if form.samples_between:
        # PEAKS names runs by their files, and gives an m/z for each. Groups may have any name.
        with_mz = set(columns_like(table, "* m/z").values())
        runs = {column for column, name in samples.items() if name in with_mz}
        if runs:
            return [column for column in samples if column not in runs]
        if any(run_name(name) != name for name in samples.values()):
            suspects = [column for column, name in samples.items() if run_name(name) == name]
    others = [column for column in samples if column not in {*summaries, *suspects}]
    if not others:
        return []
    if suspects:
        first_cells = table.first_cells([*others, *suspects])
        numbers = {column: list(map(_as_number, cells)) for column, cells in first_cells.items()}
        rows = list(zip(*(numbers[column] for column in others), strict=True))
        for column in suspects:
            follows = _is_sum if _TOTAL.fullmatch(samples[column]) else _is_within
            if any(numbers[column]) and all(map(follows, numbers[column], rows)):
                summaries.append(column)
    return list(dict.fromkeys(summaries))


def odd_samples(table: Table, samples: Mapping[str, str], checks_values: bool) -> list[Note]:
    """A warning, if a sample has the name or the values of another kind of column. ``samples`` are by column."""
    columns = list(samples)
    outer = list(dict.fromkeys(columns[:_OUTER_COLUMNS] + columns[-_OUTER_COLUMNS:]))
    suspects = {column for column in outer if _describes_ions(samples[column])}
    if checks_values:
        suspects.update(_of_small_numbers(table, outer))
    odd = [name for column, name in samples.items() if column in suspects or name.lower() in _UNLIKELY_SAMPLES]
    return [notes.unlikely_sample_columns(samples=odd).about_file(table.path)] if odd else []


def first_values(table: Table, columns: Sequence[str]) -> NDArray[np.float64]:
    """The first rows, by row and column, with 0 for what is no intensity."""
    values = np.array([list(map(_as_number, cells)) for cells in table.first_cells(columns).values()], np.float64)
    return np.where(np.isfinite(values) & (values > 0), values, 0).T


def _describes_ions(name: str) -> bool:
    return is_property(name) or (len(name) > 1 and meaning_of(name) in ("q_value", "probability", "count"))


def _of_small_numbers(table: Table, columns: Sequence[str]) -> list[str]:
    values = first_values(table, columns)
    largest = values.max(axis=0, initial=0)
    large = values[:, largest >= _SMALL_NUMBER]
    if not large.size:
        return []
    limit = min(_SMALL_NUMBER, np.median(large[large > 0]) / _SMALL_FACTOR)
    return [column for column, value in zip(columns, largest, strict=True) if 0 < value <= limit]


def _between(table: Table, found: dict[str, str], bounds: tuple[str, str], needs_bounds: bool) -> dict[str, str]:
    before, after = map(table.find, bounds)
    if needs_bounds and not (before and after):
        return {}
    start = table.places[before] if before and after else -1
    stop = table.places[after] if after else math.inf
    return {column: sample for column, sample in found.items() if start < table.places[column] < stop}


def _is_text_by_name(column: str) -> bool:
    return is_annotation(column) or meaning_of(column) in ("modifications", "ion")


def _holds_text(column: str, filled: list[str]) -> bool:
    if _is_text_by_name(column):  # a spreadsheet turns some genes into numbers
        return 2 * sum(not _NUMBER_LIKE.match(cell) for cell in filled) > len(filled)
    return bool(filled) and not any(map(_NUMBER_LIKE.match, filled))


def _has_large_numbers(table: Table, columns: Sequence[str]) -> bool:
    """Whether the first rows have a number that no charge or count comes near."""
    return any(_as_number(cell) >= 100 for cells in table.first_cells(columns).values() for cell in cells)


def _as_number(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return 0


def _is_sum(value: float, others: Sequence[float]) -> bool:
    return math.isclose(value, sum(others), rel_tol=_ROUNDING)


def _is_within(value: float, others: Sequence[float]) -> bool:
    return min(others) * (1 - _ROUNDING) <= value <= max(others) * (1 + _ROUNDING)
