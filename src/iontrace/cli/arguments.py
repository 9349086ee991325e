"""From a command line, and the file of settings that it may name, to a command's options."""

from argparse import ArgumentParser, _SubParsersAction
from collections.abc import Sequence
from typing import Any

from iontrace.cli import directlfq
from iontrace.cli.config import read_config


def parse(parser: ArgumentParser, argv: Sequence[str] | None) -> tuple[str | None, dict[str, Any]]:
    """What a command needs may come from the file too, so it is asked for only once that has been read."""
    (commands,) = (action.choices for action in parser._actions if isinstance(action, _SubParsersAction))
    needed = {
        name: [action for action in command._actions if action.required and action.nargs != "*"]
        for name, command in commands.items()
        if any(action.dest == "config" for action in command._actions)
    }
    for actions in needed.values():
        for action in actions:
            action.required = False
    options = vars(parser.parse_args(argv))
    if (name := options.pop("command")) is None:
        return None, {}
    if name == "lfq":
        options = directlfq.translate(options)
    if "config" in options:
        options = read_config(options.pop("config"), name, commands) | options
    if lacking := [action for action in needed.get(name, ()) if action.dest not in options]:
        spellings = [(action.option_strings or [action.metavar])[0] for action in lacking]
        commands[name].error(f"the following arguments are required: {', '.join(spellings)}")
    return name, options
