"""From a command line, and the file of settings that it may name, to a command's options."""

from argparse import ArgumentParser, _SubParsersAction
from collections.abc import Sequence
from typing import Any

from iontrace.cli import directlfq
from iontrace.cli.config import read_config


def parse(parser: ArgumentParser, argv: Sequence[str] | None) -> tuple[str | None, dict[str, Any]]:
    """What a command needs may come from the file too, so it is asked for only once that has been read."""
    (commands,) = (own.choices for own in parser._actions if isinstance(own, _SubParsersAction))
    needed = {
        name: [own for own in command._actions if own.required and own.nargs != "*"]
        for name, command in commands.items()
        if any(own.dest == "config" for own in command._actions)
    }
    for action in (action for own in needed.values() for action in own):
        action.required = False
    options = vars(parser.parse_args(argv))
    if (name := options.pop("command")) is None:
        return None, {}
    if name == "lfq":
        options = directlfq.translate(options)
    if "config" in options:
        options = read_config(options.pop("config"), name, commands) | options
    if lacking := [(own.option_strings or [own.metavar])[0] for own in needed.get(name, ()) if own.dest not in options]:
        commands[name].error(f"the following arguments are required: {', '.join(lacking)}")
    return name, options
