"""The entry point of the spark-subdata command and of the spark-submit jobs."""

import argparse
import io
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from ..errors import SubdataError
from ..version import __version__
from .commands import COMMANDS
from .config import UsageError, add_flags, settings_from
from .outputs import OutputExistsError, check_output
from .sessions import start_spark_if_needed

_EXIT_CODES: dict[type, int] = {UsageError: 2, OutputExistsError: 4}
_BAD_INPUT = 3


def main(arguments: Sequence[str] | None = None, *, engine: str | None = None) -> int:
    """Run one command and return its exit code. ``engine`` is the default for --engine."""
    parser = argparse.ArgumentParser(
        prog="spark-subdata",
        description="Regression and estimation with valid standard errors on large tables.",
        epilog="Exit codes: 0 done, 1 unexpected failure, 2 bad flags or config, 3 bad input, 4 output exists.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, command in COMMANDS.items():
        add_flags(
            subparsers.add_parser(name, help=command.help, description=command.help, allow_abbrev=False),
            command.options,
        )
    flags = parser.parse_args(arguments)
    command = COMMANDS[flags.command]
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # An ASCII locale must not lose a finished fit.
    try:
        settings = ({"engine": engine} if engine else {}) | settings_from(flags, command.options)
        start_spark_if_needed(settings)
        check_output(settings)
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            command.run(settings)
    except SubdataError as error:
        print(f"spark-subdata: error: {error}", file=sys.stderr)
        return _EXIT_CODES.get(type(error), _BAD_INPUT)
    return 0


def _show_warning(message: Warning | str, *where: Any, **more: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)
