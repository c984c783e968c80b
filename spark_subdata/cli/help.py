"""A command's flags, and its help: the options in groups, with their choices and defaults, and an example."""

import argparse
import inspect
import textwrap
from collections.abc import Collection
from typing import Any

from . import options
from .commands import Command
from .config import flag_of

_GROUPS: dict[str, Collection[str]] = {
    "input": [*options.INPUT, *options.SAVED],
    "method": options.METHOD,
    "output": [*options.OUTPUT, *options.JOB],
    "running": options.RUNNING,
}
_CONFIG = "TOML file with any of these options, spelt with underscores; flags override it"


class _Formatter(argparse.RawDescriptionHelpFormatter):
    """It leaves the example on one line, and wraps no choice at its hyphen."""

    def _split_lines(self, text: str, width: int) -> list[str]:
        return textwrap.wrap(text, width, break_on_hyphens=False)


def add_command(subparsers: "argparse._SubParsersAction[Any]", name: str, command: Command) -> None:
    parser = subparsers.add_parser(
        name,
        help=command.help,
        usage=f"spark-subdata {name} [options]",
        description=f"{command.help[0].upper()}{command.help[1:]}.",
        epilog=f"example:\n  spark-subdata {name} {command.example}",
        formatter_class=_Formatter,
        allow_abbrev=False,
    )
    parser.add_argument("--config", metavar="FILE", help=_CONFIG)
    for title, members in _GROUPS.items():
        group = parser.add_argument_group(title)
        for option in filter(members.__contains__, command.options):
            group.add_argument(flag_of(option), help=_described(option, command), **_how_parsed(option))


def _how_parsed(name: str) -> dict[str, Any]:
    types = options.ALL[name].types
    if types == (bool,):
        return {"action": argparse.BooleanOptionalAction}
    if list in types:
        return {"nargs": "+", "action": "extend"}
    return {"action": "append", "metavar": "KEY=VALUE"} if dict in types else {}


def _described(name: str, command: Command) -> str:
    option = options.ALL[name]
    choices = command.choices.get(name, option.choices)
    text = command.meanings.get(name, option.help) + (f": {', '.join(choices)}" if choices else "")
    parameters = inspect.signature(command.function).parameters if command.function else {}
    default = parameters[name].default if name in parameters else option.default
    if default is inspect.Parameter.empty:
        return f"{text} (required)"
    if default in (None, ()):
        return text
    return f"{text} (default: {('on' if default else 'off') if isinstance(default, bool) else default})"
