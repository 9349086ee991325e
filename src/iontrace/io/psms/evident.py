"""Columns that no format asks for, but whose names or values say what they hold. Each is used, or named as unused."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import polars as pl

from iontrace.io.psms import notes
from iontrace.io.psms.decoy_marks import are_decoy_labels, are_truth_values, columns_of_labels, count_values
from iontrace.io.tables.table import Table, loose_name
from iontrace.notes import Note


class _Meaning(NamedTuple):
    #: The roles that serve one purpose, each with the names that are sure to mean it, separated by ``|``.
    names: Mapping[str, str]
    #: A pattern for names that may mean it, in lower case and without punctuation.
    resembles: str
    #: Without such a column, wrong PSMs may be accepted, or traced at a wrong mass.
    matters: bool = True
    #: Other roles that make it needless.
    unless: tuple[str, ...] = ()


_PEP_NAMES = "posterior_error_prob|posterior_error_probability|pep"
_MEANINGS = (
    _Meaning(
        {
            "decoy": "decoy|is_decoy|decoys|decoy_hit|reverse|is_reverse|reversed|target_decoy|decoy_target",
            "target": "is_target|target|label|td",
        },
        r"decoy|revers|^(?:is|psm)?(?:target|label)$",
        unless=("protein_kinds",),
    ),
    _Meaning(
        {"q_value": "q_value|q_val|q|psm_q_value|psm_q|spectrum_q|spectrum_q_value|percolator_q_value"},
        r"qval|fdr|^(?:peptide|protein)q$",
    ),
    _Meaning(
        {"e_value": f"e_value|expect|expectation|expectation_value|{_PEP_NAMES}"},
        r"^pep$|^[ep]val|specevalue|expect(?!ed)|posteriorerror|probability$|score$|xcorr",
        unless=("score",),
    ),
    _Meaning({"rank": "rank|hit_rank|psm_rank"}, r"^(?:hit|psm|match|searchengine|xcorr)?rank$"),
    _Meaning({"charge": "charge|z|precursor_charge|charge_state|assumed_charge"}, r"charge\d?$|^z$"),
    _Meaning({"run": "run|raw_file|file_name|spectrum_file"}, r"^(?:run|rawfile|filename)$", unless=("spectrum",)),
    _Meaning({"folder": "folder|directory|dir"}, r"folder$|directory$", matters=False),
    _Meaning(
        {"mass_shift": "mass_shift|massdiff"},
        r"^(?:delta|diff)mass(?:da)?$|^mass(?:shift|diff|offset)(?:da)?$",
        unless=("precursor_mass", "precursor_mh"),
    ),
)
#: A pattern for further names that a user may expect to count.
_ALSO_TELLING = (
    r"^(?:assigned|variable|var|fixed)?mod(?:ification)?s$|^modified(?:peptide|sequence)|^ptms?$|contaminant|"
    r"^(?:is)?mbr$|^passthreshold$|^channel$|^faims|^(?:ion|inverse)mobility|^(?:exp|obs|observed|precursor)(?:mass|mz)$"
)
#: These resemble a meaning, but are about something else: MaxQuant's transfers, a glycan, or Mascot's counts.
_UNRELATED = r"^matchq|^glycan|matched$"
#: Each of these has one value for a run.
_OF_A_RUN = r"(?:sample|experiment|condition|batch|plate|fraction|(?:bio)?replicate|(?:raw)?file)(?:name|id|path)?|path"
#: A hit's rank reaches this, or the number of spectra. A column that goes further numbers the rows.
_FEW_RANKS = 10


def evident_columns(table: Table, columns: Mapping[str, str], *, is_of_tool: bool) -> dict[str, str]:
    """By role, the further columns to read beside ``columns``."""
    found: dict[str, str] = {}
    for meaning in _MEANINGS:
        if _is_served(meaning, columns):
            continue
        candidates = (
            (role, column)
            for role, names in meaning.names.items()
            for column in map(table.find, names.split("|"))
            if column and column not in columns.values() and _holds(table, column, role)
        )
        if first := next(candidates, None):
            role, column = first
            found[role] = column
        elif "decoy" in meaning.names:
            spare = [column for column in table.columns if column not in columns.values()]
            labels = columns_of_labels(table, spare, is_of_tool=is_of_tool)
            if certain := next((column for column, is_certain in labels.items() if is_certain), None):
                found["decoy"] = certain
    return found


def unused_columns(table: Table, columns: Mapping[str, str], *, is_of_tool: bool) -> tuple[list[Note], list[Note]]:
    """Notes and warnings that name the telling columns beside ``columns``. A tool's table has many, by design."""
    spare = [column for column in table.columns if column not in columns.values()]
    spare = [column for column in spare if not re.search(_UNRELATED, loose_name(column))]
    noted: list[str] = []
    warnings = []
    for meaning in _MEANINGS:
        alike = [column for column in spare if re.search(meaning.resembles, loose_name(column))]
        if "decoy" in meaning.names and not _is_served(meaning, columns):
            alike = list(dict.fromkeys([*alike, *columns_of_labels(table, spare, is_of_tool=is_of_tool)]))
        if not alike:
            continue
        # Beside q-values a score only ranks the PSMs that share one.
        is_needless = "e_value" in meaning.names and "q_value" in columns
        if _is_served(meaning, columns) or is_needless or not meaning.matters:
            noted += alike
        else:
            roles = list(meaning.names)
            if "e_value" in roles:
                roles.append("score")
            warnings.append(notes.unused_psm_columns(alike, roles))
    noted += [column for column in spare if re.search(_ALSO_TELLING, loose_name(column))]
    if is_of_tool or not noted:
        return [], warnings
    return [notes.spare_psm_columns(list(dict.fromkeys(noted)))], warnings


def columns_of_runs(table: Table, columns: Mapping[str, str]) -> list[str]:
    """The columns beside ``columns`` that could tell two runs of one name apart."""
    spare = [column for column in table.columns if column not in (*columns.values(), *table.repeated)]
    return [column for column in spare if re.fullmatch(_OF_A_RUN, loose_name(column))]


def first_rank(table: Table, column: str) -> int:
    """That of a spectrum's best hit, in a column of no tool's."""
    return 0 if "0" in count_values(table, column) else 1


def _is_served(meaning: _Meaning, columns: Mapping[str, str]) -> bool:
    return any(role in columns for role in (*meaning.names, *meaning.unless))


def _holds(table: Table, column: str, role: str) -> bool:
    """A few names have other meanings too, which the values tell apart."""
    if role == "target" and loose_name(column) != "istarget":
        values = count_values(table, column)
        return are_decoy_labels(values) or (loose_name(column) == "target" and are_truth_values(values))
    if loose_name(column) == "pep":  # it may be short for peptide
        texts = pl.Series([value for value in count_values(table, column) if value], dtype=pl.String)
        return bool(texts.len() and texts.cast(pl.Float64, strict=False).is_between(0, 1).fill_null(False).all())
    if role == "rank":
        counts = count_values(table, column)
        counts.pop("", None)
        if not counts or not all(value.isdecimal() for value in counts):
            return False
        return max(map(int, counts)) <= max(_FEW_RANKS, counts[min(counts, key=int)])
    return True
