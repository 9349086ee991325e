"""Which format a table of PSMs has, and which of its columns plays which role."""

from collections.abc import Mapping
from typing import NamedTuple

from iontrace.errors import InputError, listing
from iontrace.io.psms.evident import evident_columns, unused_columns
from iontrace.io.psms.formats import FORMATS, GENERIC, Format
from iontrace.io.psms.notes import absent_psm_columns, recognised_psm_columns
from iontrace.io.tables.table import Table
from iontrace.notes import Note

#: A column that is given for one role of a pair also displaces that of the other.
_RIVALS = (("rt_seconds", "rt_minutes"), ("score", "e_value"), ("decoy", "target"))
#: In the generic table these are left to ``evident_columns``, which knows their other names and looks at the values.
_EVIDENT_ROLES = ("e_value", "decoy", "target", "rank")
_LEAST_SIGNATURE = 2


class Layout(NamedTuple):
    format: Format
    #: By role.
    columns: dict[str, str]
    #: The needs that no column meets.
    lacking: list[str]
    #: The roles whose columns have the format's own names.
    native: frozenset[str]
    notes: tuple[Note, ...] = ()
    warnings: tuple[Note, ...] = ()


def find_layout(table: Table, given: Mapping[str, str]) -> Layout:
    """The ``given`` columns take their roles in a tool's format too, whose conventions then hold."""
    mapped = _mapped(table, given)
    layout = _fitting_layout(table, mapped)
    if len(mapped) < len(given) and (mapped or not layout):
        absent = listing(name for role, name in given.items() if role not in mapped)
        raise InputError(
            f"{table.path}: --columns names {absent}, which the table lacks. It has {table.shown_columns()}. "
            "Correct --columns."
        )
    if layout is None:
        raise _unknown_table(table, mapped)
    for first, second in _RIVALS[1:]:
        if first in mapped and second in mapped:
            raise InputError(f"{table.path}: --columns gives both {first} and {second}. Give one of them.")

    is_of_tool = layout.format is not GENERIC
    evident = evident_columns(table, layout.columns, is_of_tool=is_of_tool)
    columns = layout.columns | evident
    notes, warnings = unused_columns(table, columns, is_of_tool=is_of_tool)
    if renamed := {role: column for role, column in evident.items() if column != role}:
        notes.insert(0, recognised_psm_columns(renamed))
    if given and not mapped:
        warnings.append(absent_psm_columns())
    return layout._replace(columns=columns, notes=tuple(notes), warnings=tuple(warnings))


def is_nearly_psms(table: Table, given: Mapping[str, str]) -> bool:
    """Whether it has some format's columns, or all but one."""
    mapped = _mapped(table, given)
    return any(len(_fit(table, format, mapped).lacking) < 2 for format in (GENERIC, *FORMATS))


def repeats_pepxml(table: Table) -> bool:
    return any(format.repeats_pepxml and _has_signature(table, format) for format in FORMATS)


def _fitting_layout(table: Table, mapped: Mapping[str, str]) -> Layout | None:
    """A tool's, if the table shows itself to be the tool's; or else the generic one."""
    generic = _fit(table, GENERIC, mapped)
    # Columns that were added to a tool's table to make it a generic one still say where each PSM belongs.
    added = {} if generic.lacking else {role: generic.columns[role] for role in generic.native & {"run", "q_value"}}
    tools = [_fit(table, format, added | dict(mapped)) for format in FORMATS]
    tools = [tool for tool in tools if not tool.lacking]
    signed = [tool for tool in tools if _has_signature(table, tool.format) and _is_mostly_native(table, tool.format)]
    if not signed and not generic.lacking:
        return generic
    whole = [tool for tool in tools if not _fit(table, tool.format, {}).lacking]
    return max(signed or whole, key=lambda layout: len(layout.native), default=None)


def _has_signature(table: Table, format: Format) -> bool:
    return len(set(map(table.find, format.signature.split("|"))) - {None}) >= _LEAST_SIGNATURE


def _is_mostly_native(table: Table, format: Format) -> bool:
    return 2 * len(_fit(table, format, {}).lacking) <= len(format.needs)


def _unknown_table(table: Table, mapped: Mapping[str, str]) -> InputError:
    generic = _fit(table, GENERIC, mapped)
    tools = [_fit(table, format, mapped) for format in FORMATS if _has_signature(table, format)]
    tools = [tool for tool in tools if _is_mostly_native(table, tool.format)]
    nearest = max([generic, *tools], key=lambda layout: len(layout.native) - len(layout.lacking))
    lacking = "; ".join(dict.fromkeys(_named(need, nearest.format) for need in nearest.lacking))
    name = "the generic PSM table" if nearest is generic else nearest.format.name
    return InputError(
        f"{table.path}: this is no known table of PSMs. The nearest format is {name}, of which it lacks "
        f"{lacking}. It has {table.shown_columns()}. Export those too, name their columns with --columns ROLE=COLUMN, "
        "or give the search's pepXML or mzIdentML."
    )


def _mapped(table: Table, given: Mapping[str, str]) -> dict[str, str]:
    return {role: column for role, name in given.items() if (column := table.find(name))}


def _fit(table: Table, format: Format, mapped: Mapping[str, str]) -> Layout:
    displaced = {rival for pair in _RIVALS if mapped.keys() & set(pair) for rival in pair}
    if format is GENERIC:
        displaced.update(_EVIDENT_ROLES)
    found = {role: table.first(*names.split("|")) for role, names in format.columns.items() if role not in displaced}
    native = {role: column for role, column in found.items() if column and mapped.get(role, column) == column}
    columns = native | dict(mapped)
    lacking = [need for need in format.needs if not columns.keys() & need.split("|")]
    return Layout(format=format, columns=columns, lacking=lacking, native=frozenset(native))


def _named(need: str, format: Format) -> str:
    roles = [role for role in need.split("|") if role in format.columns]
    names = " or ".join(repr(format.columns[role].partition("|")[0]) for role in roles)
    return names if format is GENERIC or roles[0] not in GENERIC.columns else f"{names} (the role {roles[0]})"
