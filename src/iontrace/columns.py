"""``--columns``: which column of a foreign table plays which role."""

from collections.abc import Collection, Iterable, Mapping

from iontrace.errors import InputError, listing

#: Roles and their columns, or texts like ``protein=Protein Group``.
Columns = Mapping[str, str] | Iterable[str]


def spell_columns(columns: Columns | None) -> tuple[str, ...]:
    """As texts in order of role, which is how settings hold them."""
    if isinstance(columns, Mapping):
        columns = [f"{role}={column}" for role, column in columns.items()]
    if isinstance(columns, str):
        return (columns,)
    return tuple(sorted(columns or ()))


def parse_columns(columns: Iterable[str], roles: Collection[str]) -> dict[str, str]:
    found: dict[str, str] = {}
    for text in columns:
        role, _, column = (part.strip() for part in text.partition("="))
        if role not in roles or not column or role in found:
            raise InputError(
                f"columns (--columns) has {text!r}. Give ROLE=COLUMN, once each for any of {listing(roles, 20)}."
            )
        found[role] = column
    return found
