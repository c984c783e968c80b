"""What each command does."""

import functools
import inspect
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..errors import SubdataWarning
from ..methods.glm import glm
from ..methods.iboss import iboss
from ..methods.penalized import penalized
from ..methods.select import select
from . import options
from .config import Settings, require
from .flights import CREDIT, load_flights
from .inputs import has_spark, open_input
from .outputs import write_result, write_rows


@dataclass(frozen=True)
class Command:
    help: str
    options: list[str]
    run: Callable[[Settings], None]


def _parameters(method: Callable[..., Any]) -> list[str]:
    return list(inspect.signature(method).parameters)[1:]


def _arguments(method: Callable[..., Any], settings: Settings) -> Settings:
    for name, parameter in list(inspect.signature(method).parameters.items())[1:]:
        if parameter.default is parameter.empty:
            require(settings, name)
    return {name: settings[name] for name in _parameters(method) if name in settings}


def _fit(method: Callable[..., Any], settings: Settings) -> None:
    arguments = _arguments(method, settings)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SubdataWarning)  # The summary has them.
        result = method(open_input(settings), **arguments)
    print(result.summary())
    if "output" in settings:
        write_result(result, settings)


def _fit_command(method: Callable[..., Any], description: str) -> Command:
    names = [*options.INPUT, *_parameters(method), *options.OUTPUT, "table_format"]
    return Command(description, names, functools.partial(_fit, method))


def _select(settings: Settings) -> None:
    arguments, output = _arguments(select, settings), require(settings, "output")
    write_rows(select(open_input(settings), **arguments), output)
    print(f"Wrote the subdata to {output}")


def _demo(settings: Settings) -> None:
    print(CREDIT)
    if settings.get("data_only"):
        write_rows(load_flights(), require(settings, "output"))
        return
    with tempfile.TemporaryDirectory() as folder:
        write_rows(load_flights(), path := f"{folder}/flights")
        job = {"input": path, "formula": "arr_delay ~ dep_delay + distance + air_time + hour", "k": 1000}
        _fit(iboss, job | {"engine": "spark" if has_spark() else "local"} | settings)


COMMANDS = {
    "select": Command("choose k informative rows", [*options.INPUT, *_parameters(select), *options.OUTPUT], _select),
    "iboss": _fit_command(iboss, "least squares on selected rows"),
    "glm": _fit_command(glm, "a generalised linear model on all rows"),
    "penalized": _fit_command(penalized, "lasso, elastic net, ridge, SCAD or MCP by split and conquer"),
    "demo": Command("run iboss on the NYC flights", ["engine", "data_only", *options.OUTPUT], _demo),
}
