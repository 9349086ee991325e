"""Which format a table of PSMs has, and which of its columns plays which role."""

from collections.abc import Mapping
from typing import NamedTuple

from iontrace.errors import InputError, listing
from iontrace.io.psms.formats import FORMATS, GENERIC, Format
from iontrace.io.table import Table

#: A column that is given for a role also displaces these.
_RIVALS = {"rt_seconds": "rt_minutes", "rt_minutes": "rt_seconds", "score": "error"}


class Layout(NamedTuple):
    format: Format
    #: By role.
    columns: dict[str, str]
    #: The needs that no column meets.
    lacking: list[str]
    #: How many columns have the format's own names.
    likeness: int


def find_layout(table: Table, given: Mapping[str, str]) -> tuple[Layout, tuple[str, ...]]:
    """With warnings. The ``given`` columns take their roles in a tool's format too, whose conventions then hold."""
    mapped = _mapped(table, given)
    generic, *tools = (_fit(table, format, mapped) for format in (GENERIC, *FORMATS))
    tools = [tool for tool in tools if 2 * tool.likeness >= len(tool.format.needs)]
    is_generic = not _fit(table, GENERIC, {}).lacking
    fitting = [layout for layout in ([generic] if is_generic else [*tools, generic]) if not layout.lacking]
    has = f"It has {table.shown_columns()}."
    if len(mapped) < len(given) and (mapped or not fitting):
        absent = listing(name for role, name in given.items() if role not in mapped)
        raise InputError(f"{table.path}: --columns names {absent}, which the table lacks. {has} Correct --columns.")
    if fitting:
        unused = ("The table has none of the columns that --columns names, and was read without them.",)
        return max(fitting, key=lambda layout: layout.likeness), unused if given and not mapped else ()

    tools = [tool for tool in tools if 2 * len(tool.lacking) < len(tool.format.needs)]
    nearest = max([generic, *tools], key=lambda layout: layout.likeness - len(layout.lacking))
    lacking = "; ".join(dict.fromkeys(_named(need, nearest.format) for need in nearest.lacking))
    name = "the generic PSM table" if nearest is generic else nearest.format.name
    raise InputError(
        f"{table.path}: this is no known table of PSMs. The nearest format is {name}, of which it lacks "
        f"{lacking}. {has} Export those too, name their columns with --columns ROLE=COLUMN, "
        "or give the search's pepXML or mzIdentML."
    )


def is_nearly_psms(table: Table, given: Mapping[str, str]) -> bool:
    """Whether it has some format's columns, or all but one."""
    mapped = _mapped(table, given)
    return any(len(_fit(table, format, mapped).lacking) < 2 for format in (GENERIC, *FORMATS))


def _mapped(table: Table, given: Mapping[str, str]) -> dict[str, str]:
    return {role: column for role, name in given.items() if (column := table.find(name))}


def _fit(table: Table, format: Format, mapped: Mapping[str, str]) -> Layout:
    found = {role: table.first(*names.split("|")) for role, names in format.columns.items()}
    own = {role: column for role, column in found.items() if column}
    displaced = {_RIVALS.get(role) for role in mapped}
    columns = {role: column for role, column in own.items() if role not in displaced} | dict(mapped)
    lacking = [need for need in format.needs if not columns.keys() & need.split("|")]
    return Layout(format, columns, lacking, len(own))


def _named(need: str, format: Format) -> str:
    roles = [role for role in need.split("|") if role in format.columns]
    names = " or ".join(repr(format.columns[role].partition("|")[0]) for role in roles)
    return names if format is GENERIC or roles[0] not in GENERIC.columns else f"{names} (the role {roles[0]})"
