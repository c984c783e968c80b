"""The entry point of the spark-subdata command and of the spark-submit jobs."""

from __future__ import annotations

import argparse
import io
import re
import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from ..doubts import ValidityWarning
from ..errors import SubdataError
from ..redaction import HIDDEN, without_secrets
from ..sources.files.options import is_secret
from ..version import __version__
from .commands import COMMANDS
from .config import UsageError, settings_from
from .help import add_command
from .outputs import OutputExistsError, check_output
from .sessions import start_spark_if_needed

_EXIT_CODES: dict[type, int] = {UsageError: 2, OutputExistsError: 4}
_UNEXPECTED = 1
_BAD_INPUT = 3
_DOUBTED = 5
_FLAG = re.compile(r"--[a-z][a-z_-]*(?==|$)")
# What argparse quotes, unless it could be a command's name.
_QUOTED_VALUE = re.compile(r"""(?<=choice: )(?!'[a-z_-]{1,12}')['"].*['"](?= \(choose)|(?<=argument )['"].*""")


class _Parser(argparse.ArgumentParser):
    """A parser whose errors name flags but quote no value, since a misplaced one may be a secret."""

    def error(self, message: str) -> NoReturn:
        super().error(without_secrets(_QUOTED_VALUE.sub(HIDDEN, message)))

    def flags_of(self, arguments: Sequence[str]) -> argparse.Namespace:
        flags, unknown = self.parse_known_args(arguments)
        if unknown:
            shown = [flag[0] if (flag := _FLAG.match(word)) else HIDDEN for word in unknown]
            hint = " Each KEY=VALUE needs a flag of its own." if HIDDEN in shown else ""
            self.error(f"unrecognized arguments: {' '.join(shown)}.{hint}")
        return flags


def main(arguments: Sequence[str] | None = None, *, engine: str | None = None) -> int:
    """Run one command and return its exit code. ``engine`` is the default for --engine."""
    arguments = sys.argv[1:] if arguments is None else arguments
    flags = _parser().flags_of(arguments)
    command = COMMANDS[flags.command]
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # An ASCII locale must not lose a finished fit.
    try:
        settings = ({"engine": engine} if engine else {}) | settings_from(flags, command.options)
        start_spark_if_needed(settings)
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            if settings.get("strict"):
                warnings.simplefilter("error", ValidityWarning)
            check_output(settings)
            command.run(settings)
    except ValidityWarning as doubt:
        _show_error(f"spark-subdata: nothing was written, under --strict. {type(doubt).__name__}: {doubt}", arguments)
        return _DOUBTED
    except SubdataError as error:
        _show_error(f"spark-subdata: error: {error}", arguments)
        return _EXIT_CODES.get(type(error), _BAD_INPUT)
    except Exception:
        _show_error(traceback.format_exc().rstrip(), arguments)
        return _UNEXPECTED
    return 0


def _parser() -> _Parser:
    parser = _Parser(
        prog="spark-subdata",
        description="Regression and estimation with valid standard errors on large tables.",
        epilog="Each command has its own --help. The exit codes are 0 when done, 1 for an unexpected failure, 2 for "
        "bad flags or config, 3 for bad input, 4 if the output exists, and 5 for a doubt under --strict.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, command in COMMANDS.items():
        add_command(subparsers, name, command)
    return parser


def _show_error(text: str, arguments: Sequence[str]) -> None:
    """A storage option that landed under another flag is quoted as that flag's value, so it is hidden here."""
    for argument in arguments:
        name, equals, _ = argument.partition("=")
        if equals and is_secret(name):
            text = text.replace(argument, f"{name}={HIDDEN}")
    print(without_secrets(text), file=sys.stderr)


def _show_warning(message: Warning | str, *where: Any, **more: Any) -> None:
    print(without_secrets(f"Warning: {message}"), file=sys.stderr)
