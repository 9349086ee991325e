"""``--config``: a command's options, from a TOML file."""

import tomllib
from argparse import Action, ArgumentParser, ArgumentTypeError
from collections.abc import Collection, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from iontrace.errors import InputError, listing
from iontrace.io.files import read_utf8

_NUMBERS: dict[object, tuple[tuple[type, ...], str]] = {
    int: ((int,), "a whole number"),
    float: ((int, float), "a number"),
}


def read_config(path: Path, command: str, parsers: Mapping[str, ArgumentParser]) -> dict[str, Any]:
    """The keys at the top, and over them those of the command's table. Other commands' tables are checked too."""
    try:
        top = tomllib.loads(read_utf8(path).decode())
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f'{path}: this is not TOML: {error}. Write lines like method = "maxlfq".') from None
    tables = {name: top.pop(name) for name in parsers if isinstance(top.get(name), dict)}
    checked = {name: _options(path, table, name, parsers) for name, table in tables.items()}
    return _options(path, top, command, parsers) | checked.get(command, {})


def _options(path: Path, table: dict[str, Any], command: str, parsers: Mapping[str, ArgumentParser]) -> dict[str, Any]:
    known = _actions(parsers[command])
    options = dict[str, Any]()
    for key, value in table.items():
        name = key.replace("-", "_")
        if name not in known:
            others = [other for other, parser in parsers.items() if name in _actions(parser)]
            raise InputError(f"{path}: {key!r} is no setting of `{command}`. {_remedy(name, known, others)}")
        try:
            options[name] = _value(known[name], value)
        except (ValueError, ArgumentTypeError) as error:
            raise InputError(f"{path}: {key} is {value!r}, but must be {error}. Correct it.") from None
    return options


def _actions(parser: ArgumentParser) -> dict[str, Action]:
    """By the names of the Python arguments. Other tools' spellings of an option are no settings."""
    return {
        action.dest: action
        for action in parser._actions
        if action.dest not in ("help", "config") and not any("_" in flag for flag in action.option_strings[:1])
    }


def _remedy(name: str, known: Collection[str], others: list[str]) -> str:
    if others:
        return f"Put it under [{others[0]}]."
    near = get_close_matches(name, known, 1)
    return f"Did you mean {near[0]!r}?" if near else "Remove it; the settings are the options in --help."


def _value(action: Action, value: Any) -> Any:
    if action.nargs == 0:
        if not isinstance(value, bool):
            raise ValueError("true or false")
        return value
    if action.nargs not in ("+", "*"):
        return _single(action, value)
    if action.dest == "columns" and isinstance(value, dict):
        value = [f"{role}={column}" for role, column in value.items()]
    items = value if isinstance(value, list) else [value]
    return [_single(action, item) for item in items]


def _single(action: Action, value: Any) -> Any:
    text = (str, int, float) if action.dest in ("fill_ions", "memory") else (str,)
    kinds, expected = _NUMBERS.get(action.type, (text, "text in quotes"))
    if type(value) not in kinds:
        raise ValueError(expected)
    if action.choices and value not in action.choices:
        raise ValueError(f"one of {listing(action.choices, 20)}")
    return action.type(value) if callable(action.type) else value
