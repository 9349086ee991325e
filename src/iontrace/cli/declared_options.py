"""The options of a command, from the declarations of its settings."""

from argparse import ArgumentParser
from collections.abc import Mapping
from typing import Any, get_args

from iontrace.declared import Declared, declarations


def add_settings(parser: ArgumentParser, kind: type, default_means: Mapping[str, str] | None = None) -> None:
    """``default_means`` has the defaults that are this command's own."""
    groups: dict[str | None, Any] = {None: parser}
    for declared in declarations(kind):
        if not declared.has_flag:
            continue
        if declared.group not in groups:
            groups[declared.group] = parser.add_argument_group(declared.group)
        shown_default = (default_means or {}).get(declared.name) or _shown_default(declared)
        text = f"{declared.meaning} (default: {shown_default})" if shown_default else declared.meaning
        groups[declared.group].add_argument(declared.flag, help=text, **_how_to_read(declared))


def _shown_default(declared: Declared) -> str:
    default = declared.default
    if declared.default_means or default is None or default is False:
        return declared.default_means
    if isinstance(default, tuple):
        return " ".join(map(str, default))
    return f"{default:g}" if isinstance(default, float) else str(default)


def _how_to_read(declared: Declared) -> dict[str, Any]:
    kind, *other_kinds = declared.kinds
    if kind is bool:
        return {"action": "store_true"}
    if declared.choices:
        return {"choices": declared.choices}
    if other_kinds:
        return {"type": _number_or_word, "metavar": declared.metavar}
    if not declared.is_list:
        return {"type": kind if kind in (int, float) else None, "metavar": declared.metavar}
    if (of_item := get_args(kind)[0]) in (int, float):
        return {"type": of_item, "nargs": "+", "metavar": declared.metavar}
    return {"nargs": "+", "action": "extend", "metavar": declared.metavar}


def _number_or_word(text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text
